"""An exported model as one ONNX graph. Its preprocessing is described in a file beside it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bench.api.model import Model, load_with_torch
from bench.data.image_transforms import preprocessing_of
from bench.errors import BenchError
from bench.inputs import Inputs
from bench.recipe import Recipe
from bench.support.files import write_json

GRAPH_FILE, PREPROCESSING_FILE = "model.onnx", "preprocessing.json"
_ROWS_CHECKED, _TOLERANCE = 16, 1e-2  # of probabilities


class _Whole(nn.Module):
    def __init__(self, model: Model, names: list[str] | None) -> None:
        super().__init__()
        self.featurizers = nn.ModuleList(own.featurizer for own in model._networks)
        self._logits, self._names = model._predictor.traced, names

    def forward(self, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        x: Any = dict(zip(self._names, tensors, strict=True)) if self._names else tensors[0]
        for featurizer in self.featurizers:
            x = featurizer(x)
        logits = self._logits(x.flatten(1).double()).float()
        return logits, logits.softmax(1)


def write_onnx(folder: Path, sample: Inputs) -> None:
    """Of the model in this folder, which the graph must agree with on the `sample`."""
    import onnxruntime

    model = load_with_torch(folder, "cpu")
    recipe = model._networks[0].recipe if model._networks else Recipe()
    rows = np.linspace(0, len(sample) - 1, _ROWS_CHECKED, dtype=np.int64)

    def batch(some: Any) -> dict[str, Tensor]:
        own = sample.batch(some, recipe, augment=False)
        return own if isinstance(own, dict) else {"input": own.float()}

    traced, is_text = batch(rows[:2]), sample.kind == "text"
    whole = _Whole(model, list(traced) if is_text else None).eval()
    axes = {0: "rows", 1: "tokens"} if is_text else {0: "rows"}
    with torch.no_grad():
        whole(*traced.values())  # so that a predictor without a graph says so itself
    try:
        with _quiet():
            torch.onnx.export(
                whole,
                tuple(traced.values()),
                folder / GRAPH_FILE,
                input_names=list(traced),
                output_names=["logits", "probabilities"],
                dynamic_shapes=((axes,) * len(traced),),
                external_data=False,
                verbose=False,
            )
        session = onnxruntime.InferenceSession(folder / GRAPH_FILE)
        feed = {name: part.numpy() for name, part in batch(rows).items()}
        (found,) = session.run(["probabilities"], feed)
    except Exception as error:  # the exporter and the runtime each have their own
        reason = str(error.__cause__ or error).strip().splitlines()[0][:200]
        raise BenchError(f"ONNX cannot hold this model ({reason}). Drop --format.") from None
    logits = model.outputs(sample.take(rows))[1]
    if logits is None or not np.allclose(found, torch.tensor(logits).softmax(1), atol=_TOLERANCE):
        raise BenchError("The ONNX graph disagrees with the model, so nothing is exported.")
    steps = {"class_names": model.class_names, "inputs": list(traced), **model.reads}
    if is_text:
        steps |= recipe.model_dump(include={"max_length", "prefix", "lower_case"})
    elif model.reads["form"] == "images":
        steps |= preprocessing_of(recipe, model.reads["view"]).model_dump()
        steps["square_crop"] = recipe.square_crop
    write_json(folder / PREPROCESSING_FILE, steps)


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of its own internals."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
