import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn.metrics import MetricFrame
from sklearn.metrics import accuracy_score

from bench import BenchError, group_scores, worst_group_score


@pytest.mark.parametrize(("seed", "n_attributes"), [(0, 1), (1, 1), (2, 2), (3, 2), (4, 3)])
def test_scores_match_fairlearn(seed, n_attributes):
    rng = np.random.default_rng(seed)
    y, predicted = rng.choice(["cat", "dog", "owl"], (2, 60))
    attributes = pd.DataFrame({f"a{n}": rng.choice(["in", "out"], 60) for n in range(n_attributes)})
    sensitive = pd.concat([pd.Series(y, name="y"), attributes], axis=1)
    frame = MetricFrame(
        metrics=accuracy_score, y_true=y, y_pred=predicted, sensitive_features=sensitive
    )
    assert group_scores(y, predicted, attributes).to_dict() == frame.by_group.dropna().to_dict()
    assert worst_group_score(y, predicted, attributes) == frame.group_min()


@pytest.mark.parametrize(
    "groups",
    [
        ["a", "a", "b", "a", None],
        ["a", "a", "b", "a", float("nan")],
        pd.Series([1, 1, 2, 1, pd.NA], dtype="Int64", index=range(5, 0, -1)),
        pd.Categorical(["a", "a", "b", "a", None]),
        torch.tensor([1, 1, 2, 1, torch.nan]),
        [("a", 1), ("a", 1), ("a", 2), ("a", 1), ("a", None)],
    ],
)
def test_rows_without_a_group_are_left_out(groups):
    assert group_scores([0, 0, 0, 1, 1], [0, 1, 0, 1, 0], groups).tolist() == [0.5, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [0], [0, 0]), "y_pred has length 1"),
        (([0, 1], [0, 1], [0]), "groups has length 1"),
        (([0, 1], [0, 1], [None, None]), "No row has a group"),
        ((["a", np.nan], ["a", "a"], [0, 0]), "y_true is NaN or None at row 1"),
        ((["0", "1"], [0, 1], [0, 0]), "is text"),
        (([0, 1], [0.2, 0.9], [0, 0]), "not probabilities"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(BenchError, match=message):
        worst_group_score(*arguments)


def test_mistakes_that_would_score_zero_are_named():
    y = np.arange(100) % 2
    with pytest.raises(BenchError, match="100 groups of 100 rows"):
        worst_group_score(y, y, np.linspace(0, 1, 100))
    with pytest.warns(UserWarning, match="holds 0, which y_true lacks"):
        worst_group_score(2 * y - 1, y, y)
