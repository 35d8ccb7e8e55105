"""Group-robust Sample Reweighting (Qiao et al., ICLR 2025).

Learns weights for the held-out rows, so that a head refitted on them does well on the worst
target group. The loop itself is `bench.engine.reweight`.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field

from bench.data import Split
from bench.engine import Rows, Settings, Trajectory, reweight
from bench.method import Budget, Fit, LastLayerMethod, Presets, Published
from bench.params import Params
from bench.predictor import LinearHead
from bench.search import LogUniform
from bench.support import interrupt, progress
from bench.support.arrays import FloatArray
from bench.task import FeatureTask


class GSRParams(Params):
    weight_decay: float = Field(0.01, gt=0, description="Half of the head's L2 penalty λ.")
    lr: float = Field(
        1.0,
        ge=0,
        description="The step size of the sample weights. It falls to a tenth every 30 steps.",
    )
    clip: float = Field(0.1, gt=0, description="The largest norm of the influence scores.")
    tau: float = Field(
        0.1,
        gt=0,
        description="The temperature of the group weights γ. A lower one follows the worst group "
        "more closely.",
    )
    steps: int = Field(
        100, ge=1, le=100_000, description="The number of updates of the sample weights."
    )
    rule: Literal["algorithm1", "released"] = Field(
        "algorithm1",
        description="Whether to follow the paper's listing or the authors' released code.",
    )
    signal: Literal["error", "loss"] = Field(
        "error", description="What raises a group's weight γ: its error rate or its mean loss."
    )
    select: Literal["accuracy", "loss"] = Field(
        "accuracy", description="The worst-group score on val that selects the step."
    )
    row_norm: float | None = Field(
        None,
        gt=0,
        description="Multiply all features by one number, so that the held-out rows have this "
        "root mean square length.",
    )
    dtype: Literal["float32", "float64"] = Field(
        "float32", description="The precision of the solver."
    )
    trace: bool = Field(
        False, description="Save every step's sample weights and head in trace.npz."
    )


class GSR(LastLayerMethod):
    name = "gsr"
    title = "GSR"
    budget = Budget(train=False, val="fit")
    Params = GSRParams
    presets: ClassVar[Presets] = {
        "waterbirds": {"weight_decay": 0.1, "lr": 1, "clip": 1, "tau": 0.1, "steps": 100},
        "celeba": {"weight_decay": 0.01, "lr": 1, "clip": 0.01, "tau": 0.01, "steps": 100},
        "multinli": {"weight_decay": 0.01, "lr": 0.1, "clip": 0.01, "tau": 1, "steps": 50},
        "civilcomments": {"weight_decay": 0.001, "lr": 1, "clip": 0.1, "tau": 0.1, "steps": 50},
        # The paper gives none for MetaShift; Waterbirds is the benchmark nearest in size and kind.
        "metashift": {"weight_decay": 0.1, "lr": 1, "clip": 1, "tau": 0.1, "steps": 100},
        # Backbones differ tenfold in scale, which is a hundredfold in the penalty's effect.
        "frozen": {"row_norm": 5},
        "cmnist-mini": {"dtype": "float64"},
        "cmnist-s": {"dtype": "float64"},
    }
    spaces: ClassVar[Presets] = {
        "*": {
            "weight_decay": LogUniform(1e-4, 1e-1),
            "lr": LogUniform(0.1, 3),
            "clip": LogUniform(1e-2, 1),
            "tau": LogUniform(1e-2, 1),
        }
    }
    published = Published(params={"*": {"rule": "released"}}, fixed_splits=True)
    together = 16
    hessian: ClassVar[bool] = True

    def idle_keys(self) -> Mapping[str, str]:
        if self.params.rule == "released":
            return dict.fromkeys(("tau", "signal"), "rule=released moves γ by val error alone")
        return {}

    def fit(self, task: FeatureTask) -> Fit:
        return self.fit_together([self], task)[0]

    @classmethod
    def fit_together(cls, methods: Sequence[Self], task: FeatureTask) -> list[Fit]:
        if len({(method.params.dtype, method.params.row_norm) for method in methods}) > 1:
            return [method.fit(task) for method in methods]
        dtype = getattr(torch, methods[0].params.dtype)
        scale = _scale(task.train.x, methods[0].params.row_norm)
        heldout, target, val = (
            _rows(split, dtype, task.device, scale) for split in (task.train, task.target, task.val)
        )
        not_the_engines = {"dtype", "trace", "row_norm"}
        settings = [
            Settings(**method.params.model_dump(exclude=not_the_engines), hessian=cls.hessian)
            for method in methods
        ]
        with progress.track(cls.title, max(each.steps for each in settings)) as advance:

            def on_step() -> None:
                advance()
                interrupt.check()

            paths = reweight(heldout, target, val, task.n_classes, settings, on_step)
        for path in paths:
            path.heads[..., :-1] *= scale  # so that they read the features as they are given
        return [method._as_fit(path, task) for method, path in zip(methods, paths, strict=True)]

    def _as_fit(self, path: Trajectory, task: FeatureTask) -> Fit:
        heads = [LinearHead(head[:, :-1], head[:, -1]) for head in path.heads]
        best = path.best_step - 1
        if task.select is not None:
            scores = [task.worst_group(task.val, head.predict(task.val.inputs)) for head in heads]
            best = scores.index(max(scores))
        history = ("val_accuracy", "val_loss", "target_accuracy", "gamma")
        arrays = {"history": {name: getattr(path, name) for name in history}}
        if self.params.trace:
            arrays["trace"] = {"weights": path.weights, "heads": path.heads}
        return Fit(
            heads[best],
            selected_on=task.val,
            best_step=best + 1,
            flags=path.problems,
            weights=path.weights[best],
            weights_by_step=path.weights,
            arrays=arrays,
        )


def _scale(x: FloatArray, row_norm: float | None) -> float:
    if row_norm is None:
        return 1
    length = np.sqrt(np.einsum("ij,ij->", x, x, dtype=np.float64) / len(x))
    return float(row_norm / length) if length else 1


def _rows(split: Split, dtype: torch.dtype, device: torch.device, scale: float) -> Rows:
    groups = None if split.groups is None else torch.from_numpy(split.groups).to(device)
    x, y = torch.from_numpy(split.x).to(device, dtype), torch.from_numpy(split.y)
    return Rows(x if scale == 1 else x * scale, y.to(device), groups)
