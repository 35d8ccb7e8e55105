"""The paper's result table: methods by label budget, accuracy by dataset."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from statistics import fmean
from typing import Any

from bench.report import published
from bench.report.entries import Entry, Stat
from bench.report.layout import Column, Layout, Row, can_average, column_order, differing, row_order
from bench.report.metrics import MEAN, METRICS, WORST_GROUP, Metric, measure
from bench.report.notes import column_notes, column_warnings, joined_notes, metric_notes
from bench.report.published import Figure
from bench.report.tables.ranks import Rank, complete_means, rank_note
from bench.report.tables.table import ABSENT, Cell, Detail, Heading, Table
from bench.report.wording import (
    Note,
    caveats,
    count,
    counted_seeds,
    plain_search_note,
    selection_note,
    trials_caveat,
    usual_trials,
)

_BUDGET_NOTE = Note(
    "Train / Val: the use of group labels. Select: to choose among models. Fit: to train as well.",
    "Train / Val: use of group labels.",
)
_WEIGHTED_NOTE = Note(
    "Weighted: the benchmark's own mean, which weights groups by their share of train. "
    "Mean: over test rows.",
    "Weighted: by the groups' shares of train.",
)
_AVERAGE_NOTE = Note("Average: over the datasets, each with its own settings, for complete rows.")


@dataclass(frozen=True)
class _Slot:
    """One column of numbers."""

    column: Column
    metric: str | int
    heading: str


def results_table(
    layout: Layout,
    metric: Metric = WORST_GROUP,
    *,
    mean: bool = False,
    groups: bool = False,
    figures: Sequence[Figure] = (),
    ranks: Mapping[Row, Rank] = {},
    notes: Detail = "all",
) -> Table:
    """`figures` are published ones, to show in rows of their own."""
    columns = sorted([*layout.columns, *_published_columns(layout, figures)], key=column_order)
    slots = [slot for column in columns for slot in _slots(column, metric, mean, groups)]
    detailed, averaged = len(slots) > len(columns), can_average(columns)
    entries = [entry for column in columns for entry in column.entries]
    seeds, trials = usual_seeds(entries), usual_trials(entries)
    by_class = [own.label for own in columns if own.has_only_classes and metric is WORST_GROUP]
    titled = METRICS["worst-class"] if by_class and len(by_class) == len(columns) else metric
    table = Table(f"{_caption(titled, detailed)} (%)", detail=notes)
    table.best = "lowest" if metric.lower_is_better else "highest"
    table.headings = [
        Heading("Method", numeric=False),
        Heading("Train / Val", numeric=False),
        *(
            Heading(s.heading, s.column.label) if detailed else Heading(s.column.label)
            for s in slots
        ),
        *[Heading(f"Average {_in_a_phrase(metric.heading)}" if detailed else "Average")] * averaged,
        *[Heading("Mean rank"), Heading("Interval")] * bool(ranks),
    ]
    contested = [index for index, slot in enumerate(slots) if slot.metric == metric.key]
    contested += [len(slots)] * averaged
    theirs = _published_rows(layout, figures)
    rows = _ordered([*layout.rows, *theirs], ranks)
    names, lines = {}, {}
    for row in rows:
        if row in theirs:
            names[row], *lines[row] = _published_cells(row, slots, metric, averaged, figures, table)
        else:
            names[row], *lines[row] = _cells(row, slots, metric, seeds, trials, table, bool(ranks))
            if averaged:
                lines[row].append(_average_cell(row, columns, metric, lines[row], table))
        lines[row] += _rank_cells(ranks.get(row)) * bool(ranks)
    for budget in {row.budget for row in rows}:
        own = {row: row.entries.values() for row in layout.rows if row.budget == budget}
        # Test scores must not pick among what may be the trials of a search.
        unsure = any(entry.may_be_trial for held in own.values() for entry in held)
        rivals = [lines[row] for row in own if not any(entry.superseded for entry in own[row])]
        for index in () if unsure else contested:
            _embolden(rivals, index, metric)
    table.sections = [
        [[names[row], Cell(row.budget_name), *lines[row]] for row in members]
        for _, members in groupby(rows, lambda row: row.budget)
    ]
    table.notes = [
        *[spread_note(seeds, entries, "listed" if ranks else "marked")] * bool(layout.rows),
        *(_searches(layout.rows) if ranks else []),
        *metric_notes(metric, layout.columns),
        *(f"{name} has no attribute, so its worst group is its worst class." for name in by_class),
        _BUDGET_NOTE,
        *selection_note((row.label, e) for row in layout.rows for e in row.entries.values()),
        *[_WEIGHTED_NOTE] * any(slot.metric == "plain_mean" for slot in slots),
        *[_AVERAGE_NOTE] * averaged,
        *[rank_note(len(ranks), len(layout.columns))] * bool(ranks),
        *joined_notes(column_notes(layout)),
        *published.notes(figures),
    ]
    table.warnings = column_warnings(layout.columns)
    return table


def usual_seeds(entries: Sequence[Entry]) -> tuple[int, ...]:
    counts = Counter(tuple(entry.results) for entry in entries if entry.results)
    return max(counts, key=lambda seeds: (counts[seeds], len(seeds), seeds), default=())


def spread_note(seeds: tuple[int, ...], entries: Sequence[Entry], searches: str = "marked") -> str:
    if not seeds:
        return "No run has finished."
    note = f"Mean ± sample standard deviation over {counted_seeds(seeds)}"
    short = f"Mean ± standard deviation over {count(len(seeds), 'seed')}"
    if len(seeds) == 1 and all(len(entry.results) < 2 for entry in entries):
        note, short = f"From {counted_seeds(seeds)}, so there is no spread", "One seed"
    if any(tuple(entry.results) != seeds for entry in entries):
        note += ", unless marked"
    protocols = {entry.config.protocol for entry in entries}
    if len(protocols) == 1:
        note += f". Protocol: {min(protocols)}"
    usual = usual_trials(entries)
    short += f"; best of {usual} trials on validation" if usual > 1 else "; no search"
    short += "; each paper's own protocol." if protocols == {"published"} else "."
    trials = {entry.trials for entry in entries}
    if trials == {1} and not any(entry.may_be_trial for entry in entries):
        return Note(f"{note}. No search.", short)
    if len(trials) == 1 and trials != {1}:
        return Note(f"{note}. Each is the winner of {usual} trials.", short)
    return Note(f"{note}. No search, unless {searches}.", short)


def footnotes(entry: Entry, usual: tuple[int, ...]) -> list[str]:
    unusual = entry.results and tuple(entry.results) != usual
    note = f"From {counted_seeds(entry.results)}."
    # Where seeds are missing or failed, another footnote names them.
    short = "" if entry.missing or entry.failures else f"{count(len(entry.results), 'seed')}."
    return [*[Note(note, short)] * bool(unusual), *caveats(entry)]


def average(row: Row, columns: Sequence[Column], metric: Metric) -> float | None:
    means = complete_means(row, columns, metric)
    return fmean(means) if means else None


def _caption(metric: Metric, detailed: bool) -> str:
    if not detailed:
        return metric.caption
    return (
        "Test accuracy" if metric.title.endswith("accuracy") else f"{metric.caption} and accuracy"
    )


def _in_a_phrase(heading: str) -> str:
    return heading if heading.isupper() else heading[0].lower() + heading[1:]


def _ordered(rows: Sequence[Row], ranks: Mapping[Row, Rank]) -> list[Row]:
    """By label budget, and within it by rank, where there is one."""

    def order(row: Row) -> tuple[Any, ...]:
        *budget, method = row_order(row)
        rank = ranks[row].mean if row in ranks else math.inf
        return (*budget, rank, method) if ranks else (row.place, *budget, method)

    return sorted(rows, key=order)


def _searches(rows: Sequence[Row]) -> list[str]:
    """One note in place of a footnote on every cell."""
    users, partly = defaultdict(list), False
    equal = len({entry.trials for row in rows for entry in row.entries.values()}) == 1
    for row in rows:
        entries = row.entries.values()
        keys = Counter(key for own in entries if own.trials > 1 for key in own.request.searched)
        partly |= any(uses < len(entries) for uses in keys.values())
        names = (key if keys[key] == len(entries) else f"({key})" for key in sorted(keys))
        trials = " or ".join(map(str, sorted({entry.trials for entry in entries})))
        if keys:
            users[", ".join(names) + f" in {trials} trials" * (not equal)].append(row.label)
    listed = "; ".join(f"{', '.join(who)}: {search}" for search, who in users.items())
    note = f"Searched{' (in parentheses: on some datasets)' * partly}. {listed}."
    return [Note(note)] * bool(users)


def _mixed_variants(row: Row) -> list[str]:
    """Numbers are tuned by dataset. A switch that differs may make it another method."""
    switches = [
        {key: value for key, value in entry.config.params.items() if isinstance(value, str | bool)}
        for entry in row.entries.values()
    ]
    # Users' files have no presets of their own, so any difference between them was asked for.
    of_files = [entry.settings for entry in row.entries.values() if entry.source.is_file]
    keys = list(dict.fromkeys(differing(switches, ignored=None) + differing(of_files)))
    note = f"The datasets were run with different {', '.join(keys)}."
    return [Note(note, "Settings differ between the datasets.")] * bool(keys)


def _slots(column: Column, metric: Metric, mean: bool, groups: bool) -> Iterator[_Slot]:
    headings: dict[str | int, str] = {metric.key: metric.heading}
    if metric is WORST_GROUP and column.has_only_classes:
        headings[metric.key] = METRICS["worst-class"].heading
    if column.fact("mean_weights") and (mean or metric is MEAN):
        headings["mean"] = "Weighted"
    if mean:
        headings["plain_mean" if column.fact("mean_weights") else "mean"] = "Mean"
    if groups:
        headings.update(enumerate(column.fact("group_names") or ()))
    return (_Slot(column, key, heading) for key, heading in headings.items())


def _cells(
    row: Row,
    slots: Sequence[_Slot],
    metric: Metric,
    seeds: tuple[int, ...],
    trials: int,
    table: Table,
    ranked: bool,
) -> list[Cell]:
    """The name, then each slot. With ranks or short notes, the name takes what all cells share."""
    notes = {}
    for column, own in row.entries.items():
        found = [*trials_caveat(own, trials), *footnotes(own, seeds), *measure(own, metric).notes]
        notes[column] = table.worded(
            [n for n in found if not ranked or n != plain_search_note(own)]
        )
    first, *others = notes.values()
    brief = ranked or table.detail == "short"
    shared = [note for note in first if brief and others and all(note in own for own in others)]
    cells = [Cell(row.label, marks=table.mark(shared))]
    for slot in slots:
        if (entry := row.entries.get(slot.column)) is None:
            cells.append(Cell(ABSENT))
        elif slot.metric == metric.key:
            marks = table.mark([note for note in notes[slot.column] if note not in shared])
            cells.append(Cell.percent(measure(entry, metric).stat, marks))
        else:
            cells.append(Cell.percent(entry.stat(slot.metric)))
    return cells


def _average_cell(
    row: Row, columns: Sequence[Column], metric: Metric, cells: Sequence[Cell], table: Table
) -> Cell:
    if (value := average(row, columns, metric)) is None:
        return Cell(ABSENT)
    marks = tuple(sorted({mark for cell in cells for mark in cell.marks}))
    return Cell.percent(Stat(value, None), marks + table.mark(_mixed_variants(row)))


def _rank_cells(rank: Rank | None) -> list[Cell]:
    if rank is None:
        return [Cell(ABSENT)] * 2
    return [Cell(f"{rank.mean:.1f}"), Cell(f"{rank.low:.1f} to {rank.high:.1f}")]


def _embolden(lines: Sequence[list[Cell]], index: int, metric: Metric) -> None:
    """As printed, so that cells which look equal are treated alike."""
    rivals = [cells for cells in lines if cells[index].text != ABSENT]
    if len(rivals) > 1:
        best = (min if metric.lower_is_better else max)(float(own[index].text) for own in rivals)
        for cells in rivals:
            cells[index] = replace(cells[index], best=float(cells[index].text) == best)


def _published_columns(layout: Layout, figures: Sequence[Figure]) -> list[Column]:
    ours = {column.dataset for column in layout.columns if not column.conditions}
    titles = {figure.dataset: figure.dataset_title for figure in figures}
    return [Column(name, titles[name]) for name in titles.keys() - ours - {published.AVERAGE}]


def _published_rows(layout: Layout, figures: Sequence[Figure]) -> list[Row]:
    """Each follows our row of its method, if there is one."""
    budgets = {
        row.method: row.budget
        for row in layout.rows
        if not any(e.select for e in row.entries.values())
    }
    return [
        Row(method, figure.method_title, budgets.get(method, figure.budget), "published")
        for method, figure in {figure.method: figure for figure in figures}.items()
    ]


def _published_cells(
    row: Row,
    slots: Sequence[_Slot],
    metric: Metric,
    averaged: bool,
    figures: Sequence[Figure],
    table: Table,
) -> list[Cell]:
    own = {figure.dataset: figure for figure in figures if figure.method == row.method}
    notes = dict.fromkeys(figure.footnote for figure in own.values() if figure.footnote)
    cells = [Cell(row.label, marks=table.mark(list(notes)))]
    for slot in slots:
        figure = None if slot.column.conditions else own.get(slot.column.dataset)
        cells.append(Cell.percent(figure.scores.get(slot.metric) if figure else None))
    if averaged:
        figure = own.get(published.AVERAGE)
        same = {slot.column.dataset for slot in slots} == set(published.MAIN_DATASETS)
        cells.append(Cell.percent(figure.scores.get(metric.key) if figure and same else None))
    return cells
