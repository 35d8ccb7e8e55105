"""Text as inputs: raw, or tokenised beforehand. Either is padded to its batch's longest row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bench.data.tokenizers import load_tokenizer
from bench.errors import BenchError
from bench.inputs import Batch, Inputs, Kind
from bench.recipe import Recipe
from bench.support.arrays import Array, IntArray, digest

_PREVIEW_CHARACTERS = 400
_ROWS_CHECKED, _NOTABLE_SHARE = 5000, 0.01
_MOST_UNKNOWN = 0.4  # of a text's tokens


class TextInputs(Inputs):
    """One text a row, or a pair."""

    def __init__(
        self, first: Sequence[str] | Array, second: Sequence[str] | Array | None = None
    ) -> None:
        self.columns = [
            np.asarray(part, dtype=object) for part in (first, second) if part is not None
        ]
        self._cautions: dict[tuple[Any, ...], list[str]] = {}

    @property
    def kind(self) -> Kind:
        return "text"

    def __len__(self) -> int:
        return len(self.columns[0])

    def take(self, rows: IntArray) -> Self:
        return type(self)(*(column[rows] for column in self.columns))

    def batch(self, rows: IntArray, recipe: Recipe, augment: bool) -> Batch:
        return dict(
            self._tokenise(
                rows, recipe, padding=True, return_attention_mask=True, return_tensors="pt"
            )
        )

    def lengths(self, recipe: Recipe) -> IntArray:
        tokens = self._tokenise(np.arange(len(self)), recipe)["input_ids"]
        return np.array([len(row) for row in tokens])

    def cautions(self, recipe: Recipe) -> list[str]:
        """What the model will not see of these texts, from an even sample of them."""
        if (key := (recipe.model, recipe.max_length, recipe.prefix)) in self._cautions:
            return self._cautions[key]
        rows = np.arange(0, len(self), math.ceil(len(self) / _ROWS_CHECKED))
        whole = recipe.updated(max_length=recipe.max_length + 1)
        tokens, tokenizer = self._tokenise(rows, whole)["input_ids"], load_tokenizer(recipe.model)
        marks = tokenizer.num_special_tokens_to_add(pair=len(self.columns) == 2)
        counts = {
            f"are cut at {recipe.max_length} tokens. Raise stage1.max_length to keep more.": sum(
                len(own) > recipe.max_length for own in tokens
            ),
            "are in large part unknown to the tokenizer. Choose a model of their language.": sum(
                own.count(tokenizer.unk_token_id) > _MOST_UNKNOWN * (len(own) - marks)
                for own in tokens
            ),
        }
        self._cautions[key] = [
            f"{count:,} of {len(rows):,} texts checked {problem}"
            for problem, count in counts.items()
            if count >= _NOTABLE_SHARE * len(rows)
        ]
        return self._cautions[key]

    def _tokenise(self, rows: IntArray, recipe: Recipe, **options: Any) -> Any:
        texts = [column[rows].tolist() for column in self.columns]
        texts[0] = [(recipe.prefix or "") + text for text in texts[0]]
        if recipe.lower_case:
            texts = [[text.lower() for text in column] for column in texts]
        tokenizer = load_tokenizer(recipe.model)
        return tokenizer(*texts, truncation=True, max_length=recipe.max_length, **options)

    def digest(self) -> str:
        """Reads every row, so one that a tokenizer would reject is found before training."""
        for column in self.columns:
            for row, text in enumerate(column):
                try:
                    text.encode()
                except (AttributeError, UnicodeEncodeError):
                    raise BenchError(
                        f"Text {row} (from 0) of its split is not valid text: {text!r:.80}. Fix it."
                    ) from None
        return digest(*(column.tolist() for column in self.columns))

    def preview(self, row: int) -> str:
        return " | ".join(column[row] for column in self.columns)[:_PREVIEW_CHARACTERS]

    def recipe_keys(self) -> frozenset[str]:
        return frozenset({"max_length", "prefix"})


@dataclass(frozen=True, eq=False)
class TokenInputs(Inputs):
    """Rows × length arrays from bert-base-uncased's tokenizer, padded on the right."""

    ids: IntArray
    mask: IntArray
    segments: IntArray

    @property
    def kind(self) -> Kind:
        return "text"

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: IntArray) -> Self:
        return type(self)(self.ids[rows], self.mask[rows], self.segments[rows])

    def batch(self, rows: IntArray, recipe: Recipe, augment: bool) -> Batch:
        import torch

        longest = int(self.mask[rows].sum(axis=1).max())
        parts = {
            "input_ids": self.ids,
            "attention_mask": self.mask,
            "token_type_ids": self.segments,
        }
        return {name: torch.from_numpy(part[rows, :longest]).long() for name, part in parts.items()}

    def lengths(self, recipe: Recipe) -> IntArray:
        return self.mask.sum(axis=1)

    def digest(self) -> str:
        return digest(self.ids, self.mask, self.segments)
