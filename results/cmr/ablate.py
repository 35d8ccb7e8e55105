"""CMR without each of its steps, judged on parts of the rows that are not test rows.

python results/cmr/ablate.py DATASET ...

Each is a table or a feature file. It prints, as Markdown, the change in worst-group accuracy.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy.stats import sem

from bench import registry
from bench.data import Data, Split
from bench.data.groups import stratified_mask
from bench.data.metrics import score
from bench.dataset import DataParams
from bench.methods.cross_fitted import _cross_fitting, _levelling, _soft_groups, cmr
from bench.protocol import Allocation
from bench.task import FeatureTask

DRAWS, VALIDATION_ROWS, HELDOUT_ROWS = 3, (240, 1200), 4000
VARIANTS: dict[str, Callable[[], Any]] = {
    "CMR": lambda: patch.dict({}),
    "No held-out rows (1)": lambda: patch.object(cmr, "soft_groups", lambda pool: None),
    "No EM (1)": lambda: patch.object(_soft_groups, "EM_ROUNDS", 0),
    "No smoothing of the accuracies (3)": lambda: patch.object(_levelling, "BANDWIDTH", 1e-6),
    "Equal group weights (4)": lambda: patch.object(_levelling, "STEP", 0),
    "No shrinkage (4)": lambda: patch.object(_levelling, "NOISE", 1e-6),
    "λ fixed at 0.1 (5)": lambda: patch.object(_cross_fitting, "PENALTIES", (0.1,)),
    "Held-out rows always kept (7)": lambda: patch.object(
        cmr, "max", lambda solutions, key: solutions[-1], create=True
    ),
}


def divided(rows: Split, count: int, rng: np.random.Generator) -> tuple[Split, Split]:
    mask = stratified_mask(rows.group_ids(), min(count, len(rows) // 2), rng)
    return rows.take(mask), rows.take(~mask)


def part_of(data: Data, validation_rows: int, draw: int) -> Data:
    """Its test rows are the rest of validation, and of train if that is as plentiful."""
    rng = np.random.default_rng([draw, validation_rows])
    val, rest = divided(data.val, validation_rows, rng)
    heldout = data.train
    if len(heldout) > 1.5 * HELDOUT_ROWS:
        heldout, more = divided(data.train, HELDOUT_ROWS, rng)
        rest = rest.joined(more)
    return Data(heldout, val, rest, data.class_names, data.group_names, only_fitted=True)


def worst_group(data: Data) -> float:
    allocation = Allocation(data, 1, 0, False, DataParams(), cmr.CMR.budget)
    fields = allocation.task_fields(data.train.without_groups(), data.val, data.target)
    fit = cmr.CMR(cmr.CMR.Params()).fit(FeatureTask(**fields, device=torch.device("cpu")))
    predicted = fit.predictor.predict(data.test.inputs)
    return 100 * score(predicted, data.test.y, data.test.membership()).worst_group


def main(paths: list[str]) -> None:
    sets = [registry.find_dataset(path)(path, Path()).load() for path in paths]
    parts = [[part_of(d, n, draw) for d in sets for draw in range(DRAWS)] for n in VALIDATION_ROWS]
    print("| Variant (step) |", *(f"{count:,} validation rows |" for count in VALIDATION_ROWS))
    print("|---" * (len(VALIDATION_ROWS) + 1) + "|")
    whole = None
    for name, change in VARIANTS.items():
        with change():
            scores = np.array([list(map(worst_group, own)) for own in parts])
        if whole is None:
            whole, cells = scores, [f"{own.mean():.1f}" for own in scores]
        else:
            cells = [f"{own.mean():+.1f} ± {sem(own):.1f}" for own in scores - whole]
        print(f"| {name} |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
