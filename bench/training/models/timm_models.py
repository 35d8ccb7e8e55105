"""timm's image models as featurizers."""

import math
from typing import Any

import timm
from torch import Tensor, nn

from bench.errors import BenchError
from bench.recipe import Pooling, Preprocessing, Recipe
from bench.support import hub
from bench.training.models.weight_files import load_exactly, read_state_dict, without
from bench.training.tensor_files import under

_POOLS: dict[Pooling | None, str] = {"mean": "avg", "cls": "token"}


def hub_name(model: str) -> str | None:
    """The repository behind a name of timm's own, such as resnet50.a1_in1k."""
    try:
        config = timm.get_pretrained_cfg(model)
    except RuntimeError:  # a known architecture with an unknown tag
        return None
    return config.hf_hub_id if config else None


class TimmFeaturizer(nn.Module):
    model: Any

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        config = _config(recipe.model)
        trained = config.get("pretrained_cfg", config) | {"custom_load": False}
        options: dict[str, Any] = {
            key: config[key] for key in ("num_classes", "global_pool") if key in config
        }
        options |= config.get("model_args", {})
        if trained.get("fixed_input_size") and recipe.preprocessing:
            options["img_size"] = recipe.preprocessing.crop
        if pretrained := recipe.weights == "pretrained":
            # Read here, so that nothing is unpickled; timm then adapts them to the image size.
            trained["state_dict"] = read_state_dict(hub.weight_file(recipe.model))
        known = timm.models.PretrainedCfg.__dataclass_fields__
        trained = {key: value for key, value in trained.items() if key in known}
        with hub.loading(recipe.model):
            self.model = timm.create_model(config["architecture"], pretrained, trained, **options)
        self.model.pretrained_cfg.pop("state_dict", None)
        head = self.model.pretrained_cfg["classifier"]
        self.head_name = head if isinstance(head, str) else head[0]
        self.pooling = self._pool(recipe)
        self.width: int = self.model.head_hidden_size
        if path := recipe.local_files().get("weights"):
            body, _ = self.split_state(read_state_dict(path, self))
            load_exactly(self.model, body, path, recipe.model)

    def forward(self, images: Tensor) -> Tensor:
        return self.model(images)

    def split_state(self, state: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        return without(f"{self.head_name}.", state), under(f"{self.head_name}.", state)

    def _pool(self, recipe: Recipe) -> Pooling:
        """Takes the head off, and returns the pooling that is left."""
        pool = getattr(self.model, "global_pool", None) or getattr(
            getattr(self.model, "head", None), "global_pool", None
        )
        kind = getattr(pool, "pool_type", pool)
        own: Pooling = next(
            (name for name, value in _POOLS.items() if name and value == kind), "pooler"
        )
        if recipe.pooling in (None, own):
            self.model.reset_classifier(0)
            return own
        has_token = getattr(self.model, "cls_token", None) is not None
        if recipe.pooling != "mean" and not (recipe.pooling == "cls" and has_token):
            raise BenchError(
                f"{recipe.model} has no {recipe.pooling} pooling. Drop stage1.pooling to use its "
                f"own, {own}."
            )
        with hub.loading(recipe.model):
            self.model.reset_classifier(0, _POOLS[recipe.pooling])
        return recipe.pooling


def own_preprocessing(model: str) -> Preprocessing:
    config = _config(model)
    data = timm.data.resolve_data_config(pretrained_cfg=config.get("pretrained_cfg", config))
    channels, height, width = data["input_size"]
    if channels != 3 or data["crop_mode"] == "border":
        raise BenchError(f"{model} reads images padded, or not as RGB. Choose another model.")
    resize = math.floor(height / data["crop_pct"]), math.floor(width / data["crop_pct"])
    return Preprocessing(
        resize=resize if data["crop_mode"] == "squash" or height != width else resize[0],
        crop=(height, width),
        **{key: data[key] for key in ("interpolation", "mean", "std")},
    )


def _config(model: str) -> dict[str, Any]:
    return hub.read_config(hub.required_file(model, "config.json"))
