"""Pretrained models by name, from an empty cache, against their own libraries."""

import numpy as np
import pytest
import timm
import torch
import transformers
from huggingface_hub import constants
from PIL import Image

from bench import BenchError, load_model
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.recipe import Recipe
from bench.support import hub
from bench.training.frozen import frozen_network
from bench.training.models.catalogue import settle
from tests.helpers.media import forget_models, picture_table, sentence_table

MINILM, RESNET = "sentence-transformers/all-MiniLM-L6-v2", "timm/resnet18.a1_in1k"
TEXTS = [f"{'A Café, ' * (number % 6)}and {number} birds." for number in range(20)]

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("real_hub")]


def ours(model, inputs, **settings):
    recipe = settle(Recipe(model=model, **settings), inputs.kind)
    return frozen_network(recipe, inputs).features(inputs), recipe


def distance(found, expected):
    expected = expected.detach().flatten(1).numpy()
    return np.linalg.norm(found[: len(expected)] - expected) / np.linalg.norm(expected)


def folder(model):
    return hub.required_file(model, "config.json").parent


def test_a_text_model_runs_and_then_needs_no_hub(bench, tmp_path, monkeypatch):
    run = ("run", "--datasets", sentence_table(tmp_path), "--set", "data.text=text")
    run += (f"stage1.model={MINILM}",)
    bench(*run, "stage1.frozen=true", "--methods", "dfr")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    forget_models()
    bench(*run, "stage1.epochs=1", "--methods", "erm")
    frozen, tuned = bench.results()
    assert frozen["test"]["worst_group"] == 1
    assert frozen["pooling"] == tuned["pooling"] == tuned["stage1"]["pooling"] == "mean"

    tokens = transformers.AutoTokenizer.from_pretrained(folder(MINILM))(TEXTS)["input_ids"]
    model = transformers.AutoModel.from_pretrained(folder(MINILM))
    expected = torch.cat([model(torch.tensor([row])).last_hidden_state.mean(1) for row in tokens])
    assert distance(ours(MINILM, TextInputs(TEXTS))[0], expected) < 1e-5
    assert 1e-4 < distance(ours(MINILM, TextInputs(TEXTS), features="bf16")[0], expected) < 0.03


def test_a_timm_model_runs_and_exports(bench, tmp_path):
    table = picture_table(tmp_path)
    settings = ("stage1.model=resnet18.a1_in1k", "stage1.frozen=true", "stage1.image_size=64")
    bench("run", "--methods", "dfr", "--datasets", table, "--set", *settings)
    (result,) = bench.results()
    assert result["stage1"]["model"] == RESNET and result["test"]["mean"] > 0.75
    assert (result["preprocessing"]["resize"], result["preprocessing"]["crop"]) == (67, [64, 64])
    bench("export", "model", tmp_path / "model", "--method", "dfr")
    files = [tmp_path / f"{row}.png" for row in range(48) if row // 4 % 3 == 2]
    assert np.array_equal(load_model(tmp_path / "model").predict(files), result["predictions"])

    model = timm.create_model(f"local-dir:{folder(RESNET)}", pretrained=True, num_classes=0).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    expected = model(torch.stack([transform(Image.open(file)) for file in files[:2]]))
    assert distance(ours(RESNET, ImageInputs(tmp_path, files))[0], expected) < 1e-5


@pytest.mark.parametrize(
    ("name", "pooling"),
    [
        ("microsoft/resnet-50", "mean"),
        ("google/vit-base-patch16-224", "cls"),
        ("facebook/dinov2-small", "cls"),
    ],
)
def test_a_vision_model_gives_its_librarys_features(tmp_path, name, pooling):
    picture_table(tmp_path, rows=1)
    found, recipe = ours(name, ImageInputs(tmp_path, ["0.png"]))
    processor = transformers.AutoImageProcessor.from_pretrained(folder(name), backend="pil")
    with torch.no_grad():
        pixels = processor(Image.open(tmp_path / "0.png"), return_tensors="pt")
        output = transformers.AutoModel.from_pretrained(folder(name))(**pixels)
    expected = output.pooler_output if pooling == "mean" else output.last_hidden_state[:, 0]
    assert recipe.pooling == pooling and distance(found, expected) < 1e-4


def test_bert_keeps_its_trained_pooler_and_its_runs():
    recipe = settle(Recipe(model="bert-base-uncased"), "text")
    assert recipe.pooling_used == "pooler"
    assert recipe.identity() == Recipe(model="bert-base-uncased").identity()


def test_a_text_model_is_refused_for_images():
    with pytest.raises(BenchError, match="does not read images"):
        settle(Recipe(model=MINILM), "image")


def test_siglip_tells_colours_from_phrases(real_hub):
    from PIL import Image

    from bench import embed
    from bench.api.applying.by_words import IMAGE_TEXT_MODEL, phrase_directions

    colours = ["red", "green", "blue"]
    phrases = [f"a plain {colour} picture" for colour in colours]
    images = embed([Image.new("RGB", (64, 64), own) for own in colours], IMAGE_TEXT_MODEL)
    directions = phrase_directions(phrases, IMAGE_TEXT_MODEL)
    assert (images @ directions.T).argmax(axis=1).tolist() == [0, 1, 2]
    texts = embed(phrases, IMAGE_TEXT_MODEL)
    assert abs(texts / (texts**2).sum(axis=1, keepdims=True) ** 0.5 - directions).max() < 1e-4
