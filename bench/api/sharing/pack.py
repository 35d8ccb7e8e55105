"""Writes runs to a zip file in a store's layout, without models, data or local paths."""

import json
import re
import shutil
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bench.errors import BenchError
from bench.report.entries import Entry
from bench.store.results import HISTORY, PREDICTIONS, RESULT, TRADEOFF, Result, Store
from bench.support import progress
from bench.support.files import atomic, check_new_file, read_json, write_arrays, write_json

# What a run may bring beside its result and its predictions.
EXTRAS = re.compile(rf"{HISTORY}|{TRADEOFF}|batch\.json|search-[0-9a-f]+\.json")


def pack(entries: Sequence[Entry], store: Store, file: Path) -> int:
    """The number of runs. A search brings all its trials, so that its choice can be checked."""
    check_new_file(file)
    results = {own.folder: own for entry in entries for own in _trials(entry, store)}
    if not results:
        raise BenchError("None of these runs has finished, so there is nothing to pack.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Store(Path(folder))
        for result in results.values():
            _copy_run(result, copy)
        for entry in entries:
            copy.record_request(entry.request)
            if space := store.space(entry.request):
                copy.record_space(entry.request, space)
        for name, code in {
            item for r in results.values() for item in (r.config.code or {}).items()
        }:
            if texts := store.code(code):
                copy.record_code(code, texts)
            else:
                progress.warn(f"The source of {name} is not in the store, so the pack lacks it.")
        with (
            atomic(file) as temporary,
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as out,
        ):
            for path in sorted(own for own in copy.root.rglob("*") if own.is_file()):
                out.write(path, path.relative_to(copy.root))
    return len(results)


def _trials(entry: Entry, store: Store) -> list[Result]:
    request = entry.request
    tried = (store.result(config, seed) for config in request.trials for seed in request.seeds)
    return [*entry.results.values(), *filter(None, tried)]


def _copy_run(result: Result, copy: Store) -> None:
    for key, value in result.config.data.items():
        if isinstance(value, str) and value.startswith(("/", "~")):
            raise BenchError(
                f"data.{key}={value} is part of these runs' id, and a pack holds no local path. "
                "Run them with a path relative to the table."
            )
    folder = copy.folder(result.config, result.seed)
    arrays = result.predictions()
    # Ids are the data's own text, such as file names.
    write_arrays(folder / PREDICTIONS, {k: v for k, v in arrays.items() if not k.endswith("_ids")})
    for path in result.folder.iterdir():
        if EXTRAS.fullmatch(path.name):
            shutil.copyfile(path, folder / path.name)
    write_json(folder / RESULT, portable(read_json(result.folder / RESULT)))


def portable(content: dict[str, Any]) -> dict[str, Any]:
    """A result.json in which each path that the run read is cut to its last name."""
    place = content["inputs"]
    given = [place["source"], place["data_root"], *(place["recipe"] or {}).values()]
    paths = [Path(own) for own in given if isinstance(own, str) and Path(own).is_absolute()]
    content = content | {"inputs": place | {"data_root": ""}}
    content.pop("predictor", None)
    content["not_saved"] = "it came in a pack, which holds no models"
    text = json.dumps(content)
    for folder in sorted({str(path.parent) for path in paths} - {"/"}, key=len, reverse=True):
        text = text.replace(json.dumps(f"{folder}/")[1:-1], "")
    return json.loads(text)
