"""Writes a scored run's folder."""

import math
import platform
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bench import registry
from bench.adjusted import Adjusted
from bench.data.image_transforms import preprocessing_of
from bench.errors import BenchError
from bench.execution.fitting import Attempt
from bench.execution.scoring import Scored
from bench.inputs import ArrayInputs, Inputs
from bench.method import Method
from bench.plan.phases import first_phase, task_key
from bench.plan.settings import Pairing
from bench.plan.workspace import Setup
from bench.store.record import MethodFacts, Record
from bench.store.results import HEAD, INFERRED, PREDICTIONS, WEIGHTS, Store
from bench.support import hub
from bench.support.arrays import Array, digest
from bench.support.coded import code_of
from bench.support.files import path_digest, write_arrays
from bench.support.version import VERSION
from bench.training.devices import describe_device
from bench.training.frozen import FrozenBackbone
from bench.training.models.tuning import uses_tf32
from bench.training.network import Network
from bench.training.predictor_files import pack, predicts_as
from bench.training.stage1 import Backbone
from bench.training.tensor_files import MODEL_FILE

_EXAMPLES_AN_END = 8


def store_run(store: Store, attempt: Attempt, scored: Scored, warnings: list[str]) -> None:
    run, fit, setup, data = attempt.run, attempt.fit, attempt.setup, attempt.setup.allocation.data
    folder, own_score = store.begin(run), fit.search_score
    write_arrays(folder / PREDICTIONS, scored.arrays)
    files = dict(fit.arrays)
    if attempt.curves:
        files["history"] = {**attempt.curves, **files.get("history", {})}
    for name, arrays in files.items():
        write_arrays(folder / f"{name}.npz", arrays)
    _write_weights(attempt, folder)
    _write_inferred(attempt, folder)
    backbone, backbone_sha256 = provenance(setup.backbone)
    record = Record(
        val=scored.val,
        test=scored.test,
        search_score=None
        if own_score is None or not math.isfinite(own_score)
        else float(own_score),
        best_step=fit.best_step,
        seconds={"fit": attempt.seconds, **_stage1_seconds(setup, store)},
        flags=scored.flags,
        flag_codes=list(map(code_of, scored.flags)),
        warnings=warnings,
        warning_codes=list(map(code_of, warnings)),
        details=dict(fit.details),
        method_facts=_facts(setup.method, setup.run.config.params),
        class_names=list(data.class_names),
        group_names=list(data.group_names),
        train_group_names=None if data.train_group_names is None else list(data.train_group_names),
        mean_weights=None if data.mean_weights is None else data.mean_weights.tolist(),
        backbone=backbone,
        backbone_sha256=backbone_sha256,
        inputs={"source": run.source, "data_root": run.data_root, "recipe": run.recipe},
        device=describe_device(attempt.task.device),
        threads=torch.get_num_threads(),
        versions=_versions(),
        finished=datetime.now(UTC).isoformat(timespec="seconds"),
    )
    if setup.redrawn and (order := data.drawn_order) is not None:
        rows = order[-len(data.test) :]
        record["split"] = {"test_rows": digest(rows), "test_share": len(rows) / len(order)}
    record["preset"] = _preset(setup, run.config.method)
    if setup.frozen:
        record["frozen_backbone"], record["frozen_backbone_sha256"] = provenance(setup.frozen)
    if setup.recipe:
        record["tf32"] = uses_tf32(setup.recipe, attempt.task.device)
    _add_reading(setup, record)
    _write_model(fit.predictor, folder, record)
    store.finish(run, record)


def _stage1_seconds(setup: Setup, store: Store) -> dict[str, float]:
    """The time that its cached parts took to make, if each of them has recorded it."""
    entries = [*(setup.frozen.entries() if setup.frozen else ())]
    entries += setup.backbone.entries() if setup.backbone else ()
    if phase := first_phase(setup):
        key = task_key(setup, setup.allocation.data)
        entries.append(("phase", key | {"phase": phase.name, "settings": phase.settings}))
    times = [store.cache.seconds(*entry) for entry in entries]
    return {} if None in times else {"stage1": math.fsum(filter(None, times))}


def _preset(setup: Setup, name: str) -> dict[str, Any]:
    """The parameters that it has if none is set, so that a table's label need not name those."""
    data, stage1 = (setup.frozen or setup.allocation).data, {"frozen": bool(setup.frozen)}
    pairing = Pairing(
        type(setup.method), setup.dataset, data, setup.run.config.protocol, {}, stage1
    )
    try:
        preset = pairing.params({}).model_dump(mode="json")
    except BenchError:  # a parameter without a default
        return {}
    method = registry.find_method(name)
    return method.prefixed(preset) if issubclass(method, Adjusted) else preset


def _facts(method: Method, params: dict[str, Any]) -> MethodFacts:
    return MethodFacts(
        accepts_checkpoint=getattr(method, "accepts_checkpoint", False),
        replaces=[key for key in method.recipe_keys() if params.get(key) is not None],
        adds_hidden_layer=method.adds_hidden_layer,
        cautions=dict(method.cautions),
    )


def _write_model(predictor: Any, folder: Path, record: Record) -> None:
    if predicts_as(predictor, Network):
        predictor.save(folder / MODEL_FILE)
        return
    try:
        record["predictor"], arrays = pack(predictor)
    except Exception as error:  # a fault in `state` must not cost the scores
        record["not_saved"] = str(error)
    else:
        write_arrays(folder / HEAD, arrays)


def _training_rows(attempt: Attempt) -> dict[str, Array]:
    """Those that the method was given, with the true labels that it was not shown."""
    seen, train = attempt.task.train, attempt.setup.allocation.data.train
    ids = seen.rows if train.ids is None else train.ids[seen.rows]
    arrays: dict[str, Array] = {"rows": seen.rows, "ids": ids.astype(str), "y": seen.y}
    arrays["corrupted"] = seen.y != train.y[seen.rows]
    return arrays if train.groups is None else arrays | {"groups": train.groups[seen.rows]}


def _write_inferred(attempt: Attempt, folder: Path) -> None:
    if inferred := attempt.fit.inferred:
        arrays = _training_rows(attempt) | {"inferred_groups": inferred.groups}
        if inferred.attributes is not None:
            arrays["inferred_attributes"] = inferred.attributes
        write_arrays(folder / INFERRED, arrays)


def _write_weights(attempt: Attempt, folder: Path) -> None:
    fit = attempt.fit
    if fit.weights is None or not len(attempt.task.train):
        return
    arrays = _training_rows(attempt) | {"weights": fit.weights}
    if "groups" in arrays and fit.weights_by_step is not None:
        arrays["group_weight_by_step"] = fit.weights_by_step @ arrays["groups"]
    given = (attempt.setup.frozen or attempt.setup.allocation).data.train.inputs
    write_arrays(folder / WEIGHTS, with_previews(arrays, given))


def with_previews(weights: dict[str, Array], train: Inputs) -> dict[str, Array]:
    """Adds the most and the least weighted images or texts to what weights.npz holds."""
    order = np.argsort(-weights["weights"], kind="stable")
    found: dict[str, Array] = {}
    for end, chosen in {"most": order, "least": order[::-1]}.items():
        chosen = chosen[:_EXAMPLES_AN_END]
        previews = [train.preview(row) for row in weights["rows"][chosen]]
        if previews[0] is not None:
            found |= {end: chosen, f"{end}_previews": np.array(previews)}
    return weights | found


def provenance(backbone: Backbone | FrozenBackbone | None) -> tuple[str | None, str | None]:
    """Where the weights are, and their hash: made again, they can come out different."""
    if backbone is None:
        return None, None
    path = backbone.network_path()
    return path.parent.name, path_digest(path) if path.is_file() else None


def _add_reading(setup: Setup, record: Record) -> None:
    """How images or texts became features."""
    recipe = setup.frozen.recipe if setup.frozen else setup.recipe
    inputs = (setup.frozen or setup.allocation).data.train.inputs
    if recipe is None or isinstance(inputs, ArrayInputs):
        return
    if inputs.kind == "text":
        steps = {"max_length": recipe.max_length}
    else:
        steps = preprocessing_of(recipe, getattr(inputs, "view", "square")).model_dump(mode="json")
    record["pooling"], record["preprocessing"] = recipe.pooling_used, steps
    record["revision"] = hub.commit_of(recipe.model) if recipe.pooling_used else None


def _versions() -> dict[str, str]:
    used = ("numpy", "torch", "torchvision", "transformers", "timm", "sklearn")
    loaded = {name: str(sys.modules[name].__version__) for name in used if name in sys.modules}
    return {"bench": VERSION, "python": platform.python_version(), **loaded}
