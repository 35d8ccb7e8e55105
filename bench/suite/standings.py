"""The leaderboard: rows ranked by Elo within their label budgets, and what the controls show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from statistics import fmean, median
from typing import Any

import numpy as np

from bench.errors import BenchError
from bench.report.layout import Column, Layout, Row, row_order
from bench.report.statistics.elo import LEVEL, Rating, ratings
from bench.report.tables.table import ABSENT, Cell, Heading, Table
from bench.report.wording import count
from bench.suite.definition import KINDS, SEEDS, TOO_SLOW, TRIALS
from bench.support.arrays import FloatArray

CONTROL = "erm+threshold"
_CONTROLS_LEARNER = "logistic"
_FAILED = "Some trials failed, so its search had fewer to choose from."
_FLAGGED = "Some runs are flagged, and still count. The table command gives the reasons."


@dataclass(frozen=True)
class Standing:
    row: Row
    rank: int  # within its label budget
    rating: Rating
    worst_group: float
    gain: float | None  # over the control
    mean: float
    seconds: float


@dataclass(frozen=True)
class Standings:
    columns: Sequence[Column]
    ranked: Sequence[Standing]
    unranked: Sequence[Row]  # these lack a task or a seed

    @classmethod
    def of(cls, layout: Layout, kind: str | None = None) -> "Standings":
        columns = [own for own in layout.columns if kind in (None, KINDS[own.dataset])]
        present = [row for row in layout.rows if any(own in row.entries for own in columns)]
        rows = [row for row in present if all(_is_whole(row, own) for own in columns)]
        if len(rows) < 2:
            raise BenchError("A leaderboard needs two methods that have every task and seed.")
        scores = np.array([_scores(row, columns) for row in rows])
        control = _control(rows, CONTROL)
        anchor = None if control is None else rows.index(control)
        rated = dict(zip(rows, ratings(scores, anchor), strict=True))
        means = dict(zip(rows, scores.mean(axis=(1, 2)).tolist(), strict=True))

        def standing(row: Row) -> Standing:
            rivals = (rated[own].elo for own in rows if own.budget == row.budget)
            runs = [[r.content for r in row.entries[own].results.values()] for own in columns]
            return Standing(
                row,
                1 + sum(elo > rated[row].elo + 1e-6 for elo in rivals),
                rated[row],
                means[row],
                None if control is None else means[row] - means[control],
                float(_scores(row, columns, "plain_mean").mean()),
                fmean(median(run["seconds"]["fit"] for run in own) for own in runs),
            )

        ranked = sorted(map(standing, rows), key=lambda own: (row_order(own.row)[:2], own.rank))
        return cls(columns, ranked, [row for row in present if row not in rated])

    def table(self, by_task: bool = False) -> Table:
        tasks = self.columns if by_task else ()
        table = Table(
            f"Methods by Elo within their label budgets, on {count(len(self.columns), 'task')}"
        )
        table.headings = [Heading(text, numeric=False) for text in ("Method", "Train / Val")]
        numbers = "Rank", "Elo", "Interval", "Wins (%)", "Worst (%)", "Gain", "Mean (%)", "Fit (s)"
        table.headings += map(Heading, [*numbers, *(own.label for own in tasks)])
        table.sections = [
            [self._cells(own, table) + _task_cells(own.row, tasks) for own in members]
            for _, members in groupby(self.ranked, lambda own: own.row.budget)
        ]
        anchored = self.ranked[0].gain is not None
        table.notes = [
            f"Each task has {len(SEEDS)} seeds, and each method a search of up to {TRIALS} trials "
            "on validation. Train / Val: the use of group labels.",
            "Elo and wins: each pair of rows is compared on every seed, by worst-group accuracy. "
            f"{'ERM + threshold (logistic)' if anchored else 'The mean'} has 1,000 points. "
            f"The {100 * LEVEL:g}% intervals treat the tasks as a random sample.",
            "Worst, Mean: worst-group and plain test accuracy, averaged over tasks. "
            "Gain: points of Worst over ERM + threshold (logistic).",
            "Fit: one run's own fit, without features or a shared first model. "
            "For an adjusted method it includes the method's.",
        ]
        table.notes.append(f"The reference leaves out as too slow: {', '.join(TOO_SLOW)}.")
        if self.unranked:
            names = "; ".join(row.label for row in self.unranked)
            table.notes.append(f"Not ranked, since a task, a seed or a trial is missing: {names}.")
        return table

    def _cells(self, own: Standing, table: Table) -> list[Cell]:
        rating, entries = own.rating, [own.row.entries[column] for column in self.columns]
        notes = [entries[0].config.method_note, _FLAGGED * any(each.flags for each in entries)]
        notes.append(_FAILED * any(not each.complete for each in entries))
        return [
            Cell(own.row.label, marks=table.mark(notes)),
            *map(Cell, (own.row.budget_name, str(own.rank), f"{rating.elo:.0f}")),
            Cell(ABSENT if rating.low is None else f"{rating.low:.0f} to {rating.high:.0f}"),
            Cell(f"{100 * rating.win_rate:.0f}"),
            Cell(f"{100 * own.worst_group:.1f}"),
            Cell(ABSENT if own.gain is None else f"{100 * own.gain:+z.1f}"),
            Cell(f"{100 * own.mean:.1f}"),
            Cell(f"{own.seconds:.2f}"),
        ]

    def records(self) -> list[dict[str, Any]]:
        def head(row: Row) -> dict[str, Any]:
            budget = dict(zip(("train_groups", "val_groups"), row.budget, strict=True))
            return {"row": row.full_label, "method": row.method, **budget, "rank": None}

        keys = "rank", "worst_group", "gain", "mean", "seconds"
        return [
            head(own.row) | vars(own.rating) | {key: getattr(own, key) for key in keys}
            for own in self.ranked
        ] + list(map(head, self.unranked))


def worth_table(layout: Layout) -> Table:
    """What each task's attribute adds to a threshold, with one learner throughout."""
    table = Table("What each task's attribute is worth: worst-group test accuracy (%)")
    names = {"erm": "ERM", CONTROL: "ERM + threshold", "erm+level": "ERM + level", "rwg": "RWG"}
    rows = [_control(layout.rows, method) for method in names]
    table.headings = [Heading("Task", numeric=False), Heading("Kind", numeric=False)]
    table.headings += map(Heading, [*list(names.values())[:2], "Gain of level", "Gain of RWG"])
    lines = []
    for column in layout.columns:
        if all(row and _is_whole(row, column) for row in rows):
            plain, control, *others = (100 * _scores(row, [column])[0] for row in rows if row)
            cells = [Cell(column.label), Cell(KINDS[column.dataset])]
            cells += [Cell(f"{own.mean():.1f}") for own in (plain, control)]
            gains = (own - control for own in others)
            lines.append(cells + [Cell(f"{g.mean():+z.1f}", f"{g.std(ddof=1):.1f}") for g in gains])
    notes = [
        "All use logistic regression. A gain is over ERM + threshold, as mean ± standard deviation "
        "over seeds. Level reads the attribute in validation, and RWG in train too.",
        "Where both gains are near 0, neither method improves on a tuned threshold.",
    ]
    return replace(table, sections=[lines], notes=notes)


def _control(rows: Sequence[Row], method: str) -> Row | None:
    """The reference's."""
    return next(
        (
            row
            for row in rows
            if row.method == method
            and all(own.variant == _CONTROLS_LEARNER for own in row.entries.values())
        ),
        None,
    )


def _is_whole(row: Row, column: Column) -> bool:
    entry = row.entries.get(column)
    return entry is not None and entry.settled and len(entry.results) == len(SEEDS)


def _scores(row: Row, columns: Sequence[Column], key: str = "worst_group") -> FloatArray:
    return np.array([row.entries[column].values(key) for column in columns])


def _task_cells(row: Row, columns: Sequence[Column]) -> list[Cell]:
    return [Cell.percent(row.entries[column].stat("worst_group")) for column in columns]
