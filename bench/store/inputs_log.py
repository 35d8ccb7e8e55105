"""What each file of data, weights or code held when a command last read it, and before that.

A run that was asked of an earlier content can never be made, so nothing should wait for it.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bench.store.config import Config, Request, Run
from bench.store.results import Store
from bench.support.arrays import digest, settings_digest
from bench.support.files import DamagedFile, read_json, write_json

OUTDATED = "their data, weights or method have changed since they were asked for"


@dataclass(frozen=True)
class Reading:
    """One way to load a dataset, and the fingerprint that it gave."""

    dataset: str
    fingerprint: str
    source: str
    data_root: str | None  # None where it plays no part
    settings: Mapping[str, Any]  # the `data.*` keys that loading depends on


@dataclass(frozen=True)
class _Record:
    name: str  # of the dataset; empty for weights and code
    path: str
    current: str
    earlier: list[str]


class InputsLog:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._records = dict(_read(store.own("inputs")))
        current = {(each.name, each.current) for each in self._records.values()}
        self._gone = set(self._contents()) - current

    @cached_property
    def requests(self) -> list[Request]:
        return list(self._store.requests())

    @cached_property
    def _versions(self) -> dict[str, int]:
        """The newest of each method."""
        configs = (request.trials[0] for request in self.requests)
        return dict(sorted((config.method, config.method_version) for config in configs))

    def data_has_changed(self, config: Config) -> bool:
        return (config.dataset, config.fingerprint) in self._gone

    def code_has_changed(self, config: Config) -> bool:
        return any(("", code) in self._gone for code in (config.code or {}).values())

    def is_outdated(self, config: Config) -> bool:
        """Whether a later command met other data, other weights or a newer method."""
        return (
            self.data_has_changed(config)
            or any(("", content) in self._gone for content in _weights(config).values())
            or self.code_has_changed(config)
            or config.method_version < self._versions.get(config.method, 0)
        )

    def sources(self) -> Iterator[tuple[str, str, str]]:
        """Each dataset's name, with a fingerprint and the path that had it."""
        for each in self._records.values():
            if each.name:
                yield from ((each.name, own, each.path) for own in (each.current, *each.earlier))

    def record(self, readings: Iterable[Reading], runs: Sequence[Run]) -> None:
        for each in readings:
            path = os.path.normpath(each.source)
            key = digest(path, each.data_root, settings_digest(each.settings))
            earlier = () if key in self._records else self._unrecorded(each)
            self._write(key, each.dataset, path, each.fingerprint, earlier)
        weights = {
            run.recipe[key]: content
            for run in runs
            if run.recipe
            for key, content in _weights(run.config).items()
        }
        for path, content in weights.items():
            self._write(digest(path), "", path, content)
        codes = {name: code for run in runs for name, code in (run.config.code or {}).items()}
        for name, code in codes.items():
            self._write(digest("code", name), "", name, code)

    def _contents(self) -> Iterator[tuple[str, str]]:
        for each in self._records.values():
            yield from ((each.name, content) for content in (each.current, *each.earlier))

    def _unrecorded(self, reading: Reading) -> set[str]:
        """Earlier releases kept no log. Their requests of this name are this file's, unless a
        finished run says otherwise."""
        known = {*self._contents(), (reading.dataset, reading.fingerprint)}
        alike = {
            config.fingerprint
            for config in (request.trials[0] for request in self.requests)
            if config.dataset == reading.dataset
            if (config.dataset, config.fingerprint) not in known
            if all(config.data.get(key) == value for key, value in reading.settings.items())
        }
        here: dict[str, bool] = {}
        for result in self._store.results() if alike else ():
            if (fingerprint := result.config.fingerprint) in alike:
                place = result.content["inputs"]
                same = os.path.normpath(place["source"]) == os.path.normpath(reading.source)
                same &= reading.data_root in (None, place["data_root"])
                here[fingerprint] = same or here.get(fingerprint, False)
        return {fingerprint for fingerprint in alike if here.get(fingerprint, True)}

    def _write(self, key: str, name: str, path: str, content: str, old: Iterable[str] = ()) -> None:
        before = self._records.get(key)
        earlier = {*old, *([before.current, *before.earlier] if before else [])} - {content}
        self._records[key] = record = _Record(name, path, content, sorted(earlier))
        if record != before:
            write_json(self._store.own("inputs") / f"{key}.json", vars(record))


def _weights(config: Config) -> dict[str, str]:
    values = (config.stage1 or {}).items()
    return {key: own for key, own in values if isinstance(own, str) and own.startswith("sha256:")}


def _read(folder: Path) -> Iterator[tuple[str, _Record]]:
    for file in sorted(folder.glob("*.json")):
        try:
            own = read_json(file)
            yield file.stem, _Record(own["name"], own["path"], own["current"], own["earlier"])
        except (DamagedFile, KeyError):
            continue  # the next command on that input writes it again
