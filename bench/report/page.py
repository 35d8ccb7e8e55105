"""One HTML page that holds everything: tables, comparisons, figures and provenance."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from bench.report.entries import Entry
from bench.report.figures import gallery
from bench.report.figures.drawing import Drawing
from bench.report.layout import Layout, arrange
from bench.report.metrics import Metric
from bench.report.published import Figure
from bench.report.statistics import comparison
from bench.report.statistics.comparison_table import comparison_table
from bench.report.study_results import StudyResults, study_results
from bench.report.tables.results_table import results_table
from bench.report.tables.table import Detail, Table
from bench.report.templates import template
from bench.report.wording import assignments, count, counted_seeds
from bench.store.results import Store
from bench.store.study_log import Series
from bench.support import progress
from bench.support.version import VERSION

_MOST_FIGURES = 48  # of one section
_BASELINE = "erm"  # by default, if it has runs


@dataclass(frozen=True)
class _Section:
    title: str
    tables: Sequence[Table] = ()
    drawings: Sequence[Drawing] = ()
    notes: list[str] = field(default_factory=list)


def report_page(
    store: Store,
    entries: Sequence[Entry],
    series: Sequence[Series],
    published: Sequence[Figure],
    metric: Metric,
    baseline: str | None = None,
    notes: Detail = "short",
    caption: str | None = None,
    every: Sequence[Entry] = (),
) -> str:
    layout = arrange(entries)
    studies = [each for each in study_results(store, series) if each.has_results]
    main = results_table(layout, metric, mean=True, figures=published, notes=notes)
    main.caption = caption or main.caption
    results = [main] if entries or published else []
    by_group = [
        results_table(arrange(column.entries), groups=True, notes=notes)
        for column in layout.columns
    ]
    sections = [
        _Section("Results", results, gallery.score_drawings(store, layout, gallery.KINDS, metric)),
        _comparisons(layout, metric, baseline, notes),
        _Section(
            "Settings and training",
            drawings=gallery.tuning_drawings(
                store, layout, every or entries, gallery.KINDS, metric
            ),
        ),
        _Section("Accuracy by group", _unwarned(by_group)),
        _Section(
            "Sample weights",
            drawings=gallery.weight_drawings(layout, gallery.KINDS),
            notes=["The training rows' group labels serve these pictures only."],
        ),
        *map(_study, studies),
    ]
    labelled = dict(_labelled(layout, studies))
    folders = {result.folder for entry in labelled.values() for result in entry.results.values()}
    return template("page.html").render(
        sections=[section for section in sections if section.tables or section.drawings],
        provenance={label: _provenance(entry) for label, entry in labelled.items()},
        runs=count(len(folders), "finished run"),
        version=VERSION,
        made=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        most_figures=_MOST_FIGURES,
        embed=lambda drawing: base64.b64encode(drawing.png()).decode(),
    )


def _comparisons(layout: Layout, metric: Metric, baseline: str | None, notes: Detail) -> _Section:
    if baseline is None and any(row.method == _BASELINE for row in layout.rows):
        baseline = _BASELINE
    pairs = comparison.find_pairs(layout, None, baseline, metric)
    try:
        found = comparison.compare_pairs(pairs, metric, comparison.LEVEL)
    except comparison.TooLarge as error:
        progress.warn(f"The report leaves out its {len(pairs):,} comparisons. {error}")
        found = []
    tables = [comparison_table(layout, found, comparison.LEVEL, notes)] if found else []
    return _Section("Comparisons", _unwarned(tables))


def _unwarned(tables: Iterable[Table]) -> list[Table]:
    """The page's first table has given these warnings."""
    return [replace(table, warnings=[]) for table in tables]


def _study(results: StudyResults) -> _Section:
    drawings = gallery.study_drawings([results])
    noisiest = [curve.entries[-1] for curve in results.curves if not curve.untouched]
    drawings += gallery.weight_drawings(arrange(noisiest), ["noisy-weights"])
    title = f"Study: {results.study.name} on {results.column.label}"
    return _Section(title, [results.table()], drawings)


def _labelled(layout: Layout, studies: Sequence[StudyResults]) -> Iterator[tuple[str, Entry]]:
    for row in layout.rows:
        for column, entry in row.entries.items():
            yield f"{row.label} on {column.label}", entry
    for results in studies:
        for curve in results.curves:
            label = f"{curve.row.label} on {results.column.label}, {results.study.name}"
            for level, entry in curve.points.items():
                yield label + f" {results.study.level_name(level)}" * (not curve.untouched), entry


def _provenance(entry: Entry) -> dict[str, str]:
    """Leaves out where the inputs lie, since the page is meant to be passed on."""
    config, contents = entry.config, [result.content for result in entry.results.values()]
    finished = sorted(content["finished"] for content in contents)
    seconds = [content["seconds"]["fit"] for content in contents]
    facts = {
        "Runs": counted_seeds(entry.results) if contents else "none finished",
        "Config": f"{config.id}, version {config.method_version} of {config.method}",
        "Protocol": config.protocol,
        "Data": f"fingerprint {config.fingerprint}; {assignments(config.data)}",
        "Parameters": assignments(config.params),
        "Stage 1": assignments(config.stage1 or {}),
        "Device": _each(content["device"] for content in contents),
        "Versions": _each(assignments(content["versions"]) for content in contents),
        "Fitting": f"{min(seconds):.1f} to {max(seconds):.1f} s a run" if seconds else "",
        "Finished": " to ".join(dict.fromkeys(finished[:1] + finished[-1:])),
        "Warnings": _each(entry.warnings),
    }
    return {name: text for name, text in facts.items() if text}


def _each(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts))
