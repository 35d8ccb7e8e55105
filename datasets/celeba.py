"""CelebA (Liu et al., ICCV 2015), as Sagawa et al. pose it: blond hair, grouped by sex."""

import json
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path
from typing import ClassVar

import numpy as np

from bench.data import Data
from bench.data.images import ImageInputs
from bench.errors import BenchError
from bench.sources.layout import first_file, first_folder
from bench.sources.metadata import SUBPOPBENCH_COLUMNS, Metadata, read_metadata
from bench.support.arrays import Array, IntArray
from bench.support.remote import Download, RemoteFile, google_drive

from ._benchmark import RESNET_RECIPE, Benchmark

_IMAGES = "img_align_celeba"
_NAME_HEADINGS = ("image_id", "filename")
_SIGNS = {"-1": 0, "0": 0, "1": 1}
_SEPARATORS = str.maketrans(',;"', "   ")


class CelebA(Benchmark):
    """Blond or not, grouped by the Male attribute."""

    name = "celeba"
    title = "CelebA"
    layouts = ("celeba", "celebA_v1.0", "celebA/data", "celebA", "CelebA", "celeba-dataset")
    classes = ("not blond", "blond")
    attributes = ("female", "male")
    stage1 = RESNET_RECIPE.updated(weight_decay=1e-4, batch_size=128, epochs=50)
    official_counts: ClassVar = {
        "train": (71629, 66874, 22880, 1387),
        "val": (8535, 8276, 2874, 182),
        "test": (9767, 7535, 2480, 180),
    }
    download = Download(
        "celeba",
        (
            RemoteFile(
                "list_eval_partition.txt",
                (google_drive("0B7EVK8r0v71pY0NSMzRuSXJEVkk"),),
                "md5:d32c9cbf5e040fd4025c592c306e6668",
            ),
            RemoteFile(
                "list_attr_celeba.txt",
                (google_drive("0B7EVK8r0v71pblRyaVFSWGxPY0U"),),
                "md5:75e246fa4810816ffd6ee81facbd244c",
            ),
            RemoteFile(
                f"{_IMAGES}.zip",
                (google_drive("0B7EVK8r0v71pZjFTYXZWM3FlRnM"),),
                "md5:00d2c5bc6d35e252742224ab0c1e8fcb",
            ),
        ),
    )

    def files(self) -> dict[str, Path]:
        for folder in self.folders:
            attributes = first_file([folder], "list_attr_celeba.csv", "list_attr_celeba.txt")
            partition = first_file([folder], "list_eval_partition.csv", "list_eval_partition.txt")
            if attributes and partition:
                return {"attributes": attributes, "partition": partition, "images": _images(folder)}
        above = [self.root.parent] if self.root.name == "celeba" else []
        if path := first_file([*self.folders, *above], "metadata_celeba.csv"):
            folder = first_folder([path.parent], "celeba") or path.parent
            return {"metadata": path, "images": _images(folder)}
        raise self.not_found(
            f"list_attr_celeba and list_eval_partition, as .csv or .txt, beside {_IMAGES}"
        )

    def read(self) -> Data:
        files = self.files()
        if "metadata" in files:
            table = read_metadata(files["metadata"], SUBPOPBENCH_COLUMNS)
            names, split = table.file_names("filename"), table.splits("split")
            blond, male = table.codes("y", 2), table.codes("a", 2)
        else:
            table = _read_list(files["attributes"], ("Blond_Hair", "Male"))
            names = table.file_names("image_id")
            blond, male = table.mapped("Blond_Hair", _SIGNS), table.mapped("Male", _SIGNS)
            split = _splits_of(names, files["attributes"], files["partition"])
        inputs = ImageInputs(files["images"], names)
        return self.by_class_and_attribute(inputs, blond, male, split, names)


def _images(folder: Path) -> Path:
    # Kaggle nests the folder in another of the same name.
    return first_folder([folder], f"{_IMAGES}/{_IMAGES}") or folder / _IMAGES


def _splits_of(names: Array, attributes: Path, partition: Path) -> IntArray:
    """Joined by file name, since a sorted or filtered copy no longer pairs up by row."""
    table = _read_list(partition, ("partition",), header_optional=True)
    split = dict(zip(table.file_names("image_id"), table.splits("partition"), strict=True))
    if unpaired := sorted(split.keys() ^ set(names)):
        raise BenchError(
            f"{attributes} and {partition} list different images: {len(unpaired):,} are in only "
            f"one, first {unpaired[0]}. Copy both files again."
        )
    return np.array([split[name] for name in names], np.int64)


def _read_list(path: Path, columns: tuple[str, ...], header_optional: bool = False) -> Metadata:
    """Either form, whatever its suffix: some projects name the space-separated one .csv."""
    wanted = [column.lower() for column in columns]
    rows = _fields(path)
    header = next((row for _, row in rows if set(wanted) <= set(map(str.lower, row))), None)
    if header is None:
        if not header_optional:
            raise BenchError(f"{path} has no header with {' and '.join(columns)}. Copy it again.")
        header, rows = wanted, _fields(path)
    header = [heading.lower() for heading in header]
    name = next((heading for heading in _NAME_HEADINGS if heading in header), None)
    if name is None:  # the .txt form has no heading over the file names
        name, header = "image_id", ["image_id", *header]
    pick = itemgetter(*(header.index(column) for column in (name, *wanted)))
    lines, picked = [], []
    for line, row in rows:
        if len(row) != len(header):
            raise BenchError(
                f"{path}, line {line} has {len(row)} fields, not {len(header)}. "
                "The file is truncated or damaged; copy it again."
            )
        lines.append(line)
        picked.append(pick(row))
    if not lines:
        raise BenchError(f"{path} has no rows. Copy it again.")
    cells = zip(*picked, strict=True)
    return Metadata(path, dict(zip(("image_id", *columns), cells, strict=True)), lines)


def _fields(path: Path) -> Iterator[tuple[int, list[str]]]:
    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content), "replace")  # UTF-8, -16 or -32
    for number, line in enumerate(text.translate(_SEPARATORS).splitlines(), 1):
        if fields := line.split():
            yield number, fields
