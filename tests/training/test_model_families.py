"""Features of further families of models, against transformers' own, and the hub's refusals."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file, save_file

from bench import BenchError, embed, load_model
from bench.support import hub
from tests.helpers.media import sentence_table
from tests.tiny_models import tiny_bert, tiny_timm

TEXTS = ["the cat is happy", "a dog", "no good bad red green bird"]
SIZES = {
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}
TEXT = SIZES | {"vocab_size": 30_522, "max_position_embeddings": 16, "pad_token_id": 0}
VISION = SIZES | {"image_size": 32, "patch_size": 8}
SQUARE = {"height": 32, "width": 32}
PICTURE = Image.fromarray(np.random.default_rng(0).integers(256, size=(6, 9, 3), dtype=np.uint8))
PICTURE = PICTURE.resize((90, 60), Image.Resampling.BICUBIC)


@pytest.fixture
def tokenizer(tmp_path):
    torch.manual_seed(0)
    return transformers.AutoTokenizer.from_pretrained(tiny_bert(tmp_path / "bert"))


def saved(folder, *parts):
    for part in parts:
        part.save_pretrained(folder)
    return folder


def one_by_one(features, tokenizer, **options):
    with torch.no_grad():
        rows = (tokenizer(text, return_tensors="pt", **options)["input_ids"] for text in TEXTS)
        return torch.cat([features(row) for row in rows])


def close(found, expected):
    np.testing.assert_allclose(found, torch.as_tensor(expected).detach(), atol=2e-4)


def test_t5s_encoder_gives_its_mean_token(tmp_path, tokenizer):
    config = transformers.T5Config(vocab_size=30_522, d_model=8, d_kv=4, d_ff=16, num_layers=1)
    model = transformers.T5EncoderModel(config).eval()
    expected = one_by_one(lambda row: model(row).last_hidden_state.mean(1), tokenizer)
    close(embed(TEXTS, saved(tmp_path / "t5", model, tokenizer)), expected)


def test_a_decoder_gives_its_last_token(tmp_path, tokenizer):
    model = transformers.Qwen3Model(transformers.Qwen3Config(**TEXT, num_key_value_heads=2)).eval()
    folder = saved(tmp_path / "qwen", model, tokenizer)
    close(
        embed(TEXTS, folder), one_by_one(lambda row: model(row).last_hidden_state[:, -1], tokenizer)
    )


@pytest.mark.parametrize("family", ["CLIP", "Siglip"])
def test_both_sides_of_an_image_text_model(tmp_path, tokenizer, family):
    config = getattr(transformers, f"{family}Config")(
        text_config=TEXT | {"eos_token_id": 102}, vision_config=VISION
    )
    model = getattr(transformers, f"{family}Model")(config).eval()
    sizes = (
        {"size": {"shortest_edge": 32}, "crop_size": SQUARE}
        if family == "CLIP"
        else {"size": SQUARE}
    )
    images = getattr(transformers, f"{family}ImageProcessor")(**sizes)
    both = getattr(transformers, f"{family}Processor")(image_processor=images, tokenizer=tokenizer)
    folder = saved(tmp_path / "both", model, both)
    padded = {"padding": "max_length", "max_length": 16} if family == "Siglip" else {}
    expected = one_by_one(lambda row: model.text_model(row).pooler_output, tokenizer, **padded)
    close(embed(TEXTS, folder), expected)
    pixels = images(PICTURE, return_tensors="pt")["pixel_values"]
    theirs = model.vision_model(pixels).pooler_output.detach()
    np.testing.assert_allclose(embed([PICTURE], folder), theirs, atol=0.02)


@pytest.mark.parametrize(("family", "width"), [("Beit", 32), ("ViT", 64)])
def test_beit_and_a_model_of_wide_images(tmp_path, family, width):
    size = {"image_size": [32, width] if width > 32 else 32}
    config = getattr(transformers, f"{family}Config")(**VISION | size)
    model = getattr(transformers, f"{family}Model")(config).eval()
    images = transformers.ViTImageProcessor(size={"height": 32, "width": width})
    output = model(images(PICTURE, return_tensors="pt")["pixel_values"])
    pooling = "pooler" if family == "Beit" else "cls"
    theirs = output.pooler_output if family == "Beit" else output.last_hidden_state[:, 0]
    found = embed([PICTURE], saved(tmp_path / "m", model, images), pooling=pooling)
    np.testing.assert_allclose(found, theirs.detach(), atol=0.02)


def test_images_in_memory_and_a_size_that_is_no_square(tmp_path):
    from bench.data.image_transforms import transform
    from bench.recipe import Recipe

    model = tiny_timm(tmp_path / "timm")
    PICTURE.save(tmp_path / "p.png")
    expected = embed([tmp_path / "p.png"] * 2, model, image_size=(32, 64))
    close(embed([PICTURE, np.array(PICTURE)], model, image_size=(32, 64)), expected)
    assert not np.allclose(embed([PICTURE], model, image_size=32), expected[:1], atol=1e-3)
    recipe = Recipe.parse({"image_size": "32x64"}, "stage1")
    assert transform(PICTURE, recipe, False).shape == (3, 32, 64)
    with pytest.raises(BenchError, match="uint8"):
        embed([np.zeros((3, 9, 9))], model)


def test_dense_layers_apply_and_are_exported(bench, tmp_path, tokenizer):
    folder, layer = tmp_path / "bert", torch.nn.Linear(8, 5)
    plain = torch.tensor(embed(TEXTS, folder, pooling="mean"))
    configs = {"Pooling": {"pooling_mode": "mean"}, "Dense": {"in_features": 8, "out_features": 5}}
    for kind, config in configs.items():
        (folder / kind).mkdir()
        (folder / kind / "config.json").write_text(json.dumps(config))
    modules = [{"type": f"sentence_transformers.models.{kind}", "path": kind} for kind in configs]
    (folder / "modules.json").write_text(json.dumps(modules))
    weights = {f"linear.{name}": part for name, part in layer.state_dict().items()}
    save_file(weights, folder / "Dense/model.safetensors")
    close(embed(TEXTS, folder), layer(plain).tanh())
    settings = f"stage1.model={folder}", "stage1.frozen=true", "data.text=text"
    bench("run", "--datasets", sentence_table(tmp_path), "--methods", "dfr", "--set", *settings)
    bench("export", "model", tmp_path / "m", "--method", "dfr")
    head = np.load(tmp_path / "m/head.npz")
    close(
        load_model(tmp_path / "m").logits(TEXTS),
        embed(TEXTS, folder) @ head["weight"].T + head["bias"],
    )


@pytest.mark.parametrize("prefix", ["_orig_mod.module.", "model._orig_mod.", "net.", "a.model.b."])
def test_weights_load_under_any_wrappers_and_beside_a_loss(tmp_path, prefix):
    model = tiny_timm(tmp_path / "timm")
    state = {name: 1.1 * part for name, part in load_file(model / "model.safetensors").items()}
    torch.save(state, tmp_path / "plain.pt")
    wrapped = {prefix + name: part for name, part in state.items()}
    torch.save({"state_dict": wrapped | {"criterion.weight": torch.ones(2)}}, tmp_path / "w.ckpt")
    found = embed([PICTURE], model, weights=tmp_path / "w.ckpt")
    close(found, embed([PICTURE], model, weights=tmp_path / "plain.pt"))
    assert not np.allclose(found, embed([PICTURE], model))


def test_a_backbone_whose_features_vary_is_refused(tmp_path, monkeypatch):
    from bench.training.models.timm_models import TimmFeaturizer

    monkeypatch.setattr(
        TimmFeaturizer, "forward", lambda self, x: self.model(x + torch.randn_like(x))
    )
    with pytest.raises(BenchError, match="other features each time"):
        embed([PICTURE], tiny_timm(tmp_path / "timm"))


def test_a_revision_can_be_named_and_is_recorded(bench, tmp_path, empty_cache, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    repository, commits = empty_cache / "models--lab--bert", {"main": "a" * 40, "v1": "b" * 40}
    for name, commit in commits.items():
        folder = tiny_bert(repository / "snapshots" / commit)
        transformers.AutoTokenizer.from_pretrained(folder).save_pretrained(folder)
        (repository / "refs").mkdir(exist_ok=True)
        (repository / "refs" / name).write_text(commit)
    state = load_file(folder / "model.safetensors")
    save_file({name: 2 * part for name, part in state.items()}, folder / "model.safetensors")
    close(embed(TEXTS, "lab/bert@v1", pooling="mean"), embed(TEXTS, folder, pooling="mean"))
    assert not np.allclose(
        embed(TEXTS, "lab/bert", pooling="mean"), embed(TEXTS, folder, pooling="mean")
    )
    run = (
        "run",
        "--datasets",
        sentence_table(tmp_path),
        "--methods",
        "dfr",
        "--set",
        "data.text=text",
    )
    for name in ("lab/bert", "lab/bert@v1"):
        bench(*run, f"stage1.model={name}", "stage1.frozen=true")
    assert {own["revision"] for own in bench.results()} == set(commits.values())


@pytest.mark.parametrize(
    ("status", "code", "cause", "tries"),
    [
        (401, "GatedRepo", "gated model.*HF_TOKEN", 1),
        (403, "GatedRepo", "no access yet", 1),
        (404, "RevisionNotFound", "no revision v9", 1),
        (429, "", "rate limit", 3),
    ],
)
def test_each_refusal_of_the_hub_has_its_message(
    empty_cache, loopback_only, monkeypatch, status, code, cause, tries
):
    asked = []

    class Refusing(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_response(status)
            self.send_header("X-Error-Code", code)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/file"
        monkeypatch.setattr("huggingface_hub.hf_hub_url", lambda *_, **__: url)
        monkeypatch.setattr(hub, "_RATE_LIMIT_WAITS", (0, 0))
        with pytest.raises(BenchError, match=cause):
            hub.required_file("lab/model@v9", "config.json")
        server.shutdown()
    assert len(asked) == tries


def test_a_tokenizer_that_needs_sentencepiece_says_so(tmp_path, monkeypatch):
    (tiny_bert(tmp_path) / "vocab.txt").rename(tmp_path / "spm.model")
    monkeypatch.setattr("bench.support.extras.find_spec", lambda name: None)
    with pytest.raises(BenchError, match=r"\[sentencepiece\]"):
        embed(TEXTS, tmp_path)
