"""transformers encoders as featurizers."""

from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from bench.data.tokenizers import load_tokenizer
from bench.errors import BenchError
from bench.recipe import Recipe
from bench.support import progress
from bench.support.hub import fetch
from bench.training.models.weight_files import load_exactly, read_state_dict
from bench.training.tensor_files import under

_BERT_UNCASED_TOKENS = 30_522


class TextFeaturizer(nn.Module):
    """The encoder's pooled output if it has one, or else its first token's state."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        if recipe.weights == "pretrained":
            self.model = _pretrained_encoder(recipe.model)
        else:
            config = fetch(transformers.AutoConfig, recipe.model)
            self.model = transformers.AutoModel.from_config(config).float()
        self.width: int = self.model.config.hidden_size
        if path := recipe.local_files().get("weights"):
            body, _ = self.split_state(read_state_dict(path))
            load_exactly(self.model, body, path, recipe.model)

    def forward(self, tokens: dict[str, Tensor]) -> Tensor:
        if not getattr(self.model.config, "type_vocab_size", 0):
            tokens = {name: part for name, part in tokens.items() if name != "token_type_ids"}
        output = self.model(**tokens)
        pooled = getattr(output, "pooler_output", None)
        return output.last_hidden_state[:, 0] if pooled is None else pooled

    def split_state(self, state: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The GSR authors' layout, or transformers' own, as the body's weights and the head's."""
        body = under("featurizer.", state) or under(f"{self.model.base_model_prefix}.", state)
        return body or state, under("classifier.", state)

    def check(self, recipe: Recipe, pretokenised: bool) -> None:
        config = self.model.config
        if any(getattr(module, "is_causal", False) for module in self.model.modules()):
            raise BenchError(
                f"{recipe.model} is a decoder, whose first token sees none of the text. "
                "Choose an encoder, such as bert-base-uncased."
            )
        if pretokenised:
            if config.vocab_size != _BERT_UNCASED_TOKENS:
                raise BenchError(
                    f"These texts were tokenised for bert-base-uncased, and {recipe.model} has "
                    "another vocabulary. Supply the raw text files to use this model."
                )
            return
        tokenizer = load_tokenizer(recipe.model)
        if len(tokenizer) > config.vocab_size:
            raise BenchError(f"The tokenizer of {recipe.model} has more tokens than its model.")
        longest = getattr(config, "max_position_embeddings", recipe.max_length)
        if recipe.max_length > longest:
            raise BenchError(
                f"{recipe.model} reads at most {longest} tokens. Set stage1.max_length to that."
            )


def save_without_weights(model: str, folder: Path) -> None:
    fetch(transformers.AutoConfig, model).save_pretrained(folder)
    load_tokenizer(model).save_pretrained(folder)


def _pretrained_encoder(model: str) -> Any:
    encoder, loaded = fetch(transformers.AutoModel, model, output_loading_info=True)
    missing = sorted(loaded["missing_keys"])
    if lost := [name for name in missing if not name.startswith("pooler.")]:
        raise BenchError(
            f"The weights of {model} lack {lost[0]} and {len(lost) - 1} more, which would start "
            "at random. Save the model again with save_pretrained."
        )
    if missing:
        progress.warn(f"{model} has no pretrained pooling layer; that layer starts at random.")
    return encoder.to(torch.float32)
