"""--track, offline, read back with each tool's own reader."""

import json

import pytest

from bench.execution import tracking
from bench.support.files import read_arrays
from tests.synthetic import feature_file

pytestmark = pytest.mark.slow


@pytest.fixture
def tracked(bench, tmp_path, monkeypatch):
    offline = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}
    offline |= {"MLFLOW_DISABLE_TELEMETRY": "true", "WANDB_CACHE_DIR": str(tmp_path)}
    for name, value in offline.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    data = feature_file(tmp_path / "birds.npz")

    def run_twice(tool):
        for _ in range(2):
            command = "run", "--methods", "erm", "--datasets", data, "--set", "erm.epochs=3"
            assert "failed" not in (printed := bench(*command, "--track", tool).stderr), printed
        (result,) = bench.results()
        losses = read_arrays(result["folder"] / "history.npz")["loss"].tolist()
        return bench.out / "_tracking" / tool, result["test"]["worst_group"], losses

    return run_twice


def test_tensorboard(tracked):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    folder, worst, losses = tracked("tensorboard")
    (place,) = {path.parent for path in folder.rglob("events.*")}
    events = EventAccumulator(str(place)).Reload()
    assert [own.value for own in events.Scalars("curves/loss")] == pytest.approx(losses)
    assert [own.value for own in events.Scalars("test/worst_group")] == pytest.approx([worst])
    assert sum("curves/val_accuracy/" in tag for tag in events.Tags()["scalars"]) == 4
    assert b"erm.epochs" in b"".join(events.PluginTagToContent("hparams").values())


@pytest.mark.filterwarnings("ignore")
def test_mlflow(tracked):
    from mlflow import MlflowClient

    folder, worst, losses = tracked("mlflow")
    client = MlflowClient(f"sqlite:///{folder}/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("bench").experiment_id])
    assert run.data.params["erm.epochs"] == "3" and run.data.metrics["test/worst_group"] == worst
    assert [m.value for m in client.get_metric_history(run.info.run_id, "curves/loss")] == losses


@pytest.mark.filterwarnings("ignore")
def test_wandb(tracked):
    import wandb

    folder, worst, losses = tracked("wandb")
    wandb.teardown()
    (file,) = folder.glob("wandb/offline-run-*/*.wandb")
    for text in ("erm.epochs", "test/worst_group", *map(json.dumps, (worst, *losses))):
        assert text.encode() in file.read_bytes()


def test_a_missing_or_failing_tracker_costs_no_run(bench, tmp_path, monkeypatch):
    command = "run", "--methods", "dfr", "--datasets", feature_file(tmp_path / "a.npz"), "--track"
    assert "Did you mean 'wandb'" in bench.refuses(*command, "wand")
    monkeypatch.setitem(tracking._TOOLS, "absent_tool", None)
    assert "pip install 'group-robust-bench[absent_tool]'" in bench.refuses(*command, "absent_tool")
    monkeypatch.setitem(tracking._TOOLS, "wandb", None)
    assert "wandb failed" in bench(*command, "wandb", "--seeds", "1-2").stderr
    assert len(bench.results()) == 2
