"""Each check measures a few figures on one size of problem."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, TypeVar

import numpy as np
import torch

from bench.engine import Trajectory
from bench.engine.kernels import matmul
from bench.speed.cmr import as_task, fit_cmr
from bench.speed.launches import count_launches
from bench.speed.memory import footprint
from bench.speed.plain_gsr import plain_gsr
from bench.speed.workloads import FEWEST_ROWS, MANY_CLASSES, Workload, as_split, make_workload
from bench.training.devices import repeatable

T = TypeVar("T")
MEGABYTE = 1e6
REPEAT_FOR_SECONDS = 2.0
TURNS = 3


@dataclass(frozen=True)
class Figure:
    name: str  # in CSV and JSON, so it never changes
    value: float
    limit: float | None = None  # the target, which the value should not exceed
    title: str | None = None  # in tables, where it is not the name


class Trial:
    """One size on one device. Checks share its features and its timing of the engine."""

    def __init__(self, size: str, scale: float, device: torch.device) -> None:
        self.size, self.scale, self.device = size, scale, device

    @cached_property
    def work(self) -> Workload:
        work = make_workload(self.size, self.scale, self.device)
        work.run(replace(work.settings, steps=2))  # Loads the libraries.
        return work

    @cached_property
    def seconds_a_step(self) -> float:
        return self.typical_seconds(self.work.run) / self.work.settings.steps

    def timed(self, action: Callable[[], T]) -> tuple[T, float]:
        self._wait_for_device()
        started = time.perf_counter()
        result = action()
        self._wait_for_device()
        return result, time.perf_counter() - started

    def typical_seconds(self, action: Callable[[], object]) -> float:
        """The median over repeats, if the action is quick enough to repeat."""
        times: list[float] = []
        while not times or (sum(times) < REPEAT_FOR_SECONDS and len(times) < 200):
            times.append(self.timed(action)[1])
        return statistics.median(times)

    def least_seconds(self, *actions: Callable[[], object]) -> list[float]:
        """Each action's best time, taking turns, so that a slow spell favours none of them."""
        rounds = [[self.timed(action)[1] for action in actions] for _ in range(TURNS)]
        return [min(times) for times in zip(*rounds, strict=True)]

    def _wait_for_device(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)


def passes(trial: Trial) -> Iterator[Figure]:
    floor = min(trial.typical_seconds(way) for way in ways_to_pass(trial.work))
    yield Figure("One sweep, ms", 1000 * floor, title="One pass, ms")
    yield Figure("One step, ms", 1000 * trial.seconds_a_step)
    limit = 12 if _is_small(trial) else 8
    yield Figure("Sweeps a step", trial.seconds_a_step / floor, limit, title="Passes a step")


def ways_to_pass(work: Workload) -> list[Callable[[], object]]:
    """The product of all three splits with a vector, from either side, by each library."""
    matrices = [split.x for split in work.splits]
    ways: list[tuple[Callable[..., object], Sequence[Any]]] = []
    for side in (matrices, [x.T for x in matrices]):
        pairs = [(x, x.new_ones(x.shape[1])) for x in side]
        ways.append((torch.mv, pairs))
        ways.append((matmul, [(vector[None], x.T) for x, vector in pairs]))
        if matrices[0].is_cpu:
            ways.append((np.dot, [(x.numpy(), vector.numpy()) for x, vector in pairs]))
    return [partial(_multiply_all, *way) for way in ways]


def _multiply_all(multiply: Callable[..., object], pairs: Sequence[Any]) -> list[object]:
    return [multiply(*pair) for pair in pairs]


def launches(trial: Trial) -> Iterator[Figure]:
    counted, steps = count_launches(trial.work.run), trial.work.settings.steps
    yield Figure("Tensor operations a step", counted.operations.total() / steps, 450)
    yield Figure("Waits for the device a step", counted.waits.total() / steps, 15)


def plain(trial: Trial) -> Iterator[Figure]:
    work = trial.work
    weights, seconds = trial.timed(lambda: plain_gsr(work, steps=1))
    [ours] = work.run(replace(work.settings, steps=2))
    yield Figure("Plain baseline: one step, s", seconds)
    yield Figure("Plain baseline ÷ engine", seconds / trial.seconds_a_step)
    yield Figure(
        "Plain baseline: weights differ by", _distance(weights.cpu().numpy(), ours.weights[1])
    )


def memory(trial: Trial) -> Iterator[Figure]:
    used = footprint(trial.size, trial.scale, trial.device)
    beyond = used.peak - used.before
    yield Figure("Features, MB", used.features / MEGABYTE)
    yield Figure("Peak memory beyond torch, MB", beyond / MEGABYTE)
    yield Figure(
        "Peak memory ÷ features", beyond / used.features, None if _is_small(trial) else 1.5
    )


def rows(trial: Trial) -> Iterator[Figure]:
    tenth = Trial(trial.size, trial.scale / 10, trial.device)
    yield Figure(
        "Time ÷ time on a tenth of the rows", trial.seconds_a_step / tenth.seconds_a_step, 12
    )


def together(trial: Trial) -> Iterator[Figure]:
    work, preset = trial.work, trial.work.settings
    grid = [
        replace(
            preset, weight_decay=a * preset.weight_decay, lr=b * preset.lr, clip=c * preset.clip
        )
        for a, b, c in product((0.3, 1, 3, 10), (0.3, 1), (0.3, 1))
    ]
    joint, joint_seconds = trial.timed(lambda: work.run(*grid))
    apart, apart_seconds = trial.timed(lambda: [work.run(one)[0] for one in grid])
    yield Figure("16 together ÷ 16 apart", joint_seconds / apart_seconds, 1 / 3)
    yield Figure("16 together: weights differ by", max(map(_run_distance, joint, apart)), 2e-2)


def precision(trial: Trial) -> Iterator[Figure]:
    [single], [double] = trial.work.run(), trial.work.in_float64().run()
    yield Figure("float32 and float64: weights differ by", _run_distance(single, double), 2e-2)


def dfr(trial: Trial) -> Iterator[Figure]:
    from bench.speed.dfr import our_dfr, plain_dfr

    target, val, n_classes = (
        as_split(trial.work.target),
        as_split(trial.work.val),
        trial.work.n_classes,
    )
    c = our_dfr(target, val, n_classes)  # Also warms up what both sides use.
    ours, theirs = trial.least_seconds(
        lambda: our_dfr(target, val, n_classes), lambda: plain_dfr(target, val, c)
    )
    yield Figure("DFR, s", ours)
    yield Figure("DFR ÷ plain scikit-learn loop", ours / theirs, 1)


def cmr(trial: Trial) -> Iterator[Figure]:
    task = as_task(trial.work, trial.device)
    ours, gsr = trial.least_seconds(lambda: fit_cmr(task), trial.work.run)
    yield Figure("CMR, s", ours)
    yield Figure("CMR ÷ a GSR run", ours / gsr, 3)
    used = footprint(trial.size, trial.scale, trial.device, "cmr")
    yield Figure("CMR: peak memory ÷ features", (used.peak - used.before) / used.features, 2.5)


def classes(trial: Trial) -> Iterator[Figure]:
    used = footprint(MANY_CLASSES, trial.scale, trial.device)
    yield Figure("One step, ms", 1000 * used.seconds_a_step)
    yield Figure("Peak memory in all, MB", used.peak / MEGABYTE, 4000)


def linear(trial: Trial) -> Iterator[Figure]:
    from bench.speed.linear import ROWS, logistic_fits, sgd_fits, table

    count = max(FEWEST_ROWS, round(ROWS * trial.scale))
    train, val = table(count, 1), table(count // 4, 2)
    ours, plain = trial.least_seconds(*logistic_fits(train, val, trial.device))
    yield Figure("logistic, s", ours)
    yield Figure("logistic ÷ scikit-learn", ours / plain, 1.5)
    with repeatable(trial.device, single_thread=True):
        ours, plain = trial.least_seconds(*sgd_fits(train, trial.device))
    yield Figure("SGD loop ÷ bare torch loop", ours / plain, 1.2)


_OF_EACH_SIZE = passes, launches, plain, memory, rows, together, precision, dfr, cmr
CHECKS = {check.__name__: check for check in (*_OF_EACH_SIZE, classes, linear)}
OWN_SIZES = {"classes": MANY_CLASSES, "linear": "table"}


def _is_small(trial: Trial) -> bool:
    return trial.size == "waterbirds"


def _distance(weights: np.ndarray, other: np.ndarray) -> float:
    """The L1 distance between sample weights; for whole runs, the largest at any step."""
    return float(np.abs(weights - other).sum(-1).max())


def _run_distance(one: Trajectory, other: Trajectory) -> float:
    return _distance(one.weights, other.weights)
