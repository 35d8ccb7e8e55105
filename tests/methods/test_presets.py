"""Presets resolve to the papers' settings, and to the trials that tuning chose."""

import csv
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from bench import RobustClassifier, registry
from bench.plan.settings import Pairing
from bench.search import draw_trial
from tests.conftest import ROOT
from tests.synthetic import feature_arrays

KINDS = {
    "waterbirds": "image",
    "celeba": "image",
    "metashift": "image",
    "cmnist-mini": "image",
    "cmnist-s": "image",
    "multinli": "text",
    "civilcomments": "text",
}


@pytest.fixture(autouse=True)
def without_models(monkeypatch):
    """These recipes name models that need not be fetched."""
    monkeypatch.setattr("bench.training.models.catalogue.settle", lambda recipe, *_, **__: recipe)


def pairing(method, name, protocol="published", kind=None, **stage1):
    dataset = registry.datasets()[name](name, Path())
    data = SimpleNamespace(kind=kind or KINDS[name], train=SimpleNamespace(inputs=None, y=[0, 1]))
    return Pairing(registry.find_method(method), dataset, data, protocol, {}, stage1)


def summary(recipe):
    keys = ("optimizer", "lr", "weight_decay", "batch_size", "epochs", "schedule", "augment")
    return tuple(getattr(recipe, key) for key in keys)


@pytest.mark.parametrize(
    ("method", "dataset", "expected"),
    [
        ("erm", "waterbirds", ("sgd", 1e-3, 1e-3, 32, 100, "constant", True)),
        ("erm", "celeba", ("sgd", 1e-3, 1e-4, 128, 50, "constant", True)),
        ("erm", "multinli", ("adamw", 1e-5, 1e-4, 16, 10, "linear", False)),
        ("group-dro", "waterbirds", ("sgd", 1e-5, 1, 128, 300, "constant", False)),
        ("group-dro", "celeba", ("sgd", 1e-5, 0.1, 128, 50, "constant", False)),
        ("group-dro", "multinli", ("adamw", 2e-5, 0, 32, 3, "linear", False)),
        ("group-dro", "civilcomments", ("adamw", 1e-5, 0.01, 16, 5, "linear", False)),
        ("jtt", "waterbirds", ("sgd", 1e-5, 1, 64, 300, "constant", False)),
        ("jtt", "civilcomments", ("adamw", 1e-5, 0.01, 16, 3, "linear", False)),
        ("self", "celeba", ("sgd", 3e-3, 1e-4, 100, 20, "cosine", True)),
        ("afr", "waterbirds", ("sgd", 3e-3, 1e-4, 32, 50, "constant", True)),
        ("afr", "celeba", ("sgd", 3e-3, 1e-4, 100, 20, "constant", True)),
        ("cnc", "civilcomments", ("adamw", 1e-4, 0.01, 32, 10, "constant", False)),
        ("afr", "multinli", ("adamw", 2e-5, 0, 32, 3, "linear", False)),
    ],
)
def test_published_recipes(method, dataset, expected):
    pair = pairing(method, dataset)
    recipe = pair.recipe(pair.params({}))
    assert summary(recipe) == expected
    assert recipe.clip == (1 if KINDS[dataset] == "text" else None)
    assert recipe.heldout == (0.2 if method == "afr" else 0)
    assert (recipe.sampler == "class-balanced") == (method == "self")


@pytest.mark.parametrize(
    ("dataset", "expected"),
    [
        ("waterbirds", ("sgd", 1e-5, 1, 64, 60, "constant", False)),
        ("celeba", ("sgd", 1e-5, 0.1, 64, 1, "constant", False)),
        ("civilcomments", ("sgd", 2e-5, 0, 24, 2, "constant", False)),
    ],
)
def test_jtt_and_cnc_share_the_published_first_network(dataset, expected):
    recipes = []
    for pair in (pairing("jtt", dataset), pairing("cnc", dataset)):
        params = pair.params({})
        recipes.append(params.first_recipe(pair.recipe(params), params.first_epochs))
    assert recipes[0] == recipes[1]
    assert (summary(recipes[0]), recipes[0].clip) == (expected, None)


@pytest.mark.parametrize(
    ("method", "dataset", "key", "shared", "published"),
    [
        ("self", "waterbirds", "momentum", 0, 0),
        ("self", "multinli", "momentum", None, None),
        ("self", "celeba", "stage1.momentum", 0.9, 0),
        ("cnc", "waterbirds", "head_gradient", "summed", "summed"),
        ("cnc", "metashift", "head_gradient", None, "summed"),
        ("cnc", "civilcomments", "schedule", "linear", "constant"),
        ("jtt", "multinli", "upweight", 4, 5),
        ("jtt", "civilcomments", "upweight", 6, 7),
        ("jtt", "waterbirds", "upweight", 100, 101),
        ("jtt", "metashift", "upweight", "auto", "auto"),
        ("dfr", "celeba", "scale", None, "train"),
        ("dfr", "multinli", "scale", None, None),
        ("jtt", "multinli", "stage1.decay", "weights", "weights"),
        ("afr", "civilcomments", "stage1.decay", "all", "weights"),
        ("dpe", "waterbirds", "stage1.epochs", 100, 400),
        ("rwg", "multinli", "stage1.optimizer", "adamw", "sgd"),
        ("erm", "celeba", "stage1.square_crop", False, False),
        *(
            (name, dataset, "stage1.square_crop", False, dataset == "celeba")
            for name in ("group-dro", "jtt", "cnc", "ssa", "rwg", "subg")
            for dataset in ("celeba", "waterbirds")
        ),
    ],
)
def test_what_follows_the_authors_code(method, dataset, key, shared, published):
    for protocol, expected in {"shared": shared, "published": published}.items():
        pair = pairing(method, dataset, protocol)
        params = pair.params({})
        holder = pair.recipe(params) if key.startswith("stage1.") else params
        assert getattr(holder, key.removeprefix("stage1.")) == expected


@pytest.mark.parametrize(
    ("method", "prefix"),
    [
        ("rwy", ""),
        ("xrm", ""),
        ("crt", ""),
        ("jtt", "first_"),
        ("cnc", "first_"),
        ("ssa", "first_"),
    ],
)
def test_biases_are_spared_whichever_phase_decays(method, prefix):
    pair = pairing(method, "multinli", "shared")
    strong = {f"{prefix}lr": 5e-5, f"{prefix}weight_decay": 0.1, f"{prefix}optimizer": "adamw"}
    assert pair.recipe(pair.params({"weight_decay": 0} | strong)).decay == "weights"


@pytest.mark.parametrize("method", ["rwg", "subg"])
@pytest.mark.parametrize(("dataset", "largest"), [("celeba", 128), ("civilcomments", 32)])
def test_the_published_search_of_the_balancers_is_their_authors(method, dataset, largest):
    space = pairing(method, dataset).space()
    trials = pd.DataFrame([draw_trial(space, trial) for trial in range(50)])
    assert set(trials.lr) == {1e-5, 1e-4, 1e-3} and trials.weight_decay.nunique() == 5
    assert (trials.batch_size.min(), trials.batch_size.max()) == (2, largest)
    assert "batch_size" not in pairing(method, dataset, "shared").space()


@pytest.mark.parametrize(
    ("method", "dataset"), [("gsr", "multinli"), ("self", "cmnist-s"), ("dfr", "celeba")]
)
def test_settings_that_change_nothing_stay_out_of_an_id(method, dataset):
    pair = pairing(method, dataset, "shared")
    params = pair.params({})
    assert not {"decay", "square_crop", "moments"} & pair.recipe(params).identity().keys()
    assert not {"momentum", "scale"} & params.model_dump(exclude_none=True).keys()


@pytest.mark.parametrize("method", registry.methods())
def test_every_preset_and_draw_is_valid(method):
    cls = registry.find_method(method)
    keyed = {*cls.presets, *cls.spaces, *cls.published.params, *cls.published.stage1}
    keyed |= cls.published.spaces.keys()
    assert keyed <= {"*", "features", "frozen", *KINDS, *KINDS.values()}
    cases = [*KINDS.items(), *(("FILE.csv", kind) for kind in ("features", "image", "text"))]
    for name, kind in cases:
        for protocol in ("shared", "published"):
            pair = pairing(method, name, protocol, kind)
            trials = [pair.params(draw_trial(pair.space(), trial)) for trial in range(1, 9)]
            assert len(set(trials)) > 1
            for params in (pair.params({}), *trials):
                pair.recipe(params)


def test_the_digits_presets_are_the_trials_that_won():
    with (ROOT / "results" / "tuning" / "trials.csv").open() as file:
        chosen = [row for row in csv.DictReader(file) if row["chosen"] == "1"]
    assert len(chosen) == 2 * 16
    for row in chosen:
        params = pairing(row["method"], row["dataset"], "shared").params({})
        assert params == type(params)(**json.loads(row["params"])), row


@pytest.mark.parametrize("method", ["erm", "gsr", "gsr-hf", "group-dro", "maple"])
def test_a_frozen_preset_is_the_best_trial_if_that_gains_a_point(method):
    trials = pd.read_csv(ROOT / "results" / "tuning" / "frozen-trials.csv").query(
        "method == @method"
    )
    means = trials.groupby("trial").val.mean()
    best = means.idxmax() if means.max() > means[1] + 0.01 else 1
    # On a benchmark, whose own presets are for fine-tuning.
    params = pairing(method, "waterbirds", "shared", frozen=True).params({})
    if method.startswith("gsr"):  # the trials had the features' own scale
        assert params.row_norm == 5
        params = params.updated(row_norm=None)
    assert params == type(params)(**json.loads(trials[trials.trial == best].params.iloc[0]))


@pytest.mark.parametrize(
    ("method", "key"), [("jtt", "upweight"), ("afr", "gamma"), ("self", "lr"), ("self", "rows")]
)
def test_no_preset_fixes_what_decides_the_result_on_a_frozen_backbone(method, key):
    assert getattr(pairing(method, "waterbirds", "shared", frozen=True).params({}), key) == "auto"


@pytest.mark.parametrize("method", ["gsr", "gsr-hf"])
def test_with_a_row_norm_the_scale_of_the_features_changes_nothing(method):
    x, y, groups = (feature_arrays(rows=400)[f"val_{key}"] for key in "xyg")

    def odds(factor, **params):
        head = RobustClassifier(method, params={"steps": 5, "dtype": "float64", **params})
        return head.fit(factor * x, y, groups % 2).decision_function(factor * x)

    np.testing.assert_allclose(odds(1, row_norm=5), odds(16, row_norm=5), atol=1e-6)
    assert not np.allclose(odds(1), odds(16), atol=0.1)


@pytest.mark.slow
def test_the_main_methods_beat_erm_on_the_digits(bench):
    bench("run", "--methods", "erm,dfr,gsr,gsr-hf,maple,group-dro,jtt")
    scores = {result["method"]: result["test"]["worst_group"] for result in bench.results()}
    erm = scores.pop("erm")
    assert len(scores) == 6
    assert min(scores.values()) > erm
