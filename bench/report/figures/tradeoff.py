"""The worst group against mean accuracy, as `max_cost` lets an adjustment go further."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from bench.levelling.objective import Objective, finite, from_log_odds
from bench.levelling.offsets import class_offsets
from bench.levelling.price import MEAN_SHARES, Prices
from bench.report.entries import Entry
from bench.report.figures.drawing import add_legend, point_style, style
from bench.store.results import PREDICTIONS, TRADEOFF, Result
from bench.support.arrays import Array
from bench.support.files import read_arrays


def has_curve(entry: Entry) -> bool:
    def has(result: Result) -> bool:
        if not result.has_predictions():
            return False
        with np.load(result.folder / PREDICTIONS) as stored:
            return {"val_logits", "test_log_odds"} <= set(stored.files)

    return bool(entry.results) and all(map(has, entry.results.values()))


def curve_of(result: Result) -> Mapping[str, Array]:
    """An adjusted run stores its own. That of any other is what a threshold would give it."""
    if (result.folder / TRADEOFF).is_file():
        return read_arrays(result.folder / TRADEOFF)
    stored, weights = read_arrays(result.folder / PREDICTIONS), result.content["mean_weights"]
    val, test = (Objective(stored[f"{s}_y"], stored[f"{s}_g"], weights) for s in ("val", "test"))
    logits = finite(stored["val_logits"])
    offsets = class_offsets(logits, val, MEAN_SHARES)
    on_test = finite(from_log_odds(stored["test_log_odds"]))
    return Prices(val, logits, offsets).curve(test, on_test, offsets)


def draw_curves(figure: Figure, shown: Mapping[str, Entry], x_title: str) -> None:
    axes, handles = figure.subplots(), []
    for index, entry in enumerate(shown.values()):
        curves, keys = list(map(curve_of, entry.results.values())), ("mean", "worst_group")
        line = [100 * np.mean([own[key] for own in curves], axis=0) for key in keys]
        axes.plot(*line, **style(index))[0].set_marker("")
        axes.plot(*(100 * np.mean(entry.values(key)) for key in keys), **point_style(index))
        handles += axes.plot([], [], **style(index))
    axes.set(xlabel=x_title, ylabel="Worst-group test accuracy (%)")
    add_legend(figure, handles, list(shown))
