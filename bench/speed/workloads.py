"""Synthetic features with the sizes and group shares of the GSR paper's benchmarks.

They are for timing only: accuracies on them mean nothing.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch

from bench.data import Split
from bench.engine import Rows, Settings, Trajectory, reweight
from bench.inputs import ArrayInputs
from bench.registry import find_method

FEWEST_ROWS = 40
_BLOCK_ROWS = 256


@dataclass(frozen=True)
class Shape:
    heldout_rows: int
    evaluation_rows: int  # of target, and of val
    columns: int
    activation: str
    shares: tuple[float, ...]  # of the groups, numbered 2 · class + attribute
    preset: str
    evaluation_shares: tuple[float, ...] | None = None
    steps: int | None = None  # in place of the preset's


PAPER_SHAPES = {
    "waterbirds": Shape(
        479, 600, 2048, "relu", (0.730, 0.038, 0.012, 0.220), "waterbirds",
        evaluation_shares=(0.389, 0.389, 0.111, 0.111),
    ),
    "celeba": Shape(16277, 9934, 2048, "relu", (0.440, 0.411, 0.141, 0.008), "celeba"),
    "multinli": Shape(
        20617, 41231, 768, "tanh", (0.279, 0.054, 0.327, 0.007, 0.323, 0.010), "multinli"
    ),
    "civilcomments": Shape(
        26903, 22590, 768, "tanh", (0.551, 0.336, 0.047, 0.066), "civilcomments"
    ),
}  # fmt: skip
MANY_CLASSES = "100 classes"
SHAPES = PAPER_SHAPES | {
    MANY_CLASSES: Shape(
        20000, 10000, 2048, "relu", (0.009, 0.001, 0.001, 0.009) * 50, "celeba", steps=5
    )
}


@dataclass(frozen=True)
class Workload:
    heldout: Rows
    target: Rows
    val: Rows
    n_classes: int
    settings: Settings

    @property
    def splits(self) -> tuple[Rows, Rows, Rows]:
        return self.heldout, self.target, self.val

    @property
    def feature_bytes(self) -> int:
        return sum(split.x.nbytes for split in self.splits)

    def run(self, *settings: Settings) -> list[Trajectory]:
        """Stage 2 with the given settings, or else the preset."""
        return reweight(*self.splits, self.n_classes, settings or [self.settings])

    def in_float64(self) -> "Workload":
        heldout, target, val = (replace(split, x=split.x.double()) for split in self.splits)
        return Workload(heldout, target, val, self.n_classes, self.settings)


def make_workload(name: str, scale: float, device: torch.device) -> Workload:
    """The named shape with `scale` times its rows, and the paper's preset under `rule=released`."""
    shape = SHAPES[name]
    source = _Source(shape)
    evaluation = shape.evaluation_rows, shape.evaluation_shares or shape.shares
    heldout, target, val = (
        source.draw(max(FEWEST_ROWS, round(rows * scale)), shares, device)
        for rows, shares in ((shape.heldout_rows, shape.shares), evaluation, evaluation)
    )
    preset: dict[str, Any] = dict(find_method("gsr").presets[shape.preset])
    preset["steps"] = shape.steps or preset["steps"]
    return Workload(
        heldout, target, val, len(shape.shares) // 2, Settings(**preset, rule="released")
    )


def as_split(rows: Rows) -> Split:
    assert rows.groups is not None
    x, y, groups = (part.cpu().numpy() for part in (rows.x, rows.y, rows.groups))
    return Split(ArrayInputs(x), y, groups, groups.argmax(1))


class _Source:
    """Latent factors with a power-law spectrum, mixed and passed through an activation."""

    def __init__(self, shape: Shape) -> None:
        self._columns = shape.columns
        self._activation = getattr(torch, shape.activation)
        self._generator = torch.Generator().manual_seed(0)
        strengths = 0.35 * torch.arange(1, shape.columns + 1) ** -0.6
        self._mixing = self._noise(shape.columns).mul_(strengths[:, None])
        self._offset = 0.3 * self._noise(1)

    def draw(self, rows: int, shares: tuple[float, ...], device: torch.device) -> Rows:
        group = torch.multinomial(torch.tensor(shares), rows, True, generator=self._generator)
        group[: len(shares)] = torch.arange(len(shares))[:rows]  # None is empty at a small scale.
        x = torch.empty(rows, self._columns, device=device)
        # In blocks, so that making the features does not set the peak memory.
        for block, ids in zip(x.split(_BLOCK_ROWS), group.split(_BLOCK_ROWS), strict=True):
            latent = self._noise(len(ids))
            latent[:, 0] += 3 * (ids % 2 - 0.5)
            latent[torch.arange(len(ids)), 1 + ids // 2] += 2
            mixed = latent @ self._mixing + self._offset + 0.15 * self._noise(len(ids))
            block.copy_(self._activation(mixed))
        members = group[:, None] == torch.arange(len(shares))
        return Rows(x, (group // 2).to(device), members.to(device))

    def _noise(self, rows: int) -> torch.Tensor:
        return torch.randn(rows, self._columns, generator=self._generator)
