"""Stage 2 of GSR on tensors. Start reading at `reweighting.py`, which holds Algorithm 1.

`crossfit/` builds CMR's heads from the same kernels.
"""

from bench.engine.records import Rows, Settings, Trajectory
from bench.engine.reweighting import reweight
from bench.engine.updates import step_size, update_gamma, update_weights

__all__ = [
    "Rows",
    "Settings",
    "Trajectory",
    "reweight",
    "step_size",
    "update_gamma",
    "update_weights",
]
