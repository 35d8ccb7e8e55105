import shutil

import pytest

from bench.errors import BenchError
from bench.execution.local import run_locally
from bench.execution.perform import perform
from bench.plan.graph import Job, batches, build_graph
from bench.plan.grid import Grid, expand_all
from bench.plan.workspace import Workspace
from bench.store.results import Store


@pytest.fixture
def workspace(bench):
    return Workspace(Store(bench.out))


def test_a_seed_has_one_backbone_and_one_job_that_waits_for_it(pace, workspace):
    grid = Grid(["gsr", "erm", "dfr"], ["paced"], [1, 2], search=3, data_root=pace.root)
    jobs = build_graph(expand_all([grid], workspace)[0].runs, workspace)
    shapes = [(job.kind, len(job.runs)) for job in jobs]
    assert shapes == [("backbone", 6), ("last-layer", 6)] * 2 + [("network", 1)] * 6
    assert jobs[0].backbone == jobs[1].backbone != jobs[2].backbone == jobs[3].backbone
    assert Job.from_json(jobs[1].to_json()).runs == jobs[1].runs


def test_copies_of_a_dataset_share_one_backbone(bench, features, workspace):
    copy = shutil.copy(features, features.with_name("copy.npz"))
    grid = Grid(["self"], [str(features), str(copy)], [1], {"stage1": {"epochs": 1}})
    jobs = build_graph(expand_all([grid], workspace)[0].runs, workspace)
    assert [(job.kind, len(job.runs)) for job in jobs] == [("backbone", 2), ("last-layer", 2)]
    run_locally(jobs, workspace, "cpu", 1)
    assert len(bench.results()) == 2


def test_batches_hold_one_method_and_seed_up_to_its_limit(features, workspace):
    runs = expand_all([Grid(["gsr", "dfr"], [str(features)], [1, 2], search=20)], workspace)[0].runs
    found = batches(runs, workspace.store)
    assert sorted(map(len, found)) == [1] * 40 + [4, 4, 16, 16]
    assert all(len({(run.config.method, run.seed) for run in batch}) == 1 for batch in found)
    assert {run for batch in found for run in batch} == set(runs)


def test_stage_2_never_trains_a_backbone(pace, workspace):
    runs = expand_all([Grid(["dfr"], ["paced"], [1], data_root=pace.root)], workspace)[0].runs
    assert "missing" in perform(build_graph(runs, workspace)[1], workspace, "cpu").error
    assert not list(workspace.store.root.glob("_cache/network-*"))


def test_every_seed_is_checked_before_training(features, workspace, monkeypatch):
    def check(run, workspace):
        if run.seed == 3:
            raise BenchError("No row of val is in a group.")

    monkeypatch.setattr("bench.plan.checks.check_run", check)
    with pytest.raises(BenchError, match="seed 3: No row"):
        expand_all([Grid(["dfr"], [str(features)], [1, 2, 3])], workspace)[0]


def test_dry_run_tells_what_is_cached_and_writes_nothing(bench, pace):
    flags = ("--set", "stage1.epochs=1", *pace.flags)
    bench("run", "--methods", "moody", "--dry-run", *flags)
    assert not bench.out.exists()
    bench("run", "--methods", "moody", *flags)
    plan = bench("run", "--methods", "moody,gsr,erm", "--seeds", "1-3", "--dry-run", *flags).stdout
    assert "8 to run, 1 finished" in plan
    assert "2 to train, 1 cached" in plan
    assert "2 backbone, 3 whole-network, 3 last-layer" in plan


def test_self_can_follow_a_backbone_job_that_was_made_for_others(pace, workspace):
    def jobs(method):
        grid = Grid([method], ["paced"], [1], {"stage1": {"epochs": 1}}, data_root=pace.root)
        return build_graph(expand_all([grid], workspace)[0].runs, workspace)

    assert perform(jobs("dfr")[0], workspace, "cpu") is None
    early, fit = jobs("self")
    assert early.kind == "backbone" and perform(fit, workspace, "cpu") is None
