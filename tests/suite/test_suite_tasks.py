"""Getting and preparing the tasks."""

import re

import numpy as np
import pytest

from bench import registry
from bench.suite.definition import KINDS
from tests.datasets import copies


def test_a_source_that_is_down_fails_only_its_task(bench, server, sources, tmp_path):
    (credit, content), (law, _) = sources.items()
    command = "data", "download", "--suite=mini", "--mirror", server.url, "--data-root", tmp_path
    server.files = {credit: content + b"1", law: sources[law]}
    said = " ".join(bench.refuses(*command).split())
    assert "Could not get credit-sex;" in said and "the checksum is" in said
    assert f"put these in {tmp_path / 'credit-sex'} yourself" in said
    assert said.index("CC BY 4.0") < said.index("Downloading")
    assert (tmp_path / "law-race").is_dir() and not (tmp_path / "credit-sex").exists()
    server.files = sources
    assert "already holds law-race" in bench(*command).stdout

    (tmp_path / "credit-sex" / credit).write_bytes(content[:-20])
    assert "pinned to" in bench.refuses("data", "check", "credit-sex", "--data-root", tmp_path)
    assert "data download law-race" in bench.refuses("run", "--suite=mini", "--datasets=law-race")


@pytest.mark.parametrize("task", [task for task in KINDS if "waterbirds" not in task])
def test_each_task_is_pinned_and_credited(task):
    cls = registry.find_dataset(task)
    assert cls.download.credit
    for file in cls.download.files:
        assert re.search(r"/[0-9a-f]{40}[/.]", file.urls[0])
        assert len(cls.sha256 if file.is_archive else file.checksum[len("sha256:") :]) == 64


def test_skewed_waterbirds_draws_validation_from_train(tmp_path):
    copies.waterbirds(tmp_path, copies.BIRDS)
    official = registry.find_dataset("waterbirds")("waterbirds", tmp_path).load()
    every, drawn = np.concatenate([official.train.ids, official.test.ids]), set()
    for seed in range(4):
        cls = registry.find_dataset("waterbirds-skewed")
        data = cls("waterbirds-skewed", tmp_path, {"split_seed": seed}).load()
        ids = np.concatenate([split.ids for split in data.splits.values()])
        assert sorted(ids) == sorted(every) and list(every[data.drawn_order]) == list(ids)
        assert list(data.test.ids) == list(official.test.ids)
        drawn.add(tuple(data.val.ids))
    assert len(drawn) > 1
