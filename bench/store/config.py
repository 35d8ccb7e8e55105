"""What identifies a run. Plain data, without torch."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, Self

from bench.search import Rule
from bench.support.arrays import digest, settings_digest

Protocol = Literal["shared", "published"]
# Fields that earlier files lack.
_ADDED = {"method_note": "", "select": None, "corrected": None, "code": None}


@dataclass(frozen=True, eq=False)
class Config:
    """Everything that shapes a run but its seed. Only runs of one Config are ever averaged."""

    dataset: str
    fingerprint: str
    data: dict[str, Any]
    protocol: Protocol
    method: str
    method_version: int
    params: dict[str, Any]
    stage1: dict[str, Any] | None  # None where nothing trains a network
    # For display, so that reports need no registry.
    budget: dict[str, Any] = field(compare=False)
    method_title: str = field(compare=False)
    dataset_title: str = field(compare=False)
    method_note: str = field(default="", compare=False)
    select: Rule | None = None  # --select, where it changes the run
    corrected: dict[str, str] | None = None  # see `migrations.corrections`
    code: dict[str, str] | None = None  # of each part that is a user's file or class

    @cached_property
    def id(self) -> str:
        return settings_digest(
            {part.name: getattr(self, part.name) for part in fields(self) if part.compare}
        )

    @property
    def trains(self) -> bool:
        """Whether a network is trained or loaded for it; a frozen backbone only makes features."""
        return self.stage1 is not None and ("frozen" not in self.stage1 or "probe" in self.stage1)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def to_json(self) -> dict[str, Any]:
        content = {part.name: getattr(self, part.name) for part in fields(self)}
        # A request's file is named by its content, which must not move.
        return {key: value for key, value in content.items() if value or key not in _ADDED}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """From `to_json`, or from a whole result.json."""
        content = {**_ADDED, **content}
        return cls(**{part.name: content[part.name] for part in fields(cls)})


def run_name(config: Config, seed: int) -> str:
    """Unique in a store, and the name of the run's folder."""
    return f"{config.id}-seed{seed}"


@dataclass(frozen=True)
class Run:
    """A Config with a seed, and where its inputs lie: all that a worker needs."""

    config: Config
    seed: int
    source: str = field(compare=False)  # a dataset's name, or an absolute path
    data_root: str = field(compare=False)
    recipe: dict[str, Any] | None = field(compare=False)  # `config.stage1`, with its paths
    # The params of all that are fitted at once, this run's among them. They shape its rounding.
    batch: list[dict[str, Any]] | None = field(default=None, compare=False)
    search: dict[str, Any] | None = field(default=None, compare=False)  # from `Request.places`

    @property
    def name(self) -> str:
        return run_name(self.config, self.seed)

    def __str__(self) -> str:
        return f"{self.config.method} on {self.config.dataset}, seed {self.seed}"

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"config": self.config.to_json()}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        return cls(**{**content, "config": Config.from_json(content["config"])})


@dataclass(frozen=True)
class Request:
    """What a command asked of one method on one dataset, so tables can tell what is missing."""

    trials: tuple[Config, ...]  # one, or a search's in order; the first has the preset's values
    seeds: tuple[int, ...]
    searched: tuple[str, ...] = ()  # the parameters drawn
    by_run: bool = field(default=False, compare=False)  # `run` asked, so no study may hide it
    select: Rule | None = None  # --select, if there is a search's winner to choose
    suite: int | None = field(default=None, compare=False)  # its version, if --suite asked
    redrawn: bool = field(default=False, compare=False)  # each seed has a split of its own

    @property
    def chooses_by_seed(self) -> bool:
        """With a split for each seed, one seed's validation rows are another's test rows."""
        return len(self.trials) > 1 and self.redrawn

    def to_json(self) -> dict[str, Any]:
        trials = [config.to_json() for config in self.trials]
        content = {"trials": trials, "seeds": self.seeds, "searched": self.searched}
        added = {"by_run": self.by_run, "select": self.select, "suite": self.suite}
        added["redrawn"] = self.redrawn
        return content | {key: value for key, value in added.items() if value}

    def places(self) -> dict[Config, dict[str, Any]]:
        """What each trial's run keeps of this search, so that it can be copied to another store."""
        shared = self.to_json() | {"trials": len(self.trials)}
        shared["search"] = digest([config.id for config in self.trials])
        numbered = enumerate(self.trials if self.trials[1:] else ())
        return {config: shared | {"trial": number} for number, config in numbered}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        trials = tuple(map(Config.from_json, content["trials"]))
        added = {k: content[k] for k in ("by_run", "select", "suite", "redrawn") if k in content}
        return cls(trials, tuple(content["seeds"]), tuple(content["searched"]), **added)


def format_seeds(seeds: Iterable[int]) -> str:
    """1, 2, 3 and 7 are '1-3,7'."""
    spans: list[list[int]] = []
    for seed in sorted(set(seeds)):
        if spans and spans[-1][1] == seed - 1:
            spans[-1][1] = seed
        else:
            spans.append([seed, seed])
    return ",".join(str(low) if low == high else f"{low}-{high}" for low, high in spans)
