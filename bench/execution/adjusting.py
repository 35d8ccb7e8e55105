"""Makes an adjusted run from a finished one, which is not trained again."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from bench import registry
from bench.adjusted import Adjusted
from bench.adjustment import Adjusting, Adjustment, Shifted, logits_of, on_features
from bench.data import Split
from bench.errors import BenchError
from bench.execution.fitting import Attempt, task_of
from bench.execution.run_folder import provenance, store_run
from bench.execution.scoring import score_fit
from bench.inputs import Inputs
from bench.levelling.objective import Objective, finite, from_log_odds
from bench.levelling.price import Prices
from bench.method import Budget, Fit
from bench.plan.adjusted_runs import base_run
from bench.plan.checks import warn_about
from bench.plan.workspace import Setup, Workspace
from bench.predictor import Predictor
from bench.store.config import Run
from bench.store.migrations.records import head_tree
from bench.store.results import HEAD, PREDICTIONS, TRADEOFF, Result
from bench.support.arrays import Array, FloatArray, IntArray
from bench.support.coded import OF_PREDICTIONS, Coded
from bench.support.files import read_arrays
from bench.task import Task
from bench.training.network import Network
from bench.training.predictor_files import unpack
from bench.training.task import NetworkTask
from bench.training.tensor_files import MODEL_FILE, read_tensors


def carry_out_adjusted(run: Run, workspace: Workspace, device: torch.device) -> None:
    started, store, base = time.perf_counter(), workspace.store, base_run(run)
    setup, result = workspace.set_up(base), store.result(base.config, base.seed)
    assert result is not None
    warnings = warn_about(setup.with_budget(Budget(**run.config.budget)))
    setup = setup.on_frozen_features(device)
    method = registry.find_method(run.config.method)
    assert issubclass(method, Adjusted)
    adjustment = method(method.Params.parse(run.config.params, method.name)).adjustment
    with task_of(setup, device) as (task, test):
        assert test is not None
        stored = read_arrays(result.folder / PREDICTIONS)
        model = _model_of(result, stored, setup, task)
        logits = stored.get("val_logits")
        rows = stored["val_rows"] if "val_rows" in stored else _scored_rows(result, setup, task)
        if logits is None and not isinstance(model, _Unsaved) and _fits_no_validation(setup):
            inputs = task.validation.inputs.take(np.searchsorted(task.validation.rows, rows))
            logits = logits_of(model, inputs, task.n_classes)
        if logits is None:
            raise BenchError(
                f"{result.folder} holds no logits of validation rows that its model did not fit. "
                "If an earlier release stored it, repeat the command under another --out. A method "
                "of your own gives them as Fit.val_logits."
            )
        setup = setup.with_budget(Budget(**run.config.budget))
        fit, shifts, prices = adjusted(adjustment, setup, task, model, rows, logits)
        head, inputs = on_features(model, test.inputs)
        curve = prices.curve(
            Objective(test.y, test.membership(), setup.allocation.data.mean_weights),
            logits_of(head, inputs, task.n_classes),
            [shift.logits(inputs) for shift in shifts],
        )
        fit = replace(fit, flags=_flags_of(result), arrays={TRADEOFF.removesuffix(".npz"): curve})
        seconds = result.content["seconds"]["fit"] + time.perf_counter() - started
        attempt = Attempt(run, setup, task, fit, seconds)
        on_head = replace(fit, predictor=replace(fit.predictor, base=head))
        store_run(store, attempt, score_fit(replace(attempt, fit=on_head), inputs), warnings)


def adjusted(
    adjustment: Adjustment, setup: Setup, task: Task, model: Any, rows: IntArray, logits: FloatArray
) -> tuple[Fit, Sequence[Predictor], Prices]:
    """`task` is the model's own, and `logits` are of these `rows` of validation."""
    allocation = setup.allocation
    kept = (allocation.kept | ~allocation.validation.labelled)[rows]
    rows, logits, given = rows[kept], finite(logits[kept]), task.with_unlabelled
    # A method that uses groups never got the rows without one, so it has not fitted them.
    unseen = ~np.isin(given.rows, np.r_[rows, task.validation.rows])
    if adjustment.spreads and unseen.any() and not isinstance(model, _Unsaved):
        rows = np.r_[rows, given.rows[unseen]]
        logits = np.r_[logits, logits_of(model, given.take(unseen).inputs, task.n_classes)]
    inputs = given.inputs.take(np.searchsorted(given.rows, rows))
    if adjustment.reads_features and (inputs := on_features(model, inputs)[1]).kind != "features":
        raise BenchError(
            f"{adjustment.name} infers the attribute from features, and this method's predictor "
            "is no network that gives any. Use threshold, or a frozen backbone."
        )
    split: Split = replace(allocation.validation.take(rows), inputs=inputs, rows=rows)
    weights = allocation.data.mean_weights
    adjusting = Adjusting.of(adjustment, split, logits, weights, task.seed, task.device)
    shifts, prices = adjusting.candidates()
    index, strength = prices.within(adjustment.params.max_cost)
    fit = Fit(
        Shifted(model, shifts[index], strength, task.n_classes),
        selected_on=adjusting.rows,
        val_logits=adjusting.out_of_fold(),
        details={"cost": prices.cost(index, strength)},
    )
    return fit, shifts, prices


@dataclass(frozen=True, eq=False)
class _Unsaved:
    """Stands for a model that could not be stored, on the test rows alone."""

    on_test: FloatArray

    def logits(self, inputs: Inputs) -> FloatArray:
        return self.on_test


def _scored_rows(result: Result, setup: Setup, task: Task) -> IntArray:
    """Release 0.1.0 kept only their groups' sizes. A method that fitted on target had val alone."""
    whole = setup.allocation.validation.take(task.validation.rows).membership().sum(axis=0)
    return (task.validation if whole.tolist() == result.content["val"]["sizes"] else task.val).rows


def _fits_no_validation(setup: Setup) -> bool:
    return setup.allocation.budget.val != "fit"


def _model_of(result: Result, stored: dict[str, Array], setup: Setup, task: Task) -> Any:
    content: dict[str, Any] = dict(result.content)
    for key, backbone in {"backbone": setup.backbone, "frozen_backbone": setup.frozen}.items():
        if content.get(f"{key}_sha256") not in (None, provenance(backbone)[1]):
            raise BenchError(
                f"The backbone of {result.folder} has been made again since, and differs. Delete "
                "that folder and repeat the command."
            )

    def new_network(n_outputs: int, model: str | None = None) -> Network:
        if not isinstance(task, NetworkTask):
            raise BenchError("This model holds a network that no recipe of its run describes.")
        return task.new_network(task.recipe.updated(model=model or task.recipe.model), n_outputs)

    if (result.folder / MODEL_FILE).is_file():
        network = new_network(task.n_classes)
        network.load_state_dict(read_tensors(result.folder / MODEL_FILE)[0])
        return network.eval()
    if (result.folder / HEAD).is_file() and "not_saved" not in content:
        arrays = read_arrays(result.folder / HEAD)
        return unpack(content.get("predictor") or head_tree(arrays), arrays, new_network)
    if "test_log_odds" not in stored:
        raise BenchError(f"{result.folder} holds neither a model nor its scores to adjust.")
    return _Unsaved(from_log_odds(stored["test_log_odds"]))


def _flags_of(result: Result) -> list[str]:
    """Those about its training, which no adjustment mends."""
    return [
        Coded(flag, **code) if code else flag
        for flag, code in zip(result.content["flags"], result.content["flag_codes"], strict=True)
        if not code or code["code"] not in OF_PREDICTIONS
    ]
