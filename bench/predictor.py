"""What a method returns, for the harness to score and to save."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bench.errors import BenchError
from bench.inputs import ArrayInputs, Inputs
from bench.support import progress
from bench.support.arrays import FloatArray, IntArray

_VALUES_A_BLOCK = 1 << 19
_LARGEST_LOGIT = 1e30  # stands for an infinite one, as of a class that training lacked
# Every subclass that has been defined. A stored model names its class, and nothing is imported.
KINDS: dict[str, type["Predictor"]] = {}


class Predictor:
    """Write `logits`. The attributes are saved, unless `state` says what to save instead."""

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._kind = kind or f"{cls.__module__}.{cls.__qualname__}"  # type: ignore[attr-defined]
        KINDS[cls._kind] = cls  # type: ignore[attr-defined]

    def logits(self, inputs: Any) -> FloatArray:
        """Rows × classes. With two classes, one logit a row stands for the second."""
        raise BenchError(f"{type(self).__name__} gives classes and no scores. Use predict.")

    def predict(self, inputs: Inputs) -> IntArray:
        return _logits(self, inputs).argmax(axis=1)

    def probabilities(self, inputs: Inputs) -> FloatArray:
        return softmax(_logits(self, inputs))

    def traced(self, x: Any) -> Any:
        """`logits` in torch's operations, from a float64 tensor of features, for ONNX."""
        raise BenchError(f"{type(self).__name__} has no ONNX form. Drop --format.")

    def state(self) -> Mapping[str, Any]:
        """Arrays, JSON values, other predictors, and lists and dictionaries of those."""
        return vars(self)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        restored = object.__new__(cls)
        vars(restored).update(state)
        return restored


def outputs(predictor: Any, inputs: Inputs, n_classes: int) -> tuple[IntArray, FloatArray | None]:
    """Each row's class, and its logits if the predictor has any that go with its classes."""
    shape, logits = (len(inputs), n_classes), None
    inherits = [_inherits(predictor, name) for name in ("predict", "probabilities")]
    if inherits[0]:
        if (logits := _logits(predictor, inputs)).shape != shape:
            raise BenchError(
                f"The predictor's logits have shape {logits.shape}, and must have {shape}: one "
                "for each row and class."
            )
        predicted = logits.argmax(axis=1)
    else:
        predicted = np.asarray(predictor.predict(inputs))
        if predicted.shape != shape[:1] or not np.isin(predicted, np.arange(n_classes)).all():
            raise BenchError(
                f"The predictor must return one class from 0 to {n_classes - 1} for each of the "
                f"{len(inputs)} rows."
            )
    if not inherits[1]:
        logits = _log_probabilities(predictor, inputs, shape)
    return predicted.astype(np.int64), logits


def _inherits(predictor: Any, name: str) -> bool:
    """Whether this method of it follows from its logits."""
    own = getattr(predictor, name, None)
    return own is None or (
        getattr(own, "__func__", None) is getattr(Predictor, name) and (own.__self__ is predictor)
    )


def _logits(predictor: Any, inputs: Inputs) -> FloatArray:
    if not hasattr(predictor, "logits"):
        raise BenchError(f"A predictor needs `logits` or `predict`, and {predictor!r} has neither.")
    # A head's subclass may have a `logits` that takes only an array.
    given = features_of(inputs) if isinstance(predictor, LinearHead) else inputs
    logits = np.asarray(predictor.logits(given))
    if logits.shape in ((len(inputs),), (len(inputs), 1)):
        return np.column_stack([np.zeros_like(logits), logits])
    return logits


def _log_probabilities(predictor: Any, inputs: Inputs, shape: tuple[int, int]) -> FloatArray | None:
    try:
        shares = np.asarray(predictor.probabilities(inputs), np.float64)
        # NaN passes: a model that diverged keeps its run, and lacks only AUROC and ECE.
        if shares.shape != shape or (shares < 0).any() or (abs(shares.sum(1) - 1) > 0.01).any():
            raise ValueError("it must give each row's classes shares from 0 that sum to 1")
    except Exception as error:  # a plug-in may use the name for something else
        name = type(predictor).__name__
        progress.warn(f"{name} gets no AUROC or ECE, as its `probabilities` failed: {error}")
        return None
    with np.errstate(divide="ignore"):
        return np.log(shares)


@dataclass(frozen=True, eq=False)
class LinearHead(Predictor, kind="linear"):
    weight: FloatArray  # classes × d, or one row for the second of two classes
    bias: FloatArray

    def logits(self, x: FloatArray | Inputs) -> FloatArray:
        # float64 keeps predictions alike on every machine; blocks keep the converted copy small.
        weight = self.weight.astype(np.float64).T
        return np.concatenate([block @ weight for block in _blocks(x)]) + self.bias

    def traced(self, x: Any) -> Any:
        missing = ((2 - len(self.bias), 0),) if len(self.bias) == 1 else ((0, 0),)
        weight, bias = np.pad(self.weight, (*missing, (0, 0))), np.pad(self.bias, missing)
        return x @ x.new_tensor(weight.T) + x.new_tensor(bias.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT))


@dataclass(frozen=True, eq=False)
class PrototypeHead(Predictor, kind="prototypes"):
    """An ensemble whose members each choose the class with the nearest prototype."""

    prototypes: FloatArray  # members × classes × d, of unit length
    scales: FloatArray  # of each member's distances
    centre: FloatArray  # of the columns
    spread: FloatArray

    def logits(self, x: FloatArray | Inputs) -> FloatArray:
        """The logarithm of the members' mean probability."""
        votes = np.concatenate([self._mean_vote(block) for block in _blocks(x)])
        return np.log(votes.clip(min=np.finfo(np.float64).tiny))

    def traced(self, x: Any) -> Any:
        rows = (x - x.new_tensor(self.centre)) / x.new_tensor(self.spread)
        rows = rows - rows.mean(1, keepdim=True)
        rows = rows / (rows * rows).sum(1, keepdim=True).sqrt().clamp(min=1e-30)
        cosines = rows @ x.new_tensor(self.prototypes).mT
        distances = (2 - 2 * cosines).clamp(min=0).sqrt() * x.new_tensor(self.scales[:, None, None])
        return (-distances).softmax(2).mean(0).clamp(min=1e-30).log()

    def _mean_vote(self, x: FloatArray) -> FloatArray:
        rows = directions((x.astype(np.float64) - self.centre) / self.spread)
        cosines = np.tensordot(self.prototypes, rows, axes=(2, 1)).transpose(0, 2, 1)
        distances = np.sqrt((2 - 2 * cosines).clip(min=0)) * self.scales[:, None, None]
        return np.mean([softmax(-member) for member in distances], axis=0)


def _blocks(rows: FloatArray | Inputs) -> list[FloatArray]:
    x = features_of(rows) if isinstance(rows, Inputs) else rows
    size = max(1, _VALUES_A_BLOCK // x.shape[1])
    return [x[start : start + size] for start in range(0, len(x), size)]


def directions(x: FloatArray) -> FloatArray:
    """Each row less its own mean, at unit length. A constant row becomes zeros."""
    centred = x - x.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(lengths > 0, lengths, 1)


def features_of(inputs: Inputs) -> FloatArray:
    if not isinstance(inputs, ArrayInputs):
        raise TypeError("a head predicts from features")
    return inputs.array


def softmax(logits: FloatArray) -> FloatArray:
    odds = np.exp(_below_top(logits))
    return odds / odds.sum(axis=1, keepdims=True)


def log_odds(logits: FloatArray) -> FloatArray:
    """Of each class against the rest. They order rows whose probabilities round to 0 or 1."""
    shifted = _below_top(logits)
    rows, top = np.arange(len(shifted)), shifted.argmax(axis=1)
    odds = np.exp(shifted)
    # A class's rivals hold the top one, so their sum is at least 1; but for the top one itself.
    result = shifted - np.log(np.maximum(odds.sum(axis=1, keepdims=True) - odds, 1))
    shifted[rows, top] = -np.inf
    result[rows, top] = -np.logaddexp.reduce(shifted, axis=1)
    return result


def _below_top(logits: FloatArray) -> FloatArray:
    finite = logits.astype(np.float64).clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)
    return finite - finite.max(axis=1, keepdims=True)
