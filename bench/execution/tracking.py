"""--track: hands each finished run to TensorBoard, Weights & Biases or MLflow, once.

The command does that from the store, so a node needs neither the package nor a network.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from bench.errors import BenchError, unknown
from bench.store.config import Run
from bench.store.results import HISTORY, Result, Store
from bench.support import progress
from bench.support.arrays import digest
from bench.support.files import read_arrays

_PROJECT = "bench"


@dataclass(frozen=True)
class _Logged:
    name: str
    group: str  # the seeds of one configuration share it
    settings: dict[str, Any]
    steps: list[dict[str, float]]  # by epoch or step
    scores: dict[str, float]


class Tracking:
    def __init__(self, store: Store, tools: Sequence[str]) -> None:
        for tool in tools:
            if tool not in _TOOLS:
                raise unknown("tracker", tool, _TOOLS)
            if find_spec(tool) is None:
                raise BenchError(
                    f"--track {tool} needs its package: pip install 'group-robust-bench[{tool}]'"
                )
        self._store, self._tools = store, list(dict.fromkeys(tools))

    def log(self, runs: Sequence[Run]) -> None:
        for tool in list(self._tools):
            try:
                for result in self._finished(runs):
                    self._log(tool, result)
            except Exception as error:  # a tracker's fault must not cost a sweep
                self._tools.remove(tool)
                progress.warn(
                    f"{tool} failed: {error} The runs go on. Repeat the command to log them."
                )

    def _finished(self, runs: Sequence[Run]) -> Iterator[Result]:
        finished = filter(self._store.is_finished, runs)
        return filter(None, (self._store.result(run.config, run.seed) for run in finished))

    def _log(self, tool: str, result: Result) -> None:
        folder, content = self._store.own("tracking") / tool, result.content
        done = (
            folder / ".logged" / digest(result.folder.name, content["finished"], content["seconds"])
        )
        if not done.exists():
            done.parent.mkdir(parents=True, exist_ok=True)
            _TOOLS[tool](_logged(result), folder)
            done.touch()


def _logged(result: Result) -> _Logged:
    config, content = result.config, result.content
    settings = {"method": config.method, "dataset": config.dataset, "seed": result.seed}
    sections = {config.method: config.params, "stage1": config.stage1 or {}, "data": config.data}
    settings |= {"protocol": config.protocol, "config": config.id}
    for section, values in sections.items():
        for key, value in values.items():
            settings[f"{section}.{key}"] = value if isinstance(value, int | float) else str(value)
    groups = [f"{index} {name}" for index, name in enumerate(content["group_names"])]
    scores: dict[str, float] = {}
    for split, own in (("val", content["val"]), ("test", content["test"])):
        scores |= {f"{split}/{key}": own[key] for key in ("worst_group", "mean")}
        accuracies = zip(groups, own["groups"], strict=True)
        scores |= {
            f"{split}/group {name}": value for name, value in accuracies if value is not None
        }
    group = f"{config.dataset}/{config.method}/{config.id[:6]}"
    return _Logged(f"{group}/seed{result.seed}", group, settings, _steps(result, groups), scores)


def _steps(result: Result, groups: Sequence[str]) -> list[dict[str, float]]:
    path = result.folder / HISTORY
    steps: dict[int, dict[str, float]] = {}
    for key, values in (read_arrays(path) if path.is_file() else {}).items():
        if values.ndim == 1:
            names = [f"curves/{key}"]
        elif values.shape[1:] == (len(groups),):
            names = [f"curves/{key}/{name}" for name in groups]
        else:
            continue
        for step, row in enumerate(values if values.dtype.kind in "fiu" else ()):
            found = zip(names, np.atleast_1d(row).tolist(), strict=True)
            steps.setdefault(step, {}).update({k: v for k, v in found if np.isfinite(v)})
    return list(steps.values())


def _tensorboard(run: _Logged, folder: Path) -> None:
    from torch.utils.tensorboard import SummaryWriter

    place = folder.joinpath(*(part.lstrip(".") or "_" for part in run.name.split("/")))
    for earlier in place.glob("events.out.tfevents.*"):  # of a run that --force replaced
        earlier.unlink()
    with closing(SummaryWriter(str(place))) as writer:
        for step, values in enumerate(run.steps, 1):
            for name, value in values.items():
                writer.add_scalar(name, value, step)
        writer.add_hparams(run.settings, run.scores, run_name=".")


def _wandb(run: _Logged, folder: Path) -> None:
    import wandb

    own = wandb.init(
        project=os.environ.get("WANDB_PROJECT", _PROJECT),
        dir=folder,
        name=run.name,
        group=run.group,
        config=run.settings,
        reinit="create_new",  # a caller's own run stays open
        settings=wandb.Settings(silent=True, console="off"),
    )
    with own:
        for step, values in enumerate(run.steps, 1):
            own.log(values, step=step)
        own.summary.update(run.scores)


def _mlflow(run: _Logged, folder: Path) -> None:
    from mlflow import MlflowClient
    from mlflow.entities import Metric, Param

    def plain(name: str) -> str:
        """MLflow takes few characters in a key, and none that looks like a path's dots."""
        kept = "".join(own if own.isalnum() or own in "_-./ " else "_" for own in name)
        return "/".join(part.strip(". ") or "_" for part in kept[:240].split("/"))

    client = MlflowClient(os.environ.get("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/mlflow.db"))
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME", _PROJECT)
    found = client.get_experiment_by_name(name)
    experiment = found.experiment_id if found else client.create_experiment(name)
    info = client.create_run(experiment, run_name=run.name).info
    metrics = [
        Metric(plain(key), value, info.start_time, step)
        for step, values in enumerate([run.scores, *run.steps])
        for key, value in values.items()
    ]
    params = [Param(plain(key), str(value)) for key, value in run.settings.items()]
    client.log_batch(info.run_id, metrics, params)
    client.set_terminated(info.run_id)


_TOOLS: dict[str, Callable[[_Logged, Path], None]] = {
    "tensorboard": _tensorboard,
    "wandb": _wandb,
    "mlflow": _mlflow,
}
