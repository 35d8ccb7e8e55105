"""Text encoders: how their tokens are pooled, and which texts they can read."""

from pathlib import Path
from typing import Any

from torch import Tensor

from bench.data.tokenizers import load_tokenizer
from bench.errors import BenchError
from bench.recipe import Pooling, Recipe
from bench.support import hub, progress
from bench.training.models.transformers_models import TransformersFeaturizer

_BERT_UNCASED_TOKENS = 30_522
_SENTENCE_FILES = "config_sentence_transformers.json", "sentence_bert_config.json"
_SENTENCE_POOLINGS: dict[str, Pooling] = {
    "mean": "mean",
    "mean_tokens": "mean",
    "cls": "cls",
    "cls_token": "cls",
}


class TextFeaturizer(TransformersFeaturizer):
    """Without a pooling, the pooled output if the encoder has one, or else its first token."""

    classifier_class = "AutoModelForSequenceClassification"

    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe)
        if self.model.main_input_name != "input_ids":
            raise BenchError(f"{self.name} does not read text. Choose a text encoder.")
        self.width = self.model.config.hidden_size

    def own_pooling(self) -> Pooling:
        if pooling := self._sentence_pooling():
            return pooling
        if self.has_pooler and not self.pooler_is_trained and Path(self.name).is_dir():
            progress.warn(
                f"{self.name} has no trained pooler and no modules.json, so its first token is "
                "used. If it is a sentence encoder, set stage1.pooling=mean."
            )
        return "pooler" if self.has_pooler and self.pooler_is_trained else "cls"

    def check(self, recipe: Recipe, pretokenised: bool) -> None:
        config = self.model.config
        if any(getattr(module, "is_causal", False) for module in self.model.modules()):
            raise BenchError(
                f"{self.name} is a decoder, whose first token sees none of the text. "
                "Choose an encoder, such as bert-base-uncased."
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
        longest = getattr(config, "max_position_embeddings", recipe.max_length)
        embeddings = getattr(self.model.base_model, "embeddings", None)
        positions = getattr(embeddings, "position_embeddings", None)
        if (padding := getattr(positions, "padding_idx", None)) is not None:
            longest -= padding + 1  # RoBERTa and its kin count positions from there
        if recipe.max_length > longest:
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

    def _sentence_pooling(self) -> Pooling | None:
        """What a sentence-transformers model declares."""
        try:
            listing = hub.optional_file(self.name, "modules.json")
        except hub.HubUnreachable:
            if self.name.startswith("sentence-transformers/"):
                raise
            progress.warn(
                f"Without the hub there is no telling whether {self.name} names a pooling of "
                "its own. If it is a sentence encoder, set stage1.pooling."
            )
            return None
        modules = hub.read_config(listing) if listing else ()
        folders = {module["type"].rpartition(".")[2]: module["path"] for module in modules}
        if "Pooling" not in folders:
            return None
        config = hub.read_config(hub.required_file(self.name, f"{folders['Pooling']}/config.json"))
        flags = [
            key for key, on in config.items() if on is True and key.startswith("pooling_mode_")
        ]
        mode = config.get("pooling_mode") or "+".join(flags).replace("pooling_mode_", "")
        if str(mode) not in _SENTENCE_POOLINGS:
            raise BenchError(f"{self.name} pools by {mode}, which bench lacks. Set stage1.pooling.")
        if "Dense" in folders:
            progress.warn(f"The features of {self.name} are taken before its Dense module.")
        return _SENTENCE_POOLINGS[mode]


def declared_handling(recipe: Recipe) -> dict[str, Any]:
    """The prompt and the casing that a sentence-transformers model asks for."""

    def declared(file: str) -> dict[str, Any]:
        path = hub.optional_file(recipe.model, file)
        return hub.read_config(path) if path else {}

    try:
        if not hub.optional_file(recipe.model, "modules.json"):
            return {}
    except hub.HubUnreachable:  # the choice of its pooling says so
        return {}
    try:
        prompts, casing = map(declared, _SENTENCE_FILES)
    except hub.HubUnreachable:
        progress.warn(f"Without the hub there is no telling whether {recipe.model} has a prompt.")
        return {}
    prompt = (prompts.get("prompts") or {}).get(prompts.get("default_prompt_name")) or None
    lowers = casing.get("do_lower_case") and not getattr(
        load_tokenizer(recipe.model), "do_lower_case", False
    )
    prefix = prompt if recipe.prefix is None else recipe.prefix
    return {"prefix": prefix, "lower_case": bool(lowers) or None}
