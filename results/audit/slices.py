"""How well each finder's first slice matches a model's worst group, whose attribute is hidden.

pip install sliceline
python results/audit/slices.py FEATURES.npz ...

The model is a class-balanced logistic regression. It is audited on the validation rows.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import KBinsDiscretizer
from sliceline.slicefinder import Slicefinder

import bench
from bench.suite.definition import KINDS
from bench.support.arrays import Array, BoolArray

FEWEST_ROWS = 20


def by_audit(x: Array, y: Array, predicted: Array, is_table: bool) -> BoolArray:
    found = bench.audit(pd.DataFrame(x) if is_table else x, y, predicted)
    return np.isin(np.arange(len(y)), found.members(0) if len(found.slices) else [])


def by_sliceline(x: Array, y: Array, predicted: Array, is_table: bool) -> BoolArray:
    z = x if is_table else PCA(16, random_state=0).fit_transform(x)
    bins = KBinsDiscretizer(4, encode="ordinal").fit_transform(z)
    two_valued = np.array([len(np.unique(column)) <= 2 for column in z.T])
    columns = np.c_[np.where(two_valued, z > z.min(axis=0), bins), y].astype(int)
    finder = Slicefinder(alpha=0.95, k=1, max_l=3, min_sup=FEWEST_ROWS, verbose=False)
    finder.fit(columns, (predicted != y).astype(float))
    return finder.transform(columns)[:, 0] > 0 if len(finder.top_slices_) else y < 0


def by_k_means(x: Array, y: Array, predicted: Array, is_table: bool) -> BoolArray:
    """Four clusters in each class, and of those the least accurate."""
    clusters = 4 * y
    for rows in (y == label for label in np.unique(y)):
        clusters[rows] += KMeans(4, n_init=3, random_state=0).fit_predict(x[rows])
    return least_accurate(clusters, predicted == y)


def least_accurate(ids: Array, correct: BoolArray) -> BoolArray:
    sizes = np.bincount(ids)
    return ids == np.where(sizes >= FEWEST_ROWS, np.bincount(ids, correct) / sizes, 2).argmin()


def main(paths: list[Path]) -> None:
    warnings.simplefilter("ignore")
    scores = {}
    for path in paths:
        data = np.load(path)
        x, y, a = (data[f"val_{key}"] for key in "xya")
        model = LogisticRegression(class_weight="balanced").fit(data["train_x"], data["train_y"])
        predicted, kind = model.predict(x), KINDS[path.stem]
        worst = least_accurate(y * (a.max() + 1) + a, predicted == y)
        for finder in (by_audit, by_sliceline, by_k_means):
            found = finder(x, y, predicted, kind == "tables")
            shared = 100 * (found & worst).sum()
            scores[kind, finder.__name__, path.stem] = (
                shared / max(found.sum(), 1),
                shared / worst.sum(),
            )
    table = pd.DataFrame(scores, ["precision", "recall"]).T
    print(table.groupby(level=[0, 1]).mean().round())


if __name__ == "__main__":
    main(list(map(Path, sys.argv[1:])))
