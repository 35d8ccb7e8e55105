"""A group inference and a method that needs training groups, as one method."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar, Self, cast

import numpy as np
from pydantic import create_model

from bench.data import Outline, Split
from bench.data.groups import membership
from bench.errors import BenchError, unknown
from bench.method import (
    Budget,
    Fit,
    GroupInference,
    Inferred,
    Method,
    NetworkMethod,
    Part,
    Phase,
    Presets,
    Published,
    merged,
)
from bench.params import Params
from bench.recipe import BACKBONE_KEYS, Recipe
from bench.search import Rule
from bench.support.arrays import IntArray, digest

_VALIDATION_BUDGETS = ("none", "select", "fit")


class JoinedParams(Params):
    """Each key is PART.key."""

    parts: ClassVar[tuple[type[Part], ...]]

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str) -> Self:
        for key in values.keys() - cls.model_fields.keys():
            raise unknown("key", f"{prefix}.{key}", (f"{prefix}.{own}" for own in cls.model_fields))
        parsed = {part.name: params_of(part, values).model_dump() for part in cls.parts}
        flat = {f"{name}.{key}": own[key] for name, own in parsed.items() for key in own}
        return cast(Self, cls.model_construct(None, **flat))


def joined_params(name: str, parts: tuple[type[Part], ...]) -> type[JoinedParams]:
    fields: dict[str, Any] = {
        f"{part.name}.{key}": (field.annotation, field)
        for part in parts
        for key, field in part.Params.settable().items()
    }
    params = create_model(name, __base__=JoinedParams, **fields)
    params.parts = parts
    return params


def params_of(part: type[Part], values: Mapping[str, Any]) -> Params:
    named = ((key.partition("."), value) for key, value in values.items())
    own = {key: value for (name, _, key), value in named if name == part.name}
    return part.Params.parse(own, part.name)


class Joined(NetworkMethod):
    """The inference follows stage 1's recipe, so that all trainers and trials share it."""

    Params: ClassVar[type[JoinedParams]]
    parts: ClassVar[tuple[type[GroupInference], type[NetworkMethod]]]

    def __init__(self, params: Any) -> None:
        super().__init__(params)
        inference, trainer = self.parts
        self.inference = inference(params_of(inference, params.model_dump()))
        self.trainer = trainer(params_of(trainer, params.model_dump()))

    @classmethod
    def recipe_keys(cls) -> dict[str, str]:
        trainer = cls.parts[1]
        return {key: f"{trainer.name}.{own}" for key, own in trainer.recipe_keys().items()}

    def recipe(self, stage1: Recipe) -> Recipe:
        encoder = self.trainer.recipe(stage1).model_dump(include=BACKBONE_KEYS)
        return stage1.updated(**encoder | {"checkpoint": None})

    def check(self, recipe: Recipe, data: Outline) -> None:
        inference, trainer = self.inference, self.trainer
        if "attributes" in trainer.reads and not inference.finds_attributes(data.n_classes):
            raise BenchError(
                f"{self.name} cannot work here: {trainer.name} needs each row's attribute, and "
                f"with {data.n_classes} classes {inference.name} finds only groups. Join it to a "
                "method that reads groups, such as group-dro."
            )
        inference.check(recipe, data)
        trainer.check(trainer.recipe(recipe), data)

    def idle_keys(self) -> Mapping[str, str]:
        parts = self.inference, self.trainer
        return {f"{own.name}.{key}": why for own in parts for key, why in own.idle_keys().items()}

    def idle_rules(self) -> Collection[Rule]:
        return [] if self.inference.finds_validation_groups else self.trainer.idle_rules()

    def uses_adamw_decay(self, recipe: Recipe) -> bool:
        second = self.trainer.uses_adamw_decay(self.trainer.recipe(recipe))
        return second or self.inference.uses_adamw_decay(recipe)

    def first_phase(self, recipe: Recipe) -> Phase:
        name, settings, compute = self.inference.first_phase(recipe)
        return Phase(name, settings, lambda task: compute(_within(self.inference.budget, task)))

    def fit(self, task: Any) -> Fit:
        inferred = self.inference.infer(_within(self.inference.budget, task))
        key = {"trainer": [self.trainer.name, self.trainer.version], **task._cache_key}
        key["trainer code"] = self.trainer._code_id
        key["groups"] = digest(inferred.groups, inferred.attributes, inferred.validation)
        task = replace(task, recipe=self.trainer.recipe(task.recipe), _cache_key=key)
        task = _within(self.trainer.budget, task)
        return fit_on_inferred(self.inference, inferred, task, self._train)

    def _train(self, task: Any) -> Fit:
        fit = self.trainer.fit(task)
        if self.trainer.budget.val != "fit" or fit.selected_on or fit.val_predictions is not None:
            return fit
        # It may have fitted every validation row, so its logits there are not to be stored.
        return replace(fit, val_predictions=fit.predictor.predict(task.validation.inputs))


def fit_on_inferred(
    inference: GroupInference, inferred: Inferred, task: Any, fit: Callable[[Any], Fit]
) -> Fit:
    """Calls `fit` with a task whose training rows are in the inferred groups."""
    _check(inference, inferred, task)
    ids = np.unique(inferred.groups, return_inverse=True)[1]
    groups = membership(ids, ids.max() + 1)
    train = replace(task.train, groups=groups, train_groups=ids, attributes=inferred.attributes)
    own = replace(task, train=train)
    if inference.budget.val == "fit":  # it was fitted on target, so only val can judge the result
        own = replace(own, _validation=lambda: task.val)
    selects = inferred.validation is not None and task.select is None
    if selects:
        own = replace(own, _worst_group=_worst_inferred_group(task.validation, inferred))
    result = fit(own)
    rows = own.validation if result.selected_on is None else result.selected_on
    score = result.search_score
    if selects and score is None:
        score = own.worst_group(rows, result.predictor.predict(rows.inputs))
    return replace(
        result,
        selected_on=rows,
        flags=[*inferred.flags, *result.flags],
        details={**inferred.details, **result.details},
        search_score=score,
        inferred=inferred,
    )


def _check(inference: GroupInference, inferred: Inferred, task: Any) -> None:
    expected = {
        "groups": len(task.train),
        "attributes": len(task.train) if inference.finds_attributes(task.n_classes) else None,
        "validation": len(task.validation) if inference.finds_validation_groups else None,
    }
    for name, rows in expected.items():
        given = np.asarray(getattr(inferred, name))
        if rows is None and getattr(inferred, name) is not None:
            raise BenchError(f"{inference.name} gives Inferred.{name}, and does not declare it.")
        if rows and (given.shape != (rows,) or given.dtype.kind not in "iu" or given.min() < 0):
            raise BenchError(
                f"{inference.name} must give Inferred.{name} as {rows} whole numbers from 0."
            )


def _worst_inferred_group(
    validation: Split, inferred: Inferred
) -> Callable[[Split, IntArray], float]:
    by_row = np.zeros(validation.rows.max() + 1, np.int64)
    by_row[validation.rows] = inferred.validation

    def worst(rows: Split, predicted: IntArray) -> float:
        right, groups = predicted == rows.y, by_row[rows.rows]
        return float(min(right[groups == group].mean() for group in np.unique(groups)))

    return worst


def _within(budget: Budget, task: Any) -> Any:
    """One part is not shown the validation groups that only the other may fit on."""
    if budget.val == "fit" or task.val.groups is None:
        return task
    halves = {"target": task.target.without_groups(), "val": task.val.without_groups()}
    return replace(task, **halves, _validation=lambda: task.validation.without_groups())


@cache
def join(inference: type[GroupInference], trainer: type[Method]) -> type[Joined]:
    name, parts = f"{inference.name}+{trainer.name}", (inference, trainer)
    if why := _obstacle(inference, trainer):
        raise BenchError(f"{name} cannot work: {why}. See: python -m bench list")

    def presets(of: Callable[[type[Part]], Presets]) -> Presets:
        return merged(*(_prefixed(part.name, of(part)) for part in parts))

    served = inference.finds_validation_groups and trainer.budget.val == "select"
    needs = inference.budget.val, "none" if served else trainer.budget.val
    members = {
        "__doc__": f"{trainer.name} on the training groups that {inference.name} infers.",
        "name": name,
        "title": " + ".join(part.title or part.name for part in parts),
        "note": " ".join(part.note for part in parts if part.note),
        "parts": parts,
        "budget": Budget(inference.budget.train, max(needs, key=_VALIDATION_BUDGETS.index)),
        "Params": joined_params(name, parts),
        "presets": presets(lambda part: part.presets),
        "spaces": presets(lambda part: part.spaces),
        "published": Published(
            presets(lambda part: part.published.params),
            merged(*(part.published.stage1 for part in parts)),
            any(part.published.fixed_splits for part in parts),
            presets(lambda part: part.published.spaces),
        ),
        "version": inference.version + trainer.version - 1,  # rises with either
        "reads": inference.reads,
        "learners": [own for own in trainer.learners if own in inference.learners],
        "sgd_keys": [f"{part.name}.{key}" for part in parts for key in part.sgd_keys],
        "cautions": trainer.cautions,
        "adds_hidden_layer": trainer.adds_hidden_layer,
    }
    return type(name, (Joined,), members)


def _obstacle(inference: type[GroupInference], trainer: type[Method]) -> str | None:
    if not trainer.budget.train:
        return f"{trainer.name} uses no training groups, so it would ignore the inferred ones"
    if not issubclass(trainer, NetworkMethod):
        return f"{trainer.name} fits a last layer, and a group inference trains a whole network"
    if trainer.name == inference.name:
        return "its parts have one name, so their settings cannot be told apart"
    return None


def _prefixed(name: str, table: Presets) -> Presets:
    return {data: {f"{name}.{key}": own[key] for key in own} for data, own in table.items()}
