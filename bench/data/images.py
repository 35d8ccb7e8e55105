"""Image files as inputs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image, ImageOps

from bench.data.image_transforms import View, transform
from bench.errors import BenchError
from bench.inputs import Batch, Inputs, Kind
from bench.recipe import Recipe
from bench.support.arrays import Array, IntArray, digest
from bench.support.files import path_digest

_FILES_HASHED = 2000
_THUMBNAIL_SIDE = 96


def open_image(path: Path) -> Image.Image:
    try:
        with Image.open(path) as image:
            return to_rgb(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise BenchError(f"Cannot read the image {path} ({error}). Replace the file.") from None


def to_rgb(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I;16"):  # PIL would clip every value above 255 to white
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif image.mode == "P":
        image = image.convert("RGBA")
    return image.convert("RGB")


def thumbnail(image: Image.Image) -> Array:
    return np.asarray(ImageOps.fit(to_rgb(image), (_THUMBNAIL_SIDE, _THUMBNAIL_SIDE)))


@dataclass(frozen=True, eq=False)
class ImageInputs(Inputs):
    root: Path
    files: Array  # paths from `root`
    view: View = "square"

    slow_to_load = True

    def __post_init__(self) -> None:
        # Fixed-width strings: loader processes would each copy an array of Python objects.
        object.__setattr__(self, "files", np.asarray(self.files, dtype=str))

    @property
    def kind(self) -> Kind:
        return "image"

    def __len__(self) -> int:
        return len(self.files)

    def take(self, rows: IntArray) -> Self:
        return replace(self, files=self.files[rows])

    def batch(self, rows: IntArray, recipe: Recipe, augment: bool) -> Batch:
        import torch

        images = (open_image(self.root / name) for name in self.files[rows])
        return torch.stack([transform(image, recipe, augment, self.view) for image in images])

    def digest(self) -> str:
        """Every file's size, and the bytes of an even sample: reading all would take minutes."""
        paths = [self.root / name for name in self.files]
        with ThreadPoolExecutor(8) as pool:  # on a network file system, most time is waiting
            chunks = [paths[start : start + 500] for start in range(0, len(paths), 500)]
            sizes = [size for chunk in pool.map(_sizes, chunks) for size in chunk]
            if absent := [path for path, size in zip(paths, sizes, strict=True) if not size]:
                raise BenchError(
                    f"{len(absent):,} of {len(paths):,} image files are missing or empty, first "
                    f"{', '.join(map(str, absent[:3]))}. Check the paths and --data-root."
                )
            sample = paths[:: len(paths) // _FILES_HASHED + 1]
            return digest(self.view, sizes, list(pool.map(path_digest, sample)))

    def preview(self, row: int) -> Array:
        return thumbnail(open_image(self.root / self.files[row]))

    def recipe_keys(self) -> frozenset[str]:
        return frozenset({"augment", "image_size"})


def _sizes(paths: list[Path]) -> list[int]:
    return [path.stat().st_size if path.is_file() else 0 for path in paths]
