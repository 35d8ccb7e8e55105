"""transformers' image encoders: how their maps are pooled, and how their images are prepared."""

import inspect
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import transformers
from PIL import Image
from torch import Tensor

from bench.data.image_transforms import transform
from bench.errors import BenchError
from bench.recipe import Pooling, Preprocessing, Recipe
from bench.support import hub
from bench.training.models.transformers_models import TransformersFeaturizer

_CONVNEXT_WARPS_FROM = 384
_LARGEST_PIXEL_ERROR = 0.01  # mean, of values from 0 to 1; a shift by one pixel gives more


class VisionFeaturizer(TransformersFeaturizer):
    classifier_class = "AutoModelForImageClassification"

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        if self.model.main_input_name != "pixel_values":
            raise BenchError(f"{self.name} does not read images. Choose an image model.")
        assert recipe.preprocessing is not None
        crop, trained_at = recipe.preprocessing.crop, getattr(self.model.config, "image_size", None)
        stretches = "interpolate_pos_encoding" in inspect.signature(self.model.forward).parameters
        resized = stretches and list(crop) != np.broadcast_to(trained_at or 0, 2).tolist()
        self._options = {"interpolate_pos_encoding": True} if resized else {}
        # The class token and any like it come before the patches.
        embeddings = getattr(self.model, "embeddings", None)
        names = ("cls_token", "class_embedding", "distillation_token", "register_tokens")
        tokens = [part for name in names if (part := getattr(embeddings, name, None)) is not None]
        self._n_tokens = sum(part.numel() // part.shape[-1] for part in tokens)
        if self.pooling == "last" or (self.pooling == "cls" and not self._n_tokens):
            token = "class" if self.pooling == "cls" else "last"
            raise BenchError(f"{self.name} has no {token} token. Drop stage1.pooling.")
        with hub.loading(self.name), torch.no_grad():
            output = self.eval()._encode(torch.zeros(1, 3, *crop))
            self.width = self._pool(output, None).shape[1]
        self._pooled = getattr(output, "pooler_output", None)
        self.has_pooler = self._pooled is not None

    def own_pooling(self) -> Pooling:
        pooled, pooler = self._pooled, getattr(self.model, "pooler", None)
        # ViT's dense pooler belongs to its pretraining, and DINO's pooled output is its token.
        is_dino = self.model.config.model_type.startswith("dino")
        if self._n_tokens and (pooled is None or hasattr(pooler, "dense") or is_dino):
            return "cls"
        averages_maps = pooled is None or pooled.ndim == 4
        return "pooler" if self.pooler_is_trained and not averages_maps else "mean"

    def has_own_head(self, state: dict[str, Tensor]) -> bool:
        """Even one layer may read more than the pooled output, as DINOv2's does."""
        return "classifier" in {name.partition(".")[0] for name in state}

    def _config(self) -> Any:
        config = super()._config()
        return getattr(config, "vision_config", config)  # CLIP and its kin

    def _encode(self, batch: Tensor) -> Any:
        return self.model(pixel_values=batch, **self._options)

    def _mean(self, states: Tensor, batch: Any) -> Tensor:
        return states.mean((2, 3)) if states.ndim == 4 else states[:, self._n_tokens :].mean(1)


def own_preprocessing(model: str) -> Preprocessing:
    """Read from the model's image processor, and checked against what that does to a picture."""
    file = hub.optional_file(model, "preprocessor_config.json")
    file = file or hub.optional_file(model, "processor_config.json")
    folder = (file or hub.required_file(model, "preprocessor_config.json")).parent
    blots = np.random.default_rng(0).integers(256, size=(38, 51, 3), dtype=np.uint8)
    picture = Image.fromarray(blots).resize((410, 301), Image.Resampling.BICUBIC)
    with hub.loading(model):
        processor = transformers.AutoImageProcessor.from_pretrained(folder, trust_remote_code=False)
        expected = processor(picture, return_tensors="pt")["pixel_values"][0]
    with suppress(KeyError, TypeError, ValueError):  # it has no fixed size
        steps = _read_processor(processor.to_dict())
        ours = transform(picture, Recipe(preprocessing=steps), augment=False)
        tolerance = _LARGEST_PIXEL_ERROR / min(steps.std)
        if ours.shape == expected.shape and (ours - expected).abs().mean() <= tolerance:
            return steps
    raise BenchError(
        f"{model} prepares its images with more than a resize, a centre crop and a "
        "normalisation, which is all that bench does. Choose another model."
    )


def _read_processor(settings: dict[str, Any]) -> Preprocessing:
    size = settings["size"]
    resize = size.get("shortest_edge") or (size["height"], size["width"])
    crop = (resize, resize) if isinstance(resize, int) else resize
    if isinstance(resize, int) and settings.get("crop_pct"):
        resize = int(resize / settings["crop_pct"]) if resize < _CONVNEXT_WARPS_FROM else crop
    elif settings.get("do_center_crop"):
        crop = settings["crop_size"]["height"], settings["crop_size"]["width"]
    normalises = settings.get("do_normalize")
    return Preprocessing(
        resize=resize,
        crop=crop,
        interpolation=Image.Resampling(settings["resample"]).name.lower(),
        mean=settings["image_mean"] if normalises else (0, 0, 0),
        std=settings["image_std"] if normalises else (1, 1, 1),
        crop_rounds_down=True,
    )
