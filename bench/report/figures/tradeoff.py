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
    axes, handles, keys = figure.subplots(), [], ("mean", "worst_group")
    lines = [
        100 * np.mean([[own[key] for key in keys] for own in map(curve_of, e.results.values())], 0)
        for e in shown.values()
    ]
    adjusted = [line for line, e in zip(lines, shown.values(), strict=True) if _is_adjusted(e)]
    for index, (line, entry) in enumerate(zip(lines, shown.values(), strict=True)):
        point, look = [100 * np.mean(entry.values(key)) for key in keys], style(index)
        if _is_adjusted(entry):
            axes.plot(*line, **look)[0].set_marker("")
        elif any(np.allclose(line, other, atol=0.1) for other in adjusted):
            look = point_style(index)  # its line would hide that of NAME+threshold
        else:
            axes.plot(*np.c_[point, line], **look)[0].set_marker("")
        axes.plot(*point, **point_style(index))
        handles += axes.plot([], [], **look)
    axes.set(xlabel=x_title, ylabel="Worst-group test accuracy (%)")
    add_legend(figure, handles, list(shown))


def _is_adjusted(entry: Entry) -> bool:
    return all((result.folder / TRADEOFF).is_file() for result in entry.results.values())
