"""CMR without each of its steps, as a Markdown table of worst-group test accuracy.

python results/cmr/ablate.py FILE.npz ...
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from bench import registry
from bench.data import Data
from bench.data.metrics import score
from bench.dataset import DataParams
from bench.methods.cross_fitted import _cross_fitting, _levelling, _soft_groups, cmr
from bench.methods.cross_fitted._cross_fitting import Pool
from bench.protocol import Allocation
from bench.task import FeatureTask

SEEDS = (1, 2, 3)


def no_rows(pool: Pool) -> Tensor:
    return torch.zeros(cmr.FOLDS, 0, pool.members.shape[1])


def no_evidence(x: Tensor, cells: Tensor, folds: Tensor, unknown: Tensor) -> Tensor:
    return torch.zeros(cmr.FOLDS, int(cells.max()) + 1, len(unknown))


VARIANTS: dict[str, Callable[[], Any]] = {
    "CMR": lambda: patch.dict({}),
    "No held-out rows (1)": lambda: patch.object(cmr, "soft_groups", no_rows),
    "Held-out rows shared equally by their class's groups (1)": lambda: patch.object(
        _soft_groups, "_cell_logits", no_evidence
    ),
    "No EM (1)": lambda: patch.object(_soft_groups, "EM_ROUNDS", 0),
    "Counted errors, not smoothed ones (3)": lambda: patch.object(_levelling, "BANDWIDTH", 1e-6),
    "Equal group weights throughout (4)": lambda: patch.object(_levelling, "STEP", 0),
    "No pull towards equal weights (4)": lambda: patch.object(_levelling, "TRUSTED_ROWS", 0),
    "λ fixed at 0.1 (5)": lambda: patch.object(_cross_fitting, "PENALTIES", (0.1,)),
    "Held-out rows always kept (7)": lambda: patch.object(
        cmr, "max", lambda solutions, key: solutions[-1], create=True
    ),
    "One fold's head, not the mean (6)": lambda: patch.object(
        cmr, "FoldHeads", type("First", (cmr.FoldHeads,), {"heads": property(first_head)})
    ),
}
ALL_HEADS = cmr.FoldHeads.heads


def first_head(heads: Any) -> Tensor:
    return ALL_HEADS.__get__(heads)[:1]


def worst_group(data: Data, seed: int) -> float:
    allocation = Allocation(data, seed, 0, False, DataParams(), cmr.CMR.budget)
    fields = allocation.task_fields(data.train.without_groups(), data.val, data.target)
    fit = cmr.CMR(cmr.CMR.Params()).fit(FeatureTask(**fields, device=torch.device("cpu")))
    predicted = fit.predictor.predict(data.test.inputs)
    return 100 * score(predicted, data.test.y, data.test.membership()).worst_group


def main(paths: list[str]) -> None:
    sets = [registry.find_dataset(path)(path, Path()).load() for path in paths]
    print("| Variant (step) |", *(f"{Path(path).stem} |" for path in paths), "Average |")
    print("|---" * (len(paths) + 2) + "|")
    for name, change in VARIANTS.items():
        with change():
            means = [np.mean([worst_group(data, seed) for seed in SEEDS]) for data in sets]
        print(f"| {name} |", *(f"{value:.1f} |" for value in [*means, np.mean(means)]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
