"""Full-network GSR without the Hessian: a row's score is its gradient's alignment with target's."""

from typing import ClassVar

from bench.method import Presets

from ._full_gsr import FullGSR


class HessianFreeFullGSR(FullGSR):
    name = "gsr-f-hf"
    title = "GSR-F-HF"
    presets: ClassVar[Presets] = {
        "cmnist-mini": {"steps": 8, "weight_decay": 0.0074, "weight_lr": 0.79, "tau": 0.92},
        "cmnist-s": {"steps": 8},
    }
