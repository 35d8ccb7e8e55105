"""Which library a model comes from, and what its own configuration adds to a recipe."""

from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

from bench.errors import BenchError, unknown
from bench.inputs import Kind
from bench.recipe import SMALL_MODELS, Pooling, Recipe
from bench.support import hub, progress
from bench.support.arrays import digest
from bench.training.devices import seeded
from bench.training.models.weight_files import is_ours, read_state_dict, recorded_pooling

Library = Literal["torchvision", "timm", "vision", "text"]


def library_of(model: str, kind: Kind) -> Library:
    if Path(model, "adapter_config.json").is_file():
        raise BenchError(
            f"{model} holds a LoRA or other PEFT adapter, which bench does not apply. Merge it "
            "with peft's merge_and_unload(), and save that model to a new folder."
        )
    if kind == "text":
        return "text"
    if "/" not in model and not Path(model, "config.json").is_file():
        return "torchvision"
    config = hub.read_config(hub.required_file(model, "config.json"))
    return "timm" if "architecture" in config else "vision"


def kinds_read_by(model: str) -> set[Kind]:
    if library_of(model, "image") == "torchvision" and _image_model_name(model):
        return {"image"}
    config = hub.read_config(hub.required_file(model, "config.json"))
    if {"text_config", "vision_config"} <= config.keys():
        return {"image", "text"}
    # BEiT has a vocabulary too, of patches.
    return {"text" if "vocab_size" in config and "image_size" not in config else "image"}


def pretrained_featurizer(recipe: Recipe, kind: Kind) -> Any:
    """A module with `width` and `split_state`. Each library takes seconds to import."""
    match library_of(recipe.model, kind):
        case "text":
            from bench.training.models.text_models import TextFeaturizer

            return TextFeaturizer(recipe)
        case "vision":
            from bench.training.models.vision_models import VisionFeaturizer

            return VisionFeaturizer(recipe)
        case "timm":
            from bench.training.models.timm_models import TimmFeaturizer

            return TimmFeaturizer(recipe)
    from bench.training.models.torchvision_models import TorchvisionFeaturizer

    return TorchvisionFeaturizer(recipe)


def settle(recipe: Recipe, kind: Kind, keep_size: bool = False) -> Recipe:
    """The recipe with its model's own preprocessing and pooling. Fetches the model if need be.

    With `keep_size`, `image_size` is the user's and scales the model's own.
    """
    if recipe.model in SMALL_MODELS:
        return recipe
    backbone = recipe.backbone()
    return recipe.updated(**_own_settings(backbone, kind, keep_size, digest(backbone.identity())))


@lru_cache(maxsize=32)
def _own_settings(recipe: Recipe, kind: Kind, keep_size: bool, _content: str) -> dict[str, Any]:
    own: dict[str, Any] = {"model": _full_name(recipe.model) if kind == "image" else recipe.model}
    library = library_of(own["model"], kind)
    if library == "torchvision":
        return {"pooling": None}
    if library == "text":
        from bench.training.models.sentence_models import declared_handling

        own |= declared_handling(recipe)
    elif "image" not in kinds_read_by(own["model"]):
        raise BenchError(f"{own['model']} does not read images. Choose an image model.")
    else:
        config = hub.read_config(hub.required_file(own["model"], "config.json"))
        own["unmasked"] = bool(library == "vision" and config.get("mask_ratio")) or None
        from bench.training.models import timm_models, vision_models

        steps = (timm_models if library == "timm" else vision_models).own_preprocessing(
            own["model"]
        )
        steps = steps.scaled(recipe.image_size) if keep_size else steps
        own |= {"preprocessing": steps, "image_size": steps.crop[0]}
    with seeded(0):
        return own | _pooling(recipe.updated(**own), kind, library)


def _image_model_name(bare: str) -> str | None:
    """torchvision's name as it is, or the repository behind one of timm's."""
    from bench.training.models.torchvision_models import model_names

    if bare in model_names():
        return bare
    from bench.training.models.timm_models import hub_name

    return hub_name(bare)


def _full_name(model: str) -> str:
    from bench.training.models.torchvision_models import model_names

    if name := _image_model_name(model) if library_of(model, "image") == "torchvision" else model:
        return name
    raise BenchError(
        f"{unknown('image model', model, ['tiny-cnn', *model_names()])} Or give a timm or "
        "transformers name, such as timm/resnet50.a1_in1k. A file of weights goes in "
        "stage1.weights."
    )


def _pooling(recipe: Recipe, kind: Kind, library: Library) -> dict[str, Any]:
    pooling, path = recipe.pooling, recipe.local_files().get("checkpoint")
    if path:
        pooling, recipe = pooling or recorded_pooling(path), recipe.updated(weights="random")
    if library == "timm":
        pooling = pretrained_featurizer(recipe.updated(pooling=pooling), kind).pooling
        return {"pooling": pooling, "pooling_used": pooling}
    encoder = pretrained_featurizer(recipe.updated(pooling=None), kind)
    state = read_state_dict(path, encoder) if path else {}
    unset: Pooling = "pooler" if encoder.has_pooler else "cls"  # what a text recipe means by None
    if pooling is None and not is_ours(state) and encoder.has_own_head(state):
        pooling = "head"
    elif pooling is None:
        from_scratch = library == "text" and recipe.weights == "random" and encoder.has_class_token
        pooling = unset if from_scratch else encoder.own_pooling()
    elif pooling == "pooler" and not encoder.has_pooler:
        raise BenchError(f"{recipe.model} has no pooler. Drop stage1.pooling, or use mean or cls.")
    elif pooling == "head" and not path:
        raise BenchError("stage1.pooling=head is the head of a stage1.checkpoint. Give one.")
    elif pooling == "pooler" and recipe.weights != "random" and not encoder.pooler_is_trained:
        progress.warn(f"stage1.pooling=pooler: the pooler of {recipe.model} is untrained.")
    stored = None if library == "text" and pooling == unset else pooling
    own = {"pooling": stored, "pooling_used": pooling}
    if library == "text" and encoder.longest and recipe.max_length == Recipe().max_length:
        return own | {"max_length": min(recipe.max_length, encoder.longest)}
    return own
