"""GSR with the whole network retrained at every step (Qiao et al., ICLR 2025, appendix)."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from bench.data import Outline
from bench.engine import step_size, update_gamma, update_weights
from bench.errors import BenchError
from bench.method import Budget, Fit, NetworkMethod, TrainingParams, merged
from bench.recipe import Recipe
from bench.search import LogUniform
from bench.support.arrays import FloatArray
from bench.training.derivatives import gradient_alignments, loss_gradient
from bench.training.inverse_hessian import Unstable
from bench.training.models.build import build_network
from bench.training.network import Network
from bench.training.task import NetworkTask

from .._recipes import TRAINING_SPACES
from ._retraining import Reweighter, group_shares, losses_and_errors, retrain_and_reweight

# The cost of a gradient and of a Hessian product, in forward passes.
GRADIENT_PASSES, HESSIAN_PASSES = 3, 9
_GPU_OPERATIONS_AN_HOUR = 3600 * 1e13
_RAISE, _MOST_RAISES = 4, 20


class FullGSRParams(TrainingParams):
    steps: int = Field(
        20, ge=1, le=10_000, description="The number of outer steps. Each trains the network again."
    )
    weight_lr: float = Field(
        0.5,
        ge=0,
        description="The length of a step on the sample weights, relative to that of uniform "
        "weights.",
    )
    tau: float = Field(
        0.1,
        gt=0,
        description="The temperature of the group weights γ. A lower one follows the worst group "
        "more closely.",
    )
    max_parameters: int = Field(
        1_000_000, ge=1, description="A network with more parameters than this is refused."
    )


class FullGSR(NetworkMethod):
    """The variants differ only in what stands for the inverse Hessian: by default, nothing."""

    budget = Budget(train=False, val="fit")
    Params = FullGSRParams
    spaces = merged(
        TRAINING_SPACES, {"*": {"weight_lr": LogUniform(0.1, 2), "tau": LogUniform(0.03, 1)}}
    )
    own_sampler = True

    def solve(self, v: Tensor, network: Network, outer: "Influence", step: int) -> Tensor:
        """H⁻¹v, where H is the Hessian of the weighted training loss."""
        return v

    def solver_passes(self, n_rows: int) -> float:
        """What `solve` costs, in forward passes of one row."""
        return 0

    def check(self, recipe: Recipe, data: Outline) -> None:
        sample, n_rows = data.sample, data.n_train
        network = build_network(recipe, sample, data.n_classes, seed=0)
        size = sum(part.numel() for part in network.parameters() if part.requires_grad)
        if size <= self.params.max_parameters:
            return
        from torch.utils.flop_counter import FlopCounterMode

        with FlopCounterMode(display=False) as counter:
            network.eval()(sample.batch(np.arange(1), recipe, augment=False))
        one_training = GRADIENT_PASSES * recipe.epochs * n_rows
        one_step = one_training + self.solver_passes(n_rows) + HESSIAN_PASSES * n_rows
        passes = self.params.steps * one_step
        operations = passes * counter.get_total_flops()
        raise BenchError(
            f"{self.name} is meant for tiny networks, and {recipe.model} has {size:,} parameters. "
            f"One run would cost about {passes / one_training:,.0f} ERM trainings: "
            f"{operations:.1e} operations, or {operations / _GPU_OPERATIONS_AN_HOUR:,.1f} hours at "
            f"10 TFLOP/s. Use gsr, or accept the cost with --set {self.name}.max_parameters={size}."
        )

    def fit(self, task: NetworkTask) -> Fit:
        outer = Influence(task, self)
        fit = retrain_and_reweight(task, outer, self.params.steps)
        details = {key: float(value) for key, value in outer.state.items() if not value.ndim}
        flags = list(fit.flags)
        if details.pop("rejected"):
            flags.append("an update of the weights was rejected")
        return replace(fit, flags=flags, details=details)


class Influence(Reweighter):
    """Algorithm 1's outer step. The single numbers in `state` go into the run's details."""

    def __init__(self, task: NetworkTask, method: FullGSR) -> None:
        self.task, self.method = task, method
        self.shares = group_shares(task.target)
        self.state = {
            "weights": torch.full((len(task.train),), 1 / len(task.train), dtype=torch.float64),
            "log_gamma": torch.zeros(len(self.shares), dtype=torch.float64),
            "rejected": torch.tensor(False),
        }

    def weights(self, step: int) -> FloatArray:
        return self.state["weights"].numpy()

    def update(self, step: int, network: Network, previous: Tensor) -> None:
        task, state, params = self.task, self.state, self.method.params
        errors = self.shares @ losses_and_errors(network, task.target)[1]
        state["log_gamma"] = update_gamma(state["log_gamma"], errors / params.tau)
        v = loss_gradient(network, task.target, (state["log_gamma"].exp() @ self.shares).numpy())
        u = self.method.solve(v, network, self, step)
        scores = gradient_alignments(network, task.train, u).cpu().double()
        # A fixed length, so that one rate suits every variant, damping and number of rows.
        scores = torch.nn.functional.normalize(scores, dim=0, eps=1e-300)
        length = step_size(params.weight_lr, step) / math.sqrt(len(scores))
        state["weights"], rejected = update_weights(state["weights"], scores, length, clip=1.0)
        state["rejected"] = state["rejected"] | rejected

    def stabilised(self, setting: str, attempt: Callable[[float], Any]) -> Any:
        """Raises a solver's setting until the attempt works, and keeps it for later steps."""
        value = float(self.state.get(setting, getattr(self.method.params, setting)))
        for _ in range(_MOST_RAISES):
            self.state[setting] = torch.tensor(value, dtype=torch.float64)
            try:
                return attempt(value)
            except Unstable:
                value *= _RAISE
        raise BenchError(
            f"{self.method.name} cannot invert the Hessian at any {setting} up to {value:g}. "
            f"Lower {self.method.name}.lr."
        )
