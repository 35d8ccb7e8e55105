"""What the engine takes and what it returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Rows:
    """One split. The engine never writes to these tensors."""

    x: Tensor
    """n × d features without a bias column, float32 or float64."""
    y: Tensor
    """n classes, int64."""
    groups: Tensor | None = None
    """n × m booleans. Groups may overlap, and a row may be in none."""


@dataclass(frozen=True)
class Settings:
    """One configuration of GSR; `docs/gsr.md` shows where each field enters."""

    weight_decay: float
    lr: float
    clip: float
    tau: float
    steps: int
    rule: Literal["algorithm1", "released"] = "algorithm1"
    signal: Literal["error", "loss"] = "error"
    select: Literal["accuracy", "loss"] = "accuracy"
    hessian: bool = True


@dataclass(frozen=True)
class Trajectory:
    """Every step of one configuration. Steps count from 1, so step t is row t - 1.

    The accuracy and the loss of an empty group are NaN. Nothing else is.
    """

    weights: NDArray[Any]
    """steps × n: the sample weights that each head was fitted with."""
    heads: NDArray[Any]
    """steps × K × (d + 1), bias last."""
    best_step: int
    val_accuracy: NDArray[Any]
    """steps × m."""
    val_loss: NDArray[Any]
    """steps × m."""
    target_accuracy: NDArray[Any]
    """steps × m."""
    gamma: NDArray[Any]
    """steps × m: the group weights after each step's update; 0 for a group empty in target."""
    unconverged: list[int]
    """Steps at which a solve missed its tolerance."""
    rejected: list[int] = field(default_factory=list)
    """Steps whose update would have set every weight to zero, and so was not applied."""
    promoted: bool = False
    """Whether float32 could not resolve this problem, so that it was solved in float64."""

    @property
    def problems(self) -> list[str]:
        """What the user must be told about this run."""
        counted = {
            "the solver did not converge": self.unconverged,
            "an update that would zero every weight was skipped": self.rejected,
        }
        return [f"{what} at {len(steps)} step(s)" for what, steps in counted.items() if steps]
