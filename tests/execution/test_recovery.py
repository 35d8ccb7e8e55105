"""Whatever stops a local sweep, repeating the command ends with the same predictions."""

import errno
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest
from torch.optim.optimizer import register_optimizer_step_post_hook

from bench.jobs.cancel import cancel_all
from bench.store.results import Store
from bench.training.stage1 import Backbone
from tests.helpers.waiting import LIMIT_SECONDS, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def grid(pace):
    return ("run", "--methods", "dfr", "--seeds", "1-2", "--set", "dfr.subsets=1", *pace.flags)


@pytest.fixture
def finishes_as_undisturbed(bench, predictions, tmp_path):
    def check(*command):
        outcome, clean = bench(*command), tmp_path / "undisturbed"
        assert outcome.stdout == bench(*command, "--out", clean).stdout
        assert predictions() == predictions(clean) != {}
        assert backbones(bench.out) == backbones(clean)
        assert "Waiting" not in outcome.stderr
        assert not [*bench.out.rglob("*.tmp"), *bench.out.rglob("*.partial")]
        return outcome.stderr

    return check


def backbones(out):
    return {file.parent.name: file.read_bytes() for file in out.glob("_cache/*/model.safetensors")}


def is_alive(pid):
    try:
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    except OSError:
        return False


@pytest.mark.parametrize(
    ("stop", "options"),
    [(signal.SIGINT, ("--jobs", "2")), (signal.SIGTERM, ("--set", "stage1.workers=1"))],
    ids=["ctrl-c on workers", "sigterm with a loader thread"],
)
def test_a_signal_saves_first(grid, start, pace, states, finishes_as_undisturbed, stop, options):
    pace.slow()
    command, n_training = start(*grid, *options), 2 if "--jobs" in options else 1
    pace.wait_for_training(n_training)
    assert states() == ["pending"] * 2
    os.killpg(command.pid, stop)
    _, stderr = command.communicate(timeout=LIMIT_SECONDS)
    assert command.returncode == 130
    assert "Traceback" not in stderr
    assert states() == ["cancelled"] * 2
    pace.fast()
    assert finishes_as_undisturbed(*grid).count("resuming from the checkpoint") == n_training


def test_kill_9_leaves_no_worker_and_no_lock(grid, start, pace, states, finishes_as_undisturbed):
    pace.slow()
    command = start(*grid, "--jobs", "2", "--set", "stage1.checkpoint_seconds=0")
    pace.wait_for_training(2)
    command.kill()
    command.communicate(timeout=LIMIT_SECONDS)
    wait_until(lambda: not any(map(is_alive, pace.training())))
    assert states() == ["lost"] * 2
    pace.fast()
    assert finishes_as_undisturbed(*grid).count("resuming from the checkpoint") == 2


def test_cancel_stops_a_local_command(grid, bench, pace, states):
    def cancel():
        pace.wait_for_training()
        return cancel_all(Store(bench.out))

    pace.slow()
    with ThreadPoolExecutor() as threads:
        cancelled = threads.submit(cancel)
        assert bench.attempt(*grid).code == 130
    assert cancelled.result() == 2
    assert states() == ["cancelled"] * 2
    assert "Nothing" in bench("cancel").stdout


def test_two_commands_train_each_backbone_once(grid, start, pace, finishes_as_undisturbed):
    pace.slow()
    first = start(*grid)
    pace.wait_for_training()
    second = start(*grid)
    assert any("Waiting for another process" in line for line in second.stderr)
    assert pace.training() == [first.pid]
    pace.fast()
    tables = [command.communicate(timeout=LIMIT_SECONDS)[0] for command in (first, second)]
    assert first.returncode == second.returncode == 0
    assert tables[0] == tables[1]
    finishes_as_undisturbed(*grid)


def test_a_dead_worker_fails_only_its_own_job(bench, pace, features, states):
    grid = ("--methods", "moody", "--set", "moody.mood=fatal", "--datasets", features)
    assert "killed by signal 9" in bench.refuses("run", *grid, "--seeds", "1-3", "--jobs", "2")
    assert sorted(states()) == ["done", "done", "failed"]


def test_a_disk_that_fills_at_any_write(bench, pace, monkeypatch, finishes_as_undisturbed):
    grid = ("run", "--methods", "moody", "--set", "stage1.batch_size=256", *pace.flags)
    real_sync = os.fsync
    for room in count():
        writes = count()

        def sync(descriptor, writes=writes, room=room):
            if next(writes) >= room:
                raise OSError(errno.ENOSPC, "No space left on device")
            real_sync(descriptor)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", sync)
            outcome = bench.attempt(*grid)
        if outcome.code == 0:
            break
        assert outcome.stderr.count("Free some space") == 1
        finishes_as_undisturbed(*grid)
        shutil.rmtree(bench.out)
    assert room > 10


@pytest.mark.parametrize("method", ["ssa", "moody"])
def test_death_beside_any_rename_repeats_no_step_and_leaves_no_litter(
    bench, pace, monkeypatch, tmp_path, method
):
    class Killed(BaseException):
        pass

    def die_once(*place):
        if place not in deaths:
            deaths.add(place)
            raise Killed

    def deadly(rename):
        def renaming(source, target):
            # A step counts as done once its checkpoint, which follows any snapshot, has its name.
            spared = "/_sweeps/" in str(target) or Path(target).match("early-*.safetensors")
            if not spared and Path(target).suffix != ".safetensors":
                die_once("before", target)
            rename(source, target)
            if not spared:
                die_once("after", target)

        return renaming

    def files(out):
        return {path.relative_to(out) for path in out.rglob("*") if "_sweeps" not in path.parts}

    settings = ["stage1.epochs=1", "stage1.batch_size=256", "stage1.checkpoint_seconds=0"]
    settings += ["ssa.first_steps=1"] * (method == "ssa")
    grid, deaths, steps = ("run", "--methods", method, "--set", *settings, *pace.flags), set(), []
    with register_optimizer_step_post_hook(lambda *_: steps.append(1)):
        bench(*grid, "--out", tmp_path / "undisturbed")
        n_steps = len(steps)
        monkeypatch.setattr(os, "replace", deadly(os.replace))
        monkeypatch.setattr(os, "rename", deadly(os.rename))
        while True:
            with suppress(Killed):
                bench(*grid)
                break
    assert len(deaths) > 15
    assert len(steps) == 2 * n_steps > 0
    assert files(bench.out) == files(tmp_path / "undisturbed")


def test_any_damaged_file_is_made_again(bench, pace, finishes_as_undisturbed):
    grid = ("run", "--methods", "moody", "--set", "stage1.batch_size=256", *pace.flags)
    bench(*grid)
    (result,) = bench.out.rglob("result.json")
    for file in [result, *sorted(bench.out.glob("_cache/features-*/*"))]:
        content = file.read_bytes()
        for damaged in (content[: len(content) // 2], content[:-8] + bytes(range(8))):
            result.unlink()
            file.write_bytes(damaged)
            assert "damaged" in finishes_as_undisturbed(*grid)


def test_a_failed_backbone_is_tried_once(bench, pace, states, monkeypatch):
    tried, train = [], Backbone.features
    monkeypatch.setattr(Backbone, "features", lambda *a: (tried.append(a), train(*a)))
    settings = ("--set", "stage1.lr=1e30", "erm.lr=0.003", "erm.epochs=1")
    outcome = bench.attempt("run", "--methods", "gsr,dfr,erm", *settings, *pace.flags)
    assert outcome.code == 1 and "ERM" in outcome.stdout
    assert outcome.stderr.count("diverged") == len(tried) == 1
    assert sorted(states()) == ["done", "failed", "failed"]


def test_a_run_with_truncated_predictions_is_made_again(bench, features, states):
    grid = ("run", "--methods", "gsr", "--datasets", features, "--set", "gsr.steps=1")
    bench(*grid)
    file = bench.results()[0]["folder"] / "predictions.npz"
    whole = file.read_bytes()
    file.write_bytes(whole[:-30])
    assert states() == ["lost"]
    bench(*grid)
    assert file.read_bytes() == whole
