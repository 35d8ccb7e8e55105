import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.multiclass import OutputCodeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from bench import BenchError, LevelledClassifier, worst_group_score
from tests.synthetic import feature_arrays

ARRAYS = feature_arrays(rows=800)
TRAIN, VAL, TEST = (
    (ARRAYS[f"{split}_x"], ARRAYS[f"{split}_y"], ARRAYS[f"{split}_g"] % 2)
    for split in ("train", "val", "test")
)


def worst(model, x=TEST[0]):
    return worst_group_score(TEST[1], model.predict(x), TEST[2])


@pytest.mark.filterwarnings("ignore:fit got no groups", "ignore:Tiny in")
@parametrize_with_checks(
    [LevelledClassifier(LogisticRegression(), how, cv=2) for how in ("level", "threshold")]
)
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "estimator", [LogisticRegression(), LinearSVC(), RandomForestClassifier(40, random_state=0)]
)
def test_it_lifts_the_worst_group_of_any_classifier(estimator):
    model = LevelledClassifier(estimator).fit(*TRAIN)
    assert worst(model) > worst(model.estimator_) + 0.15
    assert model.validation_score_ == pytest.approx(worst(model), abs=0.12)
    assert worst(pickle.loads(pickle.dumps(model))) == worst(model)


def test_a_frozen_model_is_not_trained_again(monkeypatch):
    trained = LogisticRegression().fit(*TRAIN[:2])
    monkeypatch.setattr(LogisticRegression, "fit", None)
    assert worst(LevelledClassifier(FrozenEstimator(trained)).fit(*VAL)) > worst(trained) + 0.2


def test_the_cost_is_the_mean_accuracy_lost():
    trained = FrozenEstimator(LogisticRegression().fit(*VAL[:2]))
    keep = (TRAIN[1] == 0) | (np.arange(800) % 6 == 0)
    x, y, a = (part[keep] for part in TRAIN)
    trained.estimator.intercept_ -= 2
    free, held = (
        LevelledClassifier(trained, "threshold", max_cost=cost).fit(x, y, a)
        for cost in (None, 0.01)
    )
    for model in (free, held):
        assert model.cost_ == pytest.approx(trained.score(x, y) - model.score(x, y))
    assert held.cost_ <= 0.01 < free.cost_


def frame(x):
    table = pd.DataFrame(x[:, 1:]).add_prefix("x")
    table.loc[::9, "x4"] = np.nan
    return table.assign(place=pd.Categorical(np.where(x[:, 0] > 2, "water", "land")))


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_table_with_words_and_gaps(in_pipeline):
    estimator = HistGradientBoostingClassifier(max_iter=30, max_depth=3)
    if in_pipeline:
        words = make_column_transformer((OneHotEncoder(), ["place"]), remainder="passthrough")
        estimator = make_pipeline(words, estimator)
    model = LevelledClassifier(estimator).fit(frame(TRAIN[0]), *TRAIN[1:])
    assert worst(model, frame(TEST[0])) > worst(model.estimator_, frame(TEST[0])) + 0.15


def test_a_pipeline_of_text():
    def texts(x):
        return [" ".join(f"w{j}x{int(v + 9)}" for j, v in enumerate(row[:3])) for row in x]

    estimator = make_pipeline(CountVectorizer(), LogisticRegression())
    model = LevelledClassifier(estimator).fit(texts(TRAIN[0]), *TRAIN[1:])
    assert worst(model, texts(TEST[0])) > worst(model.estimator_, texts(TEST[0])) + 0.15


def test_groups_reach_it_inside_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        grid = {"how": ["threshold", "level"]}
        search = GridSearchCV(LevelledClassifier(LogisticRegression()), grid, cv=2)
        assert search.fit(*TRAIN[:2], groups=TRAIN[2]).best_params_ == {"how": "level"}


@pytest.mark.parametrize(
    "model, message",
    [
        (LevelledClassifier(LogisticRegression(), "levle"), "level"),
        (LevelledClassifier(LogisticRegression(), max_cost=2), "max_cost"),
        (LevelledClassifier(LogisticRegression(), cv=GroupKFold(2)), "cv=list"),
        (LevelledClassifier(OutputCodeClassifier(LinearSVC())), "no scores"),
        (LevelledClassifier(FrozenEstimator(LinearSVC().fit(VAL[0], VAL[1] + 5))), "classes"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(BenchError, match=message):
        model.fit(*TRAIN)


def test_a_class_without_labelled_rows_does_not_take_over():
    arrays = feature_arrays(n_classes=3, rows=900, seed=3)
    trained = LogisticRegression().fit(arrays["train_x"], arrays["train_y"])
    x, y, groups = (arrays[f"val_{part}"][arrays["val_y"] < 2] for part in "xyg")
    model = LevelledClassifier(FrozenEstimator(trained)).fit(x, y, groups % 2)
    before, after = (
        worst_group_score(arrays["test_y"], own.predict(arrays["test_x"]), arrays["test_g"] % 2)
        for own in (trained, model)
    )
    assert after > before
