"""A researcher's method in a file, with a module beside it."""

TILT = '''
import numpy as np
from torch.nn.functional import cross_entropy

from bench.method import Budget, NetworkMethod, TrainingParams
from bench.search import LogUniform
from bench.training.steering import Steering


class TiltParams(TrainingParams):
    tau: float = 1.0


class Tilted(Steering):
    def __init__(self, tau):
        super().__init__()
        self.tau = tau

    def loss(self, network, batch, y, rows):
        from tilting import weights

        losses = cross_entropy(network(batch), y, reduction="none")
        return (weights(losses, self.tau) * losses).sum()


class Tilt(NetworkMethod):
    """Leans on the rows with a high loss."""

    name = "tilt"
    title = "TILT (ours)"
    budget = Budget(train=False, val="select")
    Params = TiltParams
    presets = {"*": {"epochs": 4}}
    spaces = {"*": {"tau": LogUniform(0.1, 4)}}

    def fit(self, task):
        return task.train_network(Tilted(self.params.tau), task.by_worst_group).as_fit()
'''
TILTING = "def weights(losses, tau):\n    return (tau * losses.detach()).softmax(0)\n"


def tilt_file(folder):
    folder.mkdir(exist_ok=True)
    (folder / "tilting.py").write_text(TILTING)
    (folder / "tilt.py").write_text(TILT)
    return folder / "tilt.py"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
