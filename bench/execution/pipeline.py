"""The life of a run."""

from collections.abc import Sequence

import torch

from bench.execution.fitting import fit, task_of
from bench.execution.run_folder import store_run
from bench.execution.scoring import score_fit
from bench.plan.checks import warn_about
from bench.plan.phases import first_phase
from bench.plan.workspace import Workspace
from bench.store.config import Run
from bench.support.arrays import digest
from bench.training.task import NetworkTask


def carry_out(runs: Sequence[Run], workspace: Workspace, device: torch.device) -> None:
    """Finish one run, or up to `together` of one method that differ only in params."""
    setup = workspace.set_up(runs[0])  # load and split
    warnings = warn_about(setup)
    setup = setup.on_frozen_features(device)  # extracted once, for every seed
    with task_of(setup, device) as (task, test):  # stage 1 is trained once, then cached
        assert test is not None
        for run in runs:
            workspace.store.record_batch(run)
        for attempt in fit(runs, setup, task):
            store_run(workspace.store, attempt, score_fit(attempt, test.inputs), warnings)


def make_phases(runs: Sequence[Run], workspace: Workspace, device: torch.device) -> None:
    """Cache the first phase of a phase job's runs, as each one's `fit` would have."""
    alike: dict[str, Run] = {}
    for run in runs:
        config = run.config
        alike[digest(config.method, config.data, config.protocol, config.select)] = run
    for run in alike.values():
        setup = workspace.set_up(run).on_frozen_features(device)
        with task_of(setup, device) as (task, _):
            if (phase := first_phase(setup)) and isinstance(task, NetworkTask):
                task.cached(*phase)
