"""Features must be the model's own, or the user must be told."""

import json

import numpy as np
import pandas as pd
import pytest
import transformers
from PIL import Image

import bench as api
from tests.helpers.media import sentence_table
from tests.tiny_models import tiny_bert


def sentence_model(folder, **files):
    tiny_bert(folder)
    (folder / "pool").mkdir()
    files |= {
        "modules": [{"type": "Pooling", "path": "pool"}],
        "pool/config": {"pooling_mode": "mean"},
    }
    for name, content in files.items():
        (folder / f"{name}.json").write_text(json.dumps(content))
    return folder


def test_a_declared_prompt_and_casing_apply(tmp_path):
    plain = sentence_model(tmp_path / "plain")
    declared = sentence_model(
        tmp_path / "declared",
        config_sentence_transformers={"prompts": {"q": "q: "}, "default_prompt_name": "q"},
        sentence_bert_config={"do_lower_case": True},
        tokenizer_config={"do_lower_case": False},
    )
    wanted = api.embed(["q: good"], plain)
    assert not np.allclose(wanted, api.embed(["good"], plain))
    assert np.allclose(api.embed(["GOOD"], declared), wanted)
    assert np.allclose(api.embed(["good"], plain, prefix="q: "), wanted)
    assert np.allclose(api.embed(["q: good"], declared, prefix=""), wanted)


def test_texts_that_are_cut_or_unknown_are_counted(bench, tmp_path):
    model = tiny_bert(tmp_path / "bert")
    with pytest.warns(UserWarning, match="1 of 3 texts checked are cut at 8 tokens"):
        api.embed(["a " * 7, "a " * 6, "a"], model, max_length=8)
    rows = pd.read_csv(path := sentence_table(tmp_path, 120))
    rows.assign(text=[f"อาหาร ดี {'ม' * n}" for n in rows.index]).to_csv(path, index=False)
    settings = "data.text=text", f"stage1.model={model}", "stage1.frozen=true"
    shown = bench("run", "--methods=balanced-head", "--datasets", path, "--set", *settings).stdout
    assert "unknown to the tokenizer" in shown


def test_an_adapter_is_refused_by_name(tmp_path):
    (tiny_bert(tmp_path) / "adapter_config.json").write_text("{}")
    with pytest.raises(api.BenchError, match="LoRA"):
        api.embed(["good"], tmp_path)


def test_a_masked_autoencoder_sees_every_patch(tmp_path):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 32}
    config = transformers.ViTMAEConfig(
        **sizes, intermediate_size=8, patch_size=8, initializer_range=0.5
    )
    model = transformers.ViTMAEModel(config)
    for name, ratio in (("masked", 0.75), ("twin", 0.0)):
        model.config.mask_ratio = ratio
        model.save_pretrained(tmp_path / name)
        transformers.ViTImageProcessor(size={"height": 32, "width": 32}).save_pretrained(
            tmp_path / name
        )
    pixels = np.random.default_rng(0).integers(256, size=(32, 32, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(photo := tmp_path / "photo.png")
    ours, theirs = (api.embed([photo] * 2, tmp_path / name) for name in ("masked", "twin"))
    assert np.allclose(ours, theirs, atol=1e-4)
