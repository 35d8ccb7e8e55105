import numpy as np
from torch.nn.functional import cross_entropy

from bench.data import Data, Split
from bench.dataset import Dataset
from bench.inputs import ArrayInputs
from bench.method import Budget, Fit, LastLayerMethod, NetworkMethod, TrainingParams
from bench.predictor import LinearHead
from bench.search import LogUniform
from bench.training.steering import Steering


class NearestMean(LastLayerMethod):
    """The nearest class centre, where each group counts equally towards its class's centre."""

    name = "nearest-mean"
    budget = Budget(train=False, val="fit")

    def fit(self, task):
        x, y, groups = task.target.x, task.target.y, task.target.group_ids()
        share = 1 / np.bincount(groups)[groups]
        centres = np.array(
            [np.average(x, axis=0, weights=share * (y == k)) for k in range(task.n_classes)]
        )
        head = LinearHead(weight=centres, bias=-(centres**2).sum(axis=1) / 2)
        return Fit(head, selected_on=task.val)  # score it on the half that it did not fit on


class FocalParams(TrainingParams):
    gamma: float = 2.0


class FocalLoss(Steering):
    def __init__(self, gamma):
        super().__init__()
        self.gamma = gamma

    def loss(self, network, batch, y, rows):
        losses = cross_entropy(network(batch), y, reduction="none")
        return ((1 - (-losses.detach()).exp()) ** self.gamma * losses).mean()


class Focal(NetworkMethod):
    """ERM that pays less attention to the rows it already gets right."""

    name = "focal"
    budget = Budget(train=False, val="select")
    Params = FocalParams
    presets = {"text": {"gamma": 1.0}}
    spaces = {"*": {"gamma": LogUniform(0.5, 5)}}

    def fit(self, task):
        return task.train_network(FocalLoss(self.params.gamma), task.by_worst_group).as_fit()


class Blobs(Dataset):
    """Column 0 shows the class faintly. Column 1 shows an attribute that mimics it in train."""

    name = "blobs"

    def load(self):
        rng = np.random.default_rng(0)  # the data never depend on a run's seed

        def split(minority_share):
            y = rng.integers(2, size=400)
            attribute = y ^ (rng.random(400) < minority_share)
            x = rng.normal(size=(400, 2)) + np.column_stack([2 * y, 4 * attribute])
            group = 2 * y + attribute
            members = group[:, None] == np.arange(4)
            return Split(ArrayInputs(x.astype(np.float32)), y, groups=members, train_groups=group)

        return Data(
            train=split(0.05),
            val=split(0.5),
            test=split(0.5),
            class_names=("a", "b"),
            group_names=("a, left", "a, right", "b, left", "b, right"),
        )
