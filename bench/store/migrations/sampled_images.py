"""Keeps the runs and caches of releases that knew a large split by a sample of its images.

Their fingerprint says nothing of the other images. So a store takes the first images that it
sees under such a fingerprint to be those of its runs, and from then on notices any change.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from bench.data import Data
from bench.data.images import ImageInputs
from bench.support import progress
from bench.support.arrays import digest
from bench.support.files import DamagedFile, read_json, write_json

Verdict = Literal["kept", "changed"]
Store = Any  # bench.store.results.Store, whose module imports this package


def known_to(store: Store, data: Data, label: str) -> Data:
    """The data, with the fingerprint and input digests under which the store holds its work."""
    images = {
        name: replace(split.inputs, memory=store.cache.root / "images")
        for name, split in data.splits.items()
        if isinstance(split.inputs, ImageInputs)
    }
    if not any(own.unsampled().any() for own in images.values()):
        return data
    data = data.with_inputs(images)
    sampled = data.input_digests | {name: own.sampled_digest() for name, own in images.items()}
    fingerprint = data.fingerprint_with(sampled)
    folder = store.own("inputs") / f"images-{digest(sampled)}"
    whole = digest(data.input_digests)

    def is_kept(name: str, first_use: Callable[[], float | None]) -> bool:
        """Judged once, so that no later command moves a run's id."""
        path = folder / f"{whole}-{name}.json"
        if (verdict := _read(path)) is None and (since := first_use()) is not None:
            verdict = _judge(folder, whole, images, since, label)
            with suppress(OSError):  # exports work from a store that is read-only
                write_json(path, {"verdict": verdict})
        return verdict == "kept"

    def first_run() -> float | None:
        asked = {request.trials[0].fingerprint for request in store.requests()}
        if data.fingerprint in asked:
            return None  # earlier runs that are copied in do not displace this store's own
        return _first_use(store, fingerprint, None, fingerprint in asked)

    def first_features() -> float | None:
        if any(key.get("inputs") == data.input_digests for _, key in _cache_keys(store)):
            return None
        return _first_use(store, fingerprint, sampled, keeps_runs)

    # Frozen features do not depend on labels, so they can be kept where no run is.
    keeps_runs = is_kept(fingerprint, first_run)
    return data.known_as(
        fingerprint if keeps_runs else data.fingerprint,
        sampled if is_kept("features", first_features) else data.input_digests,
    )


def _judge(
    folder: Path, whole: str, images: Mapping[str, ImageInputs], since: float, label: str
) -> Verdict:
    seen = {(path.name.startswith(whole), _read(path)) for path in folder.glob("*.json")}
    # Either these images have been ruled out, or others have been let in.
    if seen & {(True, "changed"), (False, "kept")}:
        return "changed"
    if (True, "kept") in seen:
        return "kept"
    late = [(own, own.written() > since) for own in images.values()]
    # A copy renews the date of every file, and the sample's bytes are known to be the same.
    suspects = [(own, rows & own.unsampled()) for own, rows in late if not rows.all()]
    if names := [own.name(int(row)) for own, rows in suspects for row in rows.nonzero()[0]]:
        progress.warn(
            f"{len(names):,} image(s) of {label} were written after its stored runs, first "
            f"{', '.join(names[:3])}. It counts as changed data, so its runs are made anew. "
            f"If only the dates are new, stop, and replace 'changed' by 'kept' in "
            f"{folder / whole}-*.json."
        )
        return "changed"
    progress.warn(
        f"An earlier release stored work on {label} after hashing only a sample of its images. "
        "The sample and every size still match, so that work is kept. If you have edited images "
        "since, use a new --out. From now on, any change is noticed."
    )
    return "kept"


def _first_use(
    store: Store, fingerprint: str, inputs: Mapping[str, str] | None, was_asked: bool
) -> float | None:
    """When the store first held work on this fingerprint or these inputs, if it holds any."""
    times, caches = [math.inf] * was_asked, set()
    for manifest, key in _cache_keys(store):
        if key.get("data") == fingerprint or (inputs and key.get("inputs") == inputs):
            times.append(manifest.stat().st_mtime)
            caches.add(manifest.parent.name)
    for result in store.results():
        content = result.content
        if result.config.fingerprint == fingerprint or content.get("frozen_backbone") in caches:
            times.append(datetime.fromisoformat(content["finished"]).timestamp() + 1)  # rounded
    return min(times, default=None)


def _cache_keys(store: Store) -> Iterator[tuple[Path, dict[str, Any]]]:
    for manifest in store.cache.root.glob("*/manifest.json"):
        with suppress(OSError, DamagedFile):
            yield manifest, read_json(manifest).get("key", {})


def _read(path: Path) -> Verdict | None:
    try:
        return read_json(path).get("verdict")
    except (FileNotFoundError, NotADirectoryError, DamagedFile):
        return None
