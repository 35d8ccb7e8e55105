"""Reads a folder as a table: a Hugging Face dataset, a file for each split, or images by class."""

import json
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from bench.data.pixels import image_suffixes
from bench.errors import BenchError
from bench.sources.formats import statistics
from bench.sources.formats.files import SUFFIXES, read_file
from bench.sources.formats.sheet import Reading, Sheet, Stored, fold, listing

FILE_NAME = "file_name"  # Hugging Face's column of paths, from its table's folder
_PATHS = ("filename", FILE_NAME)
_MOST = 0.9  # of the images, for a table to stand for their folders
_Part = tuple[str | None, Path]  # a file of rows, with their split
_File = tuple[str, ...]
_NO_DATA = re.compile(r"(readme|licen[cs]e).*|thumbs\.db|desktop\.ini|.*\.(md|py|ipynb|pdf|html)")


def read_folder(folder: Path, reading: Reading, split_words: Collection[str]) -> Sheet:
    if parts := _saved_dataset(folder):
        return _joined(folder, parts, reading)
    files = sorted(visible_files(folder))
    suffixes = image_suffixes()
    images = [file for file in files if os.path.splitext(file[-1])[1].lower() in suffixes]  # noqa: PTH122
    tables = _label_tables(files, split_words, bool(images))
    if not tables and not images:
        raise BenchError(
            "The folder holds no images as split/class/file, no tables named like train.csv, and "
            "no dataset from save_to_disk. Give one of those, or a file."
        )
    parts = [(_split_of(file, split_words), folder.joinpath(*file)) for file in tables]
    sheet = _better_reading(folder, parts, images, reading, split_words)
    if reading.absent_from([*sheet.names, *sheet.nested]):
        return sheet  # which the caller refuses
    if sheet.noun == "Image":
        used = set(images)
    elif named := _named_paths(sheet):
        used = {*tables, *(file for file in images if _is_named(file, named))}
    else:  # a column of another name may hold the paths
        used = {*tables, *(images if len(images) >= len(sheet) else ())}
    unread = [file for file in files if file not in used]
    if unread:
        may_be_data = not all(_NO_DATA.fullmatch(file[-1].lower()) for file in unread)
        say = reading.caution if may_be_data and reading.caution else reading.warn
        say(f"Not read: {len(unread):,} file(s), {listing(map('/'.join, unread), 4)}.")
    return replace(sheet, lists_images=bool(images))


def _label_tables(
    files: Sequence[_File], split_words: Collection[str], of_images: bool
) -> list[_File]:
    tables = [
        own
        for own in files
        if own[-1].lower().endswith(SUFFIXES) and not _NO_DATA.fullmatch(own[-1].lower())
    ]
    # Beside train.csv, train.arff is a copy and train.h5 may hold features.
    tables = [own for own in tables if not own[-1].lower().endswith(statistics.SUFFIXES)] or tables
    if not of_images:
        return [file for file in tables if _split_of(file, split_words)]
    metadata = [file for file in tables if file[-1].startswith("metadata.")]
    on_top: list[_File] = [file for file in tables if len(file) == 1]
    by_split = [file for file in tables if _split_of(file[-1:], split_words)]
    return metadata or by_split or (on_top if len(on_top) == 1 else [])


def _better_reading(
    folder: Path,
    parts: Sequence[_Part],
    images: Sequence[_File],
    reading: Reading,
    split_words: Collection[str],
) -> Sheet:
    """The tables, unless the images lie by class and the tables do not label them."""
    try:
        by_class = _image_rows(images, split_words) if images else None
    except BenchError:
        if not parts:
            raise
        by_class = None
    if by_class is None:
        return _with_split_of_paths(_joined(folder, parts, reading), split_words)
    with suppress(BenchError):
        sheet = (
            _with_split_of_paths(_joined(folder, parts, reading), split_words)
            if parts
            else by_class
        )
        named = _named_paths(sheet)
        covered = sum("/".join(file) in named for file in images) >= _MOST * len(images)
        wanted = ["split", *["a"] * (reading.required[1:] in ([], ["a"]))]
        if covered and all(name in sheet for name in wanted if name in by_class):
            return sheet
    return by_class


def _named_paths(sheet: Sheet) -> set[str]:
    cells = (cell for key in _PATHS if key in sheet for cell in sheet[key].cells)
    return {cell.replace("\\", "/").removeprefix("./") for cell in cells}


def _is_named(file: _File, named: set[str]) -> bool:
    """Also from --data-root, and without its suffix."""
    tails = ("/".join(file[start:]) for start in range(len(file)))
    return any(tail in named or tail.rpartition(".")[0] in named for tail in tails)


def _with_split_of_paths(sheet: Sheet, split_words: Collection[str]) -> Sheet:
    """For one table of all images, which lie in train/, test/ and the like."""
    if "split" in sheet or not (key := next((own for own in _PATHS if own in sheet), None)):
        return sheet
    tops = [PurePosixPath(cell.replace("\\", "/")).parts[:-1][:1] for cell in sheet[key].cells]
    spelled = {top: _split_of(top, split_words) or "" for top in set(tops)}
    if not all(spelled.values()) or len(spelled) < 2:
        return sheet
    splits = [spelled[top] for top in tops]
    return replace(sheet, stored=[*sheet.stored, Stored("split", splits.copy)])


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
        is_metadata = path.name.startswith("metadata.")  # each folder may have its own
        kinds.setdefault(split, set()).add(
            path.name if is_metadata else re.sub(r"[0-9]+", "", name)
        )
        if len(kinds[split]) > 1:
            raise BenchError(
                f"{name} is not the only table of {split}. Give a folder with one table, or its "
                "numbered shards, for each split."
            )
        try:
            # Training rows may lack the attribute.
            wanted = (
                replace(reading, required=reading.required[:1]) if _is_train(split) else reading
            )
            sheets.append(read_file(path, wanted))
        except BenchError as error:
            raise type(error)(f"{name}: {error}") from None
    columns = {fold(name): name for own in sheets for name in (*own.names, *own.nested)}
    attributes = {"a", *map(fold, reading.required[1:])}
    for name, (split, _), own in zip(files, parts, sheets, strict=True):
        lacking = columns.keys() - set(map(fold, (*own.names, *own.nested)))
        if lacking := lacking - (attributes if _is_train(split) else set()):
            raise BenchError(
                f"{name} lacks the column {listing(sorted(lacking))}, which another table has. "
                "Give every split the same columns."
            )

    def read(name: str) -> Iterator[str]:
        for file, sheet in zip(files, sheets, strict=True):
            cells = sheet[name].cells if name in sheet else [""] * len(sheet)
            above, _, last = file.rpartition("/")
            is_path = fold(name) == FILE_NAME and above and last.startswith("metadata.")
            yield from (f"{above}/{cell}" if is_path and cell else cell for cell in cells)

    typed = {fold(own.name) for sheet in sheets for own in sheet.stored if own.typed}
    plain = {fold(name): name for own in sheets[::-1] for name in own.names}
    stored = [
        Stored(plain[key], partial(read, plain[key]), key in typed)
        for key in columns
        if key in plain
    ]
    if all(split for split, _ in parts):
        splits = [str(s) for (s, _), sheet in zip(parts, sheets, strict=True) for _ in sheet.lines]
        stored.append(Stored("split", splits.copy))
    lines = [f"{n} of {name}" for name, own in zip(files, sheets, strict=True) for n in own.lines]
    nested = {name: _chained([own.nested[name] for own in sheets]) for name in sheets[0].nested}
    return Sheet(stored, lines, sheets[0].noun, sheets[0].separator, nested)


def _is_train(split: str | None) -> bool:
    return split in ("train", "training")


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
    # train_images/ and test_images/ are no classes.
    only_splits = depth == 1 and all(spelled.values()) and len(set(spelled.values())) > 1
    if odd or only_splits or not has_split < depth <= len(names):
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
