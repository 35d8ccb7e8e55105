"""Full-network GSR with the inverse Hessian approximated by LiSSA, in one repeat."""

from typing import ClassVar

from pydantic import Field
from torch import Tensor

from bench.method import Presets
from bench.training.derivatives import row_hessians
from bench.training.inverse_hessian import lissa
from bench.training.network import Network

from ._full_gsr import HESSIAN_PASSES, FullGSR, FullGSRParams, Influence


class ApproximateParams(FullGSRParams):
    damping: float = Field(
        0.1, ge=0, description="The number that is added to the Hessian's diagonal."
    )
    depth: int = Field(
        1000,
        ge=1,
        le=1_000_000,
        description="The number of terms in LiSSA's series. Each uses one row.",
    )
    scale: float = Field(
        500,
        gt=0,
        description="An upper bound on a row's curvature. It is raised if the series diverges.",
    )


class ApproximateHessianGSR(FullGSR):
    name = "gsr-f-ah"
    title = "GSR-F-AH"
    Params = ApproximateParams
    presets: ClassVar[Presets] = {
        "cmnist-mini": {"steps": 8, "weight_decay": 0.58, "weight_lr": 0.42, "tau": 0.96},
        "cmnist-s": {"steps": 8, "weight_decay": 0.0074, "weight_lr": 0.79, "tau": 0.92},
    }

    def solve(self, v: Tensor, network: Network, outer: Influence, step: int) -> Tensor:
        train, params = outer.task.train, self.params
        rows = outer.task.rng("lissa", step).choice(len(train), params.depth, p=outer.weights(step))
        return outer.stabilised(
            "scale",
            lambda scale: lissa(row_hessians(network, train, rows), v, params.damping, scale),
        )

    def solver_passes(self, n_rows: int) -> float:
        return HESSIAN_PASSES * self.params.depth
