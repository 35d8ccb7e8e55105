"""A plug-in, a store of image runs and two exported models, all as release 0.1.0 made them."""

import inspect
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from bench import load_model, registry
from bench.method import Budget, Fit, LastLayerMethod, NetworkMethod
from bench.predictor import LinearHead
from bench.training.steering import Steering
from tests.helpers.plugin import installed
from tests.store.write_release import IMAGE_PATHS, IMAGE_RUNS, ON_IMAGES, PLUGIN_RUNS, TEXTS

METHOD = "title Params presets spaces version fit"
# What that release's docs/architecture.md and docs/extending.md promise: the members of each name,
MEMBERS = {
    "bench.BenchError": "args",
    "bench.GSRFit": "head sample_weights best_step history logits predict",
    "bench.Model": "class_names logits predict",
    "bench.method.LastLayerMethod": METHOD,
    "bench.method.NetworkMethod": METHOD,
    "bench.method.Budget": "train val",
    "bench.method.Fit": "predictor selected_on flags details weights",
    "bench.method.TrainingParams": "lr weight_decay batch_size epochs optimizer schedule clip",
    "bench.params.Params": "model_fields",
    "bench.predictor.LinearHead": "weight bias predict",
    "bench.training.steering.Steering": "loss rows",
    "bench.dataset.Dataset": "load",
    "bench.data.Data": "train val test class_names group_names",
    "bench.data.Split": "inputs y groups train_groups x group_ids membership take",
    "bench.inputs.ArrayInputs": "array",
}
# and the arguments that a call may give by position.
ARGUMENTS = {
    "bench.fit_gsr": "heldout target val",
    "bench.load_model": "folder device",
    "bench.method.Budget": "train val",
    "bench.method.Fit": "predictor selected_on",
    "bench.search.Choice": "values",
    "bench.search.LogUniform": "low high",
    "bench.predictor.LinearHead": "weight bias",
    "bench.training.steering.Steering.loss": "self network batch y rows",
    "bench.training.steering.Steering.rows": "self split recipe rng",
    "bench.data.Data": "train val test class_names group_names",
    "bench.data.Split": "inputs y groups train_groups",
    "bench.inputs.ArrayInputs": "array",
}


@pytest.fixture
def stored(bench, tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "release-0.1.0", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    with installed(tmp_path / "site"):
        yield bench.results()


def written(folder, pattern):
    """When each matching file was written."""
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}


@pytest.mark.parametrize("name", MEMBERS)
def test_promised_members_remain(name):
    cls = pkgutil.resolve_name(name)
    assert set(MEMBERS[name].split()) <= {*dir(cls), *declared(cls)}


def declared(cls):
    return [name for base in cls.__mro__ for name in inspect.get_annotations(base)]


@pytest.mark.parametrize("name", ARGUMENTS)
def test_promised_arguments_keep_their_order(name):
    promised = ARGUMENTS[name].split()
    parameters = list(inspect.signature(pkgutil.resolve_name(name)).parameters.values())
    assert [each.name for each in parameters[: len(promised)]] == promised
    assert all(each.default is not each.empty for each in parameters[len(promised) :])


def test_tasks_hold_what_was_promised(bench, stored, monkeypatch, tmp_path):
    def seen(task):
        return {
            "rows": [len(s.y) for s in (task.train, task.target, task.val, task.validation)],
            "classes": task.n_classes,
            "device": str(task.device),
            "draws_repeat": task.rng("a").random() == task.rng("a").random(),
            "perfect": task.worst_group(task.val, task.val.y),
        }

    class OnFeatures(LastLayerMethod):
        name, budget = "on-features", Budget(train=True, val="fit")

        def fit(self, task):
            head, weights = LinearHead(np.eye(2), np.zeros(2)), np.ones(len(task.train.y))
            return Fit(head, flags=["a reason"], details=seen(task), weights=weights)

    class Counting(Steering):
        def rows(self, split, recipe, rng):
            self.state["asked"] = torch.ones(1)
            return rng.permutation(len(split.y))

    class OnNetwork(NetworkMethod):
        name, budget = "on-network", Budget(train=False, val="select")

        def fit(self, task):
            fit = task.train_network(steering, task.by_accuracy).as_fit()
            return Fit(fit.predictor, details=seen(task))

    steering = Counting()
    for cls in (OnFeatures, OnNetwork):
        monkeypatch.setitem(registry.methods(), cls.name, cls)
    out = tmp_path / "new"
    methods = ("--methods", "on-features,on-network", "--device", "cpu")
    bench("run", *methods, "--datasets", "blobs", "--out", out)
    on_features, on_network = bench.results(out)
    expected = {"classes": 2, "device": "cpu", "draws_repeat": True, "perfect": 1}
    for result in (on_features, on_network):
        train, target, val, validation = result["details"].pop("rows")
        assert train == validation == target + val == 400
        assert result["details"] == expected
    assert "a reason" in on_features["flags"] and "asked" in steering.state
    assert registry.find_dataset("blobs")("blobs", tmp_path).root == tmp_path


@pytest.mark.parametrize("command, finished", [(PLUGIN_RUNS, 3), (IMAGE_RUNS, 2)])
def test_no_finished_run_is_repeated(bench, stored, command, finished):
    before = written(bench.out, "**/result.json")
    assert f"Skipping {finished} finished" in bench(*command).stderr
    assert written(bench.out, "**/result.json") == before


def test_the_plugin_predicts_as_it_did(bench, stored, tmp_path):
    bench(*PLUGIN_RUNS, "--out", tmp_path / "new")
    then, now = (
        {result["folder"].name: result["predictions"].tolist() for result in results}
        for results in (stored, bench.results(tmp_path / "new"))
    )
    assert len(now) == 3 and now.items() <= then.items()


def test_a_later_method_uses_the_cached_backbone(bench, stored):
    before = written(bench.out, "_cache/*-*/*")
    bench("run", "--methods", "self", *ON_IMAGES)
    assert written(bench.out, "_cache/*-*/*") == before
    on_images = [result for result in bench.results() if result["dataset"] == "images.csv"]
    assert [result["method"] for result in on_images] == ["dfr", "gsr", "self"]
    assert len({result["backbone_sha256"] for result in on_images}) == 1


@pytest.mark.parametrize("model, rows", [("image-model", IMAGE_PATHS), ("text-model", TEXTS)])
def test_an_exported_model_gives_the_logits_it_gave(stored, model, rows):
    expected = json.loads(Path("logits.json").read_text())[model]
    np.testing.assert_allclose(load_model(model).logits(rows), expected, atol=1e-3)


def test_a_stored_run_still_exports(bench, stored):
    bench("export", "model", "again", "--method", "dfr", "--data-root", ".")
    expected = json.loads(Path("logits.json").read_text())["image-model"]
    np.testing.assert_allclose(load_model("again").logits(IMAGE_PATHS), expected, atol=1e-3)
    assert len(bench("export", "weights").stdout.splitlines()) == 1 + 4
