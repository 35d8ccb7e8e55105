"""The suite's images, beside the official Waterbirds."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bench.data import Data
from bench.sources.tables.splits import VAL, draw_val
from bench.support.remote import Download, github_archive

from ..waterbirds import Waterbirds
from ._task import Task, TaskParams, frame, shuffled

if TYPE_CHECKING:
    from pandas import DataFrame

_SOLAR, _PACS = (
    "411fd729dad19511883306aa85e52f1962cba581",
    "d586a6cf3db84896fb6cc465c7bf51bdaf6d65d8",
)
_CELLS = f"elpv-dataset-{_SOLAR}/src/elpv_dataset/data"
_MOST_A_GROUP = 200


class Solar(Task):
    """Whether a solar cell is defective, by its type of silicon."""

    name = "solar-type"
    title = "Solar"
    download = Download(
        name,
        (github_archive("zae-bayern/elpv-dataset", _SOLAR),),
        "ELPV, by Buerhop-Lutz et al. (2018) and Deitsch et al. (2019, 2021). CC BY-NC-SA 4.0.",
    )
    reads = (f"{_CELLS}/labels.csv", f"{_CELLS}/images/*.png")
    sha256 = "3eefcbc18e33b93447c0991bfeaacac3ae9642d40851f1938f762d035d047005"

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        lines = map(str.split, (folder / cls.reads[0]).read_text("utf-8").splitlines())
        rows = [
            (f"{_CELLS}/{file}", "defective" if float(chance) > 0.5 else "working", kind)
            for file, chance, kind in lines
        ]
        return frame(rows, "filename", "y", "a")


class Pacs(Task):
    """Seven kinds of object, in photographs, paintings, cartoons and sketches."""

    name = "pacs-style"
    title = "PACS"
    download = Download(
        name,
        (github_archive("MachineLearning2020/Homework3-PACS", _PACS),),
        "PACS, by Li et al. (2017). No licence is stated, and the images stay their owners'. The "
        "copy is a third party's.",
    )
    reads = (f"Homework3-PACS-{_PACS}/PACS/*/*/*.[jp][pn]g",)
    sha256 = "3c7534534acf9721845d13bc630877b751d48ea19d26d2ba9671390b38312779"

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        names = sorted(own.relative_to(folder).as_posix() for own in folder.glob(cls.reads[0]))
        once = {hash((folder / name).read_bytes()): name for name in names}  # some are there twice
        rows = [(name, *name.split("/")[-3:-1]) for name in once.values()]
        return shuffled(frame(rows, "filename", "a", "y")).groupby(["y", "a"]).head(_MOST_A_GROUP)


class SkewedWaterbirds(Waterbirds):
    """Waterbirds, with a fifth of train for validation, which is then as skewed as train."""

    name = "waterbirds-skewed"
    title = "Skewed birds"
    preset = "waterbirds"
    Params = TaskParams
    official_counts = {"test": Waterbirds.official_counts["test"]}  # noqa: RUF012

    def read(self) -> Data:
        data, seed = super().read(), self.params.split_seed
        in_val = draw_val(data.train.group_ids(), 0 if seed == "run" else seed) == VAL
        parts = [np.flatnonzero(own) for own in (~in_val, in_val)]
        order = np.concatenate([*parts, len(in_val) + np.arange(len(data.test))])
        train, val = map(data.train.take, parts)
        return replace(data, train=train, val=val, drawn_order=order)
