"""Full-network GSR with the exact Hessian, inverted by conjugate gradients."""

from functools import partial
from typing import ClassVar

import torch
from pydantic import Field
from torch import Tensor

from bench.method import Presets
from bench.training.derivatives import hessian_product
from bench.training.inverse_hessian import conjugate_gradients
from bench.training.network import Network

from ._full_gsr import HESSIAN_PASSES, FullGSR, FullGSRParams, Influence


class ExactParams(FullGSRParams):
    damping: float = Field(
        0.1,
        gt=0,
        description="The number that is added to the Hessian's diagonal. It is raised if the sum "
        "is indefinite.",
    )
    iterations: int = Field(
        30, ge=1, description="The most conjugate-gradient iterations in one solve."
    )
    tolerance: float = Field(
        0.05, ge=0, lt=1, description="The relative residual at which a solve stops."
    )


class ExactHessianGSR(FullGSR):
    name = "gsr-f-eh"
    title = "GSR-F-EH"
    Params = ExactParams
    presets: ClassVar[Presets] = {
        "cmnist-mini": {"steps": 8, "weight_decay": 0.58, "weight_lr": 0.42, "tau": 0.96},
        "cmnist-s": {"steps": 8, "weight_decay": 0.0011, "weight_lr": 2, "tau": 0.39},
    }

    def solve(self, v: Tensor, network: Network, outer: Influence, step: int) -> Tensor:
        hessian = partial(hessian_product, network, outer.task.train, outer.weights(step))
        limits = self.params.model_dump(include={"iterations", "tolerance"})
        u, residual = outer.stabilised(
            "damping", partial(conjugate_gradients, hessian, v, **limits)
        )
        largest = max(residual, float(outer.state.get("largest_residual", 0)))
        outer.state["largest_residual"] = torch.tensor(largest)
        return u

    def solver_passes(self, n_rows: int) -> float:
        return HESSIAN_PASSES * self.params.iterations * n_rows
