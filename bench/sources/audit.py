"""`data check`: a dataset's files and counts, and what would stop a run."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from bench.data import Data, pixels
from bench.data.cautions import sparse_groups
from bench.data.images import ImageInputs
from bench.data.splits import ColumnRole
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.support import progress

_LEVELS_OF_A_BLANK = 2
_CLIPPED_SHARE = 0.01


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
    blank: list[str]
    columns: list[ColumnRole]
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
    faults = _image_faults(data)
    missing, unreadable = faults["missing"], faults["unreadable"]
    leaks = [] if missing or unreadable else data.leaks()
    doubts = {
        "blank": "come out as one flat colour, so nothing can be learned from them",
        "clipped": "have values beyond black or white, which data.image_range sets",
    }
    images = [
        f"{len(faults[fault]):,} image(s) {doubt}: first {', '.join(faults[fault][:3])}."
        for fault, doubt in doubts.items()
        if faults[fault]
    ]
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
        blank=faults["blank"],
        columns=list(data.columns),
        fingerprint=None if missing or unreadable else data.fingerprint,
        warnings=list(dict.fromkeys([*data.notes, *differences, *sparse, *leaks, *images])),
    )


def _image_faults(data: Data) -> dict[str, list[str]]:
    """Decodes every image, since a truncated one has a sound header."""
    parts = [own.inputs for own in data.splits.values() if isinstance(own.inputs, ImageInputs)]
    faults: dict[str, list[str]] = {"missing": [], "unreadable": [], "blank": [], "clipped": []}
    with progress.track("reading images", sum(map(len, parts))) as advance:
        for images in parts:
            for row, fault in enumerate(images.each(partial(_fault, images))):
                if fault:
                    faults[fault].append(images.name(row))
                advance()
    return {fault: list(dict.fromkeys(names)) for fault, names in faults.items()}


def _fault(images: ImageInputs, row: int) -> str | None:
    source = images.source(row)
    try:
        image = images.open(row)
    except BenchError:
        return "missing" if isinstance(source, Path) and not source.exists() else "unreadable"
    if np.ptp(image.getextrema(), axis=1).max() <= _LEVELS_OF_A_BLANK:
        return "blank"
    if images.levels and pixels.clipped_share(source, images.levels) > _CLIPPED_SHARE:
        return "clipped"
    return None
