"""Text encoders: how their tokens are pooled, and which texts they can read."""

from pathlib import Path
from typing import Any

import transformers
from torch import Tensor
from torch.nn.functional import pad

from bench.data.tokenizers import load_tokenizer
from bench.errors import BenchError
from bench.recipe import Pooling, Recipe
from bench.support import progress
from bench.training.models.sentence_models import declared_pooling, dense_layers
from bench.training.models.transformers_models import TransformersFeaturizer

_BERT_UNCASED_TOKENS = 30_522


class TextFeaturizer(TransformersFeaturizer):
    """Without a pooling, the pooled output if the encoder has one, or else its first token."""

    classifier_class = "AutoModelForSequenceClassification"

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        if self.model.main_input_name != "input_ids":
            raise BenchError(f"{self.name} does not read text. Choose a text encoder.")
        self.dense = dense_layers(recipe)
        self.width = (
            recipe.dense[-1].out_features if recipe.dense else self.model.config.hidden_size
        )
        # These pool without a module named pooler.
        goes_with_images = (family := self.model.config.model_type).endswith("_text_model")
        self.has_pooler |= goes_with_images
        self._is_decoder = any(getattr(own, "is_causal", False) for own in self.model.modules())
        self.has_class_token = not (goes_with_images or self._is_decoder or "t5" in family)

    def forward(self, batch: Any) -> Tensor:
        if self.model.config.model_type.startswith("siglip"):
            # It reads its last position, and was trained without a mask on texts of full length.
            tokens, mask = batch["input_ids"], batch["attention_mask"]
            rest = 0, self.longest - tokens.shape[1]
            tokens = pad(tokens, rest, value=load_tokenizer(self.name).pad_token_id)
            return self._pool(self.model(input_ids=tokens), {"attention_mask": pad(mask, rest)})
        output = self._encode(batch)
        if self.pooling != "last":
            return self.dense(self._pool(output, batch))
        states, last = output.last_hidden_state, batch["attention_mask"].sum(1) - 1
        return self.dense(states.take_along_dim(last[:, None, None], 1)[:, 0])

    @property
    def longest(self) -> int | None:
        """The most tokens that it reads, if it has a limit."""
        longest = getattr(self.model.config, "max_position_embeddings", None)
        embeddings = getattr(self.model.base_model, "embeddings", None)
        padding = getattr(getattr(embeddings, "position_embeddings", None), "padding_idx", None)
        # RoBERTa and its kin count positions from there.
        return longest - padding - 1 if longest and padding is not None else longest

    def own_pooling(self) -> Pooling:
        if pooling := declared_pooling(self.name):
            return pooling
        if not self.has_class_token:
            return "pooler" if self.has_pooler else "last" if self._is_decoder else "mean"
        if self.has_pooler and not self.pooler_is_trained and Path(self.name).is_dir():
            progress.warn(
                f"{self.name} has no trained pooler and no modules.json, so its first token is "
                "used. If it is a sentence encoder, set stage1.pooling=mean."
            )
        return "pooler" if self.has_pooler and self.pooler_is_trained else "cls"

    def check(self, recipe: Recipe, pretokenised: bool) -> None:
        config = self.model.config
        if self._is_decoder and (self.pooling == "cls" or not (self.pooling or self.has_pooler)):
            raise BenchError(
                f"{self.name} is a decoder, whose first token sees none of the text. "
                "Set stage1.pooling to last or mean."
            )
        if pretokenised:
            if config.vocab_size != _BERT_UNCASED_TOKENS:
                raise BenchError(
                    f"These texts were tokenised for bert-base-uncased, and {self.name} has "
                    "another vocabulary. Supply the raw text files to use this model."
                )
            return
        if len(load_tokenizer(self.name)) > config.vocab_size:
            raise BenchError(f"The tokenizer of {self.name} has more tokens than its model.")
        if (longest := self.longest) and recipe.max_length > longest:
            raise BenchError(
                f"{self.name} reads at most {longest} tokens. Set stage1.max_length to that."
            )

    def _encode(self, batch: dict[str, Tensor]) -> Any:
        if not getattr(self.model.config, "type_vocab_size", 0):
            batch = {name: part for name, part in batch.items() if name != "token_type_ids"}
        return self.model(**batch)

    def _mean(self, states: Tensor, batch: dict[str, Tensor]) -> Tensor:
        mask = batch["attention_mask"].unsqueeze(2)
        return (states * mask).sum(1) / mask.sum(1)

    def _config(self) -> Any:
        config = super()._config()
        return getattr(config, "text_config", config)  # CLIP and its kin

    def _plain_class(self, config: Any) -> Any:
        """Of a model with a decoder or an image side, the text encoder alone."""
        if type(config) in transformers.MODEL_FOR_TEXT_ENCODING_MAPPING:
            return transformers.AutoModelForTextEncoding
        return super()._plain_class(config)
