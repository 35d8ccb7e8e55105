"""Images as inputs: files, or bytes stored in a table."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from PIL import Image, ImageOps

from bench.data import pixels
from bench.data.file_hashes import Content, FileHashes
from bench.data.image_transforms import View, transform
from bench.data.pixels import Levels, Source, open_image, to_rgb
from bench.errors import BenchError
from bench.inputs import Batch, Inputs, Kind
from bench.recipe import Recipe
from bench.support import progress
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray, digest
from bench.support.extras import MissingExtra
from bench.support.node_disk import nearby

_FILES_SAMPLED = 2000
_FILES_MEASURED = 2000
_FILES_A_TASK = 100
_THUMBNAIL_SIDE = 96

T = TypeVar("T")


def thumbnail(image: Image.Image) -> Array:
    return np.asarray(ImageOps.fit(to_rgb(image), (_THUMBNAIL_SIDE, _THUMBNAIL_SIDE)))


@dataclass(frozen=True, eq=False)
class ImageInputs(Inputs):
    """Read as stored, like the benchmarks' papers. Users' images go through `as_shown` first."""

    root: Path
    files: Array  # paths from `root`, or with `stored`, places in it
    view: View = "square"
    levels: Levels | None = None  # see `open_image`
    altered: bool = False  # whether `levels` change any image of the dataset
    stored: Any = None  # an Arrow array of the files' bytes
    memory: Path | None = None  # a folder that keeps the files' hashes between commands

    slow_to_load = True

    def __post_init__(self) -> None:
        # Fixed-width strings take less memory than Python objects.
        object.__setattr__(self, "files", np.asarray(self.files, dtype=str))

    @property
    def kind(self) -> Kind:
        return "image"

    def __len__(self) -> int:
        return len(self.files)

    def take(self, rows: IntArray) -> Self:
        return replace(self, files=self.files[rows])

    def source(self, row: int) -> Source:
        if self.stored is None:
            return self.root / self.files[row]
        return self.stored[int(self.files[row])].as_py() or b""

    def name(self, row: int) -> str:
        return str(self.source(row)) if self.stored is None else f"row {int(self.files[row]) + 1}"

    def open(self, row: int) -> Image.Image:
        return open_image(self.source(row), self.levels)

    def each(self, examine: Callable[[int], T], rows: Sequence[int] | None = None) -> Iterator[T]:
        """In threads: on a network file system, most time is waiting."""
        rows = range(len(self)) if rows is None else rows
        tasks = (rows[at : at + _FILES_A_TASK] for at in range(0, len(rows), _FILES_A_TASK))
        with ThreadPoolExecutor(8) as pool:
            for found in pool.map(lambda task: list(map(examine, task)), tasks):
                yield from found

    def as_shown(self, value_range: Sequence[float] | None = None) -> Self:
        """These images as a viewer shows them. Reads every header, and deep images' values."""
        traits = list(self.each(self._traits))
        deep = [row for row, own in enumerate(traits) if "deep" in own]
        if value_range is None:
            extents = self.each(self._extent, _evenly(deep, _FILES_MEASURED))
            levels: Levels = pixels.fit_levels(filter(None, extents))
        elif deep:
            levels = dict.fromkeys(("integer", "float"), tuple(value_range))
        else:
            raise BenchError("data.image_range is unused: no image is deeper than 8 bits. Drop it.")
        shown = replace(self, levels=levels)
        # As stored, 16-bit grey is read over its full range.
        same = [(), ("deep", "16-bit")] if levels.get("integer") == (0, 2**16) else [()]
        doubtful = (row for row, own in enumerate(traits) if own not in same)
        altered = any("turned" in own for own in traits) or any(map(shown._differs, doubtful))
        return replace(shown, altered=altered)

    def _traits(self, row: int) -> tuple[str, ...]:
        try:
            with pixels.opened(self.source(row)) as image:
                found = {
                    "deep": pixels.is_deep(image),
                    "16-bit": pixels.is_plain_16_bit(image),
                    "turned": pixels.orientation(image) is not None,
                    "transparent": image.has_transparency_data,
                }
        except (pixels.TooManyPixels, MissingExtra):
            raise
        except BenchError:  # `digest` and `data check` name all such files at once
            return ()
        return tuple(trait for trait, holds in found.items() if holds)

    def _extent(self, row: int) -> tuple[str, float, float, bool] | None:
        try:
            return pixels.extent(pixels.deep_values(self.source(row)))
        except BenchError:
            return None

    def _differs(self, row: int) -> bool:
        try:
            with pixels.opened(self.source(row)) as image:
                if not pixels.is_deep(image) and pixels.is_opaque(image):
                    return False
            return self.open(row).tobytes() != open_image(self.source(row)).tobytes()
        except BenchError:
            return False

    def batch(self, rows: IntArray, recipe: Recipe, augment: bool, generator: Any = None) -> Batch:
        import torch

        sources = (nearby(s) if isinstance(s, Path) else s for s in map(self.source, rows))
        images = (open_image(source, self.levels) for source in sources)
        return torch.stack(
            [transform(own, recipe, augment, self.view, generator) for own in images]
        )

    def digest(self) -> str:
        if not self.unsampled().any():
            return self.sampled_digest()
        return digest(self.sampled_digest(), [content.hash for content in self._contents])

    def sampled_digest(self) -> str:
        """Of every size, and the bytes of an even sample: all that earlier releases hashed."""
        sizes = [content.size for content in self._contents]
        sample = [self._contents[row].hash for row in np.flatnonzero(~self.unsampled())]
        # Where showing changes no pixel, earlier runs on these files still hold.
        return digest(self.view, sizes, sample, *[self.levels] * self.altered)

    def unsampled(self) -> BoolArray:
        return np.arange(len(self)) % (len(self) // _FILES_SAMPLED + 1) > 0

    def written(self) -> FloatArray:
        """Each file's modification time; 0 for bytes in a table."""
        return np.array([content.written for content in self._contents])

    def found_in(self, other: Self) -> BoolArray:
        """Which of these files have the bytes of one in `other`."""
        theirs = {content.hash for content in other._contents}
        return np.array([content.hash in theirs for content in self._contents])

    @cached_property
    def _contents(self) -> list[Content]:
        hashes = FileHashes(self.memory and self.memory / f"{digest(str(self.root))}.npz")

        def content(row: int) -> Content:
            if isinstance(source := self.source(row), bytes):
                return Content(len(source), hashlib.sha256(source).hexdigest()[:16])
            return hashes.of(source)

        found = []
        with progress.track("checking images", len(self)) as advance:
            for own in self.each(content):
                found.append(own)
                if len(found) % _FILES_A_TASK == 0:
                    advance(_FILES_A_TASK)
        hashes.save()
        if absent := [self.name(row) for row, own in enumerate(found) if not own.size]:
            raise BenchError(
                f"{len(absent):,} of {len(self):,} image files are missing or empty, first "
                f"{', '.join(absent[:3])}. Check the paths and --data-root."
            )
        return found

    def __getstate__(self) -> dict[str, Any]:
        """For other processes, which need no hashes."""
        return {key: value for key, value in vars(self).items() if key != "_contents"}

    def preview(self, row: int) -> Array:
        return thumbnail(self.open(row))

    def recipe_keys(self) -> frozenset[str]:
        return frozenset({"augment", "image_size", "square_crop"})


def _evenly(rows: Sequence[int], most: int) -> Sequence[int]:
    return rows[:: len(rows) // most + 1]
