"""Which of a store's runs belong to a suite, and why another may not stand beside the reference."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from bench.errors import BenchError
from bench.recipe import BACKBONE_KEYS, SOLVED_MODELS
from bench.report.entries import Entry, requested
from bench.report.experiment import Asked, Experiment
from bench.report.scope import Scope
from bench.report.wording import spell
from bench.store.config import Config, Request, format_seeds
from bench.store.results import Store
from bench.suite import reference
from bench.suite.definition import LEARNERS, SEEDS, TRIALS, VERSION, Suite
from bench.support import progress

YOURS = "yours"


@dataclass(frozen=True)
class SuiteRuns(Experiment):
    held: Sequence[Entry] = ()

    def entries(self, store: Store) -> list[Entry]:
        return list(self.held)


def suite_runs(
    suite: Suite, store: Store, with_reference: bool, methods: Sequence[str] = ()
) -> SuiteRuns:
    """With the reference, a run of these methods that differs from the suite is refused."""
    shipped = {task: reference.read(task) for task in suite.tasks}
    admitted, faults = _admitted(store, shipped, methods)
    if faults and with_reference:
        raise BenchError(
            f"{faults[0]} So it cannot be compared with the reference results. Run it with "
            f"--suite {suite.name}, name the methods to show with --methods, or use another --out."
            + f" {len(faults) - 1} more differ."
            * bool(faults[1:])
        )
    if faults:
        progress.warn(f"{faults[0]} Runs made without --suite are left out.")
    latest = _latest(requested(store, admitted))
    held = [_named(own, suite, YOURS * with_reference) for own in latest]
    if with_reference:
        held += [_named(own, suite, "") for entries in shipped.values() for own in entries]
    asked = [Asked(own.request, own.variant, own.config.method_title) for own in held]
    return SuiteRuns(asked, held=held)


def learner_of(config: Config) -> str:
    """Empty for the default, and for a method that brings its own."""
    stage1 = config.stage1 or {}
    learner = stage1.get("probe") or stage1.get("model")
    return learner if learner in SOLVED_MODELS else ""


def _latest(entries: Sequence[Entry]) -> list[Entry]:
    """An installed method has no hash of its code, so its earlier versions and presets are here."""

    def age(entry: Entry) -> tuple[int, str]:
        times = (result.content["finished"] for result in entry.results.values())
        return entry.config.method_version, max(times, default="~")

    kept = {}
    for entry in sorted(entries, key=age):
        if (key := (entry.config.method, learner_of(entry.config), entry.config.dataset)) in kept:
            progress.warn(f"{key[0]} has changed between its runs, and only the latest are shown.")
        kept[key] = entry
    return list(kept.values())


def _named(entry: Entry, suite: Suite, whose: str) -> Entry:
    config, variant = entry.config, ", ".join(filter(None, [learner_of(entry.config), whose]))
    title = config.method_title
    if variant:
        title = f"{title[:-1]}, {variant})" if title.endswith(")") else f"{title} ({variant})"
    place = 0, suite.tasks.index(config.dataset)
    return replace(entry, config=replace(config, method_title=title), variant=variant, place=place)


def _admitted(
    store: Store, shipped: dict[str, list[Entry]], methods: Sequence[str]
) -> tuple[list[Request], list[str]]:
    """A method may have been tried in other ways too, if it also ran as the suite asks."""
    current = {entry.request.trials[0] for entry in Scope().every(store)}
    asked: dict[tuple[str, str, str], list[Request]] = defaultdict(list)
    for request in store.requests():
        first = request.trials[0]
        if (
            first in current
            and first.dataset in shipped
            and first.method in (methods or [first.method])
        ):
            asked[first.method, learner_of(first), first.dataset].append(request)
    admitted, faults = [], []
    for (method, _, task), requests in asked.items():
        found = [(own, list(_differences(own, shipped[task]))) for own in requests]
        if fitting := [replace(own, seeds=SEEDS) for own, differences in found if not differences]:
            admitted += fitting
        else:
            admitted += [replace(own, seeds=SEEDS) for own in requests if own.suite]
            nearest = min((differences for _, differences in found), key=len)
            faults.append(f"{method} on {task} differs from the suite: {'; '.join(nearest)}.")
    return admitted, faults


def _differences(request: Request, shipped: Sequence[Entry]) -> Iterator[str]:
    found = list(_in_configuration(request.trials[0], shipped))
    if not set(request.seeds) <= set(SEEDS):
        found.append(f"its seeds are {format_seeds(request.seeds)}, not {format_seeds(SEEDS)}")
    # A small search space gives fewer trials, which only `run --suite` can vouch for.
    if len(request.trials) > TRIALS or (len(request.trials) < TRIALS and not request.suite):
        found.append(f"its search budget is {len(request.trials)}, not {TRIALS} trials")
    if request.suite not in (None, VERSION):
        found.append(f"it is of the suite's version {request.suite}, not {VERSION}")
    if not found and not request.suite:
        found.append("it ran without --suite, so its settings may be others")
    yield from found


def _in_configuration(config: Config, shipped: Sequence[Entry]) -> Iterator[str]:
    plain = [own.config for own in shipped if own.config.method == "erm"]
    if not (theirs := next((own for own in plain if not learner_of(own)), None)):
        return
    # A later release has more settings, which are None unless they are used.
    pairs = {
        f"data.{key}": (config.data.get(key), theirs.data.get(key))
        for key in theirs.data | config.data
    }
    if all(own == fixed for own, fixed in pairs.values()):
        pairs["the data's fingerprint"] = config.fingerprint, theirs.fingerprint
    pairs |= {"--protocol": (config.protocol, theirs.protocol), "--select": (config.select, None)}
    if (stage1 := theirs.stage1 or {}).get("model") != LEARNERS[0]:
        ours = config.stage1 or {}
        keys = sorted(BACKBONE_KEYS - {"moments"}, key=lambda key: (key != "model", key))
        differing = [key for key in keys if ours.get(key) != stage1.get(key)]
        pairs |= {f"stage1.{key}": (ours.get(key), stage1.get(key)) for key in differing[:1]}
    for name, (own, fixed) in pairs.items():
        if own != fixed:
            yield f"{name} is {spell(own)}, not {spell(fixed)}"
