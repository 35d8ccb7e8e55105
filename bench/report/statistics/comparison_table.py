"""Comparisons as a table and as records."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from bench.report.entries import Stat
from bench.report.layout import Column, Layout, Row
from bench.report.metrics import WORST_GROUP
from bench.report.notes import column_warnings, joined_notes, metric_notes, stage1_notes
from bench.report.statistics.across import Across
from bench.report.statistics.comparison import Comparison, Pair, across_datasets
from bench.report.statistics.interval import Difference
from bench.report.tables.table import ABSENT, Cell, Detail, Heading, Table
from bench.report.wording import (
    Note,
    count,
    named_seeds,
    selection_note,
    trials_caveat,
    usual_trials,
)

ONE_SEED = "One seed: the interval covers the test rows alone, and another seed may differ."
_MORE_SEEDS = "The seeds needed are a guess, for the same difference and spread."
_ACROSS = Note(
    "Across datasets: Student's paired t test on the datasets' differences, with A's wins and "
    "losses. It treats the datasets as a sample of others like them.",
    "Across datasets: a paired t test, with A's wins and losses.",
)


def interval_cells(found: Difference | Across) -> list[Cell]:
    estimate, low, high = (f"{100 * own:+z.1f}" for own in (found.estimate, found.low, found.high))
    return [Cell(estimate), Cell(f"{low} to {high}")]


def comparison_table(
    layout: Layout, comparisons: Sequence[Comparison], level: float, notes: Detail = "all"
) -> Table:
    metric = comparisons[0].metric
    subject = metric.caption if "difference" in metric.title else f"Difference in {metric.title}"
    table = Table(f"{subject}, A minus B (points)", detail=notes)
    table.headings = [
        *(Heading(name, numeric=False) for name in ("Dataset", "A", "B")),
        *map(Heading, ("Seeds", "A (%)", "B (%)", "Difference", "Interval", "p")),
        Heading("Lower" if metric.lower_is_better else "Higher", numeric=False),
    ]
    compared = [(row.label, entry) for pair in comparisons for row, entry in pair.held]
    trials = usual_trials({entry for _, entry in compared})
    sections: dict[Column, list[list[Cell]]] = {}
    for pair in comparisons:
        names = [
            Cell(row.label, marks=table.mark(trials_caveat(entry, trials) + pair.notes(entry)))
            for row, entry in pair.held
        ]
        more = f"; {pair.seeds_to_decide} seeds may" if pair.seeds_to_decide else ""
        sections.setdefault(pair.column, []).append(
            [
                Cell(pair.column.label),
                *names,
                Cell(str(len(pair.seeds)), marks=table.mark(_pair_caveats(pair))),
                *(Cell.percent(Stat(mean, None)) for mean in pair.means),
                *interval_cells(pair.difference),
                _p_cell(pair.p),
                Cell(pair.better.label if pair.better else f"cannot tell{more}"),
            ]
        )
    across = across_datasets(comparisons, level)
    overall = [_across_row(*own, comparisons, level, table) for own in across.items()]
    table.sections = [*sections.values(), *[overall] * bool(overall)]
    table.notes = [
        f"{100 * level:g}% intervals, paired over seeds and over test rows, each for its own pair.",
        "p and the verdict have Holm's correction within a dataset.",
        *[Note("", f"Best of {trials} trials on validation.")] * (trials > 1),
        *[_MORE_SEEDS] * any(pair.seeds_to_decide for pair in comparisons),
        *[_ACROSS] * bool(across),
        *metric_notes(metric, sections),
        *selection_note(compared),
    ]
    for column in sections:
        rows, name = _smallest_group(column)
        worth = f", each worth {100 / rows:.2g} points" * (metric is WORST_GROUP)
        smallest = f"The smallest test group of {column.label} ({name}) has {count(rows, 'row')}"
        table.notes.append(Note(f"{smallest}{worth}."))
    table.notes += joined_notes({own: stage1_notes(own, layout.within(own)) for own in sections})
    table.warnings = column_warnings(sections)
    return table


def comparison_records(comparisons: Sequence[Comparison], level: float) -> list[dict[str, Any]]:
    across = across_datasets(comparisons, level)
    return [
        {
            "dataset": pair.column.dataset,
            "column": pair.column.full_label,
            "a": pair.first.full_label,
            "b": pair.second.full_label,
            "a_config": pair.entries[0].config.id,
            "b_config": pair.entries[1].config.id,
            "seeds": pair.seeds,
            f"a_{pair.metric.key}": pair.means[0],
            f"b_{pair.metric.key}": pair.means[1],
            "difference": pair.difference.estimate,
            "low": pair.difference.low,
            "high": pair.difference.high,
            "level": level,
            "pairs": sum(other.column is pair.column for other in comparisons),
            "p": pair.p,
            "seeds_to_decide": pair.seeds_to_decide,
            "higher": pair.higher and pair.higher.full_label,
            "better": pair.better and pair.better.full_label,
            "a_notes": " ".join(pair.notes(pair.entries[0])),
            "b_notes": " ".join(pair.notes(pair.entries[1])),
            "notes": " ".join([*_pair_caveats(pair), *stage1_notes(pair.column, pair.held)]),
            "warnings": list(dict.fromkeys(text for e in pair.entries for text in e.warnings)),
        }
        | _across_record(across.get((pair.first, pair.second)))
        for pair in comparisons
    ]


def _across_record(found: Across | None) -> dict[str, Any]:
    return {f"across_{key}": value for key, value in vars(found).items()} if found else {}


def _across_row(
    rows: tuple[Row, Row],
    found: Across,
    comparisons: Sequence[Comparison],
    level: float,
    table: Table,
) -> list[Cell]:
    own = [pair for pair in comparisons if (pair.first, pair.second) == rows]
    verdict = "cannot tell"
    if found.p < 1 - level:
        verdict = rows[own[0].metric.sign * found.estimate < 0].label
    losses = f"{found.losses} loss{'es' * (found.losses != 1)}"
    return [
        Cell(f"Across {found.datasets} datasets"),
        *(
            Cell(
                row.label,
                marks=table.mark([n for pair in own for n in pair.notes(row.entries[pair.column])]),
            )
            for row in rows
        ),
        Cell(ABSENT),
        *(Cell.percent(Stat(fmean(pair.means[side] for pair in own), None)) for side in (0, 1)),
        *interval_cells(found),
        _p_cell(found.p),
        Cell(f"{verdict} ({count(found.wins, 'win')}, {losses})"),
    ]


def _p_cell(p: float) -> Cell:
    return Cell("<0.001" if p < 0.001 else f"{p:.3f}")


def _pair_caveats(pair: Pair) -> list[str]:
    notes = [ONE_SEED] * (len(pair.seeds) == 1)
    if any(len(entry.results) > len(pair.seeds) for entry in pair.entries):
        notes.append(f"Only seeds that both methods have are used: {named_seeds(pair.seeds)}.")
    return notes


def _smallest_group(column: Column) -> tuple[int, str]:
    groups = zip(column.fact("test")["sizes"], column.fact("group_names"), strict=True)
    return min((size, name) for size, name in groups if size)
