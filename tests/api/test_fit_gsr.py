import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import torch

from bench import BenchError, fit_gsr
from bench.registry import find_method
from tests.engine.problems import SETTINGS, distance, make_case, plain_gsr

CASE = make_case(n_classes=3)
PARAMS = {name: getattr(SETTINGS, name) for name in ("weight_decay", "lr", "clip", "tau", "steps")}
X, Y, IDS = CASE.val.x, CASE.val.y, CASE.val.groups.argmax(1)


def splits(convert=np.asarray, groups=lambda matrix: matrix):
    target, val = ((p.x, p.y, groups(p.groups)) for p in (CASE.target, CASE.val))
    given = {"heldout": (CASE.heldout.x, CASE.heldout.y), "target": target, "val": val}
    return {name: tuple(map(convert, parts)) for name, parts in given.items()}


def read_only(array):
    array = array.astype(np.float32) if array.dtype.kind == "f" else array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("convert", [read_only, torch.from_numpy, np.ndarray.tolist])
@pytest.mark.parametrize("groups", [lambda matrix: matrix, lambda matrix: 7 * matrix.argmax(1)])
def test_every_form_of_input_gives_the_plain_answer(convert, groups):
    weights, heads, best_step = plain_gsr(CASE, SETTINGS)
    fit = fit_gsr(**splits(convert, groups), **PARAMS)
    assert fit.best_step == best_step
    assert distance(fit.history.weights, weights) < 1e-4
    np.testing.assert_allclose(fit.sample_weights, weights[best_step - 1], atol=1e-6)
    np.testing.assert_allclose(fit.head, heads[best_step - 1], atol=1e-4)
    expected = (CASE.val.design @ heads[best_step - 1].T).argmax(1)
    np.testing.assert_array_equal(fit.predict(convert(X)), expected)


def test_defaults_are_the_methods():
    ours = {name: p.default for name, p in inspect.signature(fit_gsr).parameters.items()}
    theirs = find_method("gsr").Params().model_dump(exclude={"trace", "row_norm"})
    assert {name: ours[name] for name in theirs} == theirs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"val": (X * np.nan, Y, IDS)}, "val x holds NaN"),
        ({"val": (X[:, 1:], Y, IDS)}, "same number of feature columns"),
        ({"val": (X, Y[1:], IDS)}, "val y has shape"),
        ({"val": (X, Y)}, r"\(x, y, groups\)"),
        ({"val": ([[1], [1, 2]], Y, IDS)}, "val x must be a dense"),
        ({"heldout": (X, 0 * Y)}, "only one class"),
        ({"weight_decay": 0}, "weight_decay"),
        ({"rule": "paper"}, "'algorithm1' or 'released'"),
        ({"device": "cuda:99"}, "cuda:99"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(BenchError, match=message):
        fit_gsr(**splits(groups=lambda matrix: matrix.argmax(1)) | change)


def test_predict_checks_the_width():
    with pytest.raises(BenchError, match="7 columns"):
        fit_gsr(**splits(), steps=1).predict(X[:, 1:])


def test_an_empty_group_is_named():
    given = splits(groups=lambda matrix: matrix.argmax(1)) | {"val": (X, Y, IDS.clip(max=4))}
    with pytest.warns(UserWarning, match="Empty in val.*group 5"):
        fit_gsr(**given, steps=2)


def test_the_example_in_the_manual_runs_and_helps_the_worst_group():
    page = (Path(__file__).parents[2] / "docs" / "gsr.md").read_text(encoding="utf-8")
    [example] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    scope = {}
    exec(example, scope)
    worst = scope["fit"].history.val_accuracy.min(1)
    assert worst[scope["fit"].best_step - 1] > worst[0] + 0.1
