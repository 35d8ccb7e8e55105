"""Notebook mistakes that would give a plausible, wrong number."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import LogisticRegression

import bench
from bench.api.media import as_texts

ESTIMATORS = [
    bench.RobustClassifier("balanced-head"),
    bench.LevelledClassifier(LogisticRegression(), "threshold"),
]


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    y, a = rng.integers(2, size=(2, 200))
    return pd.DataFrame({"u": y + rng.normal(size=200), "y": y, "a": a})


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_estimators_speak_up(rows, estimator):
    x, y, a = rows[["u"]], rows.y, rows.a
    with pytest.raises(bench.BenchError, match="X and groups have different indexes"):
        estimator.fit(x, y, a.sort_values())
    with pytest.warns(UserWarning, match="Empty in the labelled rows.*'0, 1', '1, 0'"):
        estimator.fit(x, y, groups=y)
    with pytest.warns(UserWarning, match="plain accuracy"):
        estimator.fit(x, y, a).score(x, y)


def test_scores_speak_up(rows):
    with pytest.raises(bench.BenchError, match="different indexes"):
        bench.worst_group_score(rows.y, rows.y.sort_values(), rows.a)
    cases = {
        "different indexes": rows.a.set_axis(rows.index + 7),
        "-1 counts as a value": rows.a - 1,
        "Tiny in the scored rows.*cut it into bins": rows.index // 6,
    }
    for message, groups in cases.items():
        with pytest.warns(UserWarning, match=message):
            assert bench.worst_group_score(rows.y, rows.y, groups) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("marker", [None, "", " ", "NA", "n/a", "nan", "<NA>"])
def test_a_marker_is_no_group(rows, marker):
    place = [marker, *np.array(["land", "water"])[rows.a[1:]].tolist()]
    predicted = rows.y ^ (rows.index == 0)
    for groups in (place, pd.Series([(own, "x") for own in place])):
        assert list(bench.group_scores(rows.y, predicted, groups)) == [1] * 4


def test_a_dictionarys_keys_are_never_rows():
    with pytest.raises(bench.BenchError, match="not as a dict"):
        as_texts({"r1": "good food"})
    assert list(as_texts(pa.array(["good", "dull"])).columns[0]) == ["good", "dull"]


def test_the_groups_of_a_splitter_do_not_become_the_attribute_in_silence():
    import sklearn
    from sklearn.model_selection import GroupKFold, cross_validate

    rng = np.random.default_rng(0)
    x, y, sites = rng.normal(size=(400, 3)), rng.integers(2, size=400), np.arange(400) % 4
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.warns(UserWarning, match="GroupKFold"),
    ):
        cross_validate(bench.RobustClassifier(), x, y, params={"groups": sites}, cv=GroupKFold(2))


def test_sparse_rows_and_columns_of_words_and_dates_are_fitted():
    from scipy import sparse

    rng = np.random.default_rng(0)
    y, a = rng.integers(2, size=(2, 300))
    x = (rng.random((300, 20)) < 0.2 + 0.5 * y[:, None]).astype(float)
    heads = [bench.RobustClassifier().fit(own, y, a) for own in (x, sparse.csr_matrix(x))]
    np.testing.assert_array_equal(
        heads[0].predict_proba(x), heads[1].predict_proba(sparse.csc_matrix(x))
    )
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(90 * y + rng.integers(60, size=300), "D")
    for column in (days, np.array(["ash", "elm"])[y]):
        rows = pd.DataFrame({"noise": rng.normal(size=300), "telling": column})
        head = bench.RobustClassifier().fit(rows[:200], y[:200], a[:200])
        assert head.score(rows[200:], y[200:], groups=a[200:]) == 1
    with pytest.raises(bench.BenchError, match="feature names"):
        head.predict(rows[["telling", "noise"]])


def test_a_stray_word_never_turns_numbers_into_categories():
    rng = np.random.default_rng(0)
    y, a = rng.integers(2, size=(2, 200))
    rows = pd.DataFrame({"u": (9 * y + rng.normal(size=200)).astype(str), "kind": ["p", "q"] * 100})
    head = bench.RobustClassifier().fit(rows[:150], y[:150], a[:150])
    assert head.coef_.shape == (1, 3) and head.score(rows[150:], y[150:], groups=a[150:]) == 1
    rows.loc[3, "u"] = "?"
    with pytest.raises(bench.BenchError, match=r"'u' of X holds numbers, but also '\?'"):
        head.fit(rows, y, a)
