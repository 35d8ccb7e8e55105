"""Pictures of how a score comes about: over a setting's values, epochs, and a search's trials."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import comb
from statistics import fmean
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bench.recipe import BACKBONE_KEYS
from bench.report.entries import SEARCHED, Entry, Stat, requested
from bench.report.figures.drawing import add_legend, leaders, style, wrapped
from bench.report.layout import Column, differing
from bench.report.metrics import Metric, measure
from bench.report.wording import assignments, spell, titled
from bench.store.config import Request
from bench.store.results import HISTORY, Store
from bench.store.selection import contests, ranked
from bench.support.arrays import FloatArray
from bench.support.files import read_arrays

Line = dict[Any, Entry]  # by a setting's value
_NOT_SETTINGS = ("version", "trials", "code")
_MOST_GROUPS = 8
_LOG_AXIS_FROM = 30  # times the least value


def sensitivities(columns: Sequence[Column]) -> dict[str, dict[str, Line]]:
    """By key, then by label: one dataset's runs that differ in that setting alone."""
    by_method: dict[str, dict[Entry, dict[str, Any]]] = defaultdict(dict)
    for column in columns:
        for entry in (own for own in column.entries if own.results):
            by_method[entry.config.method][entry] = (
                entry.settings | column.settings | {"select": entry.rule}
            )
    found: dict[str, dict[str, Line]] = defaultdict(dict)
    for method, settings in by_method.items():
        for key in differing(list(settings.values())):
            if key in (*_NOT_SETTINGS, "fingerprint", "protocol", "select"):
                continue
            lines = _lines_along(key, settings)
            others = [_apart_from(key, settings[next(iter(line.values()))]) for line in lines]
            named = (
                key if key.startswith(("stage1.", "data.")) or "+" in method else f"{method}.{key}"
            )
            for line, own in zip(lines, others, strict=True):
                detail = assignments({name: own.get(name) for name in differing(others)})
                found[named][titled(next(iter(line.values())).config.method_title, detail)] = line
    return found


def _lines_along(key: str, settings: Mapping[Entry, Mapping[str, Any]]) -> list[Line]:
    lines: dict[str, Line] = defaultdict(dict)
    for entry, own in settings.items():
        if own.get(key, SEARCHED) != SEARCHED:
            value = spell(own[key]) if isinstance(own[key], list | bool | None) else own[key]
            lines[repr(_apart_from(key, own))][value] = entry
    return [line for line in lines.values() if len(line) > 1]


def _apart_from(key: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Also without what follows from it: erm.lr sets stage1.lr, and a model its image size."""
    follow = {key} if key.startswith("stage1.") else {key, f"stage1.{key.rpartition('.')[2]}"}
    follow |= {f"stage1.{own}" for own in BACKBONE_KEYS} if key == "stage1.model" else set()
    follow |= {"fingerprint"} if key.startswith("data.") else set()
    return {name: value for name, value in sorted(settings.items()) if name not in follow}


def draw_sensitivity(figure: Figure, key: str, lines: Mapping[str, Line], metric: Metric) -> None:
    values = list(dict.fromkeys(value for line in lines.values() for value in line))
    numeric = not any(isinstance(value, str) for value in values)
    values.sort(key=lambda own: (isinstance(own, str), own))
    places = dict(zip(values, values if numeric else range(len(values)), strict=True))
    axes, handles = figure.subplots(), []
    labels: list[str] = []
    points = {
        label: {v: s for v in values if v in line and (s := measure(line[v], metric).stat)}
        for label, line in lines.items()
    }
    best = {k: max(metric.sign * s.mean for s in own.values()) for k, own in points.items() if own}
    named = leaders(best)
    for label in best:
        x, stats = [places[value] for value in points[label]], points[label].values()
        y, spread = 100 * np.transpose([[own.mean, own.std or 0] for own in stats])
        if label not in named:
            axes.plot(x, y, color="0.8", linewidth=0.6, zorder=1)
            continue
        look = style(len(labels))
        axes.errorbar(x, y, spread, fmt="none", ecolor=look["color"], elinewidth=0.6)
        handles += axes.plot(x, y, **look)
        caveat = any(own.flags or not own.complete for own in lines[label].values())
        labels.append(label + " [flagged or incomplete]" * caveat)
    least = min((abs(value) for value in values if value), default=0) if numeric else 0
    if least and max(values) >= _LOG_AXIS_FROM * least:
        axes.set_xscale("log") if min(values) > 0 else axes.set_xscale("symlog", linthresh=least)
        axes.minorticks_off()
    axes.set_xticks(list(places.values()), [wrapped(spell(value), 16) for value in values])
    axes.set(xlabel=wrapped(key, 48, 1), ylabel=f"{metric.caption} (%)")
    add_legend(figure, handles, labels)


def curves_of(entry: Entry) -> FloatArray | None:
    """Seeds × steps × groups of validation accuracy, as far as every seed got."""
    files = [result.folder / HISTORY for result in entry.results.values()]
    found = [read_arrays(file).get("val_accuracy") if file.is_file() else None for file in files]
    width = len(entry.fact("group_names"))
    known = [own for own in found if own is not None and own.shape[1:] == (width,)]
    if len(known) < len(found) or not (length := min(map(len, known))):
        return None
    return np.stack([own[:length] for own in known])


def draw_curves(figure: Figure, curves: FloatArray, names: Sequence[str], x_title: str) -> None:
    axes, x, means = figure.subplots(), np.arange(curves.shape[1]) + 1, 100 * curves.mean(axis=0)
    present = np.flatnonzero(np.isfinite(means[-1]))
    shown = np.sort(present[np.argsort(means[-1, present], kind="stable")[:_MOST_GROUPS]])
    handles = []
    for index, group in enumerate(shown):
        look, own = style(index), 100 * curves[..., group]
        axes.fill_between(x, own.min(0), own.max(0), color=look["color"], alpha=0.12, lw=0)
        handles += axes.plot(x, means[:, group], markevery=max(1, len(x) // 8), **look)
    axes.set(xlabel=x_title, ylabel="Validation accuracy (%)")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    add_legend(figure, handles, [names[group] for group in shown])


def expected_winner(store: Store, entry: Entry, metric: Metric) -> list[float]:
    """For n from 1: the mean test score of validation's choice among n of the trials."""
    lines = [_expected(store, own, metric) for own in contests(entry.request)]
    return list(map(fmean, zip(*lines, strict=False)))


def _expected(store: Store, search: Request, metric: Metric) -> list[float]:
    order, seeds = ranked(search, store.result)
    trials = requested(store, [Request((config,), seeds) for config in order])
    stats: list[Stat | None] = [measure(own, metric).stat for own in trials]
    if not all(stats):
        return []
    scores, total = [own.mean for own in stats if own], len(stats)
    # The trial of rank r wins when it is drawn with n - 1 of those below it.
    return [
        fmean(scores, [comb(total - 1 - rank, n - 1) / comb(total, n) for rank in range(total)])
        for n in range(1, total + 1)
    ]


def draw_budget(figure: Figure, lines: Mapping[str, Sequence[float]], metric: Metric) -> None:
    axes = figure.subplots()
    handles: list[Any] = []
    named = leaders({label: metric.sign * own[-1] for label, own in lines.items()})
    for label, own in lines.items():
        x, y = np.arange(len(own)) + 1, 100 * np.array(own)
        if label in named:
            handles += axes.plot(x, y, markevery=max(1, len(x) // 8), **style(len(handles)))
        else:
            axes.plot(x, y, color="0.8", linewidth=0.6, zorder=1)
    axes.set(xlabel="Trials that validation chooses among", ylabel=f"{metric.caption} (%)")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    add_legend(figure, handles, [label for label in lines if label in named])
