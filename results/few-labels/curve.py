"""Worst-group test accuracy against the number of attribute labels. It prints a row a fit, as CSV.

python results/few-labels/curve.py FEATURES.npz ... > results/few-labels/runs.csv

Each file is what `export features` wrote for one task of the suite.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import bench
from bench.support.arrays import Array, IntArray

DRAWS, ROUND, COUNTS = 3, 10, (30, 100)
METHODS = {"cmr": {}, "erm+level": {"stage1.model": "logistic"}, "dfr": {}, "gsr": {}}


def known(attributes: IntArray, rows: Array, n_rows: int) -> Array:
    groups = np.full(n_rows, np.nan)
    groups[rows] = attributes[rows]
    return groups


def choices(x: Array, y: IntArray, a: IntArray, draw: int) -> dict[str, Array | None]:
    """The validation rows that get a label, by the way they are chosen."""
    asked = bench.rows_to_label(x, y, n=2 * ROUND, seed=draw)
    while len(asked) < max(COUNTS):
        asked = np.r_[asked, bench.rows_to_label(x, y, known(a, asked, len(y)), ROUND, seed=draw)]
    orders = {"random": np.random.default_rng(draw).permutation(len(y)), "asked": asked}
    few = {f"{count} {way}": rows[:count] for count in COUNTS for way, rows in orders.items()}
    return {"none": None, **few, "all": orders["random"]}


def main(paths: list[Path]) -> None:
    warnings.simplefilter("ignore")
    print("task,method,labels,draw,worst_group")
    for path in paths:
        data = dict(np.load(path))
        x, y = (np.concatenate([data[f"val_{key}"], data[f"train_{key}"]]) for key in "xy")
        for draw in range(1, DRAWS + 1):
            for name, rows in choices(data["val_x"], data["val_y"], data["val_a"], draw).items():
                groups = None if rows is None else known(data["val_a"], rows, len(y))
                for method, params in METHODS.items():
                    if rows is None and method in ("dfr", "gsr"):
                        continue
                    head = bench.RobustClassifier(method, params=params, random_state=draw)
                    try:
                        predicted = head.fit(x, y, groups).predict(data["test_x"])
                        score = bench.worst_group_score(data["test_y"], predicted, data["test_a"])
                    except bench.BenchError:  # a group with one label
                        score = np.nan
                    print(path.stem, method, name, draw, f"{score:.4f}", sep=",", flush=True)


if __name__ == "__main__":
    main(list(map(Path, sys.argv[1:])))
