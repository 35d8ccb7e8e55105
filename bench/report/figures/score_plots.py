"""Pictures of accuracy: by method, val against test, and along a study's levels."""

from collections.abc import Collection, Mapping, Sequence
from statistics import fmean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.report.entries import Entry
from bench.report.figures.drawing import add_legend, leaders, point_style, style
from bench.report.figures.leaderboard_plots import Panel, draw_panels, draw_point
from bench.report.metrics import WORST_GROUP, Metric, measure, misleads
from bench.report.study_results import StudyResults
from bench.store.results import Result

_MOST_IN_A_LEGEND = 8


def marked(label: str, entries: Sequence[Entry], metric: Metric = WORST_GROUP) -> str:
    """A figure has no footnotes, so its legend carries the caveats."""
    notes = ["incomplete"] * any(not measure(entry, metric).complete for entry in entries)
    notes += ["flagged"] * any(entry.flags for entry in entries)
    notes += ["uncalibrated"] * any(misleads(entry, metric) for entry in entries)
    return f"{label} [{', '.join(notes)}]" if notes else label


def draw_against_mean(figure: Figure, panel: Panel) -> None:
    if len(panel.points) > _MOST_IN_A_LEGEND:
        draw_panels(figure, {"": panel})
        return
    axes = figure.subplots()
    handles = [draw_point(axes, own, point_style(index)) for index, own in enumerate(panel.points)]
    axes.set(xlabel=panel.x_title, ylabel=panel.y_title)
    add_legend(figure, handles, [point.label for point in panel.points])


def draw_val_against_test(
    figure: Figure,
    shown: Mapping[str, Entry],
    losers: Sequence[Result] = (),
    metric: Metric = WORST_GROUP,
) -> None:
    """`losers` are the runs of trials that lost a search."""
    axes, handles = figure.subplots(), []
    named = leaders({label: fmean(entry.values(metric.key)) for label, entry in shown.items()})
    labels = [label for label in shown if label in named]
    for index, label in enumerate(labels):
        handles += axes.plot(
            *_val_and_test(shown[label].results.values(), metric), **point_style(index)
        )
    if rest := [r for label in shown.keys() - named for r in shown[label].results.values()]:
        handles += axes.plot(*_val_and_test(rest, metric), "o", color="0.6", markersize=2, zorder=1)
        labels.append("other methods")
    if losers:
        points = _val_and_test(losers, metric)
        handles += axes.plot(*points, ".", color="0.7", markersize=2, zorder=1)
        labels.append("other trials")
    _add_diagonal(axes)
    title = f"{metric.caption} (%)"
    axes.set(xlabel=title.replace("test", "validation"), ylabel=title)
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
        y, std = np.transpose([_percent(entry) for entry in points.values()])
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
    axes.set(xlabel=study.axis, ylabel=f"{WORST_GROUP.caption} (%)")
    add_legend(figure, handles, labels)


def _percent(entry: Entry) -> tuple[float, float]:
    stat = entry.stat(WORST_GROUP.key)
    assert stat is not None
    return 100 * stat.mean, 100 * (stat.std or 0)


def _val_and_test(results: Collection[Result], metric: Metric) -> list[list[float]]:
    return [[100 * r.content[split][metric.key] for r in results] for split in ("val", "test")]


def _add_diagonal(axes: Axes) -> None:
    limits = (*axes.get_xlim(), *axes.get_ylim())
    span = min(limits), max(limits)
    axes.plot(span, span, color="0.6", linewidth=0.6, zorder=0)
    axes.set(xlim=span, ylim=span)
