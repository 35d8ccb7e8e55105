"""Users' features in an .npz file: S_x, S_y and S_g for S in train, val, test and maybe target."""

from pathlib import Path

import numpy as np

from bench.data import Data, Split
from bench.data.checks import (
    check_features,
    check_groups,
    check_ids,
    check_same_width,
    count_classes,
)
from bench.data.groups import align_groups, disjoint_groups
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.support import progress
from bench.support.arrays import Array
from bench.support.files import read_npz

_SPLITS = ("train", "target", "val", "test")
# `export features` writes these too.
_DESCRIPTIVE = ("format", "class_names", "group_names", *(f"{name}_ids" for name in _SPLITS))


class FeatureFile(Dataset):
    """Your own features: arrays S_x, S_y, S_g for S in train, val, test and optionally target."""

    name = "FILE.npz"
    suffixes = (".npz",)

    def load(self) -> Data:
        arrays = read_npz(Path(self.source))
        try:
            return _assemble(arrays)
        except BenchError as error:
            raise BenchError(f"{self.source}: {error}") from None


def _assemble(arrays: dict[str, Array]) -> Data:
    has_target = any(f"target_{part}" in arrays for part in "xyg")
    names = [name for name in _SPLITS if name != "target" or has_target]
    required = [f"{name}_{part}" for name in names for part in "xyg"]
    if missing := [key for key in required if key not in arrays and key != "train_g"]:
        raise BenchError(
            f"Missing {', '.join(missing)}; the file holds {', '.join(arrays) or 'nothing'}. "
            "It needs S_x, S_y and S_g for S in train, val and test; only train_g is optional."
        )
    if unread := arrays.keys() - {*required, *_DESCRIPTIVE}:
        progress.warn(f"The feature file's arrays {', '.join(sorted(unread))} are not read.")

    x = {name: check_features(f"{name}_x", arrays.pop(f"{name}_x")) for name in names}
    check_same_width({f"{name}_x": x[name] for name in names})
    y = {name: check_ids(f"{name}_y", arrays[f"{name}_y"], len(x[name])) for name in names}
    n_classes = count_classes({f"{name}_y": y[name] for name in names if name != "test"})
    groups, group_names = align_groups(
        {
            f"{name}_g": check_groups(f"{name}_g", arrays[f"{name}_g"], len(x[name]))
            for name in names
            if f"{name}_g" in arrays
        }
    )
    sizes = np.sum([groups[key].sum(0) for key in ("target_g", "val_g") if key in groups], axis=0)
    ids = arrays.get("train_ids")
    if ids is not None and ids.shape != y["train"].shape:
        raise BenchError(f"train_ids has shape {ids.shape}; give one id for each row of train_x.")

    def split(name: str) -> Split:
        member = groups.get(f"{name}_g")
        single = None if member is None else disjoint_groups(member, y[name], sizes)
        return Split(
            ArrayInputs(x[name]), y[name], member, single, ids if name == "train" else None
        )

    return Data(
        split("train"),
        split("val"),
        split("test"),
        class_names=tuple(map(str, range(n_classes))),
        group_names=group_names,
        target=split("target") if has_target else None,
    )
