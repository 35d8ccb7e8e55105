"""The Dataset contract. A dataset is one file in datasets/, or an entry point."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from pydantic import Field

from bench.data import Data
from bench.params import Params
from bench.recipe import IMAGE_RECIPE, TEXT_RECIPE, Recipe, features_recipe
from bench.support.remote import Download


class DataParams(Params):
    """The `data.*` settings of every dataset. The harness applies them, not the dataset."""

    label_noise: float = Field(
        0, ge=0, le=1, description="The share of the held-out rows whose class is made wrong."
    )
    shared_target: bool = Field(
        False,
        description="Use all validation rows both as target and as val, instead of halving them.",
    )
    group_labels: int | None = Field(
        None, ge=2, description="Keep only this many validation rows of each group."
    )
    hide_labels: bool | None = Field(
        None,
        description="With group_labels, keep the other validation rows too, without their groups.",
    )


class Dataset(ABC):
    name: ClassVar[str]  # "wilds:NAME" also answers to every "wilds:..."
    title: ClassVar[str] = ""  # in tables; default the name
    suffixes: ClassVar[tuple[str, ...]] = ()  # a reader of users' files answers to these
    Params: ClassVar[type[DataParams]] = DataParams
    preset: ClassVar[str | None] = None  # borrow another dataset's method presets
    # By split: the official rows of each group, and of the whole split where groups overlap.
    official_counts: ClassVar[Mapping[str, tuple[int, ...]]] = {}
    official_rows: ClassVar[Mapping[str, int]] = {}
    download: ClassVar[Download | None] = None  # what `data download` fetches

    def __init__(self, source: str, root: Path, settings: Mapping[str, Any] | None = None) -> None:
        """`source` is the name or file the user asked for, and `root` is --data-root."""
        self.source = source
        self.root = root
        self.params: Any = self.Params.parse(settings or {}, "data")

    @property
    def label(self) -> str:
        """The dataset's name in results."""
        return Path(self.source).name if self.suffixes else self.source

    @abstractmethod
    def load(self) -> Data:
        """Read the labels and find the inputs. Never depends on a run's seed."""

    def redrawn(self, seed: int) -> "Dataset | None":
        """The dataset with this run's own split, if `data.split_seed=run` asks for one."""
        if getattr(self.params, "split_seed", None) != "run":
            return None
        return type(self)(self.source, self.root, self.params.model_dump() | {"split_seed": seed})

    def recipe(self, data: Data) -> Recipe:
        """How stage 1 trains on this dataset."""
        if data.kind == "features":
            return features_recipe(data.train.y)
        return {"image": IMAGE_RECIPE, "text": TEXT_RECIPE}[data.kind]

    def files(self) -> Mapping[str, Path]:
        """What `load` reads, by role, for `data check` to show."""
        return {"file": Path(self.source)} if self.suffixes else {}

    def differences(self, data: Data) -> list[str]:
        """A warning if this copy's counts are not the official ones."""
        differing = [
            name
            for name, split in data.splits.items()
            if len(split) != self.official_rows.get(name, len(split))
            or (
                name in self.official_counts
                and self.official_counts[name] != tuple(split.membership().sum(axis=0))
            )
        ]
        if not differing:
            return []
        return [
            f"This copy differs from the official counts in {', '.join(differing)}, so its results "
            f"are not comparable with published ones. See: python -m bench data check {self.label}"
        ]
