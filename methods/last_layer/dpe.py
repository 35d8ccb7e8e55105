"""Diverse Prototypical Ensembles (To et al., ICML 2025).

Nearest-prototype heads, each fitted on its own group-balanced subset of validation and pushed
away from those before it.
"""

from itertools import product
from typing import ClassVar

import numpy as np
import torch
from pydantic import Field
from torch.nn.functional import normalize

from bench.data import Split
from bench.data.groups import balanced_subset
from bench.errors import BenchError
from bench.method import Budget, Fit, LastLayerMethod, Presets, Published
from bench.params import Params
from bench.predictor import PrototypeHead, directions
from bench.search import Choice, LogUniform
from bench.task import FeatureTask

from ._prototypes import Member, MemberTraining

_RATES = (1e-3, 1e-2, 1e-4)
_RESNET_WIDTH, _BERT_WIDTH = 2048, 768
_FEWEST_COLUMNS = 3


class DPEParams(Params):
    members: int = Field(15, ge=1, le=1000)
    lr: float | None = Field(None, gt=0, description="default the best of 1e-2, 1e-3, 1e-4 on val")
    diversity: float = Field(244, ge=0, description="γ/(d - 1), so that it suits any width d")
    sharpness: float = Field(30, gt=0, description="E: the factor on distances in training")
    epochs: int = Field(20, ge=1, description="of each member")
    batch_size: int = Field(256, ge=1)
    standardise: bool | None = Field(
        None, description="scale the columns before the rows; default whichever is better on val"
    )


def _authors(lr: float, gamma: float, width: int, **more: float) -> dict[str, float]:
    return {"lr": lr, "diversity": gamma / (width - 1), "standardise": False, **more}


class DPE(LastLayerMethod):
    name = "dpe"
    cautions: ClassVar = {
        "ece": "DPE's probabilities are nearly uniform by design and were never meant to be "
        "calibrated, so its ECE says little about it."
    }
    title = "DPE"
    version = 2
    budget = Budget(train=False, val="fit")
    Params = DPEParams
    presets: ClassVar[Presets] = {
        "waterbirds": _authors(1e-3, 5e5, _RESNET_WIDTH),
        "celeba": _authors(5e-4, 5e5, _RESNET_WIDTH),
        "metashift": _authors(1e-3, 1e5, _RESNET_WIDTH, batch_size=64, sharpness=20),
        "multinli": _authors(1e-4, 5e6, _BERT_WIDTH),
        "civilcomments": _authors(1e-4, 1e5, _BERT_WIDTH),
    }
    spaces: ClassVar[Presets] = {
        "*": {
            "lr": LogUniform(1e-4, 1e-2),
            "diversity": LogUniform(5, 500),
            "sharpness": Choice(10, 20, 30, 40),
        }
    }
    published = Published(
        stage1={
            "*": {"heldout": 0, "sampler": "class-balanced"},
            "waterbirds": {"epochs": 400},
            "celeba": {"epochs": 50},
        }
    )
    uses_heldout = False

    def fit(self, task: FeatureTask) -> Fit:
        if (width := task.val.x.shape[1]) < _FEWEST_COLUMNS:
            raise BenchError(
                f"DPE takes out each row's mean and length, which leaves nothing of {width} "
                "feature(s). Leave DPE out."
            )
        rates = _RATES if self.params.lr is None else [self.params.lr]
        scalings = [False, True] if self.params.standardise is None else [self.params.standardise]
        # Whole ensembles are compared, as a setting that suits a few members can fail with many.
        on_val = {
            choice: self.ensemble(task, task.target, *choice).logits(task.val.x)
            for choice in product(rates, scalings)
        }
        scores = {choice: task.worst_group(task.val, on_val[choice].argmax(1)) for choice in on_val}
        heads: dict[tuple[float, bool], PrototypeHead] = {}
        # A setting can also fail on more rows, so the leader's final ensemble must bear it out.
        while (choice := max(scores, key=scores.__getitem__)) not in heads:
            heads[choice] = self.ensemble(task, task.validation, *choice)
            final = task.worst_group(task.val, heads[choice].predict(task.val.inputs))
            scores[choice] = min(scores[choice], final)
        head = heads[choice]
        return Fit(
            head,
            # The final ensemble has seen val, so the honest val score is that of one on target.
            selected_on=task.val,
            val_logits=on_val[choice],
            flags=["a member diverged"] * (len(head.scales) < self.params.members),
            details={"lr": choice[0], "standardise": choice[1]},
        )

    def ensemble(
        self, task: FeatureTask, rows: Split, lr: float, standardise: bool
    ) -> PrototypeHead:
        params, width = self.params, rows.x.shape[1]
        centre, spread = np.zeros(width), np.ones(width)
        if standardise:
            centre = rows.x.mean(axis=0, dtype=np.float64)
            spread = np.where(np.ptp(rows.x, axis=0) > 0, rows.x.std(axis=0, dtype=np.float64), 1)
        x = torch.from_numpy(directions((rows.x - centre) / spread)).float().to(task.device)
        y = torch.tensor(rows.y, device=task.device)
        gamma = params.diversity * (width - 1)
        training = MemberTraining(lr, gamma, params.sharpness, params.epochs, params.batch_size)

        def score(member: Member) -> float:
            return task.worst_group(rows, member.distances(x).argmin(1).cpu().numpy())

        members: list[Member] = []
        for number in range(params.members):
            rng = task.rng("member", number)
            at = torch.from_numpy(balanced_subset(rows.group_ids(), rng)).to(task.device)
            member = training.train(x[at], y[at], task.n_classes, members, score, rng)
            members += [member] if member else []
        if not members:
            raise BenchError(f"Every member of DPE diverged with lr={lr:g}. Lower dpe.lr.")
        prototypes = torch.stack([normalize(member.prototypes) for member in members])
        scales = torch.stack([member.scale.abs() for member in members])
        return PrototypeHead(prototypes.cpu().numpy(), scales.cpu().numpy(), centre, spread)
