"""Subsampling groups (Idrissi et al., CLeaR 2022): ERM on one subset with equal groups."""

from typing import ClassVar

from pydantic import Field

from bench.data import Split
from bench.data.groups import TINY_GROUP, balanced_subset
from bench.method import Budget, Fit, NetworkMethod, Presets, TrainingParams
from bench.recipe import SOLVED_MODELS
from bench.support.arrays import IntArray
from bench.training.task import NetworkTask

from .._recipes import AS_IN_BALANCING, BALANCING_PRESETS, TRAINING_SPACES

_LONGEST_STRETCH = 10


class SUBGParams(TrainingParams):
    epochs: int | None = Field(
        None,
        ge=1,
        description="The number of epochs. The default gives as many updates as ERM has, in at "
        "most 10 × stage1.epochs.",
    )


class SUBG(NetworkMethod):
    name = "subg"
    title = "SUBG"
    budget = Budget(train=True, val="select")
    learners = SOLVED_MODELS
    Params = SUBGParams
    presets: ClassVar[Presets] = {
        **BALANCING_PRESETS,
        "cmnist-mini": {"weight_decay": 0.58},
        "cmnist-s": {"weight_decay": 0.0097},
    }
    spaces = TRAINING_SPACES
    published = AS_IN_BALANCING
    own_sampler = True
    stratum: ClassVar[str] = "group"

    def strata(self, rows: Split) -> IntArray:
        return rows.group_ids()

    def fit(self, task: NetworkTask) -> Fit:
        subset = task.train.take(balanced_subset(self.strata(task.train), task.rng("subset")))
        stretch = min(len(task.train) / len(subset), _LONGEST_STRETCH)
        epochs = self.params.epochs or round(task.recipe.epochs * stretch)
        network = task.new_network(task.recipe.updated(epochs=epochs))
        trained = task.train_network(select=task.by_worst_group, split=subset, network=network)
        each = len(subset) // len(set(self.strata(subset)))
        flags = [f"the subset has only {each} row(s) of each {self.stratum}"] * (each < TINY_GROUP)
        return trained.as_fit(*flags, subset_size=len(subset), epochs=epochs)
