"""That `speed` measures the right things. How fast they are is not tested."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from bench.speed import checks, workloads
from bench.speed.checks import Figure
from bench.speed.launches import count_launches
from bench.speed.plain_gsr import plain_gsr
from bench.speed.suite import describe
from tests.engine.problems import SETTINGS, make_case

pytestmark = pytest.mark.slow

CPU = torch.device("cpu")


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_plain_baseline_computes_the_same_weights(n_classes):
    case, settings = make_case(n_classes=n_classes), replace(SETTINGS, rule="released", steps=3)
    weights = plain_gsr(workloads.Workload(*case.rows(), n_classes, settings), steps=2)
    assert np.abs(weights.numpy() - case.run(settings).weights[2]).sum() < 1e-3


def test_the_command_reports_each_check(bench, monkeypatch):
    small = replace(workloads.SHAPES["multinli"], columns=12, steps=3)
    monkeypatch.setitem(workloads.SHAPES, "multinli", small)
    monkeypatch.setattr(checks, "REPEAT_FOR_SECONDS", 0)
    chosen = "sweeps,launches,plain,rows,together,precision,dfr"  # `passes` by its released name

    outcome = bench(
        "speed", "--sizes=multinli", f"--checks={chosen}", "--scale=0.02", "--format=json"
    )

    value = {row["name"]: row["value"] for row in json.loads(outcome.stdout)["rows"]}
    assert value["Sweeps a step"] == pytest.approx(value["One step, ms"] / value["One sweep, ms"])
    assert value["Tensor operations a step"] > value["Waits for the device a step"] > 2
    differences = [number for name, number in value.items() if "differ" in name]
    assert len(differences) == 3 and max(differences) < 1e-2
    assert value["DFR ÷ plain scikit-learn loop"] > 0


def test_a_pass_is_the_fastest_product_over_all_three_splits(monkeypatch):
    monkeypatch.setitem(
        workloads.SHAPES, "multinli", replace(workloads.SHAPES["multinli"], columns=12)
    )
    trial = checks.Trial("multinli", 0.002, CPU)
    ways = checks.ways_to_pass(trial.work)
    for way in ways:
        for product, split in zip(way(), trial.work.splits, strict=True):
            assert float(product.sum()) == pytest.approx(float(split.x.sum()), abs=1e-3)

    times = iter([5, 4, 2, 6, 7, 3])
    monkeypatch.setattr(trial, "typical_seconds", lambda action: next(times))
    trial.seconds_a_step = 10
    assert [figure.value for figure in checks.passes(trial)] == [2000, 10000, 5]
    assert next(times, None) is None


@pytest.mark.parametrize(
    ("action", "operations", "waits"),
    [
        (lambda x: x.view(4)[1:], 0, 0),
        (lambda x: (x + 1).mul_(2) @ x, 3, 0),
        (lambda x: x.T.reshape(4), 1, 0),
        (lambda x: float(x.sum()), 2, 1),
        (lambda x: x.tolist(), 1, 1),
        (lambda x: x.nonzero(), 1, 1),
        (lambda x: x[x > 0], 3, 1),
    ],
)
def test_operations_and_waits_are_counted(action, operations, waits):
    with torch.inference_mode():
        x = torch.ones(2, 2)
        counted = count_launches(lambda: action(x))
    assert (counted.operations.total(), counted.waits.total()) == (operations, waits)


def test_a_step_keeps_to_its_launches():
    case, settings = make_case(6, n=1000, d=100), replace(SETTINGS, steps=20, lr=0.1)
    counted = count_launches(lambda: case.run(settings, torch.float32))
    assert counted.operations.total() <= 450 * 20 and counted.waits.total() <= 15 * 20


def test_memory_is_measured_apart_from_this_process():
    ballast = np.ones(100_000_000)
    used = checks.footprint("waterbirds", 0.1, CPU)
    assert used.features == (48 + 2 * 60) * 2048 * 4
    assert used.features < used.peak - used.before < ballast.nbytes / 2


def test_the_cmr_check_sets_a_whole_fit_beside_a_whole_gsr_run(monkeypatch):
    small = replace(workloads.SHAPES["multinli"], columns=12, steps=3)
    monkeypatch.setitem(workloads.SHAPES, "multinli", small)
    trial = checks.Trial("multinli", 0.002, CPU)

    def seconds(cmr, gsr):
        assert len(cmr().weights) == len(trial.work.heldout.y) and len(gsr()[0].heads) == 3
        return 6.0, 4.0

    monkeypatch.setattr(trial, "least_seconds", seconds)
    _, ratio, memory = checks.cmr(trial)
    assert (ratio.value, ratio.limit, memory.limit) == (1.5, 3, 2.5)
    assert memory.value > 1.5  # the features and their standardised copy


def test_finding_a_method_loads_no_large_package():
    """Each would take a good part of the memory that a run may use beyond its features."""
    script = "import sys, bench.registry as r; r.methods(); r.datasets(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"scipy", "sklearn", "pandas", "torchvision", "transformers"} & set(loaded)


def test_a_missed_target_is_marked():
    assert "Misses" in describe("Speed", {"celeba": [Figure("Sweeps", 10.5, 10)]}, 1, CPU, "md")
    assert "Misses" not in describe("Speed", {"celeba": [Figure("Sweeps", 9.5, 10)]}, 1, CPU, "md")


@pytest.mark.parametrize(
    ("option", "message"),
    [("--sizes=celba", "'celeba'"), ("--checks=pass", "'passes'"), ("--scale=0", "--scale")],
)
def test_bad_options_are_named(bench, option, message):
    assert message in bench.refuses("speed", option)
