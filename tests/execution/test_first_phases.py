"""What trials share is a job of its own, so that none of them waits for another."""

import random
import shutil

import pytest

from bench import registry
from bench.errors import BenchError
from bench.execution.cluster.job_arrays import share_cap_with_phases, split_evenly
from bench.execution.local import run_locally
from bench.execution.perform import perform
from bench.jobs.ledger import Sweep
from bench.plan.graph import Job, build_graph
from bench.plan.grid import Grid, expand_all
from bench.plan.phases import work_of
from bench.plan.workspace import Workspace
from bench.store.results import Failure, Store
from tests.helpers.media import sentence_table
from tests.tiny_models import tiny_bert

FIRST = {"first_lr": 0.01, "first_weight_decay": 0, "first_epochs": 1}
QUICK = {"epochs": 1, "batch_size": 128}


@pytest.fixture
def workspace(bench):
    return Workspace(Store(bench.out))


@pytest.fixture
def graph(pace, workspace):
    def build(*methods, seeds=(1,), search=2, data=({},), source="paced", stage1=QUICK):
        own = {name: FIRST for name in methods if name in ("jtt", "cnc")} | {"stage1": stage1}
        if "ssa" in methods:
            own["ssa"] = {"first_lr": 0.01, "first_weight_decay": 0, "first_steps": 1}
        common = {"search": search, "data_root": pace.root}
        grids = [
            Grid(methods, [source], seeds, own | {"data": own_data}, **common) for own_data in data
        ]
        plans = expand_all(grids, workspace)
        for request in (request for plan in plans for request in plan.requests):
            workspace.store.record_request(request)
        return build_graph([run for plan in plans for run in plan.runs], workspace)

    return build


def shapes(jobs):
    return [(job.kind, len(job.runs)) for job in jobs]


def cached(bench):
    return sorted(path.name.split("-")[0] for path in bench.out.glob("_cache/*-*"))


def test_trials_find_all_that_they_share_in_the_cache(graph, bench, workspace):
    jobs = graph("jtt", "cnc", "ssa")
    assert sorted(shapes(jobs)) == [("network", 1)] * 6 + [("phase", 2), ("phase", 4)]
    assert "first phase of cnc, jtt on paced, seed 1" in map(str, jobs)
    for job in jobs:
        if job.makes:
            assert perform(Job.from_json(job.to_json()), workspace, "cpu") is None
    assert not bench.results()
    assert cached(bench) == ["network"] + ["phase"] * 3
    trials = graph("jtt", "cnc", "ssa")
    assert [job.needs for job in trials] == [None] * 6
    run_locally(trials, workspace, "cpu", 1)
    assert len(bench.results()) == 6 and len(cached(bench)) == 4


@pytest.mark.parametrize("method", ["xrm", "crt"])
def test_one_job_makes_the_phase_for_every_rule_of_selection(pace, workspace, method):
    grids = [
        Grid([method], ["paced"], [1], {"stage1": QUICK}, search=2, data_root=pace.root, select=own)
        for own in (None, "worst-class")
    ]
    runs = [run for plan in expand_all(grids, workspace) for run in plan.runs]
    jobs = build_graph(runs, workspace)
    assert shapes(jobs) == [("phase", 4)] + [("network", 1)] * 4
    assert {job.needs for job in jobs[1:]} == {jobs[0].makes}
    assert perform(jobs[0], workspace, "cpu") is None
    assert shapes(build_graph(runs, workspace)) == [("network", 1)] * 4


def test_a_job_of_an_earlier_release_makes_its_phase_itself(graph, bench, workspace, predictions):
    jobs = graph("jtt", search=None)
    run_locally(jobs, workspace, "cpu", 1)
    expected = predictions()
    shutil.rmtree(bench.out)
    stored = {"kind": "network", "runs": [jobs[1].runs[0].to_json()], "backbone": None}
    assert perform(Job.from_json(stored), workspace, "cpu") is None
    assert predictions() == expected != {}


def test_only_phases_that_learn_from_the_same_labels_are_one_job(graph):
    def count(method, **options):
        return sum(job.kind == "phase" for job in graph(method, **options))

    rationed = [{"group_labels": 10}, {"group_labels": 20}]
    assert count("jtt", data=rationed) == 1
    assert count("ssa", data=rationed) == count("jtt", seeds=[1, 2]) == 2
    first, second = graph("jtt")[0].makes, graph("cnc")[0].makes
    assert first != second and work_of(first) == work_of(second)


def test_a_phase_on_frozen_features_waits_for_them(graph, bench, workspace, tmp_path, states):
    stage1 = {"model": str(tiny_bert(tmp_path / "bert")), "frozen": True, "epochs": 1}
    options = {"source": str(sentence_table(tmp_path)), "data": [{"text": "text"}]}
    jobs = graph("jtt", **options, stage1=stage1)
    assert shapes(jobs) == [("backbone", 2), ("phase", 2)] + [("last-layer", 1)] * 2
    assert [job.needs for job in jobs] == [None, jobs[0].makes] + [jobs[1].makes] * 2
    assert [job.needs_gpu for job in jobs] == [True, False, False, False]
    with (sweep := Sweep.new(workspace.store, jobs)).owned():
        sweep.start(0)
        waits = "waits for its first phase, which is pending: waits for its backbone, which is run"
        assert [reason[: len(waits)] for reason in states("reason")] == [waits] * 2

    assert "missing" in perform(jobs[1], workspace, "cpu").error
    assert perform(jobs[0], workspace, "cpu") is None
    assert [job.makes for job in graph("jtt", **options, stage1=stage1)[:2]] == [
        jobs[1].makes,
        None,
    ]
    assert perform(jobs[1], workspace, "cpu") is None
    assert shapes(graph("jtt", **options, stage1=stage1)) == [("last-layer", 1)] * 2


def test_a_failed_phase_is_tried_once_and_fails_only_its_trials(
    graph, workspace, states, monkeypatch
):
    tried = []

    def refuse(*arguments):
        tried.append(arguments)
        raise BenchError("No attributes.")

    monkeypatch.setattr(registry.inferences()["ssa"], "infer_attributes", refuse)
    jobs = graph("ssa", "erm")
    run_locally(jobs, workspace, "cpu", 1)
    assert sorted(states()) == ["done", "done", "failed", "failed"]
    # Slurm starts a job whose parent it has forgotten.
    trial, cancelled = next(job for job in jobs if job.needs), Failure("cancelled", "Gone.", None)
    assert perform(trial, workspace, "cpu", upstream=cancelled) == cancelled
    assert len(tried) == 1


@pytest.mark.parametrize("own", [lambda self, task: task.train, lambda self, task: {}, "a name"])
def test_a_plug_in_may_mean_something_else_by_first_phase(graph, monkeypatch, own):
    monkeypatch.setattr(registry.find_method("erm"), "first_phase", own, raising=False)
    assert shapes(graph("erm")) == [("network", 1)] * 2


def test_dry_run_counts_first_phases(bench, pace):
    plan = bench("run", "--methods", "jtt,cnc,ssa", "--seeds", "1-2", "--dry-run", *pace.flags)
    assert "First phases that are not cached: 4 to train." in plan.stdout
    assert "0 backbone, 4 first-phase, 6 whole-network" in plan.stdout
    assert not bench.out.exists()


def test_arrays_with_phases_keep_the_cap_and_can_fill_it():
    rng = random.Random(0)
    for _ in range(300):
        limit, cap, n_phases = rng.randint(1, 6), rng.randint(1, 30), rng.randint(0, 6)
        sizes = n_phases, n_phases * rng.randint(1, 3), rng.randint(0, 8)
        pieces = [
            split_evenly(range(100 * n, 100 * n + size), limit) for n, size in enumerate(sizes)
        ]
        left = share_cap_with_phases(*pieces, cap)
        assert sorted(array.jobs for array in left) == [piece for own in pieces for piece in own]
        assert all(left.index(other) < n for n, array in enumerate(left) for other in array.behind)
        heads = [a for a in left if all(other.jobs[0] < 100 for other in a.behind)]
        if sum(sizes) > cap:
            assert sum(a.parallelism for a in heads if a.jobs[0] >= 100) == min(cap, sum(sizes[1:]))
        while left:
            ready = [array for array in left if not set(array.behind) & set(left)]
            assert sum(array.parallelism for array in ready) <= cap
            left.remove(rng.choice(left))  # any array may be cancelled
