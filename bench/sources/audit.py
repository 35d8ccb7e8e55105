"""`data check`: a dataset's files and counts, and what would stop a run."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from bench.data import Data
from bench.data.cautions import sparse_groups
from bench.data.images import ImageInputs, open_image
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.support import progress

_IMAGES_A_TASK = 100


@dataclass(frozen=True)
class Audit:
    """Counts are by split, then in the order of `groups`. What is not known is None."""

    dataset: str
    files: dict[str, str]
    classes: list[str]
    groups: list[str]
    rows: dict[str, int]
    counts: dict[str, list[int] | None]
    official_rows: dict[str, int]
    official_counts: dict[str, list[int]]
    matches_official: bool | None
    stage1_rows: int | None  # where a network may see only some of train
    missing: list[str]
    unreadable: list[str]
    fingerprint: str | None
    warnings: list[str]


def audit(dataset: Dataset) -> Audit:
    data = dataset.load()
    official_counts = {name: list(counts) for name, counts in dataset.official_counts.items()}
    official_rows = {name: sum(counts) for name, counts in official_counts.items()}
    official_rows |= dataset.official_rows
    differences = dataset.differences(data)
    sparse = [
        warning
        for name, split in data.splits.items()
        if name != "train"
        for warning in sparse_groups(name, split.membership(), data.group_names)
    ]
    missing, unreadable = _bad_images(data)
    leaks = [] if missing or unreadable else data.repeats
    return Audit(
        dataset=dataset.label,
        files={role: str(path) for role, path in dataset.files().items()},
        classes=list(data.class_names),
        groups=list(data.group_names),
        rows={name: len(split) for name, split in data.splits.items()},
        counts={
            name: None if split.groups is None else split.groups.sum(axis=0).tolist()
            for name, split in data.splits.items()
        },
        official_rows=official_rows,
        official_counts=official_counts,
        matches_official=not differences if official_rows else None,
        stage1_rows=None if data.trainable is None else int(data.trainable.sum()),
        missing=missing,
        unreadable=unreadable,
        fingerprint=None if missing or unreadable else data.fingerprint,
        warnings=[*differences, *sparse, *leaks],
    )


def _bad_images(data: Data) -> tuple[list[str], list[str]]:
    """Decodes every image, since a truncated one has a sound header."""
    images = [split.inputs for split in data.splits.values()]
    files = (
        part.root / name for part in images if isinstance(part, ImageInputs) for name in part.files
    )
    paths = list(dict.fromkeys(files))
    tasks = [paths[at : at + _IMAGES_A_TASK] for at in range(0, len(paths), _IMAGES_A_TASK)]
    bad = []
    with ThreadPoolExecutor(8) as pool, progress.track("reading images", len(paths)) as advance:
        for task, found in zip(tasks, pool.map(_not_opening, tasks), strict=True):
            bad += found
            advance(len(task))
    missing = [str(path) for path in bad if not path.exists()]
    return missing, [str(path) for path in bad if path.exists()]


def _not_opening(paths: Sequence[Path]) -> list[Path]:
    bad = []
    for path in paths:
        try:
            open_image(path)
        except BenchError:
            bad.append(path)
    return bad
