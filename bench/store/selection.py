"""Chooses a search's winner, on validation data alone."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

from bench.search import RULES, Rule
from bench.store.config import Config, Request
from bench.store.results import Result, Store
from bench.support.coded import OF_PREDICTIONS, UNDERTRAINED

Lookup = Callable[[Config, int], Result | None]

# Flags that must not choose anything: they come from the test split, or restate validation scores.
_NOT_CHOOSING = {*OF_PREDICTIONS, UNDERTRAINED.code}
OWN_RULE = "own"  # by `Fit.search_score`


@dataclass(frozen=True)
class Choice:
    config: Config
    seeds: tuple[int, ...]  # the seeds that every candidate was compared on
    unfinished: int  # trials that lack one of the seeds asked for
    passed_over: int  # flagged trials that scored higher
    rule: str  # of --select, or OWN_RULE
    # Where each seed chooses for itself. `config` is then the first seed's.
    by_seed: Mapping[int, Config] = field(default_factory=dict)


def winner(store: Store, request: Request) -> Config | None:
    """The best of the trials that finished every seed, or None if there is no such one."""
    choice = None if request.chooses_by_seed else choose(request, store.result)
    return choice.config if choice and choice.unfinished < len(request.trials) else None


def rule(config: Config) -> str:
    """The key of the validation score that its runs choose by."""
    return RULES[config.select or implied_rule(config)]


def implied_rule(config: Config) -> Rule:
    """What its label budget lets it choose by."""
    return "mean" if config.budget["val"] == "none" else "worst-group"


def default_rule(config: Config, results: Iterable[Result]) -> str:
    """What chooses among these runs, if --select does not."""
    own = any(result.content["search_score"] is not None for result in results)
    return config.select or (OWN_RULE if own else implied_rule(config))


def choose(request: Request, lookup: Lookup) -> Choice | None:
    """The highest mean over seeds wins, and the earlier trial on a tie.

    Candidates are compared on the same seeds: all of them or, until a trial has all, those of
    the trial that has most. A flagged trial wins only if every candidate is flagged.
    """
    if not request.chooses_by_seed:
        return _contest(request, lookup)[0]
    each = {own.seeds[0]: _contest(own, lookup)[0] for own in contests(request)}
    if not (made := {seed: choice for seed, choice in each.items() if choice}):
        return None
    return replace(
        made[min(made)],
        seeds=tuple(made),
        unfinished=sum(not all(lookup(own, s) for s in made) for own in request.trials),
        passed_over=sum(choice.passed_over for choice in made.values()),
        by_seed={seed: choice.config for seed, choice in made.items()},
    )


def contests(request: Request) -> list[Request]:
    """The parts of a search that each have a winner."""
    if not request.chooses_by_seed:
        return [request]
    return [replace(request, seeds=(seed,)) for seed in sorted(request.seeds)]


def ranked(request: Request, lookup: Lookup) -> tuple[list[Config], tuple[int, ...]]:
    """The candidates in one of the `contests`, best first, and the seeds that ranked them."""
    choice, order = _contest(request, lookup)
    return order, choice.seeds if choice else ()


def _contest(request: Request, lookup: Lookup) -> tuple[Choice | None, list[Config]]:
    finished = {
        config: {seed: result for seed in request.seeds if (result := lookup(config, seed))}
        for config in request.trials
    }
    seeds = max(finished.values(), key=len).keys()
    if not seeds:
        return None, []
    candidates = {
        config: list(results.values())
        for config, results in finished.items()
        if results.keys() == seeds
    }
    compared = (result for results in candidates.values() for result in results)
    by = request.select or default_rule(request.trials[0], compared)
    scores = {
        # Rounded, so that equal counts of correct rows tie whatever their order.
        config: round(fmean(_score(result, by) for result in results), 12)
        for config, results in candidates.items()
    }
    order = sorted(candidates, key=lambda own: (_degenerate(candidates[own]), -scores[own]))
    choice = Choice(
        order[0],
        tuple(sorted(seeds)),
        unfinished=sum(len(results) < len(request.seeds) for results in finished.values()),
        passed_over=sum(score > scores[order[0]] for score in scores.values()),
        rule=by,
    )
    return choice, order


def _score(result: Result, by: Any) -> float:
    content = result.content
    value = content["search_score"] if by == OWN_RULE else content["val"].get(RULES[by])
    return -math.inf if value is None else value


def _degenerate(results: Sequence[Result]) -> bool:
    codes = (code for result in results for code in result.content["flag_codes"])
    return any(code is None or code["code"] not in _NOT_CHOOSING for code in codes)
