"""torchvision classifiers as featurizers."""

import re
import socket
from http.client import HTTPException
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision import models

from bench.errors import BenchError
from bench.recipe import Recipe
from bench.support import progress
from bench.training.models.weight_files import load_exactly, read_state_dict, remove_head

# These have no single linear head to retrain.
_UNSUITABLE = ("googlenet", "inception", "squeezenet")
_DOWNLOAD_TIMEOUT_SECONDS = 30


def model_names() -> list[str]:
    return [name for name in models.list_models(models) if not name.startswith(_UNSUITABLE)]


class TorchvisionFeaturizer(nn.Module):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.model = models.get_model(recipe.model, weights=None)
        self.head_name, self.width = remove_head(self.model)
        if recipe.weights != "random":
            path = recipe.local_files().get("weights") or _pretrained_file(recipe.model)
            body, _ = self.split_state(read_state_dict(path, self))
            load_exactly(self.model, body, path, recipe.model)

    def forward(self, images: Tensor) -> Tensor:
        return self.model(images)

    def split_state(self, state: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """A torchvision state dict, as the body's weights and the head's."""
        body, head = {}, {}
        for name, part in state.items():
            if name.startswith(f"{self.head_name}."):
                head[name.removeprefix(f"{self.head_name}.")] = part
            else:
                # DenseNet's published files still spell norm1 as norm.1.
                body[re.sub(r"(denselayer\d+\.(?:norm|conv))\.", r"\1", name)] = part
        return body, head


def pretrained_url(model: str) -> str:
    """ImageNet V1, which the papers use; torchvision's default V2 gives other numbers."""
    published = models.get_model_weights(model)
    if "IMAGENET1K_V1" not in published.__members__:
        raise BenchError(f"{model} has no ImageNet V1 weights. Give a file in stage1.weights.")
    return published["IMAGENET1K_V1"].url


def place_in_cache(model: str) -> Path:
    return Path(torch.hub.get_dir()) / "checkpoints" / pretrained_url(model).rpartition("/")[2]


def _pretrained_file(model: str) -> Path:
    url, path = pretrained_url(model), place_in_cache(model)
    if path.is_file():
        return path
    checksum = re.search(r"-([0-9a-f]{8,})\.", path.name)
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_DOWNLOAD_TIMEOUT_SECONDS)  # a firewalled node would hang for ever
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        progress.note(f"Downloading {url}")
        prefix = checksum[1] if checksum else None
        torch.hub.download_url_to_file(url, str(path), prefix, progress.console.is_terminal)
    except (OSError, RuntimeError, HTTPException) as error:
        raise BenchError(
            f"The pretrained weights of {model} are not on this machine and could not be "
            f"downloaded ({error}). On an offline node, fetch {url} elsewhere, then put it at "
            f"{path} or pass --set stage1.weights=FILE. To train from scratch on purpose, pass "
            "--set stage1.weights=random."
        ) from None
    finally:
        socket.setdefaulttimeout(timeout)
    return path
