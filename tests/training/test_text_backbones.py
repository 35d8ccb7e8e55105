import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer, BertConfig, BertForSequenceClassification, GPT2Config

from bench.data.text import TextInputs, TokenInputs
from bench.errors import BenchError
from bench.recipe import Recipe
from bench.training.models.build import build_network, check_backbone
from tests.tiny_models import tiny_bert

TEXTS = TextInputs(["the cat is happy", "", "NA", "a dog\nis not sad"], ["no", "yes", "", "maybe"])


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    return tiny_bert(tmp_path_factory.mktemp("bert"))


def test_text_is_padded_to_its_batch(bert):
    recipe = Recipe(model=str(bert))
    assert TEXTS.batch(np.array([1]), recipe, False)["input_ids"].shape == (1, 4)
    assert TEXTS.batch(np.array([0, 1]), recipe, False)["input_ids"].shape == (2, 8)


def test_raw_and_tokenised_text_give_the_same_logits(bert):
    first, second = (column.tolist() for column in TEXTS.columns)
    tokens = AutoTokenizer.from_pretrained(bert)(
        first, second, padding="max_length", max_length=128, return_tensors="np"
    )
    cached = TokenInputs(tokens["input_ids"], tokens["attention_mask"], tokens["token_type_ids"])
    network = build_network(Recipe(model=str(bert)), TEXTS, 3, seed=1)
    np.testing.assert_allclose(network.logits(cached), network.logits(TEXTS), atol=1e-6)


@pytest.mark.parametrize("prefix", ["featurizer.", "bert."])
def test_a_checkpoint_gives_its_own_logits(bert, tmp_path, prefix):
    config = BertConfig.from_pretrained(bert, num_labels=3, initializer_range=0.5)
    source = BertForSequenceClassification(config).eval()
    state = {name.replace("bert.", prefix): part for name, part in source.state_dict().items()}
    state[f"{prefix}embeddings.position_ids"] = torch.arange(512)[None]  # older releases saved it
    torch.save(state, tmp_path / "final.pt")
    recipe = Recipe(model=str(bert), checkpoint=str(tmp_path / "final.pt"))
    expected = source(**TEXTS.batch(np.arange(4), recipe, False)).logits.detach().numpy()
    logits = build_network(recipe, TEXTS, 3, seed=1).logits(TEXTS)
    np.testing.assert_allclose(logits, expected, atol=1e-5)


def test_a_model_that_is_not_there_says_how_to_supply_it():
    with pytest.raises(BenchError, match=r"offline node.*stage1\.model=FOLDER"):
        check_backbone(Recipe(model="no-such-encoder"), TEXTS, 2)


def test_an_incomplete_folder_never_starts_at_random(bert, tmp_path):
    def broken(name, damage):
        folder = shutil.copytree(bert, tmp_path / name)
        damage(folder)
        with pytest.raises(BenchError) as raised:
            check_backbone(Recipe(model=str(folder)), TEXTS, 2)
        return str(raised.value)

    def drop_a_layer(folder):
        state = load_file(bert / "model.safetensors")
        kept = {name: part for name, part in state.items() if "attention" not in name}
        save_file(kept, folder / "model.safetensors")

    assert "Cannot load" in broken("a", lambda folder: (folder / "model.safetensors").unlink())
    assert "would start at random" in broken("b", drop_a_layer)
    assert "vocab" in broken("c", lambda folder: (folder / "vocab.txt").unlink())


def test_text_that_cannot_be_read_is_found_before_training(bert):
    with pytest.raises(BenchError, match=r"Text 1 .* nan"):
        TextInputs(["fine", float("nan")]).digest()
    with pytest.raises(BenchError, match="at most 512 tokens"):
        check_backbone(Recipe(model=str(bert), max_length=600), TEXTS, 2)


def test_a_decoder_is_refused(bert, tmp_path):
    folder = shutil.copytree(bert, tmp_path / "decoder")
    GPT2Config(vocab_size=30_522, n_embd=8, n_layer=1, n_head=2).save_pretrained(folder)
    with pytest.raises(BenchError, match="is a decoder"):
        check_backbone(Recipe(model=str(folder), weights="random"), TEXTS, 2)
