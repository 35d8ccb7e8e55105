"""Waterbirds (Sagawa et al., ICLR 2020): birds from CUB on backgrounds from Places."""

from dataclasses import replace
from pathlib import Path
from typing import ClassVar

from bench.data import Data
from bench.data.images import ImageInputs
from bench.sources.layout import first_file, first_folder
from bench.sources.metadata import SUBPOPBENCH_COLUMNS, read_metadata
from bench.support.remote import Download, RemoteFile, codalab

from ._benchmark import RESNET_RECIPE, Benchmark, without_minorities

_FOLDER = "waterbird_complete95_forest2water2"
_ORIGINAL, _SUBPOPBENCH = "metadata.csv", "metadata_waterbirds.csv"


class Waterbirds(Benchmark):
    """Landbirds and waterbirds, on land or water. The mean is weighted by training shares."""

    name = "waterbirds"
    title = "Waterbirds"
    layouts = (f"waterbirds/{_FOLDER}", "waterbirds_v1.0", f"cub/data/{_FOLDER}", "waterbirds")
    classes = ("landbird", "waterbird")
    attributes = ("land", "water")
    stage1 = RESNET_RECIPE
    official_counts: ClassVar = {
        "train": (3498, 184, 56, 1057),
        "val": (467, 466, 133, 133),
        "test": (2255, 2255, 642, 642),
    }
    download = Download(
        "waterbirds",
        (
            RemoteFile(
                f"{_FOLDER}.tar.gz",
                (
                    f"https://nlp.stanford.edu/data/dro/{_FOLDER}.tar.gz",
                    codalab("0x505056d5cdea4e4eaa0e242cbfe2daa4"),
                ),
            ),
        ),
        "Waterbirds, by Sagawa et al. (2020), from CUB (Wah et al.) and Places (Zhou et al.). For "
        "non-commercial research only.",
    )

    def files(self) -> dict[str, Path]:
        # The GSR authors give CelebA a metadata.csv with Waterbirds' columns.
        folders = [folder for folder in self.folders if not _holds_celeba(folder)]
        if path := first_file(folders, _ORIGINAL):
            return {"metadata": path, "images": path.parent}
        above = [self.root.parent] if self.root.name in (_FOLDER, "waterbirds") else []
        if path := first_file([*self.folders, *above], _SUBPOPBENCH):
            images = first_folder([path.parent], _FOLDER, f"waterbirds/{_FOLDER}", "waterbirds")
            return {"metadata": path, "images": images or path.parent}
        hint = "That folder holds CelebA. " if _holds_celeba(self.root) else ""
        raise self.not_found(f"its {_ORIGINAL} beside the species folders", hint)

    def read(self) -> Data:
        files = self.files()
        original = files["metadata"].name == _ORIGINAL
        columns = ("img_filename", "split", "y", "place") if original else SUBPOPBENCH_COLUMNS
        metadata = read_metadata(files["metadata"], columns)
        names = metadata.file_names(columns[0])
        data = self.by_class_and_attribute(
            ImageInputs(files["images"], names),
            metadata.codes("y", 2),
            metadata.codes(columns[3], 2),
            metadata.splits("split"),
            names,
        )
        return replace(data, mean_weights=data.train.membership().mean(axis=0))


class WaterbirdsMinus(Waterbirds):
    """Waterbirds, with no landbird on water or waterbird on land in stage 1."""

    name = "waterbirds-minus"
    title = "Waterbirds-"
    preset = "waterbirds"

    def read(self) -> Data:
        return without_minorities(super().read(), (1, 2))


def _holds_celeba(folder: Path) -> bool:
    return (folder / "img_align_celeba").exists() or any(folder.glob("list_attr_celeba.*"))
