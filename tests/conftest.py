import json
import os
import signal
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from bench.api.arguments import forget_own_code
from bench.cli.app import main

pytest_plugins = ["tests.helpers.media", "tests.helpers.mirror", "tests.helpers.sweeps"]

ROOT = Path(__file__).resolve().parent.parent

# The tests share two cores between processes, and only `real_hub` lets one reach the hub.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["HF_HUB_OFFLINE"] = "1"
# A shell's background job ignores Ctrl-C, and the tests that send one would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    stdout: str
    stderr: str


class Bench:
    """Runs `python -m bench` in this process, with an --out of its own."""

    def __init__(self, out, capsys):
        self.out, self.capsys = out, capsys

    def attempt(self, *arguments):
        self.capsys.readouterr()
        out = [] if "--out" in arguments else ["--out", self.out]
        code = main([str(argument) for argument in (*arguments, *out)])
        return Outcome(code, *self.capsys.readouterr())

    def __call__(self, *arguments):
        outcome = self.attempt(*arguments)
        assert outcome.code == 0, outcome.stderr
        return outcome

    def refuses(self, *arguments):
        """The message of a command that must fail cleanly."""
        outcome = self.attempt(*arguments)
        assert outcome.code != 0
        assert "Traceback" not in outcome.stderr
        return outcome.stderr

    def results(self, out=None):
        """Each result.json, with its `folder` and its test `predictions`."""
        found = []
        for path in sorted((out or self.out).rglob("result.json")):
            predictions = np.load(path.parent / "predictions.npz")["test"]
            extras = {"folder": path.parent, "predictions": predictions}
            found.append(json.loads(path.read_text()) | extras)
        return found


@pytest.fixture
def bench(tmp_path, capsys):
    return Bench(tmp_path / "out", capsys)


@pytest.fixture(scope="session")
def real_data():
    """`real_data("MNIST/raw")` is that path under the folder of real data, or skips the test."""
    root = Path(os.environ.get("BENCH_TEST_DATA", ROOT.parent / "shared" / "data"))

    def find(relative):
        if not (root / relative).exists():
            pytest.skip(f"needs {relative} under BENCH_TEST_DATA")
        return root / relative

    return find


@pytest.fixture(autouse=True)
def no_own_code():
    """A test's files and classes must not reach the next test's registry."""
    yield
    forget_own_code()
