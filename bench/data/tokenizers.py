"""A text model's tokenizer."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from bench.errors import BenchError
from bench.support import hub
from bench.support.extras import require

_SENTENCEPIECE_FILES = ("spiece.model", "spm.model", "sentencepiece.bpe.model", "tokenizer.model")


def load_tokenizer(model: str) -> Any:
    files = Path(model).iterdir() if Path(model).is_dir() else ()
    return _tokenizer(
        model, frozenset((f.name, f.stat().st_ctime_ns) for f in files if f.is_file())
    )


@lru_cache(maxsize=8)
def _tokenizer(model: str, _changes_with_content: object) -> Any:
    # Without its settings, a cased tokenizer would lower its text and say nothing.
    if hub.local_file(model, "tokenizer_config.json"):
        with suppress(BenchError):
            return _load(model, download=False)
    in_folder = Path(model).is_dir()
    if not in_folder:
        hub.optional_file(model, "tokenizer_config.json")
    if not in_folder and hub.optional_file(model, "tokenizer.json"):
        with suppress(BenchError):  # some, as SigLIP's, read another file all the same
            return _load(model, download=False)
    try:
        return _load(model, download=not in_folder)
    except BenchError:
        with suppress(hub.HubUnreachable):
            if any(hub.optional_file(model, name) for name in _SENTENCEPIECE_FILES):
                require(f"The tokenizer of {model}", "sentencepiece", "sentencepiece")
        raise


def _load(model: str, download: bool) -> Any:
    from transformers import AutoTokenizer

    source = hub.repository(model) if download else hub.required_file(model, "config.json").parent
    with hub.loading(model):
        tokenizer = AutoTokenizer.from_pretrained(
            source, revision=hub.asked_revision(model), trust_remote_code=False
        )
    # Without its vocabulary file, transformers builds a tokenizer that knows no word.
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise BenchError(f"{model} has no vocabulary. Add its tokenizer.json or vocab.txt.")
    tokenizer.padding_side = "right"  # the class token must stay first
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token  # a decoder may have none
    return tokenizer
