"""Reads a folder as a table: a Hugging Face dataset, a file for each split, or images by class."""

import json
import os
import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from bench.data.pixels import image_suffixes
from bench.errors import BenchError
from bench.sources.formats.files import SUFFIXES, read_file
from bench.sources.formats.sheet import Reading, Sheet, Stored, fold, listing

_Part = tuple[str | None, Path]  # a file of rows, with their split


def read_folder(folder: Path, reading: Reading, split_words: Collection[str]) -> Sheet:
    if parts := _saved_dataset(folder):
        return _joined(folder, parts, reading)
    files = sorted(visible_files(folder))
    suffixes = image_suffixes()
    images = [file for file in files if os.path.splitext(file[-1])[1].lower() in suffixes]  # noqa: PTH122
    tables = [file for file in files if file[-1].lower().endswith(SUFFIXES)]
    parts = [(split, folder.joinpath(*f)) for f in tables if (split := _split_of(f, split_words))]
    if parts and not images:
        sheet, used = (
            _joined(folder, parts, reading),
            {f for f in tables if _split_of(f, split_words)},
        )
    elif images:
        sheet, used = _image_rows(images, split_words), set(images)
    else:
        raise BenchError(
            "The folder holds no images as split/class/file, no tables named like train.csv, and "
            "no dataset from save_to_disk. Give one of those, or a file."
        )
    if unread := ["/".join(file) for file in files if file not in used]:
        reading.warn(f"Not read: {listing(unread, 4)}.")
    return sheet


def visible_files(folder: Path) -> Iterator[tuple[str, ...]]:
    """Each visible file's path from `folder`. Links are followed, but not back up the tree."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        here = Path(parent)
        real, above = here.resolve(), here.relative_to(folder).parts
        folders[:] = [
            name
            for name in folders
            if not name.startswith((".", "__")) and not real.is_relative_to((here / name).resolve())
        ]
        yield from ((*above, name) for name in names if not name.startswith("."))


def _split_of(file: Sequence[str], split_words: Collection[str]) -> str | None:
    words = set(re.split(r"[\W\d_]+", fold(" ".join(file)))) & set(split_words)
    return words.pop() if len(words) == 1 else None


def _saved_dataset(folder: Path) -> list[_Part]:
    """The Arrow files that `save_to_disk` lists. Others beside them are caches."""

    def shards(own: Path) -> list[Path]:
        listed = json.loads((own / "state.json").read_bytes())["_data_files"]
        return [own / shard["filename"] for shard in listed]

    try:
        if (index := folder / "dataset_dict.json").is_file():
            splits = json.loads(index.read_bytes())["splits"]
            return [(split, path) for split in splits for path in shards(folder / split)]
        return (
            [(None, path) for path in shards(folder)] if (folder / "state.json").is_file() else []
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BenchError(
            f"The saved dataset is incomplete ({error}). Write it again with save_to_disk."
        ) from None


def _joined(folder: Path, parts: Sequence[_Part], reading: Reading) -> Sheet:
    files = [path.relative_to(folder).as_posix() for _, path in parts]
    sheets: list[Sheet] = []
    kinds: dict[str | None, set[str]] = {}
    for name, (split, path) in zip(files, parts, strict=True):
        kinds.setdefault(split, set()).add(re.sub(r"[0-9]+", "", name))
        if len(kinds[split]) > 1:
            raise BenchError(
                f"{name} is not the only table of {split}. Give a folder with one table, or its "
                "numbered shards, for each split."
            )
        try:
            sheets.append(read_file(path, reading))
        except BenchError as error:
            raise type(error)(f"{name}: {error}") from None
        ours, first = ({*map(fold, own.names), *own.nested} for own in (sheets[-1], sheets[0]))
        if ours != first:
            raise BenchError(
                f"Only one of {files[0]} and {name} has a column {listing(sorted(ours ^ first))}. "
                "Give every split the same columns."
            )

    def read(name: str) -> Iterator[str]:
        return chain.from_iterable(sheet[name].cells for sheet in sheets)

    typed = {fold(own.name) for sheet in sheets for own in sheet.stored if own.typed}
    stored = [Stored(name, partial(read, name), fold(name) in typed) for name in sheets[0].names]
    if parts[0][0] is not None:
        splits = [str(s) for (s, _), sheet in zip(parts, sheets, strict=True) for _ in sheet.lines]
        stored.append(Stored("split", splits.copy))
    lines = [f"{n} of {name}" for name, own in zip(files, sheets, strict=True) for n in own.lines]
    nested = {name: _chained([own.nested[name] for own in sheets]) for name in sheets[0].nested}
    return Sheet(stored, lines, sheets[0].noun, sheets[0].separator, nested)


def _chained(columns: list) -> object:
    import pyarrow as pa

    if len({column.type for column in columns}) > 1:
        return pa.chunked_array([pa.nulls(sum(map(len, columns)))])
    return pa.chunked_array([chunk for column in columns for chunk in column.chunks])


def _image_rows(files: Sequence[tuple[str, ...]], split_words: Collection[str]) -> Sheet:
    """The folders above each image are its split, if any are named so, its class and attribute."""
    depth = len(files[0]) - 1
    # Beside "car" and "bus", "train" is a class.
    has_split = (any if depth > 1 else all)(fold(file[0]) in split_words for file in files)
    # One such word may be a class's, as in test_tube. Two are training_set and test_set.
    spelled = {top: _split_of([top], split_words) for top in {file[0] for file in files}}
    has_split |= depth > 1 and len(set(filter(None, spelled.values()))) > 1
    names = ["split"] * has_split + ["y", "a"]
    odd = next((file for file in files if len(file) != depth + 1), None)
    if odd or not has_split < depth <= len(names):
        shown = " and ".join("/".join(file) for file in (files[0], odd) if file)
        raise BenchError(
            f"Images such as {shown} do not all lie in split/class/file, or all in "
            "split/class/attribute/file. Move them, or give a table with their paths and labels."
        )
    levels = list(zip(*files, strict=True))[:depth]
    if has_split:
        levels[0] = tuple(spelled[top] or top for top in levels[0])
    stored = [Stored(name, partial(list, own)) for name, own in zip(names, levels, strict=False)]
    paths = ["/".join(file) for file in files]
    return Sheet([Stored("filename", paths.copy), *stored], paths, "Image")
