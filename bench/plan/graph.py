"""The unfinished runs of a plan, as jobs: each backbone once, and what waits for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

from bench import registry
from bench.method import LastLayerMethod
from bench.recipe import SMALL_MODELS
from bench.store.config import Run
from bench.store.results import Store
from bench.support.arrays import digest

if TYPE_CHECKING:
    from bench.plan.workspace import Workspace

Kind = Literal["backbone", "network", "last-layer"]


@dataclass(frozen=True, eq=False)
class Job:
    """What one process does from start to end.

    A backbone job finishes no run: its `runs` are those that need it. The last-layer job with
    the same `backbone` waits for it; if there is no such backbone job, the features are cached.
    """

    kind: Kind
    runs: tuple[Run, ...]
    backbone: str | None = None

    def __str__(self) -> str:
        first = self.runs[0]
        if self.kind != "backbone" and len(self.runs) == 1:
            return str(first)
        what = "backbone" if self.kind == "backbone" else f"{len(self.runs)} last-layer runs"
        return f"{what} on {first.config.dataset}, seed {first.seed}"

    @property
    def needs_gpu(self) -> bool:
        """Whether it trains a network too large for a CPU to finish in good time."""
        recipe = self.runs[0].recipe
        return self.kind != "last-layer" and bool(recipe and recipe["model"] not in SMALL_MODELS)

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"runs": [run.to_json() for run in self.runs]}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        return cls(content["kind"], tuple(map(Run.from_json, content["runs"])), content["backbone"])


def build_graph(runs: Sequence[Run], workspace: "Workspace") -> list[Job]:
    """Jobs in an order that one process can follow, loading each dataset once."""
    places = {source: i for i, source in enumerate(dict.fromkeys(run.source for run in runs))}
    runs = sorted(runs, key=lambda run: places[run.source])
    # All at once, since two sources with the same content share their backbones.
    jobs = _last_layer_jobs([run for run in runs if _is_last_layer(run)], workspace)
    jobs += [Job("network", (run,)) for run in runs if not _is_last_layer(run)]
    return sorted(jobs, key=lambda job: places[job.runs[0].source])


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


def _last_layer_jobs(runs: Sequence[Run], workspace: "Workspace") -> list[Job]:
    keys: dict[str, str | None] = {}
    cached: dict[str | None, bool] = {None: True}
    packs: dict[str | tuple[str, int], list[Run]] = {}  # by backbone, or by feature file and seed
    for run in runs:
        if (alike := _all_but_params(run)) not in keys:
            backbone = workspace.set_up(run).backbone
            keys[alike] = None if backbone is None else digest(backbone.key())
            if backbone and keys[alike] not in cached:
                cached[keys[alike]] = backbone.is_cached()
        packs.setdefault(keys[alike] or (run.source, run.seed), []).append(run)
    jobs = []
    for key, pack in packs.items():
        job = Job("last-layer", tuple(pack), key if isinstance(key, str) else None)
        jobs += [job] if cached[job.backbone] else [replace(job, kind="backbone"), job]
    return jobs


def _is_last_layer(run: Run) -> bool:
    return issubclass(registry.find_method(run.config.method), LastLayerMethod)


def _all_but_params(run: Run) -> str:
    return digest(run.config.to_json() | {"params": None}, run.seed, run.source, run.data_root)
