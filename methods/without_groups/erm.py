"""Empirical risk minimisation: the mean loss on all of train, with no group labels."""

from typing import ClassVar, Literal

import torch
from pydantic import Field
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.inputs import ArrayInputs
from bench.method import Budget, Fit, NetworkMethod, Presets, Published, TrainingParams
from bench.recipe import SOLVED_MODELS
from bench.search import Rule
from bench.support.coded import UNDERTRAINED
from bench.task import FeatureTask
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._recipes import RECIPE_B_TEXT, TRAINING_SPACES

_FEW_UPDATES = 2000
_CLEAR_GAIN = 0.02


class ERMParams(TrainingParams):
    select: Literal["accuracy", "last"] = Field(
        "accuracy",
        description="Which epoch to keep: the one with the best mean validation accuracy, or the "
        "last.",
    )


class ERM(NetworkMethod):
    name = "erm"
    title = "ERM"
    budget = Budget(train=False, val="none")
    learners = SOLVED_MODELS
    Params = ERMParams
    sgd_keys = ("select",)
    presets: ClassVar[Presets] = {"cmnist-s": {"weight_decay": 0.0048}}
    spaces = TRAINING_SPACES
    # The base model of DFR's paper.
    published = Published(params={"*": {"select": "last"}}, stage1={"text": RECIPE_B_TEXT})
    accepts_checkpoint = True

    def idle_rules(self) -> list[Rule]:
        return ["mean"] if self.params.select == "accuracy" else []

    def fit(self, task: NetworkTask | FeatureTask) -> Fit:
        if isinstance(task, FeatureTask):  # under stage1.fixed
            assert task.stage1 is not None
            return Fit(task.stage1.head)
        if task.recipe.checkpoint is not None:
            return Fit(task.new_network())
        if task.recipe.model in SOLVED_MODELS and not task.select:
            return task.train_network().as_fit(chosen_by="log loss")
        select = task.by_accuracy if task.select or self.params.select == "accuracy" else None
        trained = task.train_network(select=select)
        return trained.as_fit(*[UNDERTRAINED] * _is_undertrained(trained.network, task))


def _is_undertrained(network: Network, task: NetworkTask) -> bool:
    """An epoch of a small table is only a few updates, and a weak ERM flatters every method.

    So it is held against logistic regression fitted to convergence, on train and on validation.
    """
    recipe, train = task.recipe, task.train
    on_features = isinstance(train.inputs, ArrayInputs) and train.inputs.kind == "features"
    if not on_features or recipe.epochs * len(train) / recipe.batch_size >= _FEW_UPDATES:
        return False
    x, y = torch.tensor(train.x, dtype=torch.float64), torch.tensor(train.y)
    mean, scale = x.mean(0), x.std(0)
    scale[scale == 0] = 1
    x = (x - mean) / scale
    weight, bias = (
        x.new_zeros(rows, task.n_classes, requires_grad=True) for rows in (len(mean), 1)
    )
    solver = torch.optim.LBFGS([weight, bias], max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        solver.zero_grad()
        value = cross_entropy(x @ weight + bias, y) + weight.square().sum() / (2 * len(y))
        value.backward()
        return value

    def gain(rows: Split) -> float:
        converged = ((torch.tensor(rows.x) - mean) / scale @ weight + bias).argmax(1).numpy()
        return (converged == rows.y).mean() - (network.predict(rows.inputs) == rows.y).mean()

    solver.step(loss)
    return bool(gain(train) > _CLEAR_GAIN and gain(task.validation) > _CLEAR_GAIN)
