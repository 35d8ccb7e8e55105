"""Diverse Prototypical Ensembles (To et al., ICML 2025).

Nearest-prototype heads, each fitted on its own group-balanced subset of validation and pushed
away from those before it.
"""

from collections.abc import Sequence
from functools import partial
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
from bench.support.arrays import FloatArray
from bench.task import FeatureTask

from ._prototypes import Member, MemberTraining, best_epoch

_RATES = (1e-3, 1e-2, 1e-4)
_RESNET_WIDTH, _BERT_WIDTH = 2048, 768
_FEWEST_COLUMNS = 3

Setting = tuple[float, bool]  # the learning rate, and whether the columns are standardised


class DPEParams(Params):
    members: int = Field(15, ge=1, le=1000, description="The number of members of the ensemble.")
    lr: float | None = Field(
        None,
        gt=0,
        description="The learning rate. The default is the best of 1e-2, 1e-3 and 1e-4 on val.",
    )
    diversity: float = Field(
        244,
        ge=0,
        description="The weight of the diversity loss. It is the authors' γ/(d - 1), which suits "
        "any number d of features.",
    )
    sharpness: float = Field(
        30, gt=0, description="The factor on the distances to the prototypes in training."
    )
    epochs: int = Field(20, ge=1, description="The number of epochs for each member.")
    batch_size: int = Field(256, ge=1, description="The batch size.")
    standardise: bool | None = Field(
        None,
        description="Whether to standardise the columns first. The default is whichever is better "
        "on val.",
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
        trained = self.ensembles(task, task.target, rates, scalings)
        on_val = {own: trained[own].logits(task.val.x) for own in product(rates, scalings)}
        scores = {choice: task.worst_group(task.val, on_val[choice].argmax(1)) for choice in on_val}
        heads: dict[Setting, PrototypeHead] = {}
        # A setting can also fail on more rows, so the leader's final ensemble must bear it out.
        while (choice := max(scores, key=scores.__getitem__)) not in heads:
            heads |= self.ensembles(task, task.validation, choice[:1], choice[1:])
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

    @torch.inference_mode()
    def ensembles(
        self, task: FeatureTask, rows: Split, rates: Sequence[float], scalings: Sequence[bool]
    ) -> dict[Setting, PrototypeHead]:
        params, moments = self.params, {own: _moments(rows.x, own) for own in scalings}
        views = [directions((rows.x - centre) / spread) for centre, spread in moments.values()]
        x = torch.from_numpy(np.stack(views, dtype=np.float32)).to(task.device)
        y = torch.tensor(rows.y, device=task.device)
        training = MemberTraining(
            list(rates), params.diversity, params.sharpness, params.epochs, params.batch_size
        )
        members: dict[Setting, list[Member]] = {(lr, own): [] for own in scalings for lr in rates}
        for number in range(params.members):
            rng = task.rng("member", number)
            at = torch.from_numpy(balanced_subset(rows.group_ids(), rng)).to(task.device)
            paths = training.path(x[:, at], y[at], task.n_classes, list(members.values()), rng)
            for index, own in enumerate(members.values()):
                path, view = (paths[0][index], paths[1][index]), x[index // len(rates)]
                member = best_epoch(*path, view, partial(task.worst_group, rows))
                own.extend([member] if member else [])
        return {key: _head(own, key[0], *moments[key[1]]) for key, own in members.items()}


def _moments(x: FloatArray, standardise: bool) -> tuple[FloatArray, FloatArray]:
    if not standardise:
        return np.zeros(x.shape[1]), np.ones(x.shape[1])
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0, dtype=np.float64), 1)
    return x.mean(axis=0, dtype=np.float64), spread


def _head(
    members: list[Member], lr: float, centre: FloatArray, spread: FloatArray
) -> PrototypeHead:
    if not members:
        raise BenchError(f"Every member of DPE diverged with lr={lr:g}. Lower dpe.lr.")
    prototypes, scales = map(torch.stack, zip(*members, strict=True))
    unit = normalize(prototypes, dim=2)
    return PrototypeHead(unit.cpu().numpy(), scales.abs().cpu().numpy(), centre, spread)
