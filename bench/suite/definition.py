"""What a suite fixes. Any change to that, or to a task's preparation, needs a new VERSION."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench.errors import BenchError, unknown
from bench.store.config import format_seeds

if TYPE_CHECKING:
    from bench.plan.grid import Grid
    from bench.plan.grid_file import Layer

VERSION = 1
SEEDS = (1, 2, 3, 4, 5)
TRIALS = 4
LEARNERS = ("linear", "logistic", "trees")  # the first is the default
BACKBONES = {"text": "sentence-transformers/all-MiniLM-L6-v2", "images": "timm/resnet50.a1_in1k"}
# Each trains a model 20 times a trial, which is hours for the suite.
TOO_SLOW = ("gsr-f-ah", "gsr-f-eh", "gsr-f-hf")
_CORE = {
    "tables": (
        *("bank-marital", "compas-race", "credit-sex", "dutch-sex", "law-race"),
        *("oulad-disability", "support-race"),
    ),
    "text": ("cebab-service", "edos-women", "hateval-topic", "liar-party", "tweets-dialect"),
    "images": ("pacs-style", "solar-type", "waterbirds", "waterbirds-skewed"),
}
KINDS = {task: kind for kind, tasks in _CORE.items() for task in tasks}
_TASKS = {"core": tuple(KINDS), "mini": ("compas-race", "dutch-sex", "cebab-service")}
_WITH_OFFICIAL_SPLIT = ("waterbirds",)


@dataclass(frozen=True)
class Suite:
    name: str
    tasks: Sequence[str]

    @classmethod
    def named(cls, name: str) -> "Suite":
        if name not in _TASKS:
            raise unknown("suite", str(name), _TASKS)
        return cls(name, _TASKS[name])

    def narrowed(self, tasks: Sequence[Any] | None) -> "Suite":
        for task in tasks or ():
            if task not in self.tasks:
                raise unknown(f"task of {self.name}", str(task), self.tasks)
        return replace(self, tasks=[own for own in self.tasks if not tasks or own in tasks])

    def grids(self, flags: "Layer", config: Path | None = None) -> list["Grid"]:
        """The flags choose methods, a learner, and perhaps fewer tasks or seeds."""
        from bench.plan.grid_file import Layer, resolve_grids

        learner = self._learner(flags, config)
        return [
            replace(grid, suite=VERSION)
            for task in self.narrowed(flags.datasets).tasks
            for grid in resolve_grids(
                Layer(
                    flags.methods,
                    [task],
                    flags.seeds or SEEDS,
                    search=TRIALS,
                    data_root=flags.data_root,
                    settings=settings_for(task, learner),
                )
            )
        ]

    def _learner(self, flags: "Layer", config: Path | None) -> str:
        """Refuses every other choice."""
        fixed = [
            *["--config"] * bool(config),
            *["--vary"] * bool(flags.vary),
            *["--select"] * bool(flags.select),
            *["--protocol"] * (flags.protocol not in (None, "shared")),
            *[f"--search (at {TRIALS})"] * (flags.search not in (None, TRIALS)),
            *[f"--seeds (at {format_seeds(SEEDS)})"] * (not set(flags.seeds or ()) <= set(SEEDS)),
            *sorted(flags.assigned() - {"stage1.model"}),
        ]
        if fixed:
            raise BenchError(
                f"The suite fixes {', '.join(fixed)}, so that all methods get the same. Drop that, "
                "or name the tasks with --datasets in place of --suite. A method's own settings "
                "belong in its class, as presets."
            )
        if (learner := flags.settings.get("stage1", {}).get("model", LEARNERS[0])) not in LEARNERS:
            raise BenchError(
                f"The suite fixes the backbones, so stage1.model is one of {', '.join(LEARNERS)}."
            )
        return learner


def settings_for(task: str, learner: str) -> dict[str, dict[str, Any]]:
    stage1: dict[str, Any] = {}
    if backbone := BACKBONES.get(KINDS[task]):
        stage1 = {"model": backbone, "frozen": True}
    if learner != LEARNERS[0]:
        stage1["probe" if backbone else "model"] = learner
    return {"stage1": stage1, "data": {} if task in _WITH_OFFICIAL_SPLIT else {"split_seed": "run"}}
