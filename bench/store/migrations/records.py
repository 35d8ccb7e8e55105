"""Completes what release 0.1.0 stored, as it is read. No file is rewritten.

The sentences and method names here are that release's, and must not follow later changes.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from bench.store.record import Code, Record
from bench.support.arrays import Array, BoolArray

_FLAGS = {
    "every prediction is the same class": "constant-predictions",
    "a group has no test rows": "empty-test-group",
    "training stopped early: logistic regression is clearly more accurate. Raise stage1.epochs": (
        "undertrained"
    ),
}
_SPARSE = re.compile(r"((?:Tiny|Empty) in [^:]+): ('.*?)( and [\d,]+ more)?\.", re.DOTALL)
_GROUP = re.compile(r"'(.*?)'(?: \((\d+)\))?(?:, (?=')|$)", re.DOTALL)
_CROSSED = re.compile(r"y=\d+, (.+)", re.DOTALL)  # a group's name in a feature file
_FLAT_DPE = (
    "DPE's probabilities are nearly uniform by design and were never meant to be calibrated, so "
    "its ECE says little about it."
)


def upgraded(content: dict[str, Any]) -> Record:
    """From a result.json of any release."""
    if "flag_codes" in content:
        return cast(Record, content)
    method, warnings = content["method"], [*content["warnings"], *_known_faults(content)]
    added = {
        "flag_codes": [{"code": _FLAGS[f]} if f in _FLAGS else None for f in content["flags"]],
        "warnings": warnings,
        "warning_codes": list(map(_warning_code, warnings)),
        "method_facts": {
            "accepts_checkpoint": method == "erm",
            "replaces": [key for key, value in content["params"].items() if value is not None],
            "adds_hidden_layer": method == "cnc",
            "cautions": {"ece": _FLAT_DPE} if method == "dpe" else {},
        },
    }
    return cast(Record, {"search_score": None} | content | added)


def knows_its_search(record: Record) -> bool:
    """Whether its folder would say so, if it were a trial of one."""
    return record["versions"]["bench"] != "0.1.0"


def head_tree(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """For a head.npz that came without one."""
    state = {"dict": {name: {"array": name} for name in arrays}}
    return {"predictor": "prototypes" if "prototypes" in arrays else "linear", "state": state}


def named_attributes(groups: BoolArray, names: Sequence[str]) -> BoolArray | None:
    """Rows × attributes, for predictions stored without them, if the groups' names give them."""
    if not (values := _attributes_in(names)):
        return None
    of_group = np.array(values)
    return np.column_stack([groups[:, of_group == own].any(axis=1) for own in sorted(set(values))])


def _attributes_in(names: Sequence[str]) -> list[str]:
    found = [match[1] for match in map(_CROSSED.fullmatch, names) if match]
    return found if len(found) == len(names) else []


def _warning_code(text: str) -> Code:
    if not (match := _SPARSE.fullmatch(text)):
        return None
    groups = {name: int(size) if size else None for name, size in _GROUP.findall(match[2])}
    return {"code": "sparse-groups", "heading": match[1], "groups": groups, "more": bool(match[3])}


def _known_faults(content: Mapping[str, Any]) -> list[str]:
    method, values = content["method"], _attributes_in(content["group_names"])
    if method in ("cmr", "balanced-head") and content["data"].get("unit"):
        fault = "divided the rows of a data.unit between folds, so its validation score is too high"
    elif method in ("gla", "lisa", "irm", "ssa") and (
        len(values) < len(set(values)) * len(content["class_names"])
    ):
        fault = "may have had the wrong attributes, as a class lacks one of them"
    else:
        return []
    return [f"In release 0.1.0, {method} {fault}. Repeating its command makes a corrected run."]
