"""The unfinished runs of a plan, as jobs: what they share once, and what waits for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

from bench import registry
from bench.method import LastLayerMethod
from bench.plan.adjusted_runs import by_base
from bench.plan.phases import missing_phases
from bench.recipe import SMALL_MODELS
from bench.store.config import Run
from bench.store.results import Store
from bench.support.arrays import digest

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace

Kind = Literal["backbone", "phase", "network", "last-layer"]


@dataclass(frozen=True, eq=False)
class Job:
    """What one process does from start to end.

    A backbone job or a phase job finishes no run: its `runs` are those that need what it makes.
    A job waits for the one that makes what it needs; if there is none, that is cached.
    On a frozen backbone's features, every run's job is a last-layer one.
    """

    kind: Kind
    runs: tuple[Run, ...]
    backbone: str | None = None
    phase: str | None = None  # its runs' first phase, unless that is cached

    def __str__(self) -> str:
        first = self.runs[0]
        if not self.makes and len(self.runs) == 1:
            return str(first)
        if self.kind == "backbone" and _is_frozen(first):
            return f"frozen features of {first.config.dataset}"
        what = "backbone" if self.kind == "backbone" else f"{len(self.runs)} last-layer runs"
        if self.kind == "network":
            what = ", ".join(dict.fromkeys(run.config.method for run in self.runs))
        if self.kind == "phase":
            what = f"first phase of {', '.join(sorted({run.config.method for run in self.runs}))}"
        return f"{what} on {first.config.dataset}, seed {first.seed}"

    @property
    def makes(self) -> str | None:
        return {"backbone": self.backbone, "phase": self.phase}.get(self.kind)

    @property
    def needs(self) -> str | None:
        if self.makes:
            return self.backbone if self.kind == "phase" else None
        return self.phase or self.backbone

    @property
    def in_stage2(self) -> bool:
        """Whether it reads a backbone's features, or fits last layers on a feature file."""
        return self.kind == "last-layer" or (self.kind == "phase" and self.backbone is not None)

    @property
    def needs_gpu(self) -> bool:
        """Whether it trains a network too large for a CPU to finish in good time."""
        recipe = self.runs[0].recipe
        return not self.in_stage2 and bool(recipe and recipe["model"] not in SMALL_MODELS)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"runs": [run.to_json() for run in self.runs]}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        return cls(**{**content, "runs": tuple(map(Run.from_json, content["runs"]))})


def build_graph(runs: Sequence[Run], workspace: "Workspace") -> list[Job]:
    """Jobs in an order that one process can follow, loading each dataset once.

    An adjusted run is in the job of the run that it adjusts.
    """
    asked = by_base(runs)
    return [
        replace(job, runs=tuple(run for base in job.runs for run in asked[base]))
        for job in _jobs(list(asked), workspace)
    ]


def _jobs(runs: Sequence[Run], workspace: "Workspace") -> list[Job]:
    places = {source: i for i, source in enumerate(dict.fromkeys(run.source for run in runs))}
    runs = sorted(runs, key=lambda run: places[run.source])
    # All at once, since two sources with the same content share their backbones.
    on_features = {run: _is_last_layer(run) or _is_frozen(run) for run in runs}
    jobs = _last_layer_jobs([run for run in runs if on_features[run]], workspace)
    jobs += [Job("network", (run,)) for run in runs if not on_features[run]]
    jobs.sort(key=lambda job: places[job.runs[0].source])
    to_fit = [run for run in runs if not workspace.store.is_finished(run)]  # others are adjusted
    return _with_phases(jobs, missing_phases(to_fit, workspace))


def batches(runs: Sequence[Run], store: Store) -> list[list[Run]]:
    """What `carry_out` takes at once: up to `together` runs that differ only in params.

    A batch's rounding depends on all its members, and a method can amplify rounding. So a batch
    that was stopped is fitted again whole, even if some of its runs have finished.
    """
    alike: dict[str, list[Run]] = {}
    for run in runs:
        alike.setdefault(_all_but_params(run), []).append(run)
    divided = []
    for left in alike.values():
        size = getattr(registry.find_method(left[0].config.method), "together", 1)
        if size == 1:
            divided += [[run] for run in left]
            continue
        while left:
            batch = left[0].batch or store.batch(left[0].config, left[0].seed) or []
            if left[0].config.params not in batch:
                batch = [run.config.params for run in left[:size]]
            taken = [run for run in left if run.config.params in batch]
            divided.append([replace(run, batch=batch if batch[1:] else None) for run in taken])
            left = [run for run in left if run.config.params not in batch]
    return divided


def neediest(runs: Sequence[Run]) -> Run:
    """Of runs that share a backbone, one that needs all that any of them needs of it."""
    method = registry.find_method
    return max(runs, key=lambda run: getattr(method(run.config.method), "needs_early", False))


def _with_phases(jobs: Sequence[Job], phases: Mapping[Run, str]) -> list[Job]:
    """Puts each phase's job before the first that needs it."""
    sharing: dict[str, list[Run]] = {}
    for run, phase in phases.items():
        sharing.setdefault(phase, []).append(run)
    ordered = []
    for job in jobs:
        name = None if job.makes else phases.get(job.runs[0])
        if name in sharing:
            ordered.append(Job("phase", tuple(sharing.pop(name)), job.backbone, name))
        ordered.append(replace(job, phase=name))
    return ordered


def _last_layer_jobs(runs: Sequence[Run], workspace: "Workspace") -> list[Job]:
    keys: dict[str, str | None] = {}
    sharing: dict[str | tuple[str, int], list[Run]] = {}  # by backbone, or by feature file and seed
    for run in runs:
        if (alike := _all_but_params(run)) not in keys:
            backbone = workspace.set_up(run).shared
            keys[alike] = None if backbone is None else digest(backbone.key())
        sharing.setdefault(keys[alike] or (run.source, run.seed), []).append(run)
    jobs = []
    for key, own in sharing.items():
        name = key if isinstance(key, str) else None
        if (
            name
            and (backbone := workspace.set_up(neediest(own)).shared)
            and not backbone.is_cached()
        ):
            jobs.append(Job("backbone", tuple(own), name))
        jobs += [Job("last-layer", tuple(pack), name) for pack in _packs(own)]
    return jobs


def _packs(runs: Sequence[Run]) -> list[list[Run]]:
    """One, unless the backbone is frozen: then its runs are divided as a feature file's are."""
    packs: dict[Run | int | None, list[Run]] = {}
    for run in runs:
        key = (run.seed if _is_last_layer(run) else run) if _is_frozen(run) else None
        packs.setdefault(key, []).append(run)
    return list(packs.values())


def _is_last_layer(run: Run) -> bool:
    fixed = bool(run.recipe and run.recipe.get("fixed"))
    return fixed or issubclass(registry.find_method(run.config.method), LastLayerMethod)


def _is_frozen(run: Run) -> bool:
    return bool(run.recipe and run.recipe.get("frozen"))


def _all_but_params(run: Run) -> str:
    return digest(run.config.to_json() | {"params": None}, run.seed, run.source, run.data_root)
