"""GSR for features that are already in memory."""

import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from bench.api.arguments import without_torch
from bench.data import checks
from bench.data.cautions import absent_classes, sparse_groups
from bench.data.label_arrays import read_groups
from bench.engine import Rows, Settings, Trajectory, reweight
from bench.errors import BenchError
from bench.predictor import LinearHead
from bench.registry import find_method
from bench.support.arrays import Array, FloatArray, IntArray
from bench.training.devices import resolve_device

Values = ArrayLike | Tensor


@dataclass(frozen=True, eq=False)
class GSRFit:
    """The step that did best on val, as numpy arrays."""

    head: FloatArray
    """classes × (d + 1), bias last."""
    sample_weights: FloatArray
    """One for each held-out row; they sum to 1."""
    best_step: int
    """Counts from 1."""
    history: Trajectory
    """Every step. Its group columns follow the sorted group ids, or the matrix's columns."""

    def logits(self, x: Values) -> FloatArray:
        """rows × classes."""
        features = checks.check_features("x", _as_array("x", x))
        if features.shape[1] != self.head.shape[1] - 1:
            raise BenchError(
                f"x has {features.shape[1]} columns, but the head was fitted on "
                f"{self.head.shape[1] - 1}. Give the same features."
            )
        return LinearHead(self.head[:, :-1], self.head[:, -1]).logits(features)

    def predict(self, x: Values) -> IntArray:
        """The class of each row."""
        return self.logits(x).argmax(axis=1)


def fit_gsr(
    heldout: tuple[Values, Values],
    target: tuple[Values, Values, Values],
    val: tuple[Values, Values, Values],
    *,
    weight_decay: float = 0.01,
    lr: float = 1.0,
    clip: float = 0.1,
    tau: float = 0.1,
    steps: int = 100,
    rule: Literal["algorithm1", "released"] = "algorithm1",
    signal: Literal["error", "loss"] = "error",
    select: Literal["accuracy", "loss"] = "accuracy",
    hessian: bool = True,
    dtype: Literal["float32", "float64"] = "float32",
    device: str | torch.device | None = None,
) -> GSRFit:
    """Learn weights for the held-out rows so that a head fitted on them serves the worst group.

    Args:
        heldout: (x, y). Rows that the feature extractor was not trained on.
        target: (x, y, groups). Steers the weights. Groups are one id a row, or a boolean
            rows × groups matrix if they overlap.
        val: (x, y, groups). Selects the step.
        hessian: False gives GSR-HF.
        device: Where to compute; by default where the held-out features are.

    `python -m bench list` and `docs/gsr.md` describe the other parameters. Bad input raises
    `BenchError`. An empty or tiny group, or a solve that did not converge, gives a warning.
    """
    values = {"weight_decay": weight_decay, "lr": lr, "clip": clip, "tau": tau, "steps": steps}
    choices = {"rule": rule, "signal": signal, "select": select, "dtype": dtype}
    params = find_method("gsr").Params.parse(values | choices, "gsr").model_dump()
    settings = Settings(
        **{key: params[key] for key in values | choices if key != "dtype"}, hessian=hessian
    )

    given = {
        "heldout": _unpack("heldout", heldout, ("x", "y")),
        "target": _unpack("target", target, ("x", "y", "groups")),
        "val": _unpack("val", val, ("x", "y", "groups")),
    }
    x, y, groups = {}, {}, {}
    for name, parts in given.items():
        x[name] = checks.check_features(f"{name} x", parts["x"])
        y[name] = checks.check_ids(f"{name} y", parts["y"], len(x[name]))
        if "groups" in parts:
            groups[name] = parts["groups"]
    checks.check_same_width(x)
    checks.check_two_classes("heldout y", y["heldout"])
    n_classes = checks.count_classes(y)
    keys = {f"{name} groups": name for name in groups}
    found = read_groups(
        {key: groups[name] for key, name in keys.items()},
        {key: y[name] for key, name in keys.items()},
    )
    members, group_names = dict(zip(groups, found.members.values(), strict=True)), found.names

    if device is None:
        device = heldout[0].device if isinstance(heldout[0], Tensor) else "cpu"
    where = resolve_device(str(device))
    heldout_rows, target_rows, val_rows = (
        Rows(
            _as_tensor(x[name]).to(where, getattr(torch, dtype)),
            _as_tensor(y[name]).to(where),
            _as_tensor(members[name]).to(where) if name in members else None,
        )
        for name in given
    )
    [path] = reweight(heldout_rows, target_rows, val_rows, n_classes, [settings])

    messages = [
        text for name in members for text in sparse_groups(name, members[name], group_names)
    ]
    if found.doubt:
        messages.append(f"{found.doubt} Give booleans to confirm that, or one group id a row.")
    messages += absent_classes("heldout", y["heldout"], list(map(str, range(n_classes))))
    for message in [*messages, *(f"GSR: {problem}." for problem in path.problems)]:
        warnings.warn(message, stacklevel=2)
    best = path.best_step - 1
    return GSRFit(path.heads[best], path.weights[best], path.best_step, path)


def _unpack(split: str, given: tuple[Values, ...], names: tuple[str, ...]) -> dict[str, Array]:
    if not isinstance(given, tuple | list) or len(given) != len(names):
        raise BenchError(f"Give {split} as a tuple of {len(names)} arrays: ({', '.join(names)}).")
    return {
        name: _as_array(f"{split} {name}", part) for name, part in zip(names, given, strict=True)
    }


def _as_array(name: str, values: Values) -> Array:
    try:
        return np.asarray(without_torch(values))
    except (TypeError, ValueError) as error:
        raise BenchError(f"{name} must be a dense, rectangular array or tensor: {error}") from None


def _as_tensor(array: Array) -> Tensor:
    with warnings.catch_warnings():
        # The engine only reads, so a read-only memory map is fine.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
