"""A study's results on one dataset: a row for each method, a column for each level."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bench.report.entries import Entry, Scored, requested
from bench.report.layout import Column, Row, arrange
from bench.report.notes import stage1_notes, warning_notes
from bench.report.statistics import comparison
from bench.report.statistics.comparison_table import ONE_SEED, interval_cells
from bench.report.tables.records import entry_record
from bench.report.tables.results_table import footnotes, spread_note, usual_seeds
from bench.report.tables.table import ABSENT, Cell, Heading, Table
from bench.report.wording import selection_note
from bench.store.results import Store
from bench.store.study_log import STUDIES, Level, Series, Study, level_order

_CAP_CAUSES = ("Tiny in target", "Tiny in val")
_CAP_COUNTS = "data.group_labels counts rows of the training groups ({}), not of the scored ones."
_CAP_FLATTERS = (
    "data.group_labels also makes the rows that SELF fits on group-balanced, which flatters it."
)
_MOST_GROUPS_NAMED = 4


@dataclass(frozen=True, eq=False)
class Curve:
    row: Row
    points: dict[Level, Entry]
    untouched: str

    @property
    def flat_note(self) -> str | None:
        if self.untouched:
            return f"Not affected, as {self.untouched}. Every level shows the same runs."
        first, *others = ([r.content["test"] for r in e.results.values()] for e in self.entries)
        same = first and others and all(other == first for other in others)
        return "Not affected: its test results are identical at every level." if same else None

    @property
    def entries(self) -> list[Entry]:
        return list(self.points.values())


@dataclass(frozen=True)
class StudyResults:
    study: Study
    column: Column
    curves: list[Curve]

    @property
    def levels(self) -> list[Level]:
        return sorted({level for curve in self.curves for level in curve.points}, key=level_order)

    @property
    def has_results(self) -> bool:
        return any(entry.results for curve in self.curves for entry in curve.entries)

    @property
    def shows_val(self) -> bool:
        """Sharing target and val shows in how far val overstates test."""
        return self.study.name == "shared-target"

    def records(self) -> list[dict[str, Any]]:
        notes = {level: self._notes([level]) for level in self.levels}
        return [
            {"study": self.study.name, "level": level}
            | entry_record(entry, notes[level])
            | {"row": curve.row.label, "column": self.column.label, "unaffected": curve.flat_note}
            for curve in self.curves
            for level, entry in curve.points.items()
        ]

    def table(self) -> Table:
        study, levels = self.study, self.levels
        entries = [entry for curve in self.curves for entry in curve.entries]
        seeds = usual_seeds(entries)
        splits: list[Scored] = ["val", "test"] if self.shows_val else ["test"]
        kind = "accuracy" if self.shows_val else "test accuracy"
        table = Table(
            f"Worst-group {kind} (%) on {self.column.label}. Columns: {study.axis.lower()}"
        )
        table.headings = [Heading("Method", numeric=False)]
        for name in map(study.level_name, levels):
            if self.shows_val:
                table.headings += [Heading(split.capitalize(), name) for split in splits]
            else:
                table.headings.append(Heading(name))
        rows = {}
        for curve in self.curves:
            marks = table.mark([curve.flat_note] if curve.flat_note else [])
            rows[curve] = [Cell(curve.row.label, marks=marks)]
            for entry in map(curve.points.get, levels):
                marks = table.mark(footnotes(entry, seeds)) if entry else ()
                rows[curve] += [
                    Cell.percent(entry.stat("worst_group", split) if entry else None, marks)
                    for split in splits
                ]
        rules = selection_note((c.row.label, entry) for c in self.curves for entry in c.entries)
        table.notes = [spread_note(seeds, entries), *rules, study.note, *self._notes(levels)]
        table.warnings = warning_notes({self.column.label: self._warnings(entries)})
        self._add_changes(table, rows)
        table.sections = [list(rows.values())]
        return table

    def _notes(self, levels: Sequence[Level]) -> list[str]:
        notes = []
        for level in levels:
            points = [(curve.row, curve.points.get(level)) for curve in self.curves]
            held = [(row, entry) for row, entry in points if entry and entry.results]
            notes += stage1_notes(self.column, held)
            notes += [note for _, entry in held for note in _cap_notes(entry)]
        return list(dict.fromkeys(notes))

    def _warnings(self, entries: Sequence[Entry]) -> Iterator[str]:
        """Without the tiny groups that the study makes on purpose."""
        for entry in entries:
            capped = self.study.key == "data.group_labels" and entry.config.data["group_labels"]
            yield from (w for w in entry.warnings if not (capped and w.startswith(_CAP_CAUSES)))

    def _add_changes(self, table: Table, rows: dict[Curve, list[Cell]]) -> None:
        """From the first level to the last."""
        first, last = self.levels[0], self.levels[-1]
        ends = {
            curve: (curve.points[last], curve.points[first])
            for curve in self.curves
            if first != last and not curve.flat_note and {first, last} <= curve.points.keys()
        }
        ends = {curve: pair for curve, pair in ends.items() if comparison.shared_seeds(*pair)}
        if not ends:
            return
        change = f"{self.study.level_name(last)} minus {self.study.level_name(first)}"
        over = "Test" if self.shows_val else ""
        table.headings += [Heading(change, over), Heading("Interval", over)]
        together = f", and widened so that all {len(ends)} hold together (Bonferroni)"
        table.notes.append(
            f"{comparison.LEVEL:.0%} intervals, paired over seeds and over test rows"
            f"{together * (len(ends) > 1)}."
        )
        if any(len(comparison.shared_seeds(*pair)) == 1 for pair in ends.values()):
            table.notes.append(ONE_SEED)
        changes = comparison.differences(
            list(ends.values()), 1 - (1 - comparison.LEVEL) / len(ends)
        )
        cells = dict(zip(ends, map(interval_cells, changes), strict=True))
        for curve, row in rows.items():
            row += cells.get(curve, [Cell(ABSENT)] * 2)


def study_results(store: Store, every: Sequence[Series]) -> Iterator[StudyResults]:
    for study in STUDIES.values():
        own = {series.plain: series for series in every if series.study == study.name}
        # A plain request need not have run, so its points say which file it is.
        points = [request for series in own.values() for request in series.points.values()]
        layout = arrange(e for e in requested(store, [*own, *points]) if e.request in own)
        for column in layout.columns:
            rows = [row for row in layout.rows if column in row.entries]
            curves = [_curve(store, row, own[row.entries[column].request]) for row in rows]
            yield StudyResults(study, column, curves)


def _cap_notes(entry: Entry) -> Iterator[str]:
    if entry.config.data.get("group_labels") is None:
        return
    if names := entry.fact("train_group_names"):
        more = ["..."] * (len(names) > _MOST_GROUPS_NAMED)
        yield _CAP_COUNTS.format("; ".join([*names[:_MOST_GROUPS_NAMED], *more]))
    if entry.config.method == "self":
        yield _CAP_FLATTERS


def _curve(store: Store, row: Row, series: Series) -> Curve:
    levels = sorted(series.points, key=level_order)
    points = {level: requested(store, [series.points[level]])[0] for level in levels}
    return Curve(row, points, series.untouched)
