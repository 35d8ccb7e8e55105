"""Tells columns that name rows, patients or speakers from columns that describe them.

In a table sorted by class, an id gives the label away. So does one that recurs in another split.
"""

import re

import numpy as np

from bench.support.arrays import Array, IntArray

MANY_VALUES = 20
_ROW_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index)$)|[a-z]I[Dd]$")
_UNITS = "patient|subject|participant|speaker|user|customer|client|person|respondent|record|case"
# Not "index": a body mass index repeats.
_UNIT_NAME = re.compile(
    r"(?i:(^|[\W_])(id|idx|uid|uuid|guid|identifier|mrn)$|^id[\W_]|^(pid|eid|seqn)$"
    rf"|^({_UNITS}|row|sample|encounter|account)[\W_]?(id|no|nr|nbr|num|number|key|index|#)\.?$"
    rf"|^({_UNITS})$)|[a-z]I[Dd]$"
)
_SURE_NAME = re.compile(rf"(?i)(^|[\W_])({_UNITS})[\W_]?id$")
_NEARLY_ALL = 0.95
_BY_CHANCE = 1e-4


def has_id_name(name: str) -> bool:
    return bool(_UNIT_NAME.search(name))


def is_id(name: str, values: Array, y: IntArray, are_words: bool) -> bool:
    """`values` are numbers, or codes of words, without the missing ones."""
    n_rows, n_values = len(values), len(np.unique(values))
    if _SURE_NAME.search(name):
        return n_values > 1
    if n_rows <= MANY_VALUES or (values % 1).any():
        return False
    if has_id_name(name):
        few_of_a_class = n_values > 2 * len(np.unique(y)) and fixes_class(values, y)
        return n_values > MANY_VALUES or few_of_a_class
    if n_values <= MANY_VALUES:
        return False
    if are_words:
        return fixes_class(values, y)
    # Deleted rows leave gaps in a count, and repeated rows leave repeats.
    if n_values >= _NEARLY_ALL * n_rows and np.ptp(values) < 2 * n_rows:
        return True
    if n_values == n_rows:
        return bool(np.ptp(np.sign(np.diff(values))) == 0 or _ROW_NAME.search(name))
    in_runs = np.count_nonzero(np.diff(values)) < n_values
    return bool(in_runs and 4 * (n_rows - n_values) >= n_rows and fixes_class(values, y))


def may_be_id(values: Array, y: IntArray) -> bool:
    """Numbers that count something of one class each, such as shuffled patients' numbers."""
    if (values % 1).any() or (n_values := len(np.unique(values))) <= MANY_VALUES:
        return False
    return bool(np.ptp(values) < 2 * n_values and fixes_class(values, y))


def follows_class(days: Array, y: IntArray) -> bool:
    """Whether each class has a period of its own, as when classes are collected in turn."""
    changes = np.count_nonzero(np.diff(y[np.argsort(days, kind="stable")]))
    if len(y) <= MANY_VALUES or changes != len(np.unique(y)) - 1 or not changes:
        return False
    return len(np.unique(days)) == len(np.unique(np.c_[days, y], axis=0))


def fixes_class(values: Array, y: IntArray) -> bool:
    """Whether rows of one value always share their class, more often than chance explains."""
    _, first, value = np.unique(values, return_index=True, return_inverse=True)
    shares = np.bincount(y) / len(y)
    chance = float(shares @ shares) ** (len(y) - len(first))
    return chance < _BY_CHANCE and np.array_equal(y[first][value], y)
