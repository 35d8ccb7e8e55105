"""A frozen backbone's features of images or texts in memory."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import torch

from bench.api.arguments import PathName, as_setting, command, torch_defaults
from bench.api.media import are_images, as_shown_images, as_texts
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import Inputs
from bench.recipe import SMALL_MODELS, Recipe
from bench.support.arrays import FloatArray
from bench.training.devices import repeatable, resolve_device
from bench.training.frozen import frozen_network
from bench.training.models.build import check_reads
from bench.training.models.catalogue import kinds_read_by, settle


def embed(
    rows: Iterable[Any],
    model: PathName,
    *,
    features: Literal["float32", "bf16"] = "float32",
    pooling: Literal["mean", "cls", "pooler", "last"] | None = None,
    image_size: int | tuple[int, int] | None = None,
    image_range: tuple[float, float] | None = None,
    max_length: int | None = None,
    prefix: str | None = None,
    weights: PathName | None = None,
    device: str = "auto",
) -> FloatArray:
    """Rows × d float32 features, in the order given: those of `stage1.frozen=true`.

    `rows` are paths, PIL images or arrays of pixels for an image model, and texts or pairs of
    texts for a text model. The other arguments are the `stage1.*` settings of the same names, and
    `data.image_range`.
    """
    given = {"model": model, "features": features, "pooling": pooling, "weights": weights}
    given |= {"image_size": image_size, "max_length": max_length}  # type: ignore[dict-item]
    given["prefix"] = prefix
    settings = {key: as_setting(value) for key, value in given.items() if value is not None}
    recipe, where = Recipe.parse(settings, "stage1"), resolve_device(str(device))
    recipe = recipe.located()
    if recipe.model in SMALL_MODELS:
        raise BenchError(f"{recipe.model} is not pretrained. Try timm/resnet50.a1_in1k.")
    with command():
        inputs: Inputs
        kinds, rows = (
            kinds_read_by(recipe.model),
            list(rows) if isinstance(rows, Iterator) else rows,
        )
        if "image" not in kinds or ("text" in kinds and not are_images(rows)):
            inputs = as_texts(rows)
        else:
            inputs = _images(rows, image_range)
        recipe = settle(recipe, inputs.kind, keep_size=image_size is not None)
        applies = {*inputs.recipe_keys(), *["pooling"] * bool(recipe.pooling_used)}
        unused = {"image_size", "max_length", "pooling", "prefix"} & settings.keys() - applies
        for key in [*unused, *["image_range"] * bool(image_range and inputs.kind == "text")]:
            raise BenchError(f"{key} does not apply to {recipe.model}. Drop it.")
        return _features(recipe, inputs, where)


def embed_inputs(inputs: Inputs, model: PathName, device: str) -> FloatArray:
    """With the model's own settings."""
    recipe = Recipe.parse({"model": as_setting(model)}, "stage1").located()
    if recipe.model in SMALL_MODELS or inputs.kind not in kinds_read_by(recipe.model):
        raise BenchError(f"{model} is no pretrained model that reads {inputs.kind}s. Name another.")
    with torch_defaults():
        return _features(settle(recipe, inputs.kind), inputs, resolve_device(device))


def _features(recipe: Recipe, inputs: Inputs, device: torch.device) -> FloatArray:
    check_reads(network := frozen_network(recipe, inputs), inputs)
    network.to(device)
    for caution in inputs.cautions(recipe) if isinstance(inputs, TextInputs) else ():
        warnings.warn(caution.replace("stage1.", ""), stacklevel=3)
    with repeatable(device):
        return network.features(inputs)


def _images(rows: Iterable[Any], image_range: tuple[float, float] | None) -> ImageInputs:
    if image_range is not None and not (len(image_range) == 2 and image_range[0] < image_range[1]):
        raise BenchError("Give image_range as the values of black and of white, as in (0, 4095).")
    images = as_shown_images(rows, image_range)
    for low, high in () if image_range else (images.levels or {}).values():
        warnings.warn(
            f"Images deeper than 8 bits are scaled from {low:g} to {high:g}, which was found from "
            "these rows. Give image_range, or another call may scale its rows differently.",
            stacklevel=3,
        )
    return images
