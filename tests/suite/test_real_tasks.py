"""The real files, in a module of their own: the fixture `sources` replaces two checksums."""

import os
from pathlib import Path

import pytest

from bench import registry
from bench.suite import reference
from bench.suite.definition import KINDS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("task", KINDS)
def test_the_real_files_give_the_references_rows(task):
    if not (root := os.environ.get("BENCH_SUITE_DATA")):
        pytest.skip("needs BENCH_SUITE_DATA, the --data-root of a downloaded suite")
    data = registry.find_dataset(task)(task, Path(root)).load()
    assert {own.config.fingerprint for own in reference.read(task)} == {data.fingerprint}
