"""Pictures of many methods at once. Each is named where it stands, and marked by label budget."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bench.report.entries import Stat
from bench.report.figures.drawing import HEIGHT, WIDTH, add_legend, leaders, point_style, wrapped
from bench.report.layout import Row
from bench.report.tables.ranks import Rank

_BUDGETS = ("no / fit", "yes / select", "no / select", "no / no", "yes / fit", "yes / no")
_NAME_SIZE, _NAME_CHARACTERS = 6, 28
_NAME_HEIGHT, _MARGINS = 0.1, 0.55  # inches
_NAMES_AT = 1.06  # of the axes' width
_SLOTS = 15  # for names, over the axes' height


@dataclass(frozen=True)
class Point:
    label: str
    budget: str
    x: Stat
    y: Stat


@dataclass(frozen=True)
class Panel:
    x_title: str
    y_title: str
    points: Sequence[Point]
    sign: int = 1  # -1 if lower is better


def draw_panels(figure: Figure, panels: Mapping[str, Panel]) -> None:
    """Two abreast, each under its title."""
    n_columns = min(2, len(panels))
    n_rows = -(-len(panels) // n_columns)
    figure.set_size_inches(n_columns * WIDTH, n_rows * HEIGHT)
    for place, (title, panel) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(n_rows, n_columns, place)
        axes.set_title(wrapped(title, 40, 2), fontweight="bold")
        named = leaders({point.label: panel.sign * point.y.mean for point in panel.points})
        for point in panel.points:
            if point.label in named:
                draw_point(axes, point, _look(point.budget))
            else:
                axes.plot(100 * point.x.mean, 100 * point.y.mean, alpha=0.35, **_look(point.budget))
        axes.set(xlabel=panel.x_title, ylabel=panel.y_title)
        _name_points(axes, [point for point in panel.points if point.label in named])
    _add_budgets(figure, (point.budget for panel in panels.values() for point in panel.points))


def draw_point(axes: Axes, point: Point, look: Mapping[str, Any]) -> Line2D:
    x, y = 100 * point.x.mean, 100 * point.y.mean
    spreads = 100 * (point.y.std or 0), 100 * (point.x.std or 0)
    axes.errorbar(x, y, *spreads, fmt="none", ecolor="0.7", elinewidth=0.6)
    return axes.plot(x, y, zorder=3, **look)[0]


def draw_ranks(figure: Figure, ranks: Mapping[Row, Rank], labels: Mapping[Row, str]) -> None:
    rows, axes = sorted(ranks, key=lambda row: ranks[row].mean), figure.subplots()
    figure.set_figheight(1.2 * _NAME_HEIGHT * len(rows) + _MARGINS)
    for place, row in enumerate(rows):
        rank, look = ranks[row], _look(row.budget_name)
        axes.plot([rank.low, rank.high], [place] * 2, color=look["color"], linewidth=0.7)
        axes.plot(rank.mean, place, **look)
    axes.set_yticks(range(len(rows)), [wrapped(labels[row], _NAME_CHARACTERS, 1) for row in rows])
    axes.set(xlabel="Mean rank (1 is best)", ylim=(len(rows) - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    _add_budgets(figure, (row.budget_name for row in rows))


def _name_points(axes: Axes, points: Sequence[Point]) -> None:
    """In a column beside the axes, where no name can hide a point or another name."""
    from scipy.optimize import linear_sum_assignment

    places = np.array([[100 * point.x.mean, 100 * point.y.mean] for point in points])
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    slots = np.column_stack([np.full(_SLOTS, _NAMES_AT), np.linspace(0.01, 0.99, _SLOTS)])
    # The lines of the least total length never cross.
    lengths = np.linalg.norm(((places - low) / (high - low))[:, None] - slots, axis=2)
    for point, place, slot in zip(points, places, linear_sum_assignment(lengths)[1], strict=True):
        colour = _look(point.budget)["color"]
        line = {"arrowstyle": "-", "color": colour, "alpha": 0.45, "linewidth": 0.35}
        axes.annotate(
            wrapped(point.label, _NAME_CHARACTERS, 1),
            tuple(place),
            tuple(slots[slot]),
            textcoords="axes fraction",
            arrowprops=line | {"relpos": (0, 0.5), "patchA": None, "shrinkA": 1, "shrinkB": 0},
            color=colour,
            fontsize=_NAME_SIZE,
            verticalalignment="center",
            zorder=2,
        )


def _look(budget: str) -> dict[str, Any]:
    return point_style(_BUDGETS.index(budget)) | {"markersize": 3.5}


def _add_budgets(figure: Figure, budgets: Iterable[str]) -> None:
    shown = list(dict.fromkeys(budgets))
    handles = [Line2D([], [], **_look(budget)) for budget in shown]
    add_legend(figure, handles, shown, "Group labels of train / validation")
