"""The order in which a limited queue is filled, and what a plan is estimated to take."""

import re
from pathlib import Path

import numpy as np
import pytest

from bench.data.file_hashes import trusting_memory
from bench.data.images import ImageInputs
from bench.execution.cluster.instalments import first_jobs
from bench.execution.cluster.job_arrays import share_cap_with_phases, split_evenly
from bench.plan.graph import build_graph
from bench.plan.grid import Grid, expand_all
from bench.plan.workspace import Workspace
from bench.store.results import Store
from tests.helpers.media import picture_table, sentence_table
from tests.tiny_models import tiny_bert


def test_whole_results_come_before_a_search(tmp_path):
    workspace = Workspace(Store(tmp_path))
    grids = [
        Grid(methods, ["cmnist-mini"], [1, 2], {}, "shared", search, Path())
        for methods, search in [(["rwg"], 5), (["gsr", "dfr", "jtt"], None)]
    ]
    jobs = build_graph([r for plan in expand_all(grids, workspace) for r in plan.runs], workspace)
    for count in range(1, len(jobs) + 1):
        chosen = first_jobs(jobs, count)
        assert 0 < len(chosen) <= max(count, 2)
        assert {job.needs for job in chosen} <= {None, *(job.makes for job in chosen)}
    first = {run.config.method for job in first_jobs(jobs, 8) for run in job.runs}
    assert first == {"gsr", "dfr", "jtt"} and len(first_jobs(jobs, len(jobs))) == 18


def test_a_dry_run_foretells_the_disk_and_then_the_time(bench, tmp_path):
    model = tiny_bert(tmp_path / "bert")
    grid = "run", "--methods", "erm,dfr", "--datasets", sentence_table(tmp_path), "--set"
    grid += "data.text=text", f"stage1.model={model}", "stage1.epochs=1", "stage1.heldout=0.5"
    planned = bench(*grid, "--dry-run").stdout
    assert "Time: unknown" in planned
    bench(*grid)
    written = sum(file.stat().st_size for file in bench.out.rglob("*") if file.is_file())
    assert int(re.search(r"about (\d+) MB", planned)[1]) == pytest.approx(written / 1e6, abs=1)
    assert "minutes of one worker for 4 run(s)" in bench(*grid, "--seeds=1-3", "--dry-run").stdout


def test_phases_and_their_trials_get_every_lane_beside_a_large_search():
    pieces = [list(range(45))], [list(range(45, 105))], split_evenly(range(105, 1225), 1000)
    phases, trials, *search = share_cap_with_phases(*pieces, 16)
    assert phases.parallelism == trials.parallelism == sum(own.parallelism for own in search) == 16
    assert trials.behind == [phases] and all(own.behind == [phases, trials] for own in search)


def test_a_job_that_reads_only_features_asks_about_no_image(tmp_path, monkeypatch):
    monkeypatch.setattr("bench.data.file_hashes._TICK_SECONDS", -1)
    monkeypatch.setattr("bench.data.file_hashes._COARSE_TICK_SECONDS", -1)
    picture_table(tmp_path, 2)

    def digest():
        return ImageInputs(tmp_path, np.array(["0.png", "1.png"]), memory=tmp_path / "m").digest()

    planned = digest()
    (tmp_path / "0.png").write_bytes((tmp_path / "1.png").read_bytes())
    with trusting_memory(True):
        assert digest() == planned
    assert digest() != planned
