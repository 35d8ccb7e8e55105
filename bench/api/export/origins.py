"""Finds the data and the backbones that a finished run was made from."""

from pathlib import Path
from typing import Any

from bench import registry
from bench.data import Data
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.plan.workspace import Workspace
from bench.store.config import Run
from bench.store.results import Result, Store
from bench.support.arrays import Array, IntArray
from bench.support.files import path_digest
from bench.training.tensor_files import MODEL_FILE


def run_of(result: Result, data_root: Path | None) -> Run:
    """`data_root` is where the data has moved to, if it has."""
    place = result.content["inputs"]
    source, root = place["source"], data_root or place["data_root"]
    is_file = Path(source).is_absolute() or registry.names_a_file(source, data_root or Path())
    if data_root and is_file and (data_root / Path(source).name).exists():
        source = str(data_root / Path(source).name)
    return Run(result.config, result.seed, source, str(root), place["recipe"])


def load_data(run: Run, store: Store) -> tuple[Dataset, Data]:
    config = run.config
    dataset = registry.find_dataset(run.source)(run.source, Path(run.data_root), config.data)
    workspace = Workspace(store)
    if workspace.load(dataset).fingerprint != config.fingerprint:
        raise BenchError(
            f"{config.dataset} has changed since this run, or an earlier release misread it. "
            "Restore it, or run again."
        )
    return workspace.load_for(dataset, run.seed)


def current_ids(result: Result, store: Store, rows: IntArray) -> Array | None:
    """The rows' ids now, if the data is still there: correcting an id makes no new run."""
    try:
        ids = load_data(run_of(result, None), store)[1].train.ids
    except (BenchError, OSError):
        return None
    return None if ids is None else ids[rows]


def cached_network(result: Result, store: Store, key: str) -> Path | None:
    """The weights of the run's "backbone" or "frozen_backbone", if it has one."""
    content: dict[str, Any] = dict(result.content)
    if not (name := content.get(key)):
        return None
    path = store.cache.root / name / MODEL_FILE
    if not path.is_file() or path_digest(path) != content[f"{key}_sha256"]:
        raise BenchError(
            f"This run's backbone, {path}, has been deleted or trained again since. Delete "
            f"{result.folder} and repeat its command."
        )
    return path
