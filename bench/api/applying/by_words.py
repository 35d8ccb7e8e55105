"""Attributes that are named in words: a pattern for texts, and phrases for images."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bench.data.text import TextInputs
from bench.data.tokenizers import load_tokenizer
from bench.errors import BenchError
from bench.support import hub
from bench.support.arrays import Array, FloatArray

IMAGE_TEXT_MODEL = "google/siglip-base-patch16-224"


def by_pattern(texts: TextInputs, pattern: str) -> Array:
    try:
        search = re.compile(pattern, re.IGNORECASE).search
    except re.error as error:
        raise BenchError(f"--pattern is no regular expression: {error}.") from None
    found = [any(map(search, row)) for row in zip(*texts.columns, strict=True)]
    return np.where(found, "yes", "no")


def parse_phrases(given: Sequence[str]) -> tuple[list[str], list[str]]:
    """Each one's value and its words."""
    parts = [[part.strip() for part in own.split("=", 1)] for own in given]
    if len({own[0] for own in parts}) < 2 or not all(own[0] and own[-1] for own in parts):
        raise BenchError(
            "Give a --phrase for each of two or more values, as in "
            "--phrase 'land=a photo of a forest' --phrase 'water=a photo of a lake'."
        )
    return [own[0] for own in parts], [own[-1] for own in parts]


def phrase_directions(phrases: list[str], name: str) -> FloatArray:
    """Phrases × features: its product with an image's features ranks the phrases."""
    import torch
    import transformers

    config = hub.read_config(hub.required_file(name, "config.json"))
    if not {"text_config", "vision_config"} <= config.keys():
        raise BenchError(f"--phrase needs a model of images and text, such as {IMAGE_TEXT_MODEL}.")
    folder, tokenizer = hub.weight_file(name).parent, load_tokenizer(name)
    with hub.loading(name), hub.offline(), torch.no_grad():
        model = transformers.AutoModel.from_pretrained(folder, trust_remote_code=False).float()
        # SigLIP reads its last position, and was trained on texts padded to full length.
        length = model.config.text_config.max_position_embeddings
        tokens = tokenizer(
            phrases, padding="max_length", max_length=length, truncation=True, return_tensors="pt"
        )
        found: Any = model.get_text_features(input_ids=tokens["input_ids"])
        directions = torch.nn.functional.normalize(getattr(found, "pooler_output", found))
        if hasattr(model, "visual_projection"):  # CLIP's, which our features come before
            directions = directions @ model.visual_projection.weight
    return directions.numpy()
