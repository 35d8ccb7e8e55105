"""A dataset and a method that tests can hold up or break, through files under --data-root."""

import os
import signal
import time
from pathlib import Path

import numpy as np

from bench.data import Data, Split
from bench.data.groups import membership
from bench.dataset import Dataset
from bench.errors import BenchError
from bench.inputs import ArrayInputs
from bench.method import Budget, Fit, LastLayerMethod
from bench.params import Params
from bench.predictor import LinearHead
from bench.recipe import Recipe
from bench.search import Choice


def paced_inputs(root):
    class PacedInputs(ArrayInputs):
        slow_to_load = True

        def batch(self, rows, recipe, augment):
            if (root / "slow").exists():
                with (root / f"batches-{os.getpid()}").open("a") as file:
                    file.write(".")
                time.sleep(0.5)
            return super().batch(rows, recipe, augment)

    return PacedInputs


class Paced(Dataset):
    """Trains in under a second, or for minutes while the file `slow` exists."""

    name = "paced"

    def recipe(self, data):
        return Recipe(
            model="tiny-cnn", optimizer="adamw", lr=3e-3, batch_size=4, epochs=4, workers=0
        )

    def load(self):
        rng, inputs = np.random.default_rng(0), paced_inputs(Path(self.root))

        def split(rows):
            y, colour = np.arange(rows) % 2, rng.integers(2, size=rows)
            x = rng.random((rows, 2, 14, 14), np.float32)
            x[:, :, :7] += 0.2 * y[:, None, None, None] - 0.1
            groups = 2 * y + colour
            return Split(inputs(x), y, membership(groups, 4), groups)

        return Data(split(240), split(200), split(200), ("a", "b"), tuple("wxyz"))


class MoodParams(Params):
    mood: str = "good"


class Moody(LastLayerMethod):
    """Fails as its mood says, and notes the size of each batch it is given."""

    name = "moody"
    budget = Budget(train=False, val="fit")
    Params = MoodParams
    spaces = {"*": {"mood": Choice("good", "fine", "well", "refusing", "buggy")}}  # noqa: RUF012
    together = 3
    batch_sizes = []  # noqa: RUF012

    @classmethod
    def fit_together(cls, methods, task):
        cls.batch_sizes.append(len(methods))
        return super().fit_together(methods, task)

    def fit(self, task):
        if self.params.mood == "refusing":
            raise BenchError("This mood refuses. Choose another.")
        if self.params.mood == "buggy":
            raise ZeroDivisionError("a bug")
        if self.params.mood == "fatal" and task.seed == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        means = np.stack([task.train.x[task.train.y == label].mean(0) for label in (0, 1)])
        return Fit(LinearHead(means, -(means**2).sum(1) / 2))
