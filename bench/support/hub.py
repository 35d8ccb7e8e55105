"""Loads from a folder, the Hugging Face cache or the hub."""

from pathlib import Path
from typing import Any

import transformers

from bench.errors import BenchError


def fetch(auto_class: Any, model: str, **options: Any) -> Any:
    """From a folder or the local cache if it is there, so that an offline node never waits."""
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    for local_only in (True,) if Path(model).exists() else (True, False):
        try:
            return auto_class.from_pretrained(
                model, local_files_only=local_only, trust_remote_code=False, **options
            )
        except Exception as error:  # the hub client, safetensors and torch each have their own
            reason = (str(error).splitlines() or [type(error).__name__])[0][:200]
    raise BenchError(
        f"Cannot load the pretrained model {model} ({reason}). On an offline node, save the model "
        "and its tokenizer elsewhere with save_pretrained(FOLDER), copy the folder, and pass "
        "--set stage1.model=FOLDER; or point HF_HOME at a cache that holds it."
    )
