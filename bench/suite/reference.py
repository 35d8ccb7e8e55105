"""The reference results that ship in the package. docs/formats.md describes their files."""

import json
import lzma
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bench.report.entries import Entry
from bench.store.config import Config, Request, run_name
from bench.store.migrations.records import upgraded
from bench.store.results import Failure, Result, Store
from bench.store.selection import Choice
from bench.support.arrays import Array
from bench.support.files import FORMAT, atomic, check_format

FOLDER = Path(__file__).with_name("reference")
_CHOICE = ("seeds", "unfinished", "passed_over", "rule")
_ZERO = ord("0")  # a class or a group is one character, counted from here


@dataclass(frozen=True)
class Shipped(Result):
    """It has no folder, so nothing but its scores and its test predictions."""

    coded: Mapping[str, str] = field(default_factory=dict)

    def predictions(self) -> dict[str, Array]:
        arrays = {
            key: np.frombuffer(text.encode("ascii"), np.uint8).astype(np.int64) - _ZERO
            for key, text in self.coded.items()
        }
        n_groups = len(self.content["group_names"])
        n_attributes = n_groups // len(self.content["class_names"])
        y, attributes = np.divmod(arrays["groups"], n_attributes)
        return {
            "test": arrays["predicted"],
            "test_y": y,
            "test_g": np.eye(n_groups, dtype=bool)[arrays["groups"]],
            "test_a": np.eye(n_attributes, dtype=bool)[attributes],
        }


def read(task: str) -> list[Entry]:
    stored = _stored(task)
    return [_entry(cell, stored["groups"]) for cell in stored["cells"].values()]


def write(task: str, entries: Iterable[tuple[str, Entry]], store: Store, commit: str) -> None:
    """Adds these named entries to the task's file, in place of those of the same names."""
    stored = _stored(task)
    for name, entry in entries:
        assert entry.choice is not None and entry.settled
        runs = []
        for seed, result in entry.results.items():
            arrays = result.predictions()
            groups = _coded(arrays["test_g"].argmax(axis=1))
            if stored["groups"].setdefault(str(seed), groups) != groups:
                raise ValueError(f"{name} has other test rows than the reference on {task}")
            own = {"commit": commit, "predicted": _coded(arrays["test"])}
            runs.append(_slim(result) | own)
        stored["cells"][name] = {
            "request": entry.request.to_json(),
            "choice": {key: getattr(entry.choice, key) for key in _CHOICE},
            "space": store.space(entry.request),
            "runs": runs,
            "failures": {seed: own.error for seed, own in entry.failures.items()},
        }
    stored["cells"] = dict(sorted(stored["cells"].items()))
    with atomic(FOLDER / f"{task}.json.xz") as temporary:
        temporary.write_bytes(lzma.compress(json.dumps(stored, allow_nan=False).encode()))


def _stored(task: str) -> dict[str, Any]:
    if not (path := FOLDER / f"{task}.json.xz").exists():
        return {"format": FORMAT, "groups": {}, "cells": {}}
    stored = json.loads(lzma.decompress(path.read_bytes()))
    check_format(stored["format"], path)
    return stored


def _coded(values: Array) -> str:
    return (values + _ZERO).astype(np.uint8).tobytes().decode("ascii")


def _slim(result: Result) -> dict[str, Any]:
    """Without paths, and without what only leads to its model."""
    content: dict[str, Any] = {**result.content, "inputs": {}}
    content["details"] = {k: v for k, v in content["details"].items() if isinstance(v, str)}
    content.pop("predictor", None)
    return content


def _entry(cell: Mapping[str, Any], groups: Mapping[str, str]) -> Entry:
    results: dict[int, Result] = {}
    for run in cell["runs"]:
        config, seed = Config.from_json(run), run["seed"]
        coded = {"predicted": run["predicted"], "groups": groups[str(seed)]}
        results[seed] = Shipped(FOLDER / run_name(config, seed), config, seed, upgraded(run), coded)
    request, config = Request.from_json(cell["request"]), results[min(results)].config
    by_seed = {seed: own.config for seed, own in results.items() if request.chooses_by_seed}
    chosen = cell["choice"] | {"seeds": tuple(cell["choice"]["seeds"]), "by_seed": by_seed}
    failures = {int(s): Failure("failed", error, None) for s, error in cell["failures"].items()}
    choice = Choice(config, **chosen)
    return Entry(request, choice, config, results, failures, (), True, space=cell["space"])
