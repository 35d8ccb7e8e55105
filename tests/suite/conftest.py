"""A suite of two made-up tables in the place of real ones, with reference results of its own."""

import hashlib
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bench import registry
from bench.suite import definition, reference
from tests.conftest import ROOT

TASKS = ("credit-sex", "law-race")
ROWS = (
    "erm",
    "dfr",
    "balanced-head",
    "erm+threshold:logistic",
    "erm+level:logistic",
    "rwg:logistic",
)


def source_files():
    rng = np.random.default_rng(0)
    y, a = rng.random((2, 400)) < 0.35
    x = {"u": y + rng.normal(size=400), "v": a + rng.normal(size=400)}
    codes = {"EDUCATION": rng.integers(3, size=400), "MARRIAGE": rng.integers(2, size=400)}
    tables = (
        x | codes | {"default payment": 1 * y, "SEX": 1 + a},
        x | {"pass_bar": 1.0 * y, "race": np.where(a, "White", "Non-White")},
    )
    return {
        t: pd.DataFrame(own).to_csv(index=False).encode()
        for t, own in zip(TASKS, tables, strict=True)
    }


@pytest.fixture(scope="module")
def sources():
    """The files by name. `mini` is now these two tasks."""
    files = {}
    with pytest.MonkeyPatch.context() as patch:
        for task, content in source_files().items():
            cls = registry.find_dataset(task)
            checksum = f"sha256:{hashlib.sha256(content).hexdigest()}"
            file = replace(cls.download.files[0], checksum=checksum)
            patch.setattr(cls, "download", replace(cls.download, files=(file,)))
            files[file.name] = content
        patch.setitem(definition._TASKS, "mini", TASKS)
        yield files


@pytest.fixture(scope="module")
def recorded(sources, tmp_path_factory):
    """The folder of the data, and of the stores that the reference was made from."""
    root = tmp_path_factory.mktemp("suite")
    record = runpy.run_path(str(ROOT / "results/suite/record.py"))["record"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reference, "FOLDER", root / "reference")
        for task, (name, content) in zip(TASKS, sources.items(), strict=True):
            (root / task).mkdir()
            (root / task / name).write_bytes(content)
            for row in (*ROWS, "erm:logistic"):
                record(task, row, root, root / "runs", "0000000")
        yield root
