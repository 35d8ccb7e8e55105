"""Writes a network's features to a cache entry, so that a stopped extraction goes on."""

import os
from pathlib import Path

import numpy as np

from bench.errors import BenchError
from bench.inputs import Inputs
from bench.support import progress
from bench.support.cache import RESUME
from bench.training.inference.extraction import block_size
from bench.training.network import Network


def resume_for(folder: Path, weights: str) -> None:
    """Drops the features that a stopped extraction made with other weights."""
    mark = folder / f"{RESUME}-weights-{weights}"
    if not mark.exists():
        for stale in [*folder.glob("*.npy"), *folder.glob(f"{RESUME}-*")]:
            stale.unlink(missing_ok=True)
        mark.touch()


def write_features(path: Path, network: Network, inputs: Inputs) -> None:
    if path.exists():
        return
    partial, width = path.with_name(f"{RESUME}-{path.name}"), network.classifier.in_features
    header = {"descr": "<f4", "fortran_order": False, "shape": (len(inputs), width)}
    partial.touch()
    # Appended rather than mapped: on a full disk, writing to a map kills the process.
    with partial.open("rb+") as file:
        np.lib.format.write_array_header_1_0(file, header)
        size = block_size(inputs, network.recipe)
        rows = max(0, partial.stat().st_size - file.tell()) // (4 * width)
        done = min(rows, len(inputs) - 1) // size * size
        file.truncate(file.seek(4 * width * done, os.SEEK_CUR))
        if done:
            progress.note(f"Features of {path.stem}: resuming after {done:,} rows.")
        with progress.track(f"features of {path.stem}", len(inputs), done) as advance:
            for block in network.feature_blocks(inputs, done, advance):
                if not np.isfinite(block).all():
                    raise BenchError(
                        f"The backbone gives NaN or infinite features on {path.stem}. "
                        "Lower stage1.lr, or check stage1.checkpoint and stage1.weights."
                    )
                file.write(block.astype("<f4").tobytes())
                file.flush()
                os.fsync(file.fileno())  # so that the file's length says what is safe
    partial.replace(path)
