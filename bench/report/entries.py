"""What a table's cell stands for: the seeds of one Config, beside what was asked of it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean
from typing import Any, Literal

from bench.recipe import ADDED_KEYS
from bench.store.config import Config, Request
from bench.store.inputs_log import InputsLog
from bench.store.migrations.records import knows_its_search
from bench.store.results import Failure, Result, Store
from bench.store.selection import Choice, Lookup, choose, default_rule
from bench.store.sources import Source, locate, sources_of
from bench.support.coded import Coded

Scored = Literal["val", "test"]
SEARCHED = "searched"
_UNSTORED = {k: v for k, v in ADDED_KEYS.items() if v is not None and k != "moments"}


@dataclass(frozen=True)
class Stat:
    """Fractions. `std` is the sample standard deviation, which one value does not have."""

    mean: float
    std: float | None

    @classmethod
    def of(cls, values: Sequence[float | None]) -> "Stat | None":
        known = [value for value in values if value is not None]
        if not known:
            return None
        mean = fmean(known)
        squares = math.fsum((value - mean) ** 2 for value in known)
        return cls(mean, math.sqrt(squares / (len(known) - 1)) if known[1:] else None)


@dataclass(frozen=True, eq=False)
class Entry:
    request: Request
    choice: Choice | None  # None until a run finishes
    config: Config  # of a search, the winner
    results: dict[int, Result]  # by seed, rising
    failures: dict[int, Failure]
    missing: tuple[int, ...]  # asked for, and neither finished nor failed
    settled: bool = False  # each trial has finished or failed on each seed
    source: Source = field(default_factory=Source)
    by_run: bool = False  # whether `run` asked for it, and not only a study
    covered_by: tuple[Request, ...] = ()  # searches that stand for it where they are shown
    may_be_trial: bool = False  # its runs were copied here, and do not say what asked for them
    superseded: bool = False  # an earlier release got it wrong, and its correction is here too
    variant: str = ""  # the name that an experiment gives its row
    place: tuple[int, int] | None = None  # of its row and its column in an experiment
    space: Mapping[str, str] = field(default_factory=dict)  # of its search, if no store has it

    @property
    def trials(self) -> int:
        return len(self.request.trials)

    @property
    def winners(self) -> list[Config]:
        """Of its seeds in order, where each chooses for itself. Otherwise the one."""
        return [*(self.choice.by_seed.values() if self.choice else ())] or [self.config]

    @property
    def complete(self) -> bool:
        return bool(self.choice and not (self.choice.unfinished or self.failures or self.missing))

    @cached_property
    def unrepeated(self) -> list[int]:
        """The seeds whose results `run --force` has yet to replace."""
        return [seed for seed, result in self.results.items() if result.awaits_repeat]

    @property
    def select(self) -> str | None:
        """--select, unless the entry would be the same without it."""
        asked = self.request.select
        idle = asked == default_rule(self.config, self.results.values())
        return self.config.select or (None if idle else asked)

    @property
    def rule(self) -> str:
        """What chose its models on validation."""
        return self.choice.rule if self.choice else self.select or default_rule(self.config, ())

    @cached_property
    def flags(self) -> dict[str, list[int]]:
        """Each reason, with its seeds."""
        flags = defaultdict(list)
        for seed, result in self.results.items():
            for flag in result.content["flags"]:
                flags[flag].append(seed)
        return dict(flags)

    @cached_property
    def warnings(self) -> list[str]:
        found: dict[str, None] = {}
        for content in (result.content for result in self.results.values()):
            for text, code in zip(content["warnings"], content["warning_codes"], strict=True):
                found[Coded(text, **code) if code else text] = None
        return list(found)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The method's and stage 1's settings. Those that vary between trials read SEARCHED."""
        first, *others = map(flat_settings, self.request.trials)
        varied = {key for other in others for key in first if other.get(key) != first[key]}
        return first | dict.fromkeys(varied, SEARCHED) | {"trials": self.trials}

    @property
    def preset(self) -> dict[str, Any]:
        """Its method's parameters when none is set, if its runs say."""
        return next((own.content.get("preset", {}) for own in self.results.values()), {})

    @property
    def first_finished(self) -> str:
        """Sorts last if no run has."""
        contents = (result.content for result in self.results.values())
        return min((own.get("first_finished", own["finished"]) for own in contents), default="~")

    def fact(self, key: str) -> Any:
        """A value of result.json that all seeds share, or None if no run has finished."""
        return next((dict(result.content)[key] for result in self.results.values()), None)

    def values(self, metric: str | int, split: Scored = "test") -> list[Any]:
        """For each finished seed, a score by its name, or a group's accuracy by its index."""
        scores = [result.content[split] for result in self.results.values()]
        return [s[metric] if isinstance(metric, str) else s["groups"][metric] for s in scores]

    def stat(self, metric: str | int, split: Scored = "test") -> Stat | None:
        return Stat.of(self.values(metric, split))


def stage1_settings(config: Config) -> dict[str, Any]:
    """With the defaults that an id leaves out, and without what follows from the model."""
    if config.stage1 is None:
        return {}
    settings = config.stage1 | {k: v for k, v in _UNSTORED.items() if k not in config.stage1}
    return {key: value for key, value in settings.items() if key != "preprocessing"}


def flat_settings(config: Config) -> dict[str, Any]:
    stage1 = {f"stage1.{key}": value for key, value in stage1_settings(config).items()}
    own = {**config.params, **stage1, **(config.corrected or {}), "version": config.method_version}
    return (
        own | {"code": "+".join(code[:6] for code in config.code.values())} if config.code else own
    )


def requested(store: Store, requests: Iterable[Request]) -> list[Entry]:
    """An entry for each of these requests, with only the seeds that it names."""
    choices = {request: choose(request, store.result) for request in dict.fromkeys(requests)}
    return _located(store, [_entry(store, r, choices[r], r.seeds, store.result) for r in choices])


def collect(store: Store) -> list[Entry]:
    """Every entry in the store, overlapping ones too. Narrow them, then take the `uncovered`."""
    finished: dict[Config, dict[int, Result]] = defaultdict(dict)
    for result in store.results():
        finished[result.config][result.seed] = result

    def lookup(config: Config, seed: int) -> Result | None:
        return finished.get(config, {}).get(seed)

    requests = list(store.requests())
    recorded = {config for request in requests for config in request.trials}
    copied = {(config.dataset, config.method) for config in finished.keys() - recorded}
    requests += store.searches_of(
        result
        for config, results in finished.items()
        if (config.dataset, config.method) in copied
        for result in results.values()
    )
    recorded |= {config for request in requests for config in request.trials}
    asked: dict[Config, set[int]] = defaultdict(set)
    for request in requests:
        if len(request.trials) == 1:
            asked[request.trials[0]].update(request.seeds)
    by_run = {request.trials for request in requests if request.by_run}
    by_run |= {trials[:1] for trials in by_run}

    searches: dict[Config, list[Entry]] = defaultdict(list)  # by preset
    for search in _joined(_plainest(each, lookup) for each in requests if len(each.trials) > 1):
        choice, preset = choose(search, lookup), search.trials[0]
        best = choice.config if choice else preset
        # A winner that was rerun on more seeds is still the product of its search.
        seeds = {*search.seeds, *asked.get(best, ()), *finished.get(best, ())}
        wanted = search.trials in by_run or (best != preset and (best,) in by_run)
        if search.chooses_by_seed:
            seeds, wanted = set(search.seeds), search.trials in by_run
        entry = _entry(store, search, choice, seeds, lookup)
        searches[preset].append(replace(entry, by_run=wanted))
    entries = [
        replace(entry, covered_by=tuple(each.request for each in own if _covers(each, entry)))
        for own in searches.values()
        for entry in own
    ]

    tried = {config for entry in entries for config in entry.request.trials}
    pooled = [entry for entry in entries if not entry.request.chooses_by_seed]
    drawn = {entry.config for entry in pooled if entry.config != entry.request.trials[0]}
    # Run folders that were copied here have no request.
    for config in dict.fromkeys([*asked, *searches, *(c for c in finished if c not in tried)]):
        if config in drawn:
            continue
        own, named = searches.get(config, []), asked.get(config, set())
        seeds = named.union(finished.get(config, ()), *(each.request.seeds for each in own))
        request = Request((config,), tuple(sorted(seeds)))
        entry = _entry(store, request, choose(request, lookup), seeds, lookup)
        covers = [
            e.request
            for e in own
            if (e.config == config and not e.request.chooses_by_seed)
            or named <= set(e.request.seeds)
        ]
        older = not all(knows_its_search(own.content) for own in entry.results.values())
        entry = replace(entry, may_be_trial=older and config not in recorded)
        entries.append(replace(entry, by_run=(config,) in by_run, covered_by=tuple(covers)))
    wrong = {replace(config, corrected=None) for config in finished if config.corrected}
    return _located(store, [replace(e, superseded=e.config in wrong) for e in entries])


def uncovered(entries: Sequence[Entry]) -> list[Entry]:
    """Without the shorter searches and the presets that a search among these stands for."""
    shown: set[Request] = set()
    for entry in sorted(entries, key=lambda entry: -entry.trials):
        if shown.isdisjoint(entry.covered_by):
            shown.add(entry.request)
    return [entry for entry in entries if entry.request in shown]


def widest(searches: Sequence[Request]) -> list[Request]:
    """Joins the seeds of equal searches, and drops a search that a longer one contains."""
    joined, by_preset = _joined(searches), defaultdict(list)
    for search in joined:
        by_preset[search.trials[0]].append(search)
    return [s for s in joined if not any(_contains(other, s) for other in by_preset[s.trials[0]])]


def _plainest(search: Request, lookup: Lookup) -> Request:
    """Without a --select that changes nothing, so that it joins the same search without one."""
    results = (lookup(config, seed) for config in search.trials for seed in search.seeds)
    idle = search.select and search.select == default_rule(search.trials[0], filter(None, results))
    return replace(search, select=None) if idle else search


def _joined(searches: Iterable[Request]) -> list[Request]:
    joined: dict[Request, Request] = {}
    for search in searches:
        key = Request(search.trials, (), select=search.select)
        seeds = {*search.seeds, *joined.get(key, search).seeds}
        joined[key] = replace(search, seeds=tuple(sorted(seeds)))
    return list(joined.values())


def _contains(longer: Request, shorter: Request) -> bool:
    within = set(shorter.trials) < set(longer.trials) and set(shorter.seeds) <= set(longer.seeds)
    return within and shorter.select == longer.select


def _covers(longer: Entry, shorter: Entry) -> bool:
    """Not if that would hide a rerun of the shorter search's winner. A preset has its own entry."""
    theirs, own = ({*each.results, *each.failures, *each.missing} for each in (longer, shorter))
    is_preset = shorter.config == shorter.request.trials[0]
    return _contains(longer.request, shorter.request) and (is_preset or own <= theirs)


def _located(store: Store, entries: Sequence[Entry]) -> list[Entry]:
    results = (result for entry in entries for result in entry.results.values())
    sources = locate([*sources_of(results), *InputsLog(store).sources()])
    return [replace(e, source=sources[e.config.dataset, e.config.fingerprint]) for e in entries]


def _entry(
    store: Store, request: Request, choice: Choice | None, seeds: Iterable[int], lookup: Lookup
) -> Entry:
    config = choice.config if choice else request.trials[0]
    results, failures, missing = {}, {}, []
    for seed in sorted(seeds):
        if result := lookup(choice.by_seed.get(seed, config) if choice else config, seed):
            results[seed] = result
        elif failure := store.failure(config, seed):
            failures[seed] = failure
        else:
            missing.append(seed)
    tried = request.trials if missing or not choice or choice.unfinished else ()
    absent = ((c, s) for c in tried for s in request.seeds if not lookup(c, s))
    settled = all((own := store.failure(*run)) and own.state == "failed" for run in absent)
    return Entry(request, choice, config, results, failures, tuple(missing), settled)
