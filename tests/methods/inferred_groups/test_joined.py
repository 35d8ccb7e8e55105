"""Group inferences joined to the methods that need training groups."""

import csv
import io

import numpy as np
import pytest

from bench import registry
from bench.errors import BenchError
from bench.method import Budget, Fit, GroupInference, Inferred, NetworkMethod, Phase
from tests.methods.tasks import model_of, run
from tests.synthetic import feature_arrays, feature_file

QUICK = ("stage1.epochs=2",)
TRAINERS = [name for name, cls in registry.methods().items() if cls.budget.train]


@pytest.fixture
def path(tmp_path):
    return feature_file(tmp_path / "f.npz")


@pytest.fixture
def oracle(monkeypatch):
    """An inference that reads the true groups, and counts how often it is computed."""

    class Oracle(GroupInference):
        name, budget, calls = "oracle", Budget(train=True, val="none"), 0

        def first_phase(self, recipe):
            def compute(task):
                Oracle.calls += 1
                return {"ids": task.train.group_ids()}

            return Phase("truth", {}, compute)

        def finds_attributes(self, n_classes):
            return True

        def groups(self, found, task):
            return Inferred(found["ids"], found["ids"] % 2)

    monkeypatch.setitem(registry.inferences(), "oracle", Oracle)
    return Oracle


def test_on_the_true_groups_every_trainer_gives_its_own_model(bench, path, oracle):
    joined = [f"oracle+{name}" for name in TRAINERS]
    bench("run", "--methods", ",".join(TRAINERS + joined), "--datasets", path, "--set", *QUICK)
    models = {result["method"]: model_of(result) for result in bench.results()}
    assert len(TRAINERS) >= 7 and oracle.calls == 1
    for name in TRAINERS:
        np.testing.assert_array_equal(models[f"oracle+{name}"], models[name])


@pytest.mark.parametrize("name, settings", [("xrm", ()), ("ssa", ("ssa.first_steps=12",))])
def test_joined_to_group_dro_it_is_the_papers_method(bench, path, name, settings):
    whole, joined = (
        run(bench, path, own, *QUICK, *settings) for own in (name, f"{name}+group-dro")
    )
    np.testing.assert_array_equal(model_of(whole), model_of(joined))
    assert all(whole[key] == joined[key] for key in ("val", "budget", "search_score", "details"))


@pytest.mark.parametrize(
    "name, val", [("xrm+rwg", "none"), ("errors+group-dro", "select"), ("ssa+gla", "fit")]
)
def test_the_budget_follows_from_the_parts(name, val):
    assert registry.find_method(name).budget == Budget(train=False, val=val)


def test_xrms_partner_sees_no_true_group(bench, tmp_path):
    arrays, models = feature_arrays(), []
    for number in range(2):
        path = feature_file(tmp_path / f"{number}.npz", arrays)
        models.append(model_of(run(bench, path, "xrm+gla", "stage1.epochs=6")))
        for split in ("train", "val"):
            noise = np.random.default_rng(0).integers(2, size=200)
            arrays[f"{split}_g"] = 2 * arrays[f"{split}_y"] + noise
    np.testing.assert_array_equal(*models)


def test_ssas_partner_selects_on_the_half_that_ssa_did_not_fit(bench, path, monkeypatch):
    class Spy(NetworkMethod):
        name, budget = "spy", Budget(train=True, val="select")

        def fit(self, task):
            seen = {"rows": len(task.validation), "groups": task.validation.groups is not None}
            return Fit(task.new_network(), details=seen)

    monkeypatch.setitem(registry.methods(), "spy", Spy)
    result = run(bench, path, "ssa+spy", "ssa.first_steps=4")
    assert (result["details"]["rows"], result["details"]["groups"]) == (100, False)
    assert sum(result["val"]["sizes"]) == 100


def test_settings_go_to_each_part_by_its_name(bench, path):
    settings = ["rwg.lr=0.5", "xrm.twin_epochs=1", "xrm.eta=0.2", "errors+rwg.rwg.lr=0.25"]
    methods = "rwg,xrm,xrm+rwg,errors+rwg"
    bench("run", "--methods", methods, "--datasets", path, "--set", *QUICK, *settings)
    params = {result["method"]: result["params"] for result in bench.results()}
    assert params["rwg"]["lr"] == params["xrm+rwg"]["rwg.lr"] == 0.5
    assert params["errors+rwg"]["rwg.lr"] == 0.25
    assert params["xrm"]["twin_epochs"] == params["xrm+rwg"]["xrm.twin_epochs"] == 1
    assert params["xrm"]["eta"] == 0.2 and "xrm.eta" not in params["xrm+rwg"]
    table = bench("table", "--where", "rwg.lr=0.5").stdout
    assert "XRM + RWG" in table and "Errors + RWG" not in table


def test_a_stage1_setting_that_the_trainer_replaces_gets_a_warning(bench, path):
    settings = ("stage1.epochs=7", "rwg.epochs=1")
    said = bench("run", "--methods", "errors+rwg", "--datasets", path, "--set", *settings).stderr
    assert "rwg does not follow stage1.epochs" in said


def test_a_searchs_trials_share_the_inference_and_its_winner_reruns(bench, path, tmp_path):
    bench("run", "--methods", "xrm+rwg", "--datasets", path, "--search", 3, "--set", *QUICK)
    assert len(list(bench.out.glob("_cache/phase-*"))) == 1
    (config,) = bench.out.glob("_winners/*.toml")
    bench("run", "--config", config, "--out", tmp_path / "again")
    (again,) = bench.results(tmp_path / "again")
    best = max(bench.results(), key=lambda result: result["search_score"])
    assert again["search_score"] == best["search_score"]
    assert again["folder"].name in {result["folder"].name for result in bench.results()}


def test_a_config_file_names_parts(bench, path, tmp_path):
    config = tmp_path / "grid.toml"
    config.write_text(
        'datasets = ["f.npz"]\n[[grid]]\nmethods = ["errors+rwg"]\n[grid.set]\nstage1.epochs = 1\n'
        'errors.first_epochs = 2\n"errors+rwg".rwg.lr = 0.5\n'
    )
    bench("run", "--config", config)
    (result,) = bench.results()
    assert (result["params"]["errors.first_epochs"], result["params"]["rwg.lr"]) == (2, 0.5)


def test_export_groups_writes_what_was_trained_on(bench, path):
    bench("run", "--methods", "errors+rwg,jtt,erm", "--datasets", path, "--set", *QUICK)
    text = bench("export", "groups", "--method", "errors+rwg").stdout
    rows, y = list(csv.DictReader(io.StringIO(text))), feature_arrays()["train_y"]
    assert [int(row["label"]) for row in rows] == y.tolist()
    wrong = np.array([int(row["attribute"]) for row in rows]) != y
    assert [int(row["group"]) for row in rows] == (2 * y + wrong).tolist()
    assert {result["details"].get("errors") for result in bench.results()} == {wrong.sum(), None}
    assert bench("export", "groups", "--method", "jtt").stdout == text
    assert "no inferred groups" in bench.refuses("export", "groups", "--method", "erm")


@pytest.mark.parametrize(
    "arguments, reason",
    [
        (["xrm+erm"], "erm uses no training groups"),
        (["xrm+gsr"], "gsr uses no training groups"),
        (["xrm+ssa+rwg"], "ssa+rwg uses no training groups"),
        (["rwg+xrm"], "INFERENCE+METHOD"),
        (["errors"], "only infers groups"),
        (["xrm+rgw"], "rwg"),
        (["xrm+gla"], "with 3 classes xrm finds only groups"),
        (["xrm+rwg", "--set", "xrm.eta=1"], "xrm.eta"),
        (["xrm+rwg", "--set", "rwg.lr=-1"], "for rwg.lr"),
        (["xrm+rwg", "--set", "errors.first_epochs=1"], "is unused"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_trains(bench, tmp_path, arguments, reason):
    path = feature_file(tmp_path / "f.npz", n_classes=3)
    assert reason in bench.refuses("run", "--datasets", path, "--methods", *arguments)
    assert not list(bench.out.glob("_cache/*-*"))


def test_groups_of_the_wrong_length_are_refused(bench, path, oracle, monkeypatch):
    monkeypatch.setattr(oracle, "groups", lambda self, found, task: Inferred(found["ids"][1:]))
    said = bench.refuses("run", "--methods", "oracle+rwg", "--datasets", path)
    assert "Inferred.groups as 200 whole numbers" in said


def test_list_shows_the_parts(bench):
    assert "errors" in bench("list").stdout.partition("Group inference")[2]
    shown = bench("list", "xrm+rwg").stdout
    assert "xrm.twin_lr" in shown and "rwg.lr" in shown
    with pytest.raises(BenchError, match="group inference"):
        registry.find_method("+rwg")
