"""Narrows a store's entries to those that a command asks about."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bench.errors import BenchError, unknown
from bench.recipe import SMALL_MODELS
from bench.report import published
from bench.report.entries import Entry, collect, flat_settings, requested, uncovered
from bench.report.experiment import Experiment
from bench.report.layout import column_settings
from bench.report.metrics import Metric
from bench.report.published import Figure
from bench.report.wording import bare, spell
from bench.store.inputs_log import OUTDATED, InputsLog
from bench.store.results import Store
from bench.store.study_log import Series, recorded_series, study_only_configs
from bench.support import progress


@dataclass(frozen=True)
class Scope:
    """Empty means all."""

    methods: Sequence[str] = ()
    datasets: Sequence[str] = ()
    where: Sequence[str] = ()  # KEY=VALUE
    studies: bool = False  # whether to include the runs that only a study asked for
    experiment: Experiment | None = None  # in place of all that the store holds

    def entries(self, store: Store) -> list[Entry]:
        """Never empty."""
        entries = self._visible(store)
        if not entries or not (entries := self._narrow(entries)):
            raise self._nothing(store)
        return uncovered(entries)

    def every(self, store: Store) -> list[Entry]:
        """As `shown`, with the presets and the shorter searches that a search stands for."""
        return self._narrow(self._visible(store, quiet=True))

    def shown(self, store: Store) -> list[Entry]:
        """As `entries`, but without a word, and perhaps empty."""
        return uncovered(self.every(store))

    def with_published(self, store: Store, metric: Metric) -> tuple[list[Entry], list[Figure]]:
        """Names may be the paper's alone, and the store may be empty."""
        names = {name for figure in published.load() for name in (figure.method, figure.dataset)}
        entries = uncovered(self._narrow(self._visible(store), names))
        figures = self.published_beside(entries, metric)
        if not entries and not figures:
            raise self._nothing(store)
        return entries, figures

    def with_studies(self, store: Store) -> tuple[list[Entry], list[Series]]:
        """The ordinary entries and the studies' series, not both empty."""
        entries, log = self._visible(store, quiet=True), InputsLog(store)
        series = [
            each
            for each in ([] if self.experiment else recorded_series(store))
            if not log.is_outdated(each.plain.trials[0])
            or any(entry.results for entry in requested(store, each.points.values()))
        ]
        plain = requested(store, [each.plain for each in series])
        if not [*entries, *plain] or not (kept := set(self._narrow([*entries, *plain]))):
            raise self._nothing(store)
        requests = {entry.request for entry in plain if entry in kept}
        entries = uncovered([entry for entry in entries if entry in kept])
        return entries, [each for each in series if each.plain in requests]

    def published_beside(self, entries: Sequence[Entry], metric: Metric) -> list[Figure]:
        datasets = self._dataset_labels or {entry.config.dataset for entry in entries}
        figures = published.select(datasets, self.methods)
        if figures and not (figures := [own for own in figures if metric.key in own.scores]):
            progress.warn(f"There are no such published figures of {metric.title}.")
            return []
        if self.datasets and not any(figure.dataset in datasets for figure in figures):
            progress.warn(f"There are no such published figures on {', '.join(datasets)}.")
            return []
        return figures

    def _visible(self, store: Store, quiet: bool = False) -> list[Entry]:
        if self.experiment:
            return self.experiment.entries(store)
        hidden, log = set() if self.studies else study_only_configs(store), InputsLog(store)
        entries = _attainable(collect(store), log, quiet)
        if not any(condition.partition("=")[0].endswith(".code") for condition in self.where):
            entries = _of_newest_code(entries, log, quiet)
        visible = [e for e in entries if e.by_run or e.request.trials[0].id not in hidden]
        if visible and not quiet and len(visible) < len(entries):
            progress.note("Runs made for a study are left out; --studies includes them.")
        return visible

    def _narrow(self, entries: list[Entry], other_names: Collection[str] = ()) -> list[Entry]:
        narrowed = entries
        if (named := self._with_suffixes(entries)) != self:
            return named._narrow(entries, other_names)
        for part, names in (("method", self.methods), ("dataset", self._dataset_labels)):
            check_named(part, [name for name in names if name not in other_names], entries)
            narrowed = [e for e in narrowed if not names or getattr(e.config, part) in names]
        if self.datasets:
            found = {entry for name in self.datasets for entry in _from_file(name, entries)}
            narrowed = [entry for entry in narrowed if entry in found]
        for condition in self.where:
            narrowed = _where(narrowed, condition)
        return narrowed

    def _with_suffixes(self, entries: Sequence[Entry]) -> "Scope":
        """A table heads birds.npz as birds, so that name finds it too."""
        known = sorted({entry.config.dataset for entry in entries})
        names = [
            found
            for name in self.datasets
            for found in ([] if name in known else [k for k in known if bare(k) == name]) or [name]
        ]
        return self if names == list(self.datasets) else replace(self, datasets=names)

    @property
    def _dataset_labels(self) -> list[str]:
        """Results know a file by its name alone."""
        return [Path(name).name for name in self.datasets]

    def _nothing(self, store: Store) -> BenchError:
        hint = " Add --studies to see a study's runs." if study_only_configs(store) else ""
        return BenchError(
            f"There are no {'such ' * bool(self.methods or self.datasets)}runs in {store.root}. "
            f"Check --out, or make some with: python -m bench run.{hint * (not self.studies)}"
        )


def _attainable(entries: Sequence[Entry], log: InputsLog, quiet: bool) -> list[Entry]:
    """Without what no command can finish any more. Beside a result, its failed seeds stay."""
    kept = [
        replace(entry, missing=()) if log.is_outdated(entry.config) else entry
        for entry in entries
        if entry.results or not log.is_outdated(entry.config)
    ]
    if not quiet:
        if len(kept) < len(entries):
            progress.note(f"Some unfinished runs are left out: {OUTDATED}.")
        changed = (entry.config for entry in kept if log.data_has_changed(entry.config))
        for dataset, fingerprint in sorted({(own.dataset, own.fingerprint) for own in changed}):
            progress.note(f"{dataset} has changed since its runs with fingerprint={fingerprint}.")
    return kept


def _of_newest_code(entries: Sequence[Entry], log: InputsLog, quiet: bool) -> list[Entry]:
    older = [entry for entry in entries if log.code_has_changed(entry.config)]
    codes = {(entry.config.method, entry.settings["code"]) for entry in older}
    for method, code in dict(sorted(codes)).items() if not quiet else ():
        progress.note(
            f"Runs of {method}'s earlier code are left out; see --where {method}.code={code}"
        )
    return [entry for entry in entries if not log.code_has_changed(entry.config)]


def check_named(part: str, names: Sequence[str], entries: Sequence[Entry]) -> None:
    """Refuse a "method" or "dataset" that none of the entries has."""
    present = {getattr(entry.config, part) for entry in entries}
    for name in names:
        if name not in present:
            raise BenchError(f"No runs match. {unknown(part, name, present)}")


def _from_file(name: str, entries: Sequence[Entry]) -> list[Entry]:
    """A name with folders picks among the files of that name, where their paths are known."""
    namesakes = [entry for entry in entries if entry.config.dataset == Path(name).name]
    paths = sorted({str(path) for entry in namesakes for path in entry.source.paths})
    if name == Path(name).name or not paths:
        return namesakes
    contents = {entry.config.fingerprint for entry in namesakes if entry.source.is_at(name)}
    if not contents:
        raise BenchError(
            f"No finished run was made from {name}. Choose from: {', '.join(paths)}; "
            f"or give {Path(name).name} alone for all of them."
        )
    return [entry for entry in namesakes if entry.config.fingerprint in contents]


def _where(entries: Sequence[Entry], condition: str) -> list[Entry]:
    """Entries that lack the key stay, so gsr.steps=50 narrows GSR's rows alone."""
    key, equals, wanted = condition.partition("=")
    if not equals:
        raise BenchError(f"Invalid --where '{condition}'. Write KEY=VALUE, as in gsr.steps=50.")
    settings = {entry: _addressed(entry) for entry in entries}
    values = {entry: each[key] for entry, each in settings.items() if key in each}
    if entries and not values:
        raise unknown("--where key", key, {key for each in settings.values() for key in each})
    dropped = {entry for entry, value in values.items() if not _equal(value, wanted)}
    if entries and len(dropped) == len(values):
        found = ", ".join(sorted(set(map(spell, values.values()))))
        raise BenchError(f"No runs have {condition}. Choose a value from: {found}.")
    return [entry for entry in entries if entry not in dropped]


def _addressed(entry: Entry) -> dict[str, Any]:
    """An entry's settings under the names that --set uses."""
    config = entry.config
    own = entry.settings if entry.request.chooses_by_seed else flat_settings(config)
    own = own | {"trials": entry.trials, "id": config.id[:6]}
    own = {key: own[key] for key in own if key.removeprefix("stage1.") not in _idle_keys(entry)}
    named = {k if k.startswith("stage1.") else f"{config.method}.{k}": v for k, v in own.items()}
    named |= {key: value for key, value in config.params.items() if "." in key}  # of a part
    return named | column_settings(config) | {"trials": entry.trials, "select": entry.rule}


def _idle_keys(entry: Entry) -> set[str]:
    """Every recipe holds these, whatever kind of rows it reads."""
    of_images, of_text = {"image_size", "square_crop", "augment"}, {"max_length"}
    if (entry.config.stage1 or {}).get("model") in set(SMALL_MODELS) - {"tiny-cnn"}:
        return of_images | of_text
    steps = next((own.content.get("preprocessing") for own in entry.results.values()), None)
    return set() if not steps else of_images if "max_length" in steps else of_text


def _equal(value: Any, text: str) -> bool:
    try:
        return spell(value) == text or (isinstance(value, int | float) and float(text) == value)
    except ValueError:
        return False
