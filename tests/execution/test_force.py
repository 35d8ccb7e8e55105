"""`run --force`, and the curves and times that a run records."""

import numpy as np
import pytest

from bench import registry
from bench.execution import run_folder
from bench.method import Budget, Fit, NetworkMethod
from bench.predictor import LinearHead
from bench.support.files import read_arrays
from tests.synthetic import feature_file


@pytest.fixture
def packaged(monkeypatch):
    """A plug-in whose code can change while its id stays."""

    class Packaged(NetworkMethod):
        name = "packaged"
        budget = Budget(train=False, val="none")
        sign = 1

        def fit(self, task):
            found = task.cached("signs", {}, lambda _: {"sign": np.array(self.sign + 0)})
            head = LinearHead(found["sign"] * (np.eye(6)[[2]] - np.eye(6)[[1]]), np.zeros(1))
            return Fit(head, arrays={f"only{self.sign}": {"a": np.zeros(1)}})

    monkeypatch.setitem(registry.methods(), "packaged", Packaged)
    return Packaged


@pytest.fixture
def command(tmp_path):
    return "run", "--methods", "packaged", "--datasets", feature_file(tmp_path / "birds.npz")


def test_force_replaces_a_run_and_its_cached_phase(bench, packaged, command):
    bench(*command)
    (before,) = bench.results()
    packaged.sign = -1
    assert "Skipping 1" in bench(*command).stderr
    bench(*command, "--force")
    (after,) = bench.results()
    assert np.array_equal(after["predictions"], 1 - before["predictions"])
    assert [path.name for path in after["folder"].glob("only*")] == ["only-1.npz"]
    assert "Skipping 1" in bench(*command).stderr


@pytest.mark.parametrize("where", ["fit", "write"])
def test_the_old_run_stays_whole_until_the_new_one_is(bench, packaged, command, monkeypatch, where):
    bench(*command)
    (before,) = bench.results()
    files = {path: path.read_bytes() for path in before["folder"].iterdir()}
    with monkeypatch.context() as broken:
        packaged.sign = None if where == "fit" else -1
        broken.setattr(run_folder, "_write_model", None)
        assert "did not finish" in bench.refuses(*command, "--force")
    assert all(path.read_bytes() == content for path, content in files.items())
    assert "Not yet replaced after --force: seed 1." in bench("table").stdout
    packaged.sign = -1
    bench(*command)
    assert np.array_equal(bench.results()[0]["predictions"], 1 - before["predictions"])
    assert "--force" not in bench("table").stdout


def test_a_dry_run_forces_nothing(bench, packaged, command):
    bench(*command)
    bench(*command, "--force", "--dry-run")
    assert "Skipping 1" in bench(*command).stderr


@pytest.mark.parametrize("method", ["erm", "group-dro", "jtt", "xrm+rwg"])
def test_history_holds_each_groups_validation_accuracy(bench, tmp_path, method):
    data = feature_file(tmp_path / "birds.npz")
    bench("run", "--methods", method, "--datasets", data, "--set", "stage1.epochs=5")
    (result,) = bench.results()
    curves = read_arrays(result["folder"] / "history.npz")["val_accuracy"]
    assert curves.shape == (5, 4)
    assert curves[result["best_step"] - 1].tolist() == result["val"]["groups"]
    assert (result["seconds"]["stage1"] > 0) == (method in ("jtt", "xrm+rwg"))


def test_a_method_is_not_handed_the_curves(bench, tmp_path, packaged, command):
    def fit(self, task):
        trained = task.train_network()
        assert not trained.log.groups
        assert set(trained.as_fit().arrays["history"]) == {"loss", "val_score"}
        return trained.as_fit()

    packaged.fit = fit
    bench(*command, "--set", "stage1.epochs=3")
    (result,) = bench.results()
    curves = read_arrays(result["folder"] / "history.npz")["val_accuracy"]
    assert curves[-1].tolist() == result["val"]["groups"]


def test_forcing_a_method_marks_the_runs_that_were_adjusted_from_it(bench, packaged, command):
    adjusted = *command[:2], "packaged+threshold", *command[3:]
    bench(*adjusted)
    packaged.sign = -1
    bench(*command, "--force")
    assert "Not yet replaced" in bench("table", "--methods", "packaged+threshold").stdout
    assert "Skipping 1 finished run(s) of 2" in bench(*adjusted).stderr
