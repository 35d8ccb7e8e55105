"""Short runs that choose a setting on validation, where no one default is fair."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

from bench.training.steering import Steering
from bench.training.task import NetworkTask

Value = TypeVar("Value", int, float)

_SHARE_OF_EPOCHS = 0.2


def best_in_pilots(
    task: NetworkTask, setting: str, values: Iterable[Value], steer: Callable[[Value], Steering]
) -> Value:
    """The largest of the values whose pilot reaches the best score."""
    short = task.recipe.updated(epochs=math.ceil(_SHARE_OF_EPOCHS * task.recipe.epochs))

    def pilot(value: Value) -> tuple[float, Value]:
        network, phase = task.new_network(short), f"{value} {setting}"
        trained = task.train_network(
            steer(value), task.by_worst_group, network=network, phase=phase
        )
        return max(trained.log.scores, default=-math.inf), value

    return max(values, key=pilot)
