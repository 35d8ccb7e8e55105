import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from bench import BenchError, RobustClassifier, registry, worst_group_score
from bench.method import LastLayerMethod
from tests.methods.tasks import QUICK
from tests.synthetic import feature_arrays, feature_file

METHODS = [name for name, cls in registry.methods().items() if issubclass(cls, LastLayerMethod)]
ARRAYS = feature_arrays()
TEST = ARRAYS["test_x"]


def rows(arrays=ARRAYS):
    """Train without its groups, then val with them."""
    x, y = (np.concatenate([arrays[f"train_{part}"], arrays[f"val_{part}"]]) for part in "xy")
    return x, y, np.r_[np.full(len(arrays["train_y"]), np.nan), arrays["val_g"] % 2]


def quick(method="dfr"):
    return RobustClassifier(method, params=QUICK.get(method))


@pytest.mark.filterwarnings("ignore:fit got no groups", "ignore:Tiny in")
@parametrize_with_checks([RobustClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("method", METHODS)
def test_it_gives_what_the_command_gives(bench, tmp_path, monkeypatch, method, n_classes):
    arrays = feature_arrays(n_classes=n_classes)
    settings = [f"--set={method}.{key}={value}" for key, value in QUICK.get(method, {}).items()]
    path = feature_file(tmp_path / "f.npz", arrays)
    bench("run", "--methods", method, "--datasets", path, "--seeds", "3", *settings)
    (result,) = bench.results()

    monkeypatch.setattr("tempfile.tempdir", str(empty := tmp_path / "empty"))
    empty.mkdir()
    monkeypatch.chdir(empty)
    head = quick(method).set_params(random_state=3).fit(*rows(arrays))
    x = arrays["test_x"]
    assert np.array_equal(head.predict(x), result["predictions"])
    assert np.array_equal(pickle.loads(pickle.dumps(head)).predict_proba(x), head.predict_proba(x))
    assert not list(empty.iterdir())
    if method == "dpe":
        assert not hasattr(head, "coef_")
        assert np.array_equal(head.predict_proba(x).argmax(axis=1), result["predictions"])
        return

    logistic = LogisticRegression()
    logistic.coef_, logistic.intercept_, logistic.classes_ = (
        head.coef_,
        head.intercept_,
        head.classes_,
    )
    np.testing.assert_allclose(head.decision_function(x), logistic.decision_function(x), atol=1e-9)
    np.testing.assert_allclose(head.predict_proba(x), logistic.predict_proba(x), atol=1e-9)
    assert hasattr(head, "sample_weights_") == (result["folder"] / "weights.npz").exists()
    if hasattr(head, "sample_weights_"):
        stored = np.load(result["folder"] / "weights.npz")
        assert np.array_equal(head.weighted_rows_, stored["rows"])
        np.testing.assert_allclose(head.sample_weights_, stored["weights"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Tiny in", "ignore:erm: ", "ignore:subg: ")
@pytest.mark.parametrize("method", [*sorted(registry.methods().keys() - METHODS), "ssa+gla"])
def test_a_whole_network_method_gives_what_the_command_gives(bench, tmp_path, monkeypatch, method):
    arrays = feature_arrays(rows=120)
    params = {"ssa.first_steps": 6} if "+" in method else QUICK.get(method, {})
    settings = [f"--set={method}.{key}={value}" for key, value in params.items()]
    x, y, groups = rows(arrays)
    if registry.find_method(method).budget.train:  # then both draw val from the training rows
        x, y, groups = arrays["train_x"], arrays["train_y"], arrays["train_g"] % 2
        arrays = {key: part for key, part in arrays.items() if not key.startswith("val")}
    path = feature_file(tmp_path / "f.npz", arrays)
    bench("run", "--methods", method, "--datasets", path, "--set=stage1.epochs=2", *settings)
    (result,) = bench.results()

    monkeypatch.setattr("tempfile.tempdir", str(empty := tmp_path / "empty"))
    empty.mkdir()
    monkeypatch.chdir(empty)
    fitted = RobustClassifier(method, params=params | {"stage1.epochs": 2}).fit(x, y, groups)
    odds = pickle.loads(pickle.dumps(fitted)).decision_function(arrays["test_x"])
    stored = np.load(result["folder"] / "predictions.npz")["test_log_odds"]
    np.testing.assert_allclose(odds, stored[:, 0], atol=1e-4)
    assert hasattr(fitted, "coef_") == (method != "cnc") and not list(empty.iterdir())


def test_a_method_that_needs_every_group_names_the_way_out():
    with pytest.raises(BenchError, match=r"200 rows have none.*ssa\+rwg"):
        RobustClassifier("rwg").fit(*rows())


@pytest.mark.parametrize("method", METHODS)
def test_it_works_with_every_group_known(method):
    arrays = feature_arrays(rows=600)
    head = RobustClassifier(method).fit(arrays["val_x"], arrays["val_y"], arrays["val_g"] % 2)
    assert head.score(arrays["test_x"], arrays["test_y"], groups=arrays["test_g"] % 2) > 0.7


def test_it_beats_logistic_regression_on_the_worst_group():
    arrays = feature_arrays(rows=2000)
    arrays |= {key: part[:120] for key, part in arrays.items() if key.startswith("val")}
    x, y, groups = rows(arrays)
    scores = [
        worst_group_score(arrays["test_y"], model.predict(arrays["test_x"]), arrays["test_g"] % 2)
        for model in (RobustClassifier().fit(x, y, groups), LogisticRegression().fit(x, y))
    ]
    assert scores[0] > scores[1] + 0.1


def test_the_forms_of_the_input_change_nothing():
    x, y, groups = rows()
    expected = quick().fit(x, y, groups).predict(TEST)
    tensors = torch.tensor(x, requires_grad=True), torch.tensor(y), torch.tensor(groups)
    assert np.array_equal(quick().fit(*tensors).predict(torch.tensor(TEST)), expected)
    frame = pd.DataFrame(x, columns=list("abcdef"), index=np.arange(len(x))[::-1])
    places = pd.DataFrame({"place": pd.Series(groups).map({0: "land", 1: "water"}), "same": 1})
    places.index = frame.index
    for labels in (["no", "yes"], [False, True], [-1, 1], pd.to_datetime(["2020", "2021"])):
        labels = pd.Series(labels)
        head = quick().fit(frame, labels[y].astype("category").set_axis(frame.index), places)
        predicted = head.predict(pd.DataFrame(TEST, columns=frame.columns))
        assert np.array_equal(predicted, labels[expected].to_numpy())


def test_groups_reach_it_through_pipelines_and_searches():
    x, y, groups = rows()
    pipeline = Pipeline([("scale", StandardScaler()), ("head", quick())])
    expected = quick().fit(StandardScaler().fit_transform(x), y, groups).coef_
    assert np.array_equal(clone(pipeline).fit(x, y, head__groups=groups)["head"].coef_, expected)
    folds = KFold(2, shuffle=True, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        assert np.array_equal(pipeline.fit(x, y, groups=groups)["head"].coef_, expected)
        scorer = make_scorer(worst_group_score).set_score_request(groups=True)
        search = GridSearchCV(pipeline, {"head__params__c": [1e-4, 1]}, scoring=scorer, cv=folds)
        search.fit(x, y, groups=groups)
        own = cross_val_score(search.best_estimator_, x, y, cv=folds, params={"groups": groups})
    assert search.best_estimator_["head"].params == QUICK["dfr"] | {"c": 1}
    assert search.cv_results_["mean_test_score"].tolist() == [0, own.mean()]
    with pytest.warns(UserWarning, match="got no groups"):
        GridSearchCV(quick(), {"method": ["dfr"]}, cv=folds).fit(x, y, groups=np.arange(400))


def test_a_refit_forgets_the_last_methods_weights():
    head = quick("gsr").fit(*rows())
    assert not hasattr(head.set_params(method="dfr", params=None).fit(*rows()), "sample_weights_")


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


X, Y, GROUPS = rows()
BAD = {
    "y has length 399": (X, Y[1:], GROUPS),
    "groups has length 399": (X, Y, GROUPS[1:]),
    "NaN at row 3, column 2": (changed(X, (3, 2), np.nan), Y, GROUPS),
    "No row has a group label": (X, Y, GROUPS * np.nan),
    "No row of class '1' has a group label": (X, Y, changed(GROUPS, Y == 1, np.nan)),
    "7.0' is too small": (X, Y, changed(GROUPS, -1, 7)),
    "without a group, which gsr fits on, holds only one class": (
        X,
        changed(Y, slice(200), 0),
        GROUPS,
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_data_is_named(message):
    with pytest.raises(BenchError, match=message) as raised:
        quick("gsr").fit(*BAD[message])
    assert isinstance(raised.value, ValueError)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "crm"}, "Did you mean"),
        (
            {"method": "jtt", "params": {"stage1.model": "resnet18"}},
            "linear, mlp, logistic or trees",
        ),
        ({"params": {"stage1.epochs": 3}}, "stage1.epochs is unused"),
        ({"params": {"steps": 3}}, "Unknown key 'cmr.steps'"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(BenchError, match=message):
        RobustClassifier(**arguments).fit(X, Y, GROUPS)
