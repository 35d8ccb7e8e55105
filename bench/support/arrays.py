"""Array types, and the hashing and seeding that make runs repeatable."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
BoolArray = NDArray[np.bool_]
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]


def digest(*parts: Any) -> str:
    """Sixteen hex digits that identify numeric arrays and JSON values."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype.str}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update(json.dumps(part, sort_keys=True).encode())
        state.update(b"\0")
    return state.hexdigest()[:16]


def settings_digest(settings: Mapping[str, Any]) -> str:
    """Unset values do not count, so a release can add a setting and keep the stored keys."""
    return digest(_without_unset(settings))


def _without_unset(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_unset(part) for key, part in value.items() if part is not None}
    return [_without_unset(part) for part in value] if isinstance(value, list) else value


def derive_seed(seed: int, *purpose: str | int) -> int:
    """A seed of its own for each purpose, so that a new draw moves no other."""
    return int(digest(int(seed), *purpose), 16) >> 1


def stream(seed: int, *purpose: str | int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, *purpose))
