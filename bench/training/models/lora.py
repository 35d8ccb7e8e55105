"""Low-rank adapters in place of fine-tuning. Only they are stored: the recipe names the rest."""

from collections.abc import MutableMapping
from typing import Any

from torch import Tensor, nn

from bench.recipe import Recipe
from bench.support.extras import require


def adapt(featurizer: nn.Module, recipe: Recipe) -> None:
    """On every linear layer, or in a model without any, on every plain convolution."""
    require("stage1.lora", "lora", "peft")
    import peft

    layers, rank = dict(featurizer.named_modules()), recipe.lora or 0
    # Not subclasses: torch's own attention has one that it never calls.
    names = [name for name, own in layers.items() if type(own) is nn.Linear]
    names = names or [n for n, own in layers.items() if type(own) is nn.Conv2d and own.groups == 1]
    config = peft.LoraConfig(r=rank, lora_alpha=rank, target_modules=names)
    peft.inject_adapter_in_model(config, featurizer)
    if recipe.weights != "random":
        # By name, since a method may freeze the adapters later.
        base = [name for name, _ in featurizer.named_parameters() if "lora_" not in name]
        featurizer.base_weights = base  # type: ignore[assignment]
        featurizer.register_state_dict_post_hook(_drop_base)
        featurizer.register_load_state_dict_pre_hook(_keep_base)


def _drop_base(module: Any, state: MutableMapping[str, Tensor], prefix: str, *_: Any) -> None:
    for name in module.base_weights:
        state.pop(prefix + name, None)


def _keep_base(module: Any, state: MutableMapping[str, Tensor], prefix: str, *_: Any) -> None:
    for name in module.base_weights:
        state.setdefault(prefix + name, module.get_parameter(name).detach())
