"""Fixtures for the tests that plan, start and watch sweeps."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from bench import registry
from tests.helpers.waiting import wait_until
from tests.synthetic import feature_file

ROOT = Path(__file__).resolve().parents[2]
ENTRY_POINTS = """
[bench.datasets]
paced = tests.helpers.paced:Paced
[bench.methods]
moody = tests.helpers.paced:Moody
"""


@pytest.fixture
def features(tmp_path):
    return feature_file(tmp_path / "features.npz")


class Pace:
    """Holds up training on the `paced` dataset."""

    def __init__(self, root):
        self.root = root
        self.flags = ("--datasets", "paced", "--data-root", root)

    def slow(self):
        (self.root / "slow").touch()

    def fast(self):
        (self.root / "slow").unlink()

    def training(self):
        """The processes that have read some batches while it was slow."""
        files = self.root.glob("batches-*")
        # Planning reads two batches, and a test may plan two commands before any trains.
        return [int(file.name.split("-")[1]) for file in files if file.stat().st_size > 4]

    def wait_for_training(self, processes=1):
        wait_until(lambda: len(self.training()) >= processes)


@pytest.fixture
def pace(tmp_path, monkeypatch):
    """Installs the plug-ins of paced.py, for this process and those it starts."""
    site = tmp_path / "site"
    info = site / "paced-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: paced\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(site), str(ROOT)]))
    root = tmp_path / "data root"
    root.mkdir()
    registry._discover.cache_clear()
    yield Pace(root)
    registry._discover.cache_clear()


@pytest.fixture
def states(bench):
    """`states()` is the state of each run, as `status` lists them."""

    def read(field="state"):
        return [
            run[field] for run in json.loads(bench("status", "--format", "json").stdout)["runs"]
        ]

    return read


@pytest.fixture
def predictions(bench):
    def read(out=None):
        return {
            result["folder"].name: result["predictions"].tolist() for result in bench.results(out)
        }

    return read


@pytest.fixture
def start(bench):
    """Starts a command as a terminal would: in a process group of its own."""
    started = []

    def launch(*arguments):
        command = [sys.executable, "-m", "bench", *map(str, arguments), "--out", bench.out]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, start_new_session=True, **pipes))
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
