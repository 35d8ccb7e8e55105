"""A predictor as a JSON tree and named arrays, so that saving it needs no pickle."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import torch

from bench import registry
from bench.errors import BenchError
from bench.predictor import KINDS, LinearHead, Predictor
from bench.recipe import SMALL_MODELS
from bench.support.arrays import Array
from bench.training.network import Network

# From a number of outputs, a network of the run's architecture or of the named small one.
NewNetwork = Callable[[int, str | None], Network]


def predicts_as(predictor: Any, base: type[LinearHead | Network]) -> bool:
    """Whether it is one, or a subclass that changes nothing about its outputs."""
    names = ("logits", "predict", "probabilities", "head", "feature_blocks")
    return isinstance(predictor, base) and not any(
        name in vars(predictor) or getattr(type(predictor), name) is not getattr(base, name)
        for name in names
        if hasattr(base, name)
    )


def pack(predictor: Any) -> tuple[dict[str, Any], dict[str, Array]]:
    """An array is named by its path in the tree, so a linear head's are `weight` and `bias`."""
    if not isinstance(predictor, Predictor):
        raise BenchError(f"{type(predictor).__name__} is no subclass of bench.predictor.Predictor")
    arrays: dict[str, Array] = {}

    def packed(value: Any, path: str) -> Any:
        if predicts_as(value, LinearHead):
            value = LinearHead(value.weight, value.bias)
        if isinstance(value, Predictor):
            kind = "network" if predicts_as(value, Network) else vars(type(value))["_kind"]
            if isinstance(value, Network) and kind != "network":
                raise BenchError(
                    f"{type(value).__name__} changes a Network's outputs. Write a Predictor that "
                    "holds the network instead"
                )
            if "<locals>" in kind:
                raise BenchError(f"{type(value).__name__} is defined inside a function")
            tree = {"predictor": kind, "state": packed(value.state(), path)}
            small = isinstance(value, Network) and value.recipe.model in SMALL_MODELS
            return tree | {"model": cast(Network, value).recipe.model} if small else tree
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": {k: packed(v, f"{path}/{k}".lstrip("/")) for k, v in value.items()}}
        if isinstance(value, list | tuple):
            return [packed(part, f"{path}/{index}") for index, part in enumerate(value)]
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):  # which JSON cannot hold
            value = np.array(value)
        if value is None or isinstance(value, str | int | float):
            return value
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise BenchError(f"its `{path}` is a {type(value).__name__}, and not a numeric array")
        while path in ("format", "file", "allow_pickle", *arrays):
            path += "_"
        arrays[path] = value
        return {"array": path}

    return packed(predictor, ""), arrays


def unpack(tree: Any, arrays: Mapping[str, Array], new_network: NewNetwork) -> Any:
    if isinstance(tree, list):
        return [unpack(part, arrays, new_network) for part in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    if "dict" in tree:
        return {key: unpack(part, arrays, new_network) for key, part in tree["dict"].items()}
    cls, state = _class_of(tree["predictor"]), unpack(tree["state"], arrays, new_network)
    if cls is not Network:
        return cls.from_state(state)
    network = new_network(len(state["classifier.bias"]), tree.get("model"))
    network.load_state_dict({name: torch.tensor(part) for name, part in state.items()})
    return network.eval()


def _class_of(kind: str) -> type[Predictor]:
    if kind not in KINDS:
        registry.methods()  # a plug-in's classes register as it is imported
    if kind not in KINDS:
        raise BenchError(
            f"This model needs the class {kind}. Install or import its package or file. To export "
            "it, name that file as --method."
        )
    return KINDS[kind]
