"""Model-agnostic sample reweighting (Zhou et al., ICML 2022).

Learns a weight and a keep-probability for each training row, by retraining the whole network
on a drawn coreset and differentiating the worst target group's loss through the last update.
"""

from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from bench.data import Split
from bench.method import Budget, Fit, NetworkMethod, Presets, Published, TrainingParams, merged
from bench.search import Choice, LogUniform
from bench.support.arrays import FloatArray
from bench.training.derivatives import gradient_alignments, loss_gradient, set_flat_parameters
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._recipes import TRAINING_SPACES
from ._retraining import Reweighter, group_shares, losses_and_errors, retrain_and_reweight

# The authors' inner rate. It only scales the gradients; with a rate such as BERT's they would
# fall below Adam's ε, and nothing would move.
INNER_RATE = 0.1
_CLIP = 3
_MARGIN = 1e-6
_BISECTIONS = 60
_DIGITS = {
    "steps": 15,
    "epochs": None,
    "weight_decay": 0.0074,
    "coreset": 0.5,
    "weight_lr": 0.34,
    "keep_lr": 0.08,
    "smoothing": 3,
}


class MAPLEParams(TrainingParams):
    steps: int = Field(
        100,
        ge=1,
        le=10_000,
        description="The number of outer steps. Each trains the network again.",
    )
    coreset: float = Field(
        0.5, gt=0, le=1, description="The largest share of the rows that is kept."
    )
    weight_lr: float = Field(0.05, ge=0, description="Adam's learning rate for the sample weights.")
    keep_lr: float = Field(
        0.05, ge=0, description="Adam's learning rate for each row's probability of being kept."
    )
    smoothing: float = Field(
        1,
        ge=0,
        description="The temperature of the soft maximum over the groups' losses. 0 gives the "
        "plain maximum.",
    )


class MAPLE(NetworkMethod):
    name = "maple"
    title = "MAPLE"
    budget = Budget(train=False, val="fit")
    Params = MAPLEParams
    presets: ClassVar[Presets] = {
        "features": {"steps": 30, "epochs": 10, "weight_lr": 0.1},
        "frozen": {
            "lr": 0.046,
            "weight_decay": 0.58,
            "coreset": 0.3,
            "weight_lr": 0.16,
            "keep_lr": 0.28,
            "smoothing": 3,
        },
        "image": {"steps": 50, "epochs": 3},
        "text": {"steps": 20, "epochs": 1, "weight_lr": 0.1},
        "celeba": {"epochs": 1},
        "cmnist-mini": _DIGITS,
        "cmnist-s": _DIGITS,
    }
    spaces = merged(
        TRAINING_SPACES,
        {
            "*": {
                "coreset": Choice(0.3, 0.5, 0.8),
                "weight_lr": LogUniform(0.03, 1),
                "keep_lr": LogUniform(0.01, 0.3),
                "smoothing": Choice(0, 0.3, 1, 3),
            }
        },
    )
    published = Published(params={"*": {"smoothing": 0}})
    own_sampler = True

    def fit(self, task: NetworkTask) -> Fit:
        return retrain_and_reweight(task, Coreset(task, self.params), self.params.steps)


class Coreset(Reweighter):
    def __init__(self, task: NetworkTask, params: MAPLEParams) -> None:
        self.task, self.params = task, params
        ones = torch.ones(len(task.train), dtype=torch.float64)
        self.state = {"weight": ones, "keep": params.coreset * ones}
        for name in ("weight", "keep"):
            self.state[f"{name}/moments"] = ones.new_zeros(2, len(ones))

    def draw(self, step: int) -> tuple[Tensor, Tensor]:
        """This step's mask, and the slope in each keep-probability of its soft version."""
        keep = self.state["keep"].clamp(_MARGIN, 1 - _MARGIN)
        sharpness = 1 / (0.97 * (1 - (step - 1) / self.params.steps) + 0.03)
        noise = torch.from_numpy(self.task.rng("mask", step).logistic(size=len(keep)))
        odds = keep.logit() + noise
        soft = torch.sigmoid(sharpness * odds)
        mask = odds >= min(0, float(odds.max()))  # never empty
        return mask, sharpness * soft * (1 - soft) / (keep * (1 - keep))

    def weights(self, step: int) -> FloatArray:
        kept = (self.draw(step)[0] * self.state["weight"]).numpy()
        return kept / (kept.sum() or 1)

    def update(self, step: int, network: Network, previous: Tensor) -> None:
        task, params, weight = self.task, self.params, self.state["weight"]
        mask, slope = self.draw(step)
        rate = INNER_RATE / float(weight[mask].sum())
        h = hypergradient(network, previous, task.train, task.target, rate, params.smoothing)
        keep = self._adam("keep", weight * h * slope, params.keep_lr, step)
        self.state["keep"] = within_budget(keep, params.coreset * len(keep))
        self.state["weight"] = self._adam("weight", mask * h, params.weight_lr, step).clamp(min=0)

    def _adam(self, name: str, gradient: Tensor, lr: float, step: int) -> Tensor:
        values = self.state[name].clone()
        values.grad = gradient
        torch.nn.utils.clip_grad_norm_(values, _CLIP)
        optimizer, (first, second) = torch.optim.Adam([values], lr), self.state[f"{name}/moments"]
        done = torch.tensor(step - 1.0)
        optimizer.state[values] = {"step": done, "exp_avg": first, "exp_avg_sq": second}
        optimizer.step()
        return values.detach()


def hypergradient(
    network: Network, previous: Tensor, train: Split, target: Split, rate: float, smoothing: float
) -> Tensor:
    """How the worst target group's loss changes with each row's weight in the last update.

    That update is taken to be previous - rate · Σ w_i ∇ℓ_i. Leaves the network at `previous`.
    """
    shares = group_shares(target)
    losses = shares @ losses_and_errors(network, target)[0]
    worst = shares[losses.argmax()] if smoothing == 0 else (losses / smoothing).softmax(0) @ shares
    direction = loss_gradient(network, target, worst.numpy())
    set_flat_parameters(network, previous)
    return -rate * gradient_alignments(network, train, direction).cpu().double()


def within_budget(keep: Tensor, budget: float) -> Tensor:
    """The nearest probabilities whose sum is at most the budget."""
    if keep.clamp(0, 1).sum() <= budget:
        return keep.clamp(0, 1)
    low, high = 0.0, float(keep.max())
    for _ in range(_BISECTIONS):
        shift = (low + high) / 2
        low, high = (shift, high) if (keep - shift).clamp(0, 1).sum() > budget else (low, shift)
    return (keep - high).clamp(0, 1)
