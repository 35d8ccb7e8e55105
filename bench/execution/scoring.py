"""Scores a fitted method and writes its run folder. Only here do predictions meet test labels."""

import math
import platform
import sys
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bench.data.image_transforms import preprocessing_of
from bench.data.metrics import score
from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.method import Fit
from bench.plan.workspace import Setup
from bench.predictor import Head, LinearHead, features_of, log_odds
from bench.store.config import Run
from bench.store.results import PREDICTIONS
from bench.store.selection import CONSTANT_PREDICTIONS, EMPTY_TEST_GROUP
from bench.support import progress
from bench.support.arrays import Array, FloatArray, IntArray
from bench.support.files import path_digest, write_arrays
from bench.support.version import VERSION
from bench.task import Task
from bench.training.devices import describe_device
from bench.training.frozen import FrozenBackbone
from bench.training.network import MODEL_FILE, Network
from bench.training.stage1 import Backbone

_EXAMPLES_AN_END = 8


@dataclass(frozen=True, eq=False)
class Attempt:
    run: Run
    setup: Setup
    task: Task
    fit: Fit
    seconds: float
    warnings: list[str]


def score_fit(attempt: Attempt, test_inputs: Inputs) -> tuple[dict[str, Array], dict[str, Any]]:
    """What predictions.npz holds, and the scores and flags for result.json."""
    fit, allocation, data = attempt.fit, attempt.setup.allocation, attempt.setup.allocation.data
    selected_on = attempt.task.validation if fit.selected_on is None else fit.selected_on
    val_predictions = fit.val_predictions
    if val_predictions is None:
        val_predictions = _predict(attempt, selected_on.inputs)
    (predicted, logits), groups = _outputs(attempt, test_inputs), data.test.membership()
    arrays: dict[str, Array] = {"test": predicted, "test_y": data.test.y, "test_g": groups}
    if logits is not None and not np.isnan(logits).any():
        odds = log_odds(logits).astype(np.float32)
        arrays["test_log_odds"] = odds[:, 1:] if data.n_classes == 2 else odds
    flags = list(fit.flags)
    if len(np.unique(predicted)) == 1:
        flags.append(CONSTANT_PREDICTIONS)
    if not groups.any(axis=0).all():
        flags.append(EMPTY_TEST_GROUP)
    for flag in flags:
        progress.warn(f"{attempt.run}: {flag}.")
    return arrays, {
        "val": asdict(allocation.score_validation(selected_on.rows, val_predictions)),
        "test": asdict(score(predicted, data.test.y, groups, data.mean_weights)),
        "flags": flags,
        "search_score": _search_score(attempt),
    }


def store_run(attempt: Attempt, predictions: dict[str, Array], scores: dict[str, Any]) -> None:
    run, fit, store = attempt.run, attempt.fit, attempt.setup.store
    setup, data = attempt.setup, attempt.setup.allocation.data
    folder = store.folder(run.config, run.seed)
    write_arrays(folder / PREDICTIONS, predictions)
    for name, arrays in fit.arrays.items():
        write_arrays(folder / f"{name}.npz", arrays)
    _write_weights(attempt, folder)
    _write_model(fit, folder)
    result: dict[str, Any] = {
        **scores,
        "best_step": fit.best_step,
        "seconds": {"fit": attempt.seconds},
        "warnings": attempt.warnings,
        "details": dict(fit.details),
        "class_names": data.class_names,
        "group_names": data.group_names,
        "train_group_names": data.train_group_names,
        "mean_weights": None if data.mean_weights is None else data.mean_weights.tolist(),
        **_provenance("backbone", setup.backbone),
        **(_provenance("frozen_backbone", setup.frozen) if setup.frozen else {}),
        **_reading(setup),
        "inputs": {"source": run.source, "data_root": run.data_root, "recipe": run.recipe},
        "device": describe_device(attempt.task.device),
        "threads": torch.get_num_threads(),
        "versions": _versions(),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    store.finish(run, result)


def _outputs(attempt: Attempt, inputs: Inputs) -> tuple[IntArray, FloatArray | None]:
    """The classes, and logits if the predictor has any. Our own give both in one pass."""
    predictor, shape = attempt.fit.predictor, (len(inputs), attempt.task.n_classes)
    # Exact types: a subclass may predict in a way of its own.
    if type(predictor) is Network:
        logits = predictor.logits(inputs)
    elif type(predictor) is LinearHead:
        logits = predictor.logits(features_of(inputs))
    else:
        return _predict(attempt, inputs), _log_probabilities(attempt, inputs)
    return _classes(attempt, logits.argmax(axis=1), inputs), (
        logits if logits.shape == shape else None
    )


def _log_probabilities(attempt: Attempt, inputs: Inputs) -> FloatArray | None:
    predictor: Any = attempt.fit.predictor
    if not callable(getattr(predictor, "probabilities", None)) or _outdated(type(predictor)):
        return None
    shape = len(inputs), attempt.task.n_classes
    try:
        shares = np.asarray(predictor.probabilities(inputs), np.float64)
        # NaN passes: a model that diverged keeps its run, and lacks only AUROC and ECE.
        if shares.shape != shape or (shares < 0).any() or (abs(shares.sum(1) - 1) > 0.01).any():
            raise ValueError(
                f"it must return {shape[0]} rows of {shape[1]} values that are not negative and "
                "sum to 1"
            )
    except Exception as error:  # a plug-in may use the name for something else
        method = attempt.run.config.method
        progress.warn(f"{method} gets no AUROC or ECE, as its `probabilities` failed: {error}")
        return None
    with np.errstate(divide="ignore"):
        return np.log(shares)


def _outdated(cls: Any) -> bool:
    """Whether it has a `predict` of its own, and the `probabilities` of a class of ours."""
    return any(
        issubclass(cls, ours)
        and cls.probabilities is ours.probabilities
        and cls.predict is not ours.predict
        for ours in (LinearHead, Network)
    )


def _search_score(attempt: Attempt) -> float | None:
    value = attempt.fit.search_score
    return float(value) if value is not None and math.isfinite(value) else None


def _predict(attempt: Attempt, inputs: Inputs) -> IntArray:
    return _classes(attempt, attempt.fit.predictor.predict(inputs), inputs)


def _classes(attempt: Attempt, given: Any, inputs: Inputs) -> IntArray:
    predicted = np.asarray(given)
    classes = np.arange(attempt.task.n_classes)
    if predicted.shape != (len(inputs),) or not np.isin(predicted, classes).all():
        raise BenchError(
            f"{attempt.run.config.method}'s predictor must return one class from 0 to "
            f"{classes[-1]} for each of the {len(inputs)} rows."
        )
    return predicted.astype(np.int64)


def _write_weights(attempt: Attempt, folder: Path) -> None:
    """Learned weights, beside the true labels that the method was not shown."""
    fit, seen, train = attempt.fit, attempt.task.train, attempt.setup.allocation.data.train
    if fit.weights is None or not len(seen):
        return
    rows = seen.rows
    arrays: dict[str, Array] = {
        "weights": fit.weights,
        "rows": rows,
        "ids": (rows if train.ids is None else train.ids[rows]).astype(str),
        "y": seen.y,
        "corrupted": seen.y != train.y[rows],
    }
    if train.groups is not None:
        arrays["groups"] = train.groups[rows]
        if fit.weights_by_step is not None:
            arrays["group_weight_by_step"] = fit.weights_by_step @ arrays["groups"]
    given = (attempt.setup.frozen or attempt.setup.allocation).data.train.inputs
    write_arrays(folder / "weights.npz", with_previews(arrays, given))


def with_previews(weights: dict[str, Array], train: Inputs) -> dict[str, Array]:
    """Adds the most and the least weighted images or texts to what weights.npz holds."""
    order, found = np.argsort(-weights["weights"], kind="stable"), {}
    for end, chosen in {"most": order, "least": order[::-1]}.items():
        chosen = chosen[:_EXAMPLES_AN_END]
        previews = [train.preview(row) for row in weights["rows"][chosen]]
        if previews[0] is not None:
            found |= {end: chosen, f"{end}_previews": np.array(previews)}
    return weights | found


def _write_model(fit: Fit, folder: Path) -> None:
    if isinstance(fit.predictor, Head):
        write_arrays(folder / "head.npz", vars(fit.predictor))
    elif isinstance(fit.predictor, Network):
        fit.predictor.save(folder / MODEL_FILE)


def _provenance(key: str, backbone: Backbone | FrozenBackbone | None) -> dict[str, str | None]:
    """Where the weights are, and their hash: made again, they can come out different."""
    path = backbone.network_path() if backbone else None
    content = path_digest(path) if path and path.is_file() else None
    return {key: path.parent.name if path else None, f"{key}_sha256": content}


def _reading(setup: Setup) -> dict[str, Any]:
    """How images or texts became features."""
    recipe = setup.frozen.recipe if setup.frozen else setup.recipe
    inputs = (setup.frozen or setup.allocation).data.train.inputs
    if recipe is None or isinstance(inputs, ArrayInputs):
        return {}
    if inputs.kind == "text":
        steps = {"max_length": recipe.max_length}
    else:
        steps = preprocessing_of(recipe, getattr(inputs, "view", "square")).model_dump(mode="json")
    return {"pooling": recipe.pooling_used, "preprocessing": steps}


def _versions() -> dict[str, str]:
    used = ("numpy", "torch", "torchvision", "transformers", "timm", "sklearn")
    loaded = {name: str(sys.modules[name].__version__) for name in used if name in sys.modules}
    return {"bench": VERSION, "python": platform.python_version(), **loaded}
