"""Tells columns that name rows, patients or speakers from columns that describe them.

In a table sorted by class, an id gives the label away. So does one that recurs in another split.
"""

import re

import numpy as np

from bench.support.arrays import Array, IntArray

MANY_VALUES = 20
_ROW_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index)$)|[a-z]I[Dd]$")
_UNITS = (
    "patient|subject|subj|participant|speaker|user|customer|client|person|respondent|record|case"
)
# Not "index": a body mass index repeats.
_UNIT_NAME = re.compile(
    rf"(?i)(^|[\W_])(uid|uuid|guid|mrn)$|^(pid|eid|seqn|ptid|usubjid|{_UNITS})$"
    rf"|^({_UNITS}|row|sample|encounter|account)[\W_]?(id|no|nr|nbr|num|number|key|index|code|name|#)"
    r"\.?$"
)
# These also name categories, as region_id does.
_KEY_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|identifier)$|^id[\W_])|[a-z]I[Dd]$")
_SURE_NAME = re.compile(rf"(?i)(^|[\W_])({_UNITS})[\W_]?id$")
# Of `purity`.
_PURE, _SUSPECT = 0.9, 0.5
_NEARLY_ALL = 0.95
_BY_CHANCE = 1e-4


def has_id_name(name: str) -> bool:
    return bool(_UNIT_NAME.search(name) or _KEY_NAME.search(name))


def is_id(name: str, values: Array, y: IntArray, are_words: bool) -> bool:
    """`values` are numbers, or codes of words, without the missing ones."""
    n_rows, n_values = len(values), len(np.unique(values))
    if _SURE_NAME.search(name):
        return n_values > 1
    if n_rows <= MANY_VALUES or (values % 1).any():
        return False
    pure = purity(values, y)
    if n_values <= MANY_VALUES:
        return has_id_name(name) and n_values > 2 * len(np.unique(y)) and pure >= _PURE
    if has_id_name(name):
        return bool(_UNIT_NAME.search(name)) or 4 * n_values > n_rows or pure >= _SUSPECT
    if are_words:
        return pure >= _PURE
    # Deleted rows leave gaps in a count, and repeated rows leave repeats.
    if n_values >= _NEARLY_ALL * n_rows and np.ptp(values) < 2 * n_rows:
        return True
    if n_values == n_rows:
        return bool(np.ptp(np.sign(np.diff(values))) == 0 or _ROW_NAME.search(name))
    in_runs = np.count_nonzero(np.diff(values)) < n_values
    counts = np.unique(values, return_counts=True)[1]
    equally_often = 4 * counts.var() < counts.mean()  # a measurement's values come by chance
    return bool((in_runs or equally_often) and 4 * (n_rows - n_values) >= n_rows and pure >= _PURE)


def may_be_id(values: Array, y: IntArray, are_words: bool) -> bool:
    """Many values that mostly have one class each, such as shuffled patients' numbers."""
    if (values % 1).any() or len(np.unique(values)) <= MANY_VALUES:
        return False
    return purity(values, y) >= (_SUSPECT if are_words else _PURE)


def follows_class(days: Array, y: IntArray) -> bool:
    """Whether each class has a period of its own, as when classes are collected in turn."""
    changes = np.count_nonzero(np.diff(y[np.argsort(days, kind="stable")]))
    if len(y) <= MANY_VALUES or changes != len(np.unique(y)) - 1 or not changes:
        return False
    return len(np.unique(days)) == len(np.unique(np.c_[days, y], axis=0))


def purity(values: Array, y: IntArray) -> float:
    """How often two rows of one value share their class: 0 by chance, and 1 always.

    It is also 0 where too few values repeat to tell.
    """
    _, value, counts = np.unique(values, return_inverse=True, return_counts=True)
    _, cell, alike = np.unique(value * (y.max() + 1) + y, return_inverse=True, return_counts=True)
    shares = np.bincount(y) / len(y)
    chance, repeats = float(shares @ shares), counts[value] > 1
    if chance ** (len(y) - len(counts)) >= _BY_CHANCE:
        return 0
    agreement = np.mean((alike[cell] - 1)[repeats] / (counts[value] - 1)[repeats])
    return float((agreement - chance) / (1 - chance))
