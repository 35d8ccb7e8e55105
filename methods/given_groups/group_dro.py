"""Group DRO (Sagawa et al., ICLR 2020): online minimisation of the worst group's loss."""

from bench.method import Budget, Fit, NetworkMethod, Published, merged
from bench.recipe import SOLVED_MODELS
from bench.training.task import NetworkTask

from .._group_training import DRO_PRESETS, DRO_SPACES, DROParams, WorstGroups
from .._recipes import GROUP_DRO_IMAGES


class GroupDRO(NetworkMethod):
    name = "group-dro"
    title = "Group DRO"
    budget = Budget(train=True, val="select")
    learners = SOLVED_MODELS
    Params = DROParams
    sgd_keys = ("eta",)
    presets = merged(
        DRO_PRESETS,
        {
            "frozen": {"lr": 0.046, "weight_decay": 0.58, "eta": 0.0017, "adjustment": 3},
            "cmnist-mini": {"weight_decay": 0.0074, "eta": 0.037, "adjustment": 1},
            "cmnist-s": {"weight_decay": 0.0048, "eta": 0.018, "adjustment": 3},
        },
    )
    spaces = DRO_SPACES
    published = Published(
        stage1=merged(GROUP_DRO_IMAGES, {"civilcomments": {"model": "distilbert-base-uncased"}})
    )
    own_sampler = True

    def fit(self, task: NetworkTask) -> Fit:
        steering = WorstGroups(task.train.group_ids(), self.params, task.device)
        return task.train_network(steering, task.by_worst_group).as_fit()
