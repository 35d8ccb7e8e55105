"""Makes a run of the estimator's arrays, which is fitted as any other but writes nothing."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bench import registry
from bench.adjusted import Adjusted, base_method
from bench.adjustment import Adjustment
from bench.api.labels import SPLITTER_ADVICE
from bench.data import Data, Split
from bench.data.cautions import absent_classes, sparse_groups
from bench.data.checks import check_two_classes
from bench.data.groups import are_few, membership, stratified_mask
from bench.errors import BenchError, InvalidData
from bench.execution.adjusting import adjusted
from bench.execution.fitting import Attempt, fit, task_of
from bench.execution.scoring import at_chance, on_validation
from bench.inputs import ArrayInputs
from bench.method import Fit, LastLayerMethod, Method
from bench.plan.settings import Pairing
from bench.plan.workspace import Setup
from bench.predictor import LinearHead
from bench.recipe import SOLVED_MODELS
from bench.sources.tables.splits import VAL, draw_val
from bench.store.config import Run
from bench.support.arrays import BoolArray, FloatArray, IntArray, stream
from bench.training.network import Network
from bench.training.predictor_files import predicts_as

_FEWEST_IN_A_GROUP = 2  # one to fit on, and one to check on
_MOST_SPREAD_TO = 2400  # rows; the others stay in train


@dataclass(frozen=True, eq=False)
class Rows:
    x: FloatArray
    y: IntArray
    group: IntArray  # -1 where it is not known
    attributes: IntArray  # where the group is known
    class_names: tuple[str, ...]
    group_names: tuple[str, ...]

    def split(self, mask: BoolArray) -> Split:
        rows, ids = Split(ArrayInputs(self.x[mask]), self.y[mask]), self.group[mask]
        if (ids < 0).all():
            return rows
        groups = membership(ids, len(self.group_names))
        rows = replace(rows, groups=groups, train_groups=ids, attributes=self.attributes[mask])
        return rows.hiding(ids < 0)


def fit_in_memory(
    method: type[Method], params: Mapping[str, Any], rows: Rows, seed: int, device: torch.device
) -> tuple[Network | None, Fit, IntArray]:
    """The network whose features the predictor reads, the fit, and the rows of its `weights`."""
    cls, adjustment = base_method(method), None
    if issubclass(method, Adjusted):
        adjustment, params = _divided(method, params)
    spreads = cls.spreads or bool(adjustment and adjustment.spreads)
    spreads &= are_few((rows.group >= 0).sum(), len(rows.y))
    if not spreads:
        _check_groups(rows)
    in_train = _training_rows(cls, rows, seed)
    if spreads:
        in_train[_further_validation(cls, rows, seed)] = False
    train, val, test = map(rows.split, (in_train, ~in_train, np.zeros_like(in_train)))
    data = Data(train, val, test, rows.class_names, rows.group_names, only_fitted=True)
    setup = _set_up(cls, params, data.known_as("in memory", {}), seed)
    with task_of(setup, device) as (task, _):
        attempt = fit([setup.run], setup, task)[0]
        if adjustment is not None:
            attempt = _adjusted(adjustment, attempt)
        at, predicted, _ = on_validation(attempt)
        result = replace(
            attempt.fit, flags=[*attempt.fit.flags, *at_chance(attempt, at, predicted)]
        )
    first = setup.stage1.network(device) if setup.stage1 else None
    cautions = sparse_groups("the labelled rows", val.membership(), rows.group_names)
    cautions += absent_classes("the held-out set", train.y, rows.class_names) * _trains(cls)
    for caution in [*cautions, *(f"{method.name}: {flag}." for flag in result.flags)]:
        warnings.warn(caution, stacklevel=4)
    first, predictor = _simplified(first, result.predictor)
    return first, replace(result, predictor=predictor), np.flatnonzero(in_train)[task.train.rows]


def _divided(
    method: type[Adjusted], params: Mapping[str, Any]
) -> tuple[Adjustment, dict[str, Any]]:
    """The adjustment with its settings, and the other settings as the base method takes them."""
    stage1 = {key: value for key, value in params.items() if key.startswith("stage1.")}
    own = {key: value for key, value in params.items() if key not in stage1}
    return method(method.Params.parse(own, method.name)).adjustment, stage1 | method.of_base(own)


def _adjusted(adjustment: Adjustment, attempt: Attempt) -> Attempt:
    rows, _, logits = on_validation(attempt)
    if logits is None:
        raise BenchError(
            f"{attempt.run.config.method} gives no logits of rows that it did not fit."
        )
    own = adjusted(adjustment, attempt.setup, attempt.task, attempt.fit.predictor, rows, logits)[0]
    return replace(attempt, fit=replace(own, flags=attempt.fit.flags))


def _trains(cls: type[Method]) -> bool:
    if not issubclass(cls, LastLayerMethod):
        return True
    return cls.needs_stage1 or (cls.uses_heldout and cls.needs_heldout)


def _training_rows(cls: type[Method], rows: Rows, seed: int) -> BoolArray:
    mask = rows.group < 0
    if mask.any() and cls.budget.train:
        raise InvalidData(
            f"{cls.name} needs every row's group, and {mask.sum():,} rows have none. Give them "
            f"one, or infer them with method='ssa+{cls.name}'."
        )
    if not mask.any() and not issubclass(cls, LastLayerMethod):
        mask = draw_val(rows.group, 0) != VAL  # as of a feature file without val
    elif not mask.any() and _trains(cls):
        mask = stratified_mask(rows.group, len(rows.y) // 2, stream(seed, "heldout"))
    if _trains(cls):
        name = f"The set of rows without a group, which {cls.name} fits on,"
        check_two_classes(name, rows.y[mask])
    return mask


def _further_validation(cls: type[Method], rows: Rows, seed: int) -> IntArray:
    """Rows without a group, for the known attributes to be spread to."""
    others = np.flatnonzero(rows.group < 0)
    size = min(len(others) // 4 if _trains(cls) else len(others), _MOST_SPREAD_TO)
    return others[stratified_mask(rows.y[others], size, stream(seed, "unlabelled validation"))]


def _set_up(cls: type[Method], params: Mapping[str, Any], data: Data, seed: int) -> Setup:
    """With the presets and the recipe of a feature file."""
    dataset = registry.datasets()["FILE.npz"]("X", Path())
    stage1 = {key[7:]: value for key, value in params.items() if key.startswith("stage1.")}
    own = {key: value for key, value in params.items() if not key.startswith("stage1.")}
    pairing = Pairing(cls, dataset, data, "shared", own, stage1)
    for key, reason in pairing.ignored_stage1_keys().items():
        raise BenchError(f"stage1.{key} is unused: {reason}. Drop the setting.")
    recipe = pairing.recipe(parsed := pairing.params({}))
    run = Run(
        pairing.config(parsed, recipe), seed, "X", "", recipe.model_dump() if recipe else None
    )
    setup = Setup.of(run, dataset, data, None, cls)
    if recipe:
        if recipe.model not in ("linear", "mlp", *SOLVED_MODELS) or recipe.frozen:
            raise BenchError(
                "On features, stage1.model is linear, mlp, logistic or trees, and is not frozen."
            )
        setup.method.check(recipe, data.outline())
    if recipe and getattr(cls, "uses_heldout", False):
        share = f"The {recipe.heldout:.0%} of the rows without a group that {cls.name} reweights"
        check_two_classes(share, data.train.y[setup.allocation.heldout])
    return setup


def _simplified(first: Network | None, predictor: Any) -> tuple[Network | None, Any]:
    """`predictor` reads the features of `first`. A linear pair becomes one head."""
    if first is None and predicts_as(predictor, Network):
        first, predictor = predictor, predictor.head()
    linear = first is not None and first.recipe.model in ("linear", "logistic")
    if first is None or not linear or not predicts_as(predictor, LinearHead):
        return first and first.cpu(), predictor
    mean, deviation = (part.cpu().double().numpy() for part in first.featurizer.buffers())
    weight = predictor.weight / deviation
    return None, LinearHead(weight, predictor.bias - weight @ mean)


def _check_groups(rows: Rows) -> None:
    labelled = rows.group >= 0
    for label in np.setdiff1d(rows.y, rows.y[labelled]):
        raise InvalidData(
            f"No row of class '{rows.class_names[label]}' has a group label. Label some."
        )
    sizes = np.bincount(rows.group[labelled])
    if sizes.min() < _FEWEST_IN_A_GROUP:
        raise InvalidData(
            f"The group '{rows.group_names[sizes.argmin()]}' is too small: it has 1 sample with a "
            f"label, and needs at least {_FEWEST_IN_A_GROUP}. Label more rows of it, or merge it "
            "with another. An attribute must be a category, not a measurement or an id. "
            + SPLITTER_ADVICE
        )
