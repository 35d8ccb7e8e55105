"""timm's and transformers' architectures at toy sizes, against their own libraries."""

import json

import numpy as np
import pandas as pd
import pytest
import timm
import torch
import transformers
from PIL import Image
from safetensors.torch import save_file

from bench import BenchError, load_model
from bench.data.images import ImageInputs
from bench.data.text import TextInputs
from bench.recipe import Recipe
from bench.training.models.build import build_network, check_backbone
from bench.training.models.catalogue import settle
from tests.helpers.media import picture_table, sentence_table
from tests.tiny_models import tiny_bert, tiny_timm, tiny_vision

pytestmark = pytest.mark.slow

TEXTS = TextInputs(["the cat is happy", "", "a dog is not sad"])
SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 30_522}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return picture_table(tmp_path_factory.mktemp("pictures"))


@pytest.fixture(scope="module")
def images(table):
    return ImageInputs(table.parent, [f"{row}.png" for row in range(18)])


def opened(images):
    return [Image.open(images.root / name) for name in images.files]


def network(inputs, n_outputs=2, **settings):
    settings = {key: str(value) for key, value in settings.items()}
    recipe = settle(Recipe(**settings), inputs.kind, "image_size" in settings)
    return build_network(recipe, inputs, n_outputs, seed=1)


def assert_close(found, expected, tolerance=1e-4):
    expected = expected.detach().flatten(1).numpy()
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def text_classifier(folder, family):
    tiny_bert(folder)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    config = transformers.AutoConfig.for_model(
        family, **SIZES, initializer_range=0.5, pad_token_id=0
    )
    model = transformers.AutoModelForSequenceClassification.from_config(config).eval()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return model


@pytest.mark.parametrize("architecture", ["test_resnet", "test_efficientnet", "test_vit"])
def test_timm_features_and_checkpoints_are_timms_own(tmp_path, images, architecture):
    folder = tiny_timm(tmp_path, architecture)
    model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    batch = torch.stack([transform(image) for image in opened(images)])
    expected = model.forward_head(model.forward_features(batch), pre_logits=True)
    assert_close(network(images, model=folder).features(images), expected)
    loaded = network(images, 3, model=folder, checkpoint=folder / "model.safetensors")
    assert_close(loaded.logits(images), model(batch))
    assert network(images, model=folder, image_size=64).features(images).shape == expected.shape


@pytest.mark.parametrize(
    ("family", "pooling"),
    [("ViT", "cls"), ("Dinov2", "cls"), ("ResNet", "mean"), ("CLIP", "pooler")],
)
def test_vision_features_are_transformers_own(tmp_path, images, family, pooling):
    model, processor = tiny_vision(tmp_path, family)
    processor = transformers.AutoImageProcessor.from_pretrained(tmp_path, backend="pil")
    encoder = model.vision_model if family == "CLIP" else model.base_model
    output = encoder(**processor(opened(images), return_tensors="pt"))
    expected = output.last_hidden_state[:, 0] if pooling == "cls" else output.pooler_output
    ours = network(images, model=tmp_path)
    assert ours.recipe.pooling == pooling
    assert_close(ours.features(images), expected)
    assert network(images, model=tmp_path, image_size=48).features(images).shape[0] == 18
    if family != "ResNet":
        patches = output.last_hidden_state[:, 1:].mean(1)
        assert_close(network(images, model=tmp_path, pooling="mean").features(images), patches)


@pytest.mark.parametrize("family", ["ViT", "Dinov2", "ResNet"])
def test_an_image_classifiers_checkpoint_gives_its_logits(tmp_path, images, family):
    model, _ = tiny_vision(tmp_path, family)
    ours = network(images, model=tmp_path, checkpoint=tmp_path / "model.safetensors")
    assert_close(ours.logits(images), model(images.batch(np.arange(18), ours.recipe, False)).logits)


@pytest.mark.parametrize("family", ["bert", "distilbert", "roberta", "electra"])
def test_a_text_classifiers_checkpoint_gives_its_logits(tmp_path, family):
    model = text_classifier(tmp_path, family)
    # As in the hub's cache, where the real file has no suffix; and with the oldest names.
    state = {
        name.replace("LayerNorm.weight", "LayerNorm.gamma").replace(
            "LayerNorm.bias", "LayerNorm.beta"
        ): part
        for name, part in model.state_dict().items()
    }
    save_file(state, tmp_path / "blob")
    (tmp_path / "final.safetensors").symlink_to(tmp_path / "blob")
    ours = network(TEXTS, model=tmp_path, checkpoint=tmp_path / "final.safetensors")
    batch = TEXTS.batch(np.arange(3), ours.recipe, False)
    assert_close(ours.logits(TEXTS), model(batch["input_ids"], batch["attention_mask"]).logits)
    assert ours.recipe.pooling == (None if family == "bert" else "head")
    started = network(TEXTS, model=tmp_path, weights=tmp_path / "final.safetensors", pooling="cls")
    states = model.base_model(batch["input_ids"], batch["attention_mask"]).last_hidden_state
    assert_close(started.features(TEXTS), states[:, 0])


def test_a_checkpoint_with_a_layer_that_nothing_reads_is_refused(tmp_path):
    state = text_classifier(tmp_path, "bert").state_dict() | {"adapter.weight": torch.ones(2)}
    save_file(state, tmp_path / "final.safetensors")
    with pytest.raises(BenchError, match=r"unknown \S*adapter\.weight"):
        network(TEXTS, model=tmp_path, checkpoint=tmp_path / "final.safetensors")


def test_robertas_positions_start_after_its_padding(tmp_path):
    text_classifier(tmp_path, "roberta")
    long = TextInputs(["cat " * 600])
    with pytest.raises(BenchError, match="at most 511 tokens"):
        check_backbone(Recipe(model=str(tmp_path), max_length=512, pooling="cls"), long, 2)
    assert (
        check_backbone(Recipe(model=str(tmp_path), max_length=511, pooling="cls"), long, 2)[0] == 8
    )


def test_an_untrained_pooler_is_used_only_on_request(tmp_path, capsys):
    model = str(tiny_bert(tmp_path))
    assert settle(Recipe(model=model), "text").pooling == "cls"
    assert "set stage1.pooling=mean" in capsys.readouterr().err
    asked = settle(Recipe(model=model, pooling="pooler"), "text")
    assert asked.identity() == Recipe(model=model).identity()
    assert "untrained" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ({"pooling_mode_cls_token": False, "pooling_mode_mean_tokens": True}, "mean"),
        ({"pooling_mode": "cls"}, "cls"),
        ({"pooling_mode_max_tokens": True}, None),
    ],
)
def test_a_sentence_encoder_declares_its_pooling(tmp_path, config, expected):
    (tiny_bert(tmp_path) / "1").mkdir()
    (tmp_path / "1" / "config.json").write_text(json.dumps(config))
    (tmp_path / "modules.json").write_text('[{"type": "models.Pooling", "path": "1"}]')
    if expected:
        assert settle(Recipe(model=str(tmp_path)), "text").pooling == expected
    else:
        with pytest.raises(BenchError, match=r"pools by max_tokens.*stage1\.pooling"):
            settle(Recipe(model=str(tmp_path)), "text")


def test_a_runs_network_brings_its_pooling_as_a_checkpoint(bench, tmp_path):
    run = ("run", "--methods", "erm", "--datasets", sentence_table(tmp_path), "--set")
    run += ("data.text=text", f"stage1.model={tiny_bert(tmp_path / 'bert')}")
    bench(*run, "stage1.pooling=mean", "stage1.epochs=1")
    (first,) = bench.results()
    bench(*run, f"stage1.checkpoint={first['folder'] / 'model.safetensors'}")
    assert [result["pooling"] for result in bench.results()] == ["mean", "mean"]


@pytest.mark.parametrize("method", ["dfr", "maple"])
@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_a_fine_tuned_model_exports_without_its_folder(bench, tmp_path, table, library, method):
    folder = tmp_path / "pretrained"
    tiny_timm(folder) if library == "timm" else tiny_vision(folder)
    settings = [f"stage1.model={folder}", "stage1.image_size=32", "stage1.workers=0"]
    settings += ["stage1.epochs=1"] if method == "dfr" else ["maple.steps=2", "maple.epochs=1"]
    bench("run", "--methods", method, "--datasets", table, "--set", *settings)
    bench("export", "model", tmp_path / "model", "--method", method)
    bench("export", "features", tmp_path / "f.npz", "--method", method)
    folder.rename(tmp_path / "gone")
    files = [table.parent / name for name in pd.read_csv(table).query("split == 'test'").filename]
    model, head = load_model(tmp_path / "model"), np.load(tmp_path / "model" / "head.npz")
    assert np.array_equal(model.predict(files), bench.results()[0]["predictions"])
    expected = np.load(tmp_path / "f.npz")["test_x"] @ head["weight"].T + head["bias"]
    np.testing.assert_allclose(model.logits(files), expected, rtol=1e-4, atol=1e-4)
