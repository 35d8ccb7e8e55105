"""GSR without the inverse Hessian: the paper's ablation, and MAPLE's update on the last layer."""

from bench.method import merged

from .gsr import GSR


class HessianFreeGSR(GSR):
    name = "gsr-hf"
    title = "GSR-HF"
    presets = merged(
        GSR.presets,
        {
            "frozen": {"weight_decay": 0.00061, "lr": 2.5, "clip": 0.68, "tau": 0.29},
            "cmnist-mini": {"weight_decay": 0.021, "lr": 0.6, "clip": 0.021, "tau": 0.82},
        },
    )
    hessian = False
