"""Gives a run a new id on just those data where release 0.1.0 got its method wrong."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bench.data import Data
from bench.data.splits import labels_of
from bench.support.arrays import digest


def corrections(reads: Collection[str], data: Data) -> dict[str, str] | None:
    """`reads` is the method's. The attributes are hashed here, as the fingerprint lacks them."""
    if not reads:
        return None
    found, train, n_classes = {}, data.train, data.n_classes
    validation = labels_of([split for split in (data.val, data.target) if split is not None])
    if "units" in reads and validation.units is not None:
        found["folds"] = "by-unit"
    if "attributes" in reads and train.attributes is not None and train.groups is not None:
        guess = replace(train, attributes=None).row_attributes(n_classes)
        if not guess.matched or not _alike(guess.values, train.attributes):
            found["attributes"] = digest(train.attributes)[:6]
    if "validation attributes" in reads:
        (values, matched), y = validation.row_attributes(n_classes), validation.y
        ids, ranks = validation.group_ids(), np.zeros_like(y)
        for label in np.unique(y):
            ranks[y == label] = np.unique(ids[y == label], return_inverse=True)[1]
        equal = len({ranks[y == label].max() for label in np.unique(y)}) == 1
        if matched and not (equal and _alike(ranks, values)):
            found["attributes"] = digest(values)[:6]
    return found or None


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    ranks = [np.unique(own, return_inverse=True)[1] for own in (first, second)]
    return np.array_equal(ranks[0], ranks[1])
