"""Training settings and search spaces that several methods share."""

from typing import Any

from bench.method import Presets, Published, merged
from bench.search import Choice, LogUniform


def training(
    lr: float, weight_decay: float, batch_size: int, epochs: int, **more: Any
) -> dict[str, Any]:
    return dict(lr=lr, weight_decay=weight_decay, batch_size=batch_size, epochs=epochs, **more)


def on_digits(values: dict[str, Any]) -> Presets:
    return {"cmnist-mini": values, "cmnist-s": values}


BERT_FINE_TUNING = {"schedule": "linear", "clip": 1}

# Izmailov et al., NeurIPS 2022.
RECIPE_B_TEXT = training(1e-5, 1e-4, 16, 10, **BERT_FINE_TUNING)
RECIPE_B: Presets = {
    "waterbirds": training(3e-3, 1e-4, 32, 100, schedule="cosine"),
    "celeba": training(3e-3, 1e-4, 100, 20, schedule="cosine"),
    "text": RECIPE_B_TEXT,
}

NO_AUGMENTATION: Presets = {"image": {"augment": False}}
# Group DRO's code and those built on it.
GROUP_DRO_IMAGES = merged(NO_AUGMENTATION, {"celeba": {"square_crop": True}})

# Idrissi et al., CLeaR 2022.
BALANCING_PRESETS: Presets = {
    "waterbirds": {"epochs": 360},
    "celeba": {"epochs": 60},
    "multinli": {"epochs": 7, "schedule": "linear"},
    "civilcomments": {"epochs": 7, "schedule": "linear"},
}
_BALANCING_GRID = {"lr": Choice(1e-5, 1e-4, 1e-3), "weight_decay": Choice(1e-4, 1e-3, 1e-2, 0.1, 1)}
AS_IN_BALANCING = Published(
    # They list no winners, and AdamW's rate is too low for SGD: this is the middle of their grid.
    params={name: {"optimizer": "sgd", "lr": 1e-4} for name in ("multinli", "civilcomments")},
    stage1=GROUP_DRO_IMAGES,
    spaces={
        name: _BALANCING_GRID | {"batch_size": Choice(*(2, 4, 8, 16, 32, 64, 128)[:sizes])}
        for name, sizes in {"waterbirds": 7, "celeba": 7, "multinli": 5, "civilcomments": 5}.items()
    },
)

# Every whole-network method searches the same optimiser settings. They reach from what suits
# ERM to the small steps and strong decay that the group-robust papers need.
TRAINING_SPACES = merged(
    {
        "*": {"lr": LogUniform(1e-5, 3e-3), "weight_decay": LogUniform(1e-4, 1)},
        "features": {"lr": LogUniform(1e-3, 1e-1)},
        # Small encoders need higher rates than the benchmarks' BERT.
        "text": {"lr": LogUniform(5e-6, 2e-4), "weight_decay": LogUniform(1e-4, 1e-1)},
        "multinli": {"lr": LogUniform(5e-6, 5e-5)},
        "civilcomments": {"lr": LogUniform(5e-6, 5e-5)},
    },
    # The last-layer methods cannot tune their backbone's rate, and on this tiny network the rate
    # matters more than the method. So every method keeps stage 1's; see results/tuning.
    on_digits({"lr": None}),
)
