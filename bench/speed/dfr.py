"""Our DFR, and the scikit-learn loop that one would write for it, on the same rows."""

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import StandardScaler

from bench.data import Split
from bench.data.groups import balanced_subset
from bench.data.metrics import score
from bench.method import LastLayerMethod
from bench.registry import find_method
from bench.support.arrays import FloatArray, IntArray
from bench.task import FeatureTask

C_GRID = (1.0, 0.7, 0.3, 0.1, 0.07, 0.03, 0.01)
SUBSETS = 20


def our_dfr(target: Split, val: Split, n_classes: int) -> float:
    """Fit the registered method as the harness does, and return the C that it chose."""
    method = find_method("dfr")
    dfr = method(method.Params())
    assert isinstance(dfr, LastLayerMethod)
    task = FeatureTask(
        train=target.take(np.arange(0)),
        target=target,
        val=val,
        n_classes=n_classes,
        seed=0,
        device=torch.device("cpu"),
        _validation=lambda: val.joined(target),
        _worst_group=_worst_group,
    )
    return float(dfr.fit(task).details["c"])


def plain_dfr(target: Split, val: Split, chosen_c: float) -> FloatArray:
    """Tune C, then average heads; returns their coefficients.

    The final fits use `chosen_c` whatever the tuning finds, because their cost depends on C and
    the two sides of the comparison must do the same work.
    """
    rng = np.random.default_rng(0)
    rows = balanced_subset(target.group_ids(), rng)
    scaler = StandardScaler().fit(target.x[rows])
    tuning, checking = scaler.transform(target.x[rows]), scaler.transform(val.x)
    for c in C_GRID:
        _worst_group(val, _fit(tuning, target.y[rows], c).predict(checking))

    whole = val.joined(target)
    x = StandardScaler().fit_transform(whole.x)
    heads = []
    for _ in range(SUBSETS):
        rows = balanced_subset(whole.group_ids(), rng)
        heads.append([one.coef_[0] for one in _fit(x[rows], whole.y[rows], chosen_c).estimators_])
    return np.mean(heads, axis=0)


def _fit(x: FloatArray, y: IntArray, c: float) -> OneVsRestClassifier:
    model = LogisticRegression(C=c, l1_ratio=1, solver="liblinear", random_state=0)
    return OneVsRestClassifier(model).fit(x, y)


def _worst_group(split: Split, predicted: IntArray) -> float:
    return score(predicted, split.y, split.membership()).worst_group
