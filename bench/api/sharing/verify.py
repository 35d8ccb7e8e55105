"""Checks stored scores against stored predictions, and against runs that are made again."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bench.data.metrics import score
from bench.errors import BenchError
from bench.store.config import run_name
from bench.store.results import Result, Store
from bench.support.arrays import digest

_ROUNDING = 1e-9


def faults_of(result: Result) -> list[str]:
    """How its result.json differs from what its folder's name and its predictions give."""
    if result.folder.name != run_name(result.config, result.seed):
        return ["its settings or its seed are not those that its folder is named after."]
    try:
        return list(_wrong_scores(result))
    except (BenchError, OSError, KeyError, IndexError, TypeError, ValueError, MemoryError) as error:
        return [f"its predictions or scores cannot be read ({type(error).__name__}: {error})."]


def _wrong_scores(result: Result) -> Iterator[str]:
    arrays, content = result.predictions(), result.content
    weights = None if content["mean_weights"] is None else np.array(content["mean_weights"])
    for split, stored in (("test", content["test"]), ("val", content["val"])):
        if split == "val" and split not in arrays:  # release 0.1.0 kept no validation rows
            continue
        found = asdict(score(arrays[split], arrays[f"{split}_y"], arrays[f"{split}_g"], weights))
        for key, value in stored.items():
            # A key that scoring does not make would pass into tables in a metric's place.
            if key not in found or not _close(value, found[key]):
                yield f"{split}.{key} is {value}, and its predictions give {found.get(key)}."


def _close(first: Any, second: Any) -> bool:
    ours, theirs = (np.array(own, float) for own in (first, second))
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, _ROUNDING, equal_nan=True)


def verify(results: Sequence[Result]) -> Iterator[str]:
    """Each fault, after the run that has it."""
    labels: dict[str, dict[str, Result]] = defaultdict(dict)
    for result in results:
        faults = faults_of(result)
        yield from (f"{result.folder}: {fault}" for fault in faults)
        if not faults:
            arrays = result.predictions()
            own = digest(
                arrays["test_y"].astype(int), arrays["test_g"], result.content["mean_weights"]
            )
            rows = result.content.get("split", {}).get("test_rows")
            labels[digest(result.config.dataset, result.config.fingerprint, rows)].setdefault(
                own, result
            )
    for first, *others in map(dict.values, labels.values()):
        for other in others:
            yield f"{other.folder}: its test labels differ from those of {first.folder}."


def rerun(result: Result, store: Store, data_root: Path | None, device: str) -> float:
    """Makes the run again in a scratch store, and returns its worst-group test accuracy."""
    from bench.api.export.origins import run_of
    from bench.execution.local import run_locally
    from bench.plan.adjusted_runs import base_run
    from bench.plan.graph import build_graph
    from bench.plan.workspace import Workspace

    run = run_of(result, data_root)
    run = replace(run, batch=store.batch(base_run(run).config, run.seed))
    with tempfile.TemporaryDirectory() as folder:
        scratch = Store(Path(folder))
        if store.cache.root.is_dir():  # stage 1 may take days
            scratch.cache.root.symlink_to(store.cache.root.absolute())
        workspace = Workspace(scratch)
        run_locally(build_graph([run], workspace), workspace, device, 1)
        if again := scratch.result(run.config, run.seed):
            return again.content["test"]["worst_group"]
        failure = scratch.failure(run.config, run.seed)
        raise BenchError(failure.error if failure else "It did not finish.")
