"""Users' features as named arrays: S_x, S_y and S_g or S_a for each split S."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import Field

from bench.data import Data, Split, extremes
from bench.data.attributes import attribute_members, determines, same_division
from bench.data.cautions import mixed_classes
from bench.data.checks import (
    check_features,
    check_ids,
    check_same_width,
    count_classes,
    without_unit_axes,
)
from bench.data.groups import disjoint_groups
from bench.data.label_arrays import Groups, GroupsAs, are_signs, read_groups
from bench.dataset import DataParams, Dataset
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.sources.formats.arrays import SUFFIXES, HoldsObjects, open_arrays
from bench.sources.formats.sheet import Column, listing
from bench.sources.tables.notes import Notes
from bench.sources.tables.splits import VAL, draw_val
from bench.sources.tables.values import read_categories
from bench.support.arrays import Array, BoolArray, IntArray, digest

_SPLITS = ("train", "target", "val", "test")
# `export features` writes these too.
_DESCRIPTIVE = ("format", "class_names", "group_names", *(f"{name}_ids" for name in _SPLITS))
_CODE = re.compile(r"(?<=[^y]=)[0-9]+")  # an attribute's value in a group's name

Readers = Mapping[str, Callable[[], Array]]


class FeatureParams(DataParams):
    groups_as: GroupsAs | None = Field(
        None,
        description="What the columns of train_g, val_g and test_g mean: membership, "
        "combinations, or attributes to cross with the class.",
    )
    threshold: float | None = Field(
        None, description="Where to cut classes and attributes that are scores into 0 and 1."
    )


class FeatureFile(Dataset):
    """Your own features (.npz, .pt, .safetensors): S_x, S_y, S_g for S in train, val and test."""

    name = "FILE.npz"
    suffixes = SUFFIXES
    Params = FeatureParams

    def load(self) -> Data:
        try:
            return _assemble(open_arrays(Path(self.source)), self.params, Notes(self.label))
        except BenchError as error:
            raise BenchError(f"{self.source}: {error}") from None


def _assemble(arrays: Readers, params: FeatureParams, notes: Notes) -> Data:
    kind = "a" if "test_a" in arrays and "test_g" not in arrays else "g"
    names = _split_names(arrays, kind)
    read = {f"{name}_{part}" for name in names for part in ("x", "y", kind, "a", "unit")}
    if unread := arrays.keys() - read - set(_DESCRIPTIVE):
        notes.warn(f"The feature file's arrays {', '.join(sorted(unread))} are not read.")

    def part(letter: str, n_axes: int) -> dict[str, Array]:
        keys = (f"{name}_{letter}" for name in names)
        return {key: without_unit_axes(arrays[key](), n_axes) for key in keys if key in arrays}

    x = {key: check_features(key, own) for key, own in part("x", 2).items()}
    check_same_width(x)
    seen = {key: own for key, own in x.items() if key != "test_x"}
    limits = extremes.find_limits(list(seen.values()))
    for caution in extremes.cautions(seen, limits):
        notes.caution(caution)
    x = {key: extremes.clipped(own, limits) for key, own in x.items()}
    labels, given = part("y", 1), part(kind, 1)
    if params.threshold is not None:
        cut = _cut(labels, params.threshold), _cut(given, params.threshold)
        if cut[0] is labels and cut[1] is given:
            raise BenchError("data.threshold is unused: no label or attribute is a score. Drop it.")
        labels, given = cut
    y, class_names = _classes(labels, {key: len(own) for key, own in x.items()}, notes)
    groups = _groups(given, y, "attributes" if kind == "a" else params.groups_as, notes)
    if kind == "a" and params.groups_as:
        raise BenchError("data.groups_as is unused: the file has S_a, and no S_g. Drop it.")
    members = {key.partition("_")[0]: own for key, own in groups.members.items()}
    scored = [name for name in names if name in ("target", "val")] or ["train"]
    sizes = np.sum([members[name].sum(axis=0) for name in scored], axis=0)

    attributes = {key.partition("_")[0]: own for key, own in groups.attributes.items()}
    label_keys: tuple[str, ...] = ()
    if kind == "g" and not attributes and (beside := part("a", 1)):
        attributes, label_keys = _beside_groups(beside, y, members, notes)
    units = _units(part("unit", 1), y, notes)

    def split(name: str) -> Split:
        member, own_ids = members.get(name), _ids(arrays, name, len(y[name]), notes)
        single = None if member is None else disjoint_groups(member, y[name], sizes)
        rows = Split(ArrayInputs(x[f"{name}_x"]), y[name], member, single, own_ids)
        return replace(rows, units=units.get(name), attributes=attributes.get(name))

    splits = {name: split(name) for name in names}
    if "val" not in splits:
        splits["train"], splits["val"] = _with_val(splits["train"], notes)
    return Data(
        **splits,  # type: ignore[arg-type]
        class_names=_named(arrays, "class_names", class_names),
        group_names=_named(arrays, "group_names", groups.names),
        label_keys=label_keys,
        limits=limits,
        warnings=tuple(notes.cautions),
        notes=tuple(notes.said),
    )


def _named(arrays: Readers, key: str, numbered: tuple[str, ...]) -> tuple[str, ...]:
    """The file's names, if it has one for each of 0, 1, 2 and so on."""
    in_order = [name.removeprefix("group ") for name in numbered] == list(
        map(str, range(len(numbered)))
    )
    with suppress(HoldsObjects):
        if in_order and key in arrays and (names := arrays[key]()).shape == (len(numbered),):
            return tuple(names.astype(str).tolist())
    return numbered


def _split_names(arrays: Readers, kind: str) -> list[str]:
    if len(arrays) == 1:
        raise BenchError(
            "The file holds one array, and no labels. Give a table of labels as the dataset, and "
            "this file with --set data.embeddings=FILE."
        )
    has = {name: any(f"{name}_{part}" in arrays for part in ("x", "y", kind)) for name in _SPLITS}
    # Other arrays may be a val under another name, which a drawn one must not replace.
    draws_val = not has["target"] and sum(key.endswith("_x") for key in arrays) == 2
    draws_val &= f"train_{kind}" in arrays
    optional = {"target", "val"} if draws_val else {"target"}
    names = [name for name in _SPLITS if has[name] or name not in optional]
    required = [f"{name}_{part}" for name in names for part in ("x", "y", kind)]
    if missing := [key for key in required if key not in arrays and key != f"train_{kind}"]:
        raise BenchError(
            f"Missing {', '.join(missing)}; the file holds {listing(arrays, 20) or 'nothing'}. "
            "It needs S_x, S_y and S_g (or S_a) for S in train, val and test; train_g is optional."
        )
    return names


def _cut(arrays: dict[str, Array], threshold: float) -> dict[str, Array]:
    """Columns with fractions become 0 and 1. Without any, this returns `arrays` itself."""
    if any(own.dtype.kind != "f" for own in arrays.values()):
        return arrays
    if len({own.shape[1:] for own in arrays.values()}) > 1:
        return arrays
    is_score = np.any([(own % 1 > 0).any(axis=0) for own in arrays.values()], axis=0)
    if not is_score.any():
        return arrays
    return {
        key: np.where(is_score & np.isfinite(own), own >= threshold, own)
        for key, own in arrays.items()
    }


def _words_as_codes(arrays: dict[str, Array], notes: Notes) -> tuple[dict[str, Array], list[str]]:
    """Numbered in the order that a table's categories have."""
    if not all(own.dtype.kind in "US" for own in arrays.values()):
        return arrays, []
    cells, places = [], []
    for key, own in arrays.items():
        words = np.char.decode(own, errors="replace") if own.dtype.kind == "S" else own
        cells += [word.strip() for word in words.ravel().tolist()]
        places += [f"{row} of {key} (from 0)" for row in range(own.size)]
    column = Column(f"S_{key[-1]}", cells, places, "Entry")
    found = read_categories(column, notes.warn, markers=("nan", "<NA>"))  # as str() writes them
    if "None" in found.names:
        notes.caution(f"'None' in {column.name} counts as a value, not as a missing one.")
    if (found.codes < 0).any():
        raise BenchError(f"{column.describe(int(found.codes.argmin()))}. Give it a value.")
    parts = np.split(found.codes, np.cumsum([own.size for own in arrays.values()])[:-1])
    codes = {key: own.reshape(arrays[key].shape) for key, own in zip(arrays, parts, strict=True)}
    return codes, found.names


def _classes(
    labels: dict[str, Array], n_rows: dict[str, int], notes: Notes
) -> tuple[dict[str, IntArray], tuple[str, ...]]:
    labels, names = _words_as_codes(labels, notes)
    if are_signs(labels):
        labels, names = {key: own > 0 for key, own in labels.items()}, ["-1", "1"]
    y = {key[:-2]: check_ids(key, own, n_rows[f"{key[:-2]}_x"]) for key, own in labels.items()}
    n_classes = count_classes({f"{name}_y": own for name, own in y.items() if name != "test"})
    return y, tuple(names[:n_classes] or map(str, range(n_classes)))


def _groups(
    given: dict[str, Array], y: dict[str, IntArray], meaning: GroupsAs | None, notes: Notes
) -> Groups:
    given, words = _words_as_codes(given, notes)
    is_matrix = any(own.ndim > 1 for own in given.values())
    default: GroupsAs | None = "combinations" if words and is_matrix else None
    groups = read_groups(given, {key: y[key[:-2]] for key in given}, meaning or default)
    if words and not is_matrix and meaning in (None, "membership"):
        groups = replace(groups, names=tuple(words))
    elif words:
        named = (_CODE.sub(lambda code: words[int(code[0])], name) for name in groups.names)
        groups = replace(groups, names=tuple(named))
    test = next(own for key, own in groups.members.items() if key.startswith("test"))
    if groups.doubt:
        notes.caution(
            f"{groups.doubt} Confirm that with data.groups_as=membership, or cross the columns "
            "and the class with data.groups_as=attributes."
        )
    elif meaning is None and mixed_classes(test, y["test"]):
        notes.caution(
            "Groups mix classes, so a class that fails within a group may not show in the worst "
            "group. If S_g holds attributes, name it S_a or set data.groups_as=attributes."
        )
    return groups


def _ids(arrays: Readers, split: str, rows: int, notes: Notes) -> Array | None:
    key = f"{split}_ids"
    try:
        ids = arrays[key]() if key in arrays else None
    except HoldsObjects as error:
        notes.warn(f"{error} Until then, rows go by their number.")
        return None
    if ids is None or ids.shape == (rows,):
        return ids
    problem = f"{key} has shape {ids.shape}; give one id for each row of {split}_x."
    if split == "train":
        raise BenchError(problem)
    notes.warn(problem)
    return None


def _beside_groups(
    given: dict[str, Array], y: dict[str, IntArray], members: dict[str, BoolArray], notes: Notes
) -> tuple[dict[str, IntArray], tuple[str, ...]]:
    """Each group's attribute, and a key for the fingerprint if the groups would suggest another."""
    names = [key[:-2] for key in given]
    try:
        if set(names) != members.keys():
            raise BenchError("give S_a for every split that has S_g.")
        codes, classes = _words_as_codes(given, notes)[0], {key: y[key[:-2]] for key in given}
        found = dict(
            zip(names, read_groups(codes, classes, "attributes").attributes.values(), strict=True)
        )
        values, labels = (np.concatenate([own[name] for name in names]) for own in (found, y))
        groups = np.concatenate([members[name] for name in names])
        if not determines(np.column_stack([labels, groups]), values):
            raise BenchError("beside S_g, the rows of a group must have one attribute.")
    except BenchError as error:
        notes.warn(f"The feature file's arrays {', '.join(given)} are not read: {error}")
        return {}, ()
    guess = attribute_members(labels, groups, labels.max() + 1)
    return found, () if guess is not None and same_division(guess, values) else (digest(values),)


def _units(given: dict[str, Array], y: dict[str, IntArray], notes: Notes) -> dict[str, IntArray]:
    if not given:
        return {}
    if [own.shape for own in given.values()] != [own.shape for own in y.values()]:
        raise BenchError("Give S_unit for every split, with one value a row, or for none.")
    numbers = np.unique(np.concatenate(list(given.values())), return_inverse=True)[1]
    parts = np.split(numbers, np.cumsum([len(own) for own in y.values()])[:-1])
    if n_divided := (np.bincount(np.concatenate(list(map(np.unique, parts)))) > 1).sum():
        notes.caution(
            f"{n_divided:,} value(s) of S_unit are in several splits, so scores are too high."
        )
    return dict(zip(y, parts, strict=True))


def _with_val(train: Split, notes: Notes) -> tuple[Split, Split]:
    in_val = draw_val(train.group_ids(), 0, train.units) == VAL
    notes.warn(f"There is no val, so {in_val.sum():,} of the {len(train):,} training rows form it.")
    train = replace(train, ids=train.rows if train.ids is None else train.ids)
    return train.take(~in_val), train.take(in_val)
