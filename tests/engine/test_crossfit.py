"""The heads that CMR and the balanced head are made of."""

import numpy as np
import pytest
import torch
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from bench.engine import kernels
from bench.engine.crossfit import NO_FOLD, FoldHeads, Standardised, heads

CPU = torch.device("cpu")


def problem(rows, columns, n_classes, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.integers(n_classes, size=rows)
    x = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    x += rng.normal(size=(n_classes, columns))[y] / columns**0.5
    weights = rng.exponential(size=(3, rows)) * (1 + 2 * (y == 0))  # so that the bias is not 0
    folds = rng.choice([NO_FOLD, 0, 1, 2], rows)
    return x.astype(np.float16), y, folds, weights / weights.sum(1, keepdims=True)


def fitted(x, y, folds, weights, *penalties, **options):
    x, y, folds, weights = map(torch.from_numpy, (x, y, folds, weights))
    found = FoldHeads(x, y, int(y.max()) + 1, folds, len(weights), **options)
    for penalty in penalties:
        found.fit(weights, penalty, 1e-5)
    return found


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("shape", [(300, 8, 2), (300, 8, 3), (400, 6, 7), (130, 250, 2)], ids=str)
def test_each_head_is_scikit_learns_on_the_rows_outside_its_fold(shape, in_blocks, monkeypatch):
    if in_blocks:
        monkeypatch.setattr(kernels, "SMALL_ELEMENTS", 0)
        monkeypatch.setattr(kernels, "BLOCK_ELEMENTS", 1)
    x, y, folds, weights = problem(*shape)
    found, penalty = fitted(x, y, folds, weights, 1.0, 0.02, bias_penalty=0), 0.02
    assert found.converged

    expected = np.zeros((len(y), shape[2]))
    for fold, head in enumerate(found.heads.numpy()):
        # With two classes scikit-learn has one vector, the difference of our two.
        model = LogisticRegression(C=(1 + (shape[2] == 2)) / penalty, tol=1e-9, max_iter=2000)
        model.fit(x[folds != fold].astype(float), y[folds != fold], weights[fold, folds != fold])
        theirs = model.predict_proba(x.astype(float))
        assert np.abs(softmax(x @ head[:, :-1].T + head[:, -1], 1) - theirs).max() < 2e-4
        expected[folds == fold] = theirs[folds == fold]
    assert np.abs(softmax(found.out_of_fold().numpy(), 1) - expected[folds != NO_FOLD]).max() < 2e-4


def test_a_fit_that_runs_out_of_iterations_says_so(monkeypatch):
    monkeypatch.setattr(heads, "MAX_ITERATIONS", 2)
    assert not fitted(*problem(300, 8, 3), 0.01).converged


def test_standardising_copes_with_offsets_scales_and_constants():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 4)) * [1, 1e-9, 1e9, 0] + [1e9, 0, 0, 0.1]
    rows = rng.permutation(50)
    parts = [(torch.from_numpy(x), torch.from_numpy(some)) for some in np.split(rows, [20, 20])]
    features = Standardised(parts, CPU)
    expected = StandardScaler().fit_transform(x)[rows]
    np.testing.assert_allclose(features.x, expected, rtol=1e-3, atol=1e-5)

    head = rng.normal(size=(3, 5))
    weight, bias = (part.numpy() for part in features.raw_head(torch.from_numpy(head)))
    logits = expected @ head[:, :-1].T + head[:, -1]
    np.testing.assert_allclose(x[rows] @ weight.T + bias, logits, atol=1e-5)
