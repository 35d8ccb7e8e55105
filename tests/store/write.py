"""Writes a small store in the present format: python -m tests.store.write

Run it when the format's version rises. The folders of earlier formats are never edited.
"""

import os
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

from bench.cli.app import main
from bench.support import interrupt
from bench.support.files import FORMAT
from bench.training.steering import Steering
from tests.synthetic import feature_file

COMMON = ["--datasets", "f.npz", "--out", "out"]
FINISHED = ["run", "--methods", "erm,afr,gsr", "--set", "gsr.steps=3", "afr.steps=3", *COMMON]
SEARCH = ["run", "--methods", "dfr", "--search", "2", *COMMON]
STOPPED = ["run", "--methods", "erm", "--seeds", "2", *COMMON]


def stop_halfway(self, network, fraction_done):
    if fraction_done >= 0.5:
        interrupt.request()


def write(destination):
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        feature_file("f.npz", rows=120, width=4)
        assert main(FINISHED) == main(SEARCH) == 0
        assert main(["export", "model", "model", "--method", "afr", "--out", "out"]) == 0
        with patch.object(Steering, "after_update", stop_halfway):
            assert main(STOPPED) == 130
        shutil.rmtree("out/_cache/locks")
        for path in [*Path().rglob("result.json"), *Path().rglob("*.toml")]:
            path.write_text(path.read_text().replace(str(Path.cwd()), "/data"))
        shutil.copytree(folder, destination)


if __name__ == "__main__":
    write(Path(__file__).resolve().parent / f"format-{FORMAT}")
