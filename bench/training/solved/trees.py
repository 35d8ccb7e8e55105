"""Gradient-boosted trees, grown by scikit-learn and kept as plain arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from bench.data import Split
from bench.errors import BenchError
from bench.support.arrays import FloatArray, IntArray, derive_seed
from bench.training.models.forest import DEPTH, Forest
from bench.training.network import Network

RATE, LEAVES = 0.05, 15
ITERATIONS = (20, 35, 60, 100, 170, 300)
_ROWS_CHECKED = 256


def path(
    network: Network, split: Split, weights: FloatArray, offsets: FloatArray | None, seed: int
) -> Iterator[dict[str, float]]:
    """Leaves `network` with more and more of the trees."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from threadpoolctl import threadpool_limits

    x = split.x.reshape(len(split), -1).astype(np.float32)
    classes, y = np.unique(split.y, return_inverse=True)
    loss = _loss(weights * len(y), None if offsets is None else offsets[:, classes], len(classes))
    booster = HistGradientBoostingClassifier(
        loss,
        learning_rate=RATE,
        max_iter=ITERATIONS[-1],
        max_leaf_nodes=network.recipe.leaves or LEAVES,
        max_depth=DEPTH,
        l2_regularization=1,
        early_stopping=False,
        random_state=derive_seed(seed, "trees") % 2**32,
    )
    with threadpool_limits(torch.get_num_threads(), "openmp"):
        booster.fit(x, y)
        expected = booster.decision_function(x[:_ROWS_CHECKED])
    columns = classes[1:] if len(classes) == 2 else classes
    _load(network, booster, classes, columns, ITERATIONS[-1])
    found = network.logits(split.inputs.take(np.arange(len(expected))))[:, columns]
    if not np.allclose(found.reshape(expected.shape), expected, atol=1e-3):
        raise BenchError("This scikit-learn stores its trees in a form that bench cannot read.")
    for iterations in ITERATIONS:
        _load(network, booster, classes, columns, iterations)
        yield {"iterations": iterations}


def _loss(weights: FloatArray, offsets: FloatArray | None, n_classes: int) -> Any:
    """scikit-learn takes no offsets, and given the weights itself it bins many times slower."""
    from sklearn._loss.loss import HalfBinomialLoss, HalfMultinomialLoss

    base: Any = HalfBinomialLoss if n_classes == 2 else HalfMultinomialLoss
    added: Any = 0 if offsets is None else offsets
    if offsets is not None and n_classes == 2:
        added = (offsets[:, 1] - offsets[:, 0])[:, None]

    class Steered(base):
        def fit_intercept_only(self, y_true: FloatArray, sample_weight: None = None) -> Any:
            start = super().fit_intercept_only(y_true, weights)
            return start if offsets is None else start - weights @ added / len(weights)

        def gradient_hessian(self, *, raw_prediction: FloatArray, **rest: Any) -> Any:
            moved = np.asfortranarray(raw_prediction + added)
            return super().gradient_hessian(
                raw_prediction=moved, **rest | {"sample_weight": weights}
            )

    return Steered() if n_classes == 2 else Steered(n_classes=n_classes)


def _load(
    network: Network, booster: Any, classes: IntArray, columns: IntArray, iterations: int
) -> None:
    trees = [tree.nodes for step in booster._predictors[:iterations] for tree in step]
    sizes = list(map(len, trees))
    nodes, roots = np.concatenate(trees), np.cumsum([0, *sizes[:-1]])
    children = np.column_stack([nodes["left"], nodes["right"]]) + np.repeat(roots, sizes)[:, None]
    leaves = np.flatnonzero(nodes["is_leaf"])
    children[leaves] = leaves[:, None]
    n_classes = network.classifier.out_features
    arrays = {
        "roots": roots,
        "branches": children.astype(np.int64).ravel(),
        "columns": nodes["feature_idx"].astype(np.int64),
        "thresholds": nodes["num_threshold"].copy(),
        "values": nodes["value"].copy(),
        "classes": np.eye(n_classes)[np.tile(columns, iterations)],
    }
    assert isinstance(network.featurizer, Forest)
    network.featurizer.load_state_dict({key: torch.from_numpy(own) for key, own in arrays.items()})
    bias = np.where(np.isin(np.arange(n_classes), classes), 0, -100.0)  # of a class without rows
    bias[columns] = booster._baseline_prediction.ravel()
    head = {"weight": torch.eye(n_classes), "bias": torch.from_numpy(bias)}
    network.classifier.load_state_dict(head)
