"""A model's files, from its folder, the Hugging Face cache or the hub, in that order.

A cached file is never asked for again, so an offline node never waits.
"""

import hashlib
import json
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bench.errors import BenchError
from bench.support import progress

_WEIGHT_FILES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
# The hub redirects these old names, and not every mirror does.
_OWNERS = {"bert": "google-bert", "distilbert": "distilbert", "roberta": "FacebookAI"}
_NAME = re.compile(r"(\w[\w.-]*/)?\w[\w.-]*(@\w[\w.-]*)?", re.ASCII)
_RATE_LIMIT_WAITS = (2, 10, 30)  # seconds
_OFFLINE_REMEDY = (
    "On an offline node, copy the model's folder from elsewhere and pass "
    "--set stage1.model=FOLDER, or point HF_HOME at a cache that holds it."
)


class HubUnreachable(BenchError):
    """There is no telling whether the file exists."""


def required_file(model: str, name: str) -> Path:
    if path := optional_file(model, name):
        return path
    if Path(model).is_dir():
        raise BenchError(f"Cannot load {model}: it has no {name}. Save the model again.")
    raise BenchError(
        f"Cannot load {model}: the Hugging Face hub has no such model, or none with a {name}. "
        "Check the name in stage1.model; a private model needs HF_TOKEN."
    )


def optional_file(model: str, name: str) -> Path | None:
    if path := local_file(model, name):
        return path
    return None if Path(model).is_dir() else _download(model, name)


def weight_file(model: str, folder: str = "") -> Path:
    """The weights, or the index of their shards, which then lie beside it."""
    for find in (local_file, optional_file):
        for name in _WEIGHT_FILES:
            if path := find(model, folder + name):
                shards = read_config(path)["weight_map"].values() if name.endswith("json") else ()
                for shard in sorted(set(shards)):
                    required_file(model, folder + shard)
                return path
    return required_file(model, folder + _WEIGHT_FILES[0])


def local_file(model: str, name: str) -> Path | None:
    """The file if it is on this machine. A damaged one leaves the cache, to be fetched again."""
    if Path(model).is_dir():
        return path if (path := Path(model, name)).is_file() else None
    if isinstance(cached := _look_up(model, name), str):
        if _is_whole(Path(cached)):
            return Path(cached)
        _evict(Path(cached))
    return None


def is_cached(model: str, name: str) -> bool:
    """Unlike `local_file`, it leaves a damaged file where it is."""
    return isinstance(cached := _look_up(model, name), str) and _is_whole(Path(cached))


def read_config(path: Path) -> dict:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise BenchError(f"{path} is damaged ({error}). Save the model again.") from None


def repository(model: str) -> str:
    """The name to ask the hub for: the one that the cache already has, or else the full one."""
    from huggingface_hub import try_to_load_from_cache

    model = model.partition("@")[0]
    match = re.fullmatch(r"(\w+)-(base|large)[\w-]*", model)
    if not match or match[1] not in _OWNERS or try_to_load_from_cache(model, "config.json"):
        return model
    return f"{_OWNERS[match[1]]}/{model}"


def asked_revision(model: str) -> str | None:
    """The branch, tag or commit in NAME@REVISION."""
    return None if Path(model).is_dir() else model.partition("@")[2] or None


def commit_of(model: str) -> str | None:
    """Of the files that were read. A folder, and a model from elsewhere, have none."""
    with suppress(BenchError):
        if not Path(model).is_dir() and isinstance(cached := _look_up(model, "config.json"), str):
            return Path(cached).parent.name
    return None


@contextmanager
def loading(model: str) -> Iterator[None]:
    """Keeps transformers quiet, and turns what a library raises for a bad model into a message."""
    from transformers import logging

    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    except BenchError:
        raise
    except Exception as error:  # the hub client, safetensors and torch each have their own
        if "trust_remote_code" in str(error):
            raise BenchError(
                f"{model} needs code of its own, which is never run. Choose another model, or "
                "make its features yourself and give them as embeddings."
            ) from None
        remedy = (
            _OFFLINE_REMEDY if isinstance(error, OSError) else "Check its files, or choose another."
        )
        raise BenchError(
            f"Cannot load the pretrained model {model} ({_reason(error)}). {remedy}"
        ) from None
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


@contextmanager
def offline() -> Iterator[None]:
    """Where there is a GPU, some architectures ask the hub for a kernel as they are built."""
    from huggingface_hub import constants

    before, constants.HF_HUB_OFFLINE = constants.HF_HUB_OFFLINE, True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE = before


def _look_up(model: str, name: str) -> object:
    """The cached path, None if the hub was never asked, or else a mark that it has no such file."""
    from huggingface_hub import try_to_load_from_cache

    if not _NAME.fullmatch(model) or re.search(r"\.\.|--", model):
        raise BenchError(
            f"stage1.model={model} is neither a folder nor a name such as timm/resnet50.a1_in1k."
        )
    return try_to_load_from_cache(repository(model), name, revision=asked_revision(model))


def _download(model: str, name: str) -> Path | None:
    import huggingface_hub as hub

    if _look_up(model, name) is not None:
        return None
    repo, revision = repository(model), asked_revision(model)
    try:
        size = _size(hub.hf_hub_url(repo, name, revision=revision))
    except Exception as error:
        response = getattr(error, "response", None)
        status = getattr(response, "status_code", None)
        if refusal := _refusal(model, status, getattr(response, "headers", {}).get("X-Error-Code")):
            raise refusal from None
        # The hub answers 401 for a name that it does not know. A proxy may refuse any file.
        if status != 404 and not (status == 401 and name == "config.json"):
            raise HubUnreachable(
                f"{model} is not on this machine ({name} is missing), and the Hugging Face hub "
                f"cannot be reached or refuses: {_reason(error)}. {_OFFLINE_REMEDY}"
            ) from None
        if status == 404 and name != "config.json":
            with suppress(Exception):  # so that the cache notes the absence
                hub.hf_hub_download(repo, name, revision=revision)
        return None
    if size > 1e7:
        progress.note(f"Downloading {name} of {model} ({size / 1e6:,.0f} MB).")
    try:
        with _without_bars():
            path = Path(hub.hf_hub_download(repo, name, revision=revision))
    except Exception as error:
        problem = _reason(error)
    else:
        if _is_whole(path) and _matches_its_hash(path):
            return path
        _evict(path)
        problem = "it arrived damaged"
    raise BenchError(
        f"The download of {name} of {model} failed: {problem}. Check the network and the free "
        "space under HF_HOME, then repeat the command."
    )


def _size(url: str) -> int:
    """Only a rate limit is tried again: without a network, a download would retry for minutes."""
    import huggingface_hub as hub

    waits = iter(_RATE_LIMIT_WAITS)
    while True:
        try:
            return (
                hub.get_hf_file_metadata(url, timeout=hub.constants.HF_HUB_ETAG_TIMEOUT).size or 0
            )
        except Exception as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            if status != 429 or (wait := next(waits, None)) is None:
                raise
        progress.note(f"The Hugging Face hub limits requests. Trying again in {wait} s.")
        time.sleep(wait)


def _refusal(model: str, status: int | None, code: str | None) -> BenchError | None:
    if code == "GatedRepo":
        remedy = "Accept its licence on its page at the hub, and set HF_TOKEN to your token."
        if status == 403:
            remedy = "Your token has no access yet: accept its licence on its page at the hub."
        return HubUnreachable(f"{model} is a gated model. {remedy}")
    if code == "RevisionNotFound":
        return BenchError(
            f"The hub has no revision {asked_revision(model)} of {repository(model)}."
        )
    if status == 429:
        return HubUnreachable(
            f"The Hugging Face hub's rate limit stops the download of {model}. Repeat the command "
            "in a few minutes."
        )
    return None


@contextmanager
def _without_bars() -> Iterator[None]:
    from huggingface_hub import utils

    hide = not (progress.console.is_terminal or utils.are_progress_bars_disabled())
    if hide:
        utils.disable_progress_bars()
    try:
        yield
    finally:
        if hide:
            utils.enable_progress_bars()


def _is_whole(path: Path) -> bool:
    from safetensors import SafetensorError, safe_open

    try:
        if path.suffix == ".json":
            json.loads(path.read_bytes())
        elif path.suffix == ".safetensors":
            safe_open(path, "numpy")
    except (ValueError, SafetensorError):
        return False
    return path.stat().st_size > 0


def _matches_its_hash(path: Path) -> bool:
    """The cache names a large file after the SHA-256 that the hub gave for it."""
    expected = path.readlink().name if path.is_symlink() else ""
    if not re.fullmatch(r"[0-9a-f]{64}", expected):
        return True
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == expected


def _evict(path: Path) -> None:
    try:
        path.resolve().unlink()
        path.unlink(missing_ok=True)
    except OSError as error:
        raise BenchError(
            f"{path} is damaged, and cannot be removed ({error}). Delete it."
        ) from None


def _reason(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200].rstrip(".")
