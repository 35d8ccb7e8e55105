"""A text model's tokenizer."""

from functools import cache
from typing import Any

import transformers

from bench.errors import BenchError
from bench.support.hub import fetch


@cache
def load_tokenizer(model: str) -> Any:
    tokenizer = fetch(transformers.AutoTokenizer, model)
    # Without its vocabulary file, transformers builds a tokenizer that knows no word.
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise BenchError(f"{model} has no vocabulary. Add its tokenizer.json or vocab.txt.")
    return tokenizer
