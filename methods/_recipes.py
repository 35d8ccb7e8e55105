"""Training settings and search spaces that several methods share."""

from typing import Any

from bench.method import Presets
from bench.search import LogUniform


def training(
    lr: float, weight_decay: float, batch_size: int, epochs: int, **more: Any
) -> dict[str, Any]:
    return dict(lr=lr, weight_decay=weight_decay, batch_size=batch_size, epochs=epochs, **more)


def merged(*tables: Presets) -> Presets:
    """One table of presets or spaces from several; within a dataset, later values win."""
    combined: dict[str, dict[str, Any]] = {}
    for table in tables:
        for dataset, values in table.items():
            combined.setdefault(dataset, {}).update(values)
    return combined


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

# Idrissi et al., CLeaR 2022.
BALANCING_PRESETS: Presets = {
    "waterbirds": {"epochs": 360},
    "celeba": {"epochs": 60},
    "multinli": {"epochs": 7, "schedule": "linear"},
    "civilcomments": {"epochs": 7, "schedule": "linear"},
}

# Group DRO's code and those built on it.
NO_AUGMENTATION: Presets = {"image": {"augment": False}}

# Every whole-network method searches the same optimiser settings. They reach from what suits
# ERM to the small steps and strong decay that the group-robust papers need.
TRAINING_SPACES = merged(
    {
        "*": {"lr": LogUniform(1e-5, 3e-3), "weight_decay": LogUniform(1e-4, 1)},
        "features": {"lr": LogUniform(1e-3, 1e-1)},
        "text": {"lr": LogUniform(5e-6, 5e-5), "weight_decay": LogUniform(1e-4, 1e-1)},
    },
    # The last-layer methods cannot tune their backbone's rate, and on this tiny network the rate
    # matters more than the method. So every method keeps stage 1's; see results/tuning.
    on_digits({"lr": None}),
)
