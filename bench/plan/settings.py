"""Resolves one method's settings on one dataset: defaults, presets, then the user's."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bench.adjusted import Adjusted, code_of
from bench.data import Data
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.joined import Joined
from bench.method import LastLayerMethod, Method, NetworkMethod, Presets
from bench.params import Params
from bench.recipe import BACKBONE_KEYS, SMALL_MODELS, SOLVED_MODELS, Recipe, features_recipe
from bench.search import Rule, Space
from bench.store.config import Config, Protocol
from bench.store.migrations.corrections import corrections

NOTHING_TRAINS = "stage1.checkpoint replaces training"
_INPUT_KEYS = {"augment", "image_size", "square_crop", "max_length", "prefix"}

# A method, a part of one, "stage1" or "data" -> key -> value
Settings = Mapping[str, Mapping[str, Any]]


def sections_of(methods: Iterable[str]) -> set[str]:
    """The prefixes of the settings that can reach these methods."""
    return {own for name in methods for own in (name, name.rsplit("+", 1)[0], *name.split("+"))}


def settings_of(method: type[Method], settings: Settings) -> dict[str, Any]:
    """A joined method takes those of its parts, and then its own, as in xrm+rwg.rwg.lr."""
    shared = {f"{name}.{key}": own[key] for name, own in settings.items() for key in own}
    if issubclass(method, Adjusted):
        shared |= method.prefixed(settings_of(method.base, settings))
    given = {**shared, **settings.get(method.name, {})}
    return {key: given[key] for key in method.Params.settable() if key in given}


@dataclass(frozen=True, eq=False)
class Pairing:
    """A method on a loaded dataset, with the user's `METHOD.*` and `stage1.*` values."""

    method: type[Method]
    dataset: Dataset
    data: Data
    protocol: Protocol
    method_settings: Mapping[str, Any]
    stage1_settings: Mapping[str, Any]
    select: Rule | None = None

    def params(self, drawn: Mapping[str, Any]) -> Params:
        values = self._preset(self.method.presets)
        if self.protocol == "published":
            values |= self._preset(self.method.published.params)
        return self.method.Params.parse(
            {**values, **drawn, **self.method_settings}, self.method.name
        )

    def space(self) -> Space:
        """The parameters that a search draws: those the user left open and that have an effect."""
        preset = self.params({})
        fixed = {*self.method_settings, *self.idle_keys()}
        for key, own in self.method.recipe_keys().items():  # unset, it follows the user's stage 1
            if key in self.stage1_settings and getattr(preset, own) is None:
                fixed.add(own)
        space = self._preset(self.method.spaces)
        if self.protocol == "published":
            space |= self._preset(self.method.published.spaces)
        # None lets a dataset switch off a key of a wider space.
        return {key: spread for key, spread in space.items() if spread and key not in fixed}

    def idle_keys(self) -> Mapping[str, str]:
        """The method's parameters that other settings leave without effect, with the reasons."""
        preset = self.params({})
        if issubclass(self.method, NetworkMethod) and self.idle_stage1_keys():
            return dict.fromkeys(self.method.Params.model_fields, NOTHING_TRAINS)
        if issubclass(self.method, NetworkMethod) and self._fixed:
            reason = "with stage1.fixed it is stage 1's own head"
            return dict.fromkeys(self.method.Params.model_fields, reason)
        if (recipe := self.recipe(preset)) and recipe.learner in SOLVED_MODELS:
            keys = [*self.method.recipe_keys().values(), *self.method.sgd_keys]
            return dict.fromkeys(keys, f"{recipe.learner} is fitted without SGD")
        return self.method(preset).idle_keys()

    def cautions(self) -> list[str]:
        """About settings that seem to reach the network's training, and do not."""
        method = self.method(self.params({}))
        if isinstance(method, Joined) and (recipe := self.recipe(method.params)):
            trainer, own = method.trainer.name, method.trainer.recipe(recipe)
            keys = [
                key for key in self.stage1_settings if getattr(own, key) != getattr(recipe, key)
            ]
            return [f"In {method.name}, {trainer} does not follow stage1.{key}." for key in keys]
        if self.method.recipe is not NetworkMethod.recipe:
            return []
        named = (
            method.Params.model_fields.keys() & Recipe.settable()
        ) - method.recipe_keys().keys()
        named -= {"penalty", "leaves"}  # no release has ever taken these from a method
        return [
            f"{method.name}.{key} is the method's own, and does not set stage1.{key}."
            for key in sorted(named)
        ]

    def idle_stage1_keys(self) -> set[str]:
        recipe = self.recipe(self.params({}))
        return recipe.idle_keys() if recipe and recipe.checkpoint else set()

    def recipe(self, params: Params) -> Recipe | None:
        method = self.method(params)
        stage1 = self._stage1.updated(fixed=self._fixed)
        trains_nothing = isinstance(method, LastLayerMethod) and not method.needs_stage1
        if trains_nothing and self.data.kind == "features":
            return None
        if not stage1.frozen:
            recipe = method.recipe(stage1)
        elif trains_nothing:
            recipe = stage1.backbone()
        else:
            probe = method.recipe(stage1.on_features() or stage1)
            recipe = probe.updated(**stage1.model_dump(include=BACKBONE_KEYS), probe=probe.model)
        if (learner := stage1.learner) in SOLVED_MODELS and recipe.learner:
            _check_learner(self.method, learner)
        reads_heldout = recipe.fixed or self.dataset.params.label_noise
        if isinstance(method, NetworkMethod) and not reads_heldout:
            # It trains on every row, so the share must not split its runs.
            recipe = recipe.updated(heldout=0)
        if not method.uses_adamw_decay(recipe):  # so `decay` must not tell two runs apart
            recipe = recipe.updated(decay="all")
        return recipe.located()

    def config(self, params: Params, recipe: Recipe | None) -> Config:
        budget = self.method.budget.under(self.select)
        idle = budget == self.method.budget and self.select in self.method(params).idle_rules()
        if recipe and recipe.learner in SOLVED_MODELS and budget.val == "none":
            idle &= not issubclass(self.method, NetworkMethod)  # unasked, log loss chooses
        return Config(
            dataset=self.dataset.label,
            fingerprint=self.data.fingerprint,
            data=self.dataset.params.model_dump(mode="json"),
            protocol=self.protocol,
            method=self.method.name,
            method_version=self.method.version,
            params=params.model_dump(mode="json"),
            stage1=None if recipe is None else recipe.identity(),
            budget=vars(budget),
            method_title=self.method.title or self.method.name,
            dataset_title=self.dataset.title or self.dataset.label,
            method_note=self.method.note,
            select=None if idle else self.select,
            corrected=corrections(self.method.reads, self.data),
            code=code_of(self.method),
        )

    def ignored_stage1_keys(self) -> dict[str, str]:
        """The user's `stage1.*` keys that do not reach this pairing, each with the reason."""
        if not self.stage1_settings:
            return {}
        recipe, name = self.recipe(self.params({})), self.method.name
        if recipe is None:
            reason = f"{name} trains no network on {self.dataset.label}"
            return dict.fromkeys(self.stage1_settings, reason)
        asked = self._stage1.located()
        ignored = {}
        for key in self.stage1_settings:
            if key in _INPUT_KEYS - self.data.train.inputs.recipe_keys():
                ignored[key] = f"it does not apply to {self.dataset.label}"
            elif key == "probe" and not recipe.frozen:
                ignored[key] = "it needs stage1.frozen=true"
            elif (
                key in ("pooling", "features", "keep_statistics", "lora")
                and recipe.model in SMALL_MODELS
            ):
                ignored[key] = f"it does not apply to {recipe.model}"
            elif key == "centre" and (recipe.probe or recipe.model) not in ("linear", "mlp"):
                ignored[key] = f"{name} trains neither linear nor mlp on {self.dataset.label}"
            elif key == "pooling" and recipe.pooling_used is None:
                ignored[key] = "a torchvision model keeps its own"
            elif recipe.learner and key in recipe.keys_of_other_learners():
                ignored[key] = f"it does not apply to {recipe.learner}"
            elif recipe.frozen and key in recipe.idle_keys():
                ignored[key] = f"{name} trains no backbone with stage1.frozen=true"
            elif key == "fixed" and asked.fixed and not recipe.fixed:
                ignored[key] = f"{name} trains a model of its own for each seed"
            elif key == "momentum" and recipe.optimizer != "sgd":
                ignored[key] = f"{name} trains with {recipe.optimizer} on {self.dataset.label}"
            elif key == "decay" and recipe.decay != asked.decay:
                ignored[key] = f"{name} trains without AdamW, or with too little decay to matter"
            elif getattr(recipe, key) != getattr(asked, key):
                own = key in self.method.recipe_keys()
                ignored[key] = f"{name} has its own, {name}.{key}" if own else f"{name} ignores it"
        return ignored

    @property
    def _fixed(self) -> bool:
        """A method that trains a network of its own does so for each seed."""
        shares_stage1 = getattr(self.method, "accepts_checkpoint", True)
        return self._stage1.fixed and shares_stage1 and not self._stage1.frozen

    @cached_property
    def _frozen(self) -> bool:
        return Recipe.parse(self.stage1_settings, "stage1").frozen and self.data.kind != "features"

    @cached_property
    def _stage1(self) -> Recipe:
        own, settable = self.dataset.recipe(self.data), set(Recipe.settable())
        values = own.model_dump(include=settable)
        if self._frozen:
            values |= features_recipe(self.data.train.y).model_dump(
                include=settable - BACKBONE_KEYS
            )
        if self.protocol == "published":
            values |= self._preset(self.method.published.stage1)
        recipe = Recipe.parse({**values, **self.stage1_settings}, "stage1")
        recipe = recipe.updated(probe=(recipe.probe or "linear") if recipe.frozen else None)
        if recipe.frozen:
            _check_frozen(recipe, self.dataset.label)
        if recipe.model in SMALL_MODELS:
            return recipe.updated(pooling=None, features="float32", keep_statistics=False)
        if isinstance(self.data.train.inputs, ArrayInputs):
            return recipe  # the check of the run says that this model cannot read them
        from bench.training.models.catalogue import settle

        keep_size = "image_size" in self.stage1_settings
        return settle(recipe.located(), self.data.kind, keep_size)

    def _preset(self, presets: Presets) -> dict[str, Any]:
        own = self.data.kind, self.dataset.preset or self.dataset.name
        values: dict[str, Any] = {}
        for name in ("*", *(("features", "frozen") if self._frozen else own)):
            values |= presets.get(name, {})
        return values


def _check_learner(method: type[Method], learner: str) -> None:
    if learner in method.learners:
        return
    why = (
        "it changes the loss or the training itself, and this learner takes only "
        "weights and offsets"
    )
    if issubclass(method, LastLayerMethod):
        why = (
            "it needs a network's features" if learner == "trees" else "it needs SGD's checkpoints"
        )
    raise BenchError(f"{method.name} cannot use {learner}: {why}. Use linear or mlp for it.")


def _check_frozen(recipe: Recipe, dataset: str) -> None:
    if recipe.model in SMALL_MODELS:
        raise BenchError(
            f"stage1.frozen needs a pretrained model of image files or text, and {dataset} is read "
            f"by {recipe.model}. Drop the setting, or give such data and a stage1.model."
        )
    if recipe.checkpoint is not None:
        raise BenchError(
            "stage1.frozen takes a backbone that has not seen this data, and stage1.checkpoint "
            "one that was trained on it. Drop one, or give the file as stage1.weights."
        )
