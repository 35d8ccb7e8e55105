"""Pictures of accuracy: by method, val against test, and along a study's levels."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.report.entries import Entry
from bench.report.figures.drawing import add_legend, point_style, style
from bench.report.study_results import StudyResults
from bench.store.results import Result

_WORST = "Worst-group test accuracy (%)"


def marked(label: str, entries: Sequence[Entry]) -> str:
    """A figure has no footnotes, so its legend carries the caveats."""
    notes = ["incomplete"] * any(not entry.complete for entry in entries)
    notes += ["flagged"] * any(entry.flags for entry in entries)
    return f"{label} [{', '.join(notes)}]" if notes else label


def draw_tradeoff(figure: Figure, entries: Mapping[str, Entry]) -> None:
    axes, handles = figure.subplots(), []
    for index, entry in enumerate(entries.values()):
        (x, x_std), (y, y_std) = _percent(entry, "mean"), _percent(entry, "worst_group")
        axes.errorbar(x, y, y_std, x_std, fmt="none", ecolor="0.7", elinewidth=0.6)
        handles += axes.plot(x, y, **point_style(index))
    weighted = any(entry.fact("mean_weights") for entry in entries.values())
    axes.set(xlabel=f"{'Weighted mean' if weighted else 'Mean'} test accuracy (%)", ylabel=_WORST)
    add_legend(figure, handles, list(entries))


def draw_val_against_test(
    figure: Figure, shown: Mapping[str, Entry], losers: Sequence[Result] = ()
) -> None:
    """`losers` are the runs of trials that lost a search."""
    axes, handles, labels = figure.subplots(), [], list(shown)
    for index, entry in enumerate(shown.values()):
        handles += axes.plot(*_val_and_test(entry.results.values()), **point_style(index))
    if losers:
        handles += axes.plot(*_val_and_test(losers), ".", color="0.7", markersize=2, zorder=1)
        labels.append("other trials")
    _add_diagonal(axes)
    axes.set(xlabel="Worst-group validation accuracy (%)", ylabel=_WORST)
    add_legend(figure, handles, labels)


def draw_study(figure: Figure, results: StudyResults) -> None:
    study, levels = results.study, results.levels
    if results.shows_val:
        shown = {
            marked(f"{curve.row.label}, {study.level_name(level)}", [entry]): entry
            for curve in results.curves
            for level, entry in curve.points.items()
        }
        draw_val_against_test(figure, shown)
        return
    # Shares stand at their values. Counts, which end in "all", stand evenly.
    shares = [level for level in levels if isinstance(level, float)]
    places = dict(zip(levels, shares or range(len(levels)), strict=True))
    nudge = 0.012 * np.ptp(list(places.values()))  # keeps error bars apart
    axes, handles, labels = figure.subplots(), [], []
    for index, curve in enumerate(results.curves):
        points = {level: entry for level, entry in curve.points.items() if entry.results}
        if not points:
            continue
        x, look = np.array([places[level] for level in points]), style(index)
        y, std = np.transpose([_percent(entry, "worst_group") for entry in points.values()])
        if curve.flat_note and len(points) > 1:
            look["marker"] = None
            axes.fill_between(x, y - std, y + std, color=look["color"], alpha=0.12, lw=0)
        else:
            x = x + nudge * (index - (len(results.curves) - 1) / 2)
            axes.errorbar(x, y, std, fmt="none", ecolor=look["color"], elinewidth=0.6)
        handles += axes.plot(x, y, **look)
        labels.append(
            marked(curve.row.label + " (not affected)" * bool(curve.flat_note), curve.entries)
        )
    axes.set_xticks(list(places.values()), map(study.level_name, levels))
    axes.set(xlabel=study.axis, ylabel=_WORST)
    add_legend(figure, handles, labels)


def _percent(entry: Entry, metric: str) -> tuple[float, float]:
    stat = entry.stat(metric)
    assert stat is not None
    return 100 * stat.mean, 100 * (stat.std or 0)


def _val_and_test(results: Collection[Result]) -> list[list[float]]:
    return [[100 * r.content[split]["worst_group"] for r in results] for split in ("val", "test")]


def _add_diagonal(axes: Axes) -> None:
    limits = (*axes.get_xlim(), *axes.get_ylim())
    span = min(limits), max(limits)
    axes.plot(span, span, color="0.6", linewidth=0.6, zorder=0)
    axes.set(xlim=span, ylim=span)
