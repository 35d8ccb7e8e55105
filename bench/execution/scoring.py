"""Scores a fitted method. Only here do predictions meet test labels."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bench.data import Split
from bench.data.metrics import score
from bench.errors import BenchError
from bench.execution.chance import chance_flags
from bench.execution.fitting import Attempt
from bench.inputs import Inputs
from bench.predictor import log_odds, outputs
from bench.support import progress
from bench.support.arrays import Array, FloatArray, IntArray
from bench.support.coded import CONSTANT_PREDICTIONS, EMPTY_TEST_GROUP


@dataclass(frozen=True, eq=False)
class Scored:
    arrays: dict[str, Array]  # what predictions.npz holds
    val: dict[str, Any]
    test: dict[str, Any]
    flags: list[str]


def score_fit(attempt: Attempt, test_inputs: Inputs) -> Scored:
    allocation, data = attempt.setup.allocation, attempt.setup.allocation.data
    try:
        rows, val_predicted, val_logits = on_validation(attempt)
        predicted, logits = outputs(attempt.fit.predictor, test_inputs, data.n_classes)
    except BenchError as error:
        raise BenchError(f"{attempt.run.config.method}: {error}") from None
    arrays = _with_labels("test", predicted, data.test)
    arrays |= _with_labels("val", val_predicted, allocation.validation, rows) | {"val_rows": rows}
    if logits is not None and not np.isnan(logits).any():
        odds = log_odds(logits).astype(np.float32)
        arrays["test_log_odds"] = odds[:, 1:] if data.n_classes == 2 else odds
    sees_val = allocation.conditions.shared_target and allocation.budget.val == "fit"
    if val_logits is not None and not sees_val:
        arrays["val_logits"] = val_logits.astype(np.float32)
    flags, groups = list(attempt.fit.flags), data.test.membership()
    flags += [CONSTANT_PREDICTIONS] * (len(np.unique(predicted)) == 1)
    flags += [EMPTY_TEST_GROUP] * (not groups.any(axis=0).all())
    flags += at_chance(attempt, rows, val_predicted)
    for flag in flags:
        progress.warn(f"{attempt.run}: {flag}.")
    val = allocation.score_validation(rows, val_predicted)
    test = score(predicted, data.test.y, groups, data.mean_weights)
    return Scored(arrays, asdict(val), asdict(test), flags)


def at_chance(attempt: Attempt, rows: IntArray, predicted: IntArray) -> list[str]:
    labels = attempt.setup.allocation.validation.take(rows)
    given = attempt.task.validation if attempt.fit.selected_on is None else attempt.fit.selected_on
    return chance_flags(labels, predicted, given.inputs)


def on_validation(attempt: Attempt) -> tuple[IntArray, IntArray, FloatArray | None]:
    """The scored rows, their classes, and their logits if the model did not fit those rows."""
    fit, task = attempt.fit, attempt.task
    rows = task.validation if fit.selected_on is None else fit.selected_on
    if fit.val_logits is not None:
        if fit.val_logits.shape != (shape := (len(rows), task.n_classes)):
            raise BenchError(f"Fit.val_logits has shape {fit.val_logits.shape}, and needs {shape}.")
        return rows.rows, fit.val_logits.argmax(axis=1), fit.val_logits
    if fit.val_predictions is not None:
        return rows.rows, fit.val_predictions, None
    predicted, logits = outputs(fit.predictor, rows.inputs, task.n_classes)
    may_be_fitted = fit.selected_on is None and attempt.setup.allocation.budget.val == "fit"
    return rows.rows, predicted, None if may_be_fitted else logits


def _with_labels(
    name: str, predicted: IntArray, split: Split, rows: IntArray | slice = slice(None)
) -> dict[str, Array]:
    labels: dict[str, Array] = {"y": split.y, "g": split.membership()}
    if split.attributes is not None:
        attributes = np.where(split.labelled, split.attributes, -1)
        labels["a"] = attributes[:, None] == np.arange(attributes.max() + 1)
    if split.ids is not None:
        labels["ids"] = split.ids.astype(str)
    return {name: predicted} | {f"{name}_{key}": part[rows] for key, part in labels.items()}
