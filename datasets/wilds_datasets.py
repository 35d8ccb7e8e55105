"""WILDS' other single-label datasets (Koh et al., ICML 2021), through the `wilds` package."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from bench.data import Data, Split
from bench.data.groups import check_group_count
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.dataset import DataParams, Dataset
from bench.errors import BenchError, unknown
from bench.inputs import Inputs
from bench.sources.metadata import SPLITS
from bench.sources.wilds_package import open_dataset
from bench.support.arrays import IntArray

from .celeba import CelebA
from .civilcomments import CivilComments
from .waterbirds import Waterbirds


@dataclass(frozen=True)
class _Source:
    version: str
    groupby: str  # what WILDS itself reports accuracy by
    # `wilds` hands out only opened images; their paths let us check and fingerprint the files.
    image_files: Callable[[Any], Sequence[str]] | None = None


_SOURCES = {
    "amazon": _Source("2.1", "user"),
    "camelyon17": _Source("1.0", "slide", lambda wild: wild._input_array),
    "domainnet": _Source("1.0", "category", lambda wild: wild._input_image_paths),
    "fmow": _Source(
        "1.1", "region", lambda wild: [f"images/rgb_img_{row}.png" for row in wild.full_idxs]
    ),
    "iwildcam": _Source(
        "2.0", "location", lambda wild: [f"train/{name}" for name in wild._input_array]
    ),
    "rxrx1": _Source("1.0", "cell_type", lambda wild: wild._input_array),
    "yelp": _Source("1.0", "year"),
}
_OWN_ADAPTERS: dict[str, type[Dataset]] = {
    adapter.name: adapter for adapter in (Waterbirds, CelebA, CivilComments)
}


class WildsParams(DataParams):
    groupby: str | None = Field(
        None,
        min_length=1,
        description="The metadata fields that form the groups, separated by commas. The default "
        "is WILDS' own.",
    )


class Wilds(Dataset):
    """amazon, camelyon17, domainnet, fmow, iwildcam, rxrx1 or yelp, with the official splits."""

    name = "wilds:NAME"
    Params = WildsParams

    def __new__(cls, source: str, root: Path, settings: Mapping[str, Any] | None = None) -> Any:
        # One benchmark must not give two numbers, so these names lead to their own adapters.
        if adapter := _OWN_ADAPTERS.get(_short_name(source)):
            return adapter(adapter.name, root, settings)
        if _short_name(source) not in _SOURCES:
            raise unknown("single-label WILDS dataset", source.partition(":")[2], _SOURCES)
        return super().__new__(cls)

    @property
    def label(self) -> str:
        return f"wilds:{_short_name(self.source)}"

    def files(self) -> dict[str, Path]:
        name = _short_name(self.source)
        version = _SOURCES[name].version
        own = f"{name}_v{version}"
        folder = self.root if self.root.name == own else self.root / own
        release = folder / f"RELEASE_v{version}.txt"
        if not (folder.is_dir() if name == "yelp" else release.is_file()):
            raise BenchError(
                f"{self.label} needs WILDS' folder {own}, and there is no {release}. Point "
                "--data-root at your copy, or fetch one as https://wilds.stanford.edu describes."
            )
        return {"folder": folder}

    def load(self) -> Data:
        name, folder = _short_name(self.source), self.files()["folder"]
        source = _SOURCES[name]
        wild = open_dataset(name, source.version, folder.parent)
        split = np.asarray(wild.split_array)
        parts = [np.flatnonzero(split == wild.split_dict[part]) for part in SPLITS]
        used = np.concatenate(parts)
        inputs: Inputs
        if source.image_files:
            inputs = ImageInputs(folder, np.array(list(source.image_files(wild)))[used])
        else:
            inputs = TextInputs([wild.get_input(row) for row in used])
        fields = [field.strip() for field in (self.params.groupby or source.groupby).split(",")]
        group, names = _groups(wild, fields, used)
        # WILDS leaves fMoW's catch-all region out of the worst group.
        scored = [index for index, text in enumerate(names) if "region = Other" not in text]
        y = np.asarray(wild.y_array, np.int64)
        # The groups are the combinations that occur, so their ranks would not match across classes.
        others = [field for field in fields if field != "y"]
        attribute = _groups(wild, others, used)[0] if others else np.zeros_like(group)

        def take(rows: IntArray, start: int) -> Split:
            own = np.arange(start, start + len(rows))
            member = group[own, None] == np.array(scored)
            return Split(
                inputs.take(own), y[rows], member, group[own], rows, attributes=attribute[own]
            )

        train, val, test = map(take, parts, np.cumsum([0, *map(len, parts)]))
        return Data(
            train,
            val,
            test,
            class_names=tuple(_value_name(wild, "y", label) for label in range(wild.n_classes)),
            group_names=tuple(names[index] for index in scored),
            train_group_names=None if len(scored) == len(names) else names,
        )


def _short_name(source: str) -> str:
    return source.partition(":")[2].lower()


def _groups(wild: Any, fields: Sequence[str], rows: IntArray) -> tuple[IntArray, tuple[str, ...]]:
    """Each row's group, among the combinations of `fields` that occur, and the groups' names."""
    for field in fields:
        if field not in wild.metadata_fields:
            raise unknown("data.groupby field", field, wild.metadata_fields)
    columns = [wild.metadata_fields.index(field) for field in fields]
    values = np.asarray(wild.metadata_array)[rows][:, columns]
    combinations, group = np.unique(values, axis=0, return_inverse=True)
    check_group_count(len(combinations))
    names = tuple(
        ", ".join(
            f"{field} = {_value_name(wild, field, value)}"
            for field, value in zip(fields, combination, strict=True)
        )
        for combination in combinations
    )
    return group.reshape(-1), names


def _value_name(wild: Any, field: str, value: int) -> str:
    names = (wild.metadata_map or {}).get(field, ())
    return str(names[value] if 0 <= value < len(names) else value)
