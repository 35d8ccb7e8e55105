"""MetaShift (Liang and Zou, ICLR 2022): cats and dogs, as split by SubpopBench."""

from pathlib import Path
from typing import ClassVar

import numpy as np

from bench.data import Data
from bench.data.images import ImageInputs
from bench.errors import BenchError
from bench.sources.layout import first_file, first_folder
from bench.sources.metadata import SUBPOPBENCH_COLUMNS, read_metadata
from bench.support import progress
from bench.support.arrays import Array, IntArray
from bench.support.remote import Download, RemoteFile

from ._benchmark import RESNET_RECIPE, Benchmark

_IMAGES = "MetaShift-Cat-Dog-indoor-outdoor"
_METADATA = "metadata_metashift.csv"
# Class and attribute, in the order that the split is drawn in. "train" and "test" are not splits.
_LABELS = {
    "train/cat/cat(indoor)": (1, 1),
    "train/dog/dog(outdoor)": (0, 0),
    "test/cat/cat(outdoor)": (1, 0),
    "test/dog/dog(indoor)": (0, 1),
}


class MetaShift(Benchmark):
    """Dogs and cats, outdoors or indoors."""

    name = "metashift"
    title = "MetaShift"
    layouts = ("metashift",)
    classes = ("dog", "cat")
    attributes = ("outdoor", "indoor")
    stage1 = RESNET_RECIPE  # the paper gives only the 100 epochs; the rest is Waterbirds'
    official_counts: ClassVar = {
        "train": (784, 507, 196, 789),
        "val": (127, 75, 33, 114),
        "test": (273, 191, 65, 345),
    }
    download = Download(
        "metashift",
        (
            RemoteFile(
                "metashift.tar.gz",
                ("https://www.dropbox.com/s/a7k65rlj4ownyr2/metashift.tar.gz?dl=1",),
            ),
        ),
    )

    def files(self) -> dict[str, Path]:
        inside = first_folder([self.root], *_LABELS)
        images = self.root if inside else first_folder(self.folders, _IMAGES)
        beside = [images.parent, images.resolve().parent, images] if images else []
        if metadata := first_file([*beside, *self.folders], _METADATA):
            return {"metadata": metadata, "images": images or metadata.parent / _IMAGES}
        if images:
            return {"images": images}
        raise self.not_found(f"the folder {_IMAGES}")

    def read(self) -> Data:
        files = self.files()
        if "metadata" in files:
            names, split = _listed(files["metadata"])
        else:
            names = _sorted_images(files["images"])
            split = _draw_split(len(names))
            progress.warn(
                f"{self.label}: There is no {_METADATA}, so SubpopBench's split is drawn over the "
                "sorted file names. A copy with that file has other images in each split."
            )
        y, attribute = np.array([_LABELS[name.rpartition("/")[0]] for name in names]).T
        inputs = ImageInputs(files["images"], names, "short-side")
        return self.by_class_and_attribute(inputs, y, attribute, split, names)


def _listed(path: Path) -> tuple[Array, IntArray]:
    table = read_metadata(path, SUBPOPBENCH_COLUMNS)
    # The names start with the data path of whoever wrote the file.
    names = [name.rpartition(f"{_IMAGES}/")[2] for name in table.file_names("filename")]
    labels = zip(table.codes("y", 2).tolist(), table.codes("a", 2).tolist(), strict=True)
    for line, name, (y, a) in zip(table.lines, names, labels, strict=True):
        if _LABELS.get(name.rpartition("/")[0]) != (y, a):
            raise BenchError(
                f"{path}, line {line}: y={y}, a={a} does not fit the folder of {name}. MetaShift "
                "has y = 0 dog, 1 cat and a = 0 outdoor, 1 indoor. Use SubpopBench's file."
            )
    return np.array(names), table.splits("split")


def _sorted_images(images: Path) -> Array:
    names = []
    for folder in _LABELS:
        found = sorted(path.name for path in (images / folder).glob("[!.]*.jpg"))
        if not found:
            raise BenchError(f"There is no .jpg file in {images / folder}. Copy MetaShift again.")
        names += [f"{folder}/{name}" for name in found]
    return np.array(names)


def _draw_split(n_rows: int) -> IntArray:
    rng, split = np.random.RandomState(42), np.zeros(n_rows, np.int64)
    for code, share in ((2, 0.25), (1, 0.1)):
        split[rng.choice(np.flatnonzero(split == 0), int(share * n_rows), replace=False)] = code
    return split
