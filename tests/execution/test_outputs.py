"""What a run stores of its rows and its predictor."""

import json
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from fairlearn.metrics import demographic_parity_difference
from sklearn.linear_model import LogisticRegression

from bench import load_model, load_results, registry
from bench.method import Budget, Fit, LastLayerMethod, NetworkMethod
from bench.predictor import LinearHead, Predictor
from bench.store.config import Config
from tests.methods.tasks import model_of, quick, run
from tests.synthetic import feature_arrays, feature_file


class Shifted(LinearHead):
    def predict(self, inputs):
        return (np.diff(self.logits(inputs.array))[:, 0] > 2).astype(int)


@dataclass
class Mean(Predictor):
    members: list
    temperature: float
    notes: object = None

    def logits(self, inputs):
        return np.mean([each.logits(inputs) for each in self.members], axis=0) / self.temperature


class Forgetful(Mean):
    def state(self):
        return {"members": self.members, "temperature": -self.temperature}


class OnlyClasses:
    def predict(self, inputs):
        return (inputs.array[:, 2] > 1).astype(int)


HEAD = LinearHead(np.eye(6)[1:3] * 2, np.zeros(2))


@pytest.fixture
def path(tmp_path):
    return feature_file(tmp_path / "f.npz")


@pytest.fixture
def returning(monkeypatch):
    def register(make, base=LastLayerMethod, val="none"):
        members = {"name": "own", "budget": Budget(False, val)}
        members["fit"] = lambda self, task: Fit(make(task))
        monkeypatch.setitem(registry.methods(), "own", type("Own", (base,), members))

    return register


def exported(bench, result, folder):
    bench("export", "model", folder, "--method", "own", "--out", result["folder"].parents[2])
    return load_model(folder)


def stored(result):
    return np.load(result["folder"] / "predictions.npz")


def test_a_heads_subclass_is_exported_as_it_was_scored(bench, path, returning, tmp_path):
    returning(lambda task: Shifted(HEAD.weight, HEAD.bias))
    result, x = run(bench, path, "own"), feature_arrays()["test_x"]
    assert (result["predictions"] != HEAD.logits(x).argmax(1)).mean() > 0.1
    predicted = exported(bench, result, tmp_path / "model").predict(x)
    np.testing.assert_array_equal(predicted, result["predictions"])


def test_a_head_in_the_shape_of_scikit_learns(bench, path, returning, tmp_path):
    arrays = feature_arrays()
    fitted = LogisticRegression().fit(arrays["val_x"], arrays["val_y"])
    returning(lambda task: LinearHead(fitted.coef_, fitted.intercept_))
    result, x = run(bench, path, "own"), arrays["test_x"]
    assert result["test"]["plain_mean"] == fitted.score(x, arrays["test_y"])
    shares = exported(bench, result, tmp_path / "model").probabilities(x)
    np.testing.assert_allclose(shares, fitted.predict_proba(x), atol=1e-5)


def test_an_ensemble_of_networks_is_saved_and_loaded(bench, path, returning, tmp_path):
    def ensemble(task):
        recipes = task.recipe, task.recipe.updated(model="linear")
        members = [task.train_network(network=task.new_network(own)) for own in recipes]
        return Mean([trained.network for trained in members], 2.0)

    returning(ensemble, NetworkMethod)
    result = run(bench, path, "own", "stage1.model=mlp", "stage1.epochs=1")
    logits = exported(bench, result, tmp_path / "model").logits(feature_arrays()["test_x"])
    np.testing.assert_allclose(np.diff(logits), stored(result)["test_log_odds"], atol=1e-5)


@pytest.mark.parametrize(
    "predictor, reason",
    [
        (OnlyClasses(), "no subclass of bench.predictor.Predictor"),
        (Mean([HEAD], 1.0, notes={1, 2}), "`notes` is a set"),
        (Forgetful([HEAD], 1.0), "disagrees with the scored one"),
    ],
)
def test_what_cannot_be_saved_is_scored_and_says_why(bench, path, returning, predictor, reason):
    returning(lambda task: predictor)
    bench("run", "--methods", "own", "--datasets", path)
    assert bench.results()[0]["test"]["plain_mean"] > 0.7
    assert reason in bench.refuses("export", "model", path.with_name("model"), "--method", "own")


def test_a_head_of_another_shape_is_refused(bench, path, returning):
    returning(lambda task: LinearHead(np.eye(6)[:3], np.zeros(3)))
    assert "must have (200, 2)" in bench.refuses("run", "--methods", "own", "--datasets", path)


@pytest.mark.parametrize("name", ["erm", "gsr", "dfr", "cmr", "balanced-head", "dpe"])
def test_validation_logits_come_from_a_model_that_did_not_fit_those_rows(bench, tmp_path, name):
    """With more columns than rows of noise, a model that had fitted them would be right."""
    arrays = feature_arrays(width=400)
    for split in ("train", "val"):
        arrays[f"{split}_x"][:, :3] = 0
    bench("run", *quick(name), "--datasets", feature_file(tmp_path / "f.npz", arrays))
    (result,) = bench.results()
    own = stored(result)
    np.testing.assert_array_equal(own["val_y"], arrays["val_y"][own["val_rows"]])
    np.testing.assert_array_equal(own["val_g"].argmax(1), arrays["val_g"][own["val_rows"]])
    accuracy = (own["val_logits"].argmax(1) == own["val_y"]).mean()
    assert accuracy == pytest.approx(result["val"]["plain_mean"]) and accuracy < 0.7


def test_no_logits_are_stored_of_rows_that_may_have_been_fitted(bench, path, returning):
    returning(lambda task: HEAD, val="fit")
    assert "val_logits" not in stored(run(bench, path, "own"))
    assert "val_logits" not in stored(run(bench, path, "dfr", "data.shared_target=true"))
    returning(lambda task: task.new_network(), NetworkMethod, val="fit")
    registry.methods()["own"].budget = Budget(True, "fit")
    assert "val_logits" not in stored(run(bench, path, "errors+own"))


def test_a_tables_ids_and_attributes_are_stored(bench, tmp_path):
    rng, lines = np.random.default_rng(0), ["id,x,y,a,split"]
    for row in range(240):
        split = ("train", "val", "test")[row // 4 % 3]
        lines.append(f"r{row},{rng.normal() + row % 2},{row % 2},{'pq'[row // 2 % 2]},{split}")
    (path := tmp_path / "t.csv").write_text("\n".join(lines))
    own = stored(run(bench, path, "dfr", "dfr.subsets=1"))
    for split, place in (("val", 1), ("test", 2)):
        rows = np.array([int(name[1:]) for name in own[f"{split}_ids"]])
        assert set(rows // 4 % 3) == {place}
        np.testing.assert_array_equal(own[f"{split}_y"], rows % 2)
        np.testing.assert_array_equal(own[f"{split}_a"].argmax(1), rows // 2 % 2)


def with_empty_cells():
    """Class 0 has attributes 0 and 1, and class 1 has 1 and 2."""
    arrays = feature_arrays()
    for split in ("train", "val", "test"):
        arrays[f"{split}_a"] = arrays.pop(f"{split}_g") % 2 + arrays[f"{split}_y"]
    return arrays


def test_parity_uses_the_given_attributes_where_a_cell_is_empty(bench, tmp_path):
    arrays = with_empty_cells()
    bench("run", "--methods", "erm", "--datasets", feature_file(tmp_path / "f.npz", arrays))
    truth = demographic_parity_difference(
        arrays["test_y"], bench.results()[0]["predictions"], sensitive_features=arrays["test_a"]
    )
    assert f"{100 * truth:.1f}" in bench("table", "--metric", "demographic-parity").stdout


@pytest.mark.parametrize("form", ["words", "combined ids"])
def test_the_class_within_s_g_is_no_attribute(bench, tmp_path, form):
    arrays = feature_arrays()
    truth = arrays["test_g"] % 2
    for split in ("train", "val", "test") if form == "words" else ():
        cells = np.column_stack([arrays[f"{split}_y"], 2 + arrays[f"{split}_g"] % 2])
        arrays[f"{split}_g"] = np.array(["landbird", "waterbird", "land", "water"])[cells]
    path = feature_file(tmp_path / "f.npz", arrays)
    bench("run", "--methods", "erm", "--datasets", path, "--set", "data.groups_as=combinations")
    gap = demographic_parity_difference(
        arrays["test_y"], bench.results()[0]["predictions"], sensitive_features=truth
    )
    assert f"{100 * gap:.1f}" in bench("table", "--metric", "demographic-parity").stdout


def test_attributes_beside_groups_make_new_data_only_if_they_say_something_new(tmp_path, capsys):
    def loaded(attribute):
        arrays = feature_arrays()
        for split in ("train", "val", "test") if attribute else ():
            arrays[f"{split}_a"] = attribute(arrays[f"{split}_g"])
            arrays[f"{split}_ids"] = np.arange(200) + 1000
        path = str(feature_file(tmp_path / "f.npz", arrays))
        return registry.find_dataset(path)(path, tmp_path).load()

    plain, swapped = loaded(None), loaded(lambda g: g % 2 ^ g // 2)
    assert loaded(lambda g: g % 2).fingerprint == plain.fingerprint != swapped.fingerprint
    np.testing.assert_array_equal(
        swapped.test.attributes, plain.test.train_groups % 2 ^ plain.test.y
    )
    assert swapped.test.ids[0] == 1000
    assert loaded(lambda g: np.arange(200) % 3).test.attributes is None
    assert "must have one attribute" in capsys.readouterr().err


def test_gla_trains_on_the_given_attributes(bench, tmp_path, monkeypatch):
    from bench.methods.given_groups import gla

    seen, arrays, log_shares = [], with_empty_cells(), gla.log_shares
    monkeypatch.setattr(gla, "log_shares", lambda *given: seen.append(given) or log_shares(*given))
    run(bench, feature_file(tmp_path / "f.npz", arrays), "gla", "stage1.epochs=1")
    np.testing.assert_array_equal(seen[0][1], arrays["train_a"])


@pytest.mark.parametrize("name", ["cmr", "balanced-head"])
def test_folds_keep_a_patients_rows_together(bench, tmp_path, name):
    rng, arrays = np.random.default_rng(0), {}
    for number, split in enumerate(("train", "val", "test")):
        unit = np.repeat(np.arange(60), 8)
        x = rng.normal(size=(60, 100))[unit] + 0.05 * rng.normal(size=(480, 100))
        own = {"x": x, "y": unit % 2, "a": unit // 2 % 2, "unit": unit + 60 * number}
        arrays |= {f"{split}_{key}": part for key, part in own.items()}
    result = run(bench, feature_file(tmp_path / "f.npz", arrays), name)
    assert result["val"]["plain_mean"] < 0.72 and result["corrected"] == {"folds": "by-unit"}

    wrong = json.loads((result["folder"] / "result.json").read_text())
    del wrong["corrected"]
    wrong["test"]["worst_group"] = 0.999
    folder = result["folder"].with_name(f"{Config.from_json(wrong).id}-seed1")
    shutil.copytree(result["folder"], folder)
    (folder / "result.json").write_text(json.dumps(wrong))
    table = bench("table", "--out", folder.parents[2]).stdout
    (line,) = [line for line in table.splitlines() if "99.9" in line]
    assert "got these runs wrong" in table and "*" not in line


def test_runs_copied_without_their_request_still_show_one_winner(bench, path, tmp_path):
    bench("run", *quick("dfr"), "--datasets", path, "--search", 4, "--seeds", "1-2")
    shutil.copytree(bench.out / "f.npz", tmp_path / "copy" / "f.npz")
    assert bench("table", "--out", tmp_path / "copy").stdout == bench("table").stdout
    assert len(load_results(tmp_path / "copy")) == len(load_results(bench.out))


def test_a_subclass_that_changes_no_output_is_saved_as_a_plain_head(bench, path, returning):
    class Named(LinearHead):
        pass

    returning(lambda task: Named(HEAD.weight, HEAD.bias))
    result = run(bench, path, "own")
    assert result["predictor"]["predictor"] == "linear" and len(model_of(result)) == 14
