"""Pictures of learned sample weights. They use held-out group labels that no method saw."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bench.report.figures.drawing import LINE, add_legend, style, wrapped
from bench.support.arrays import Array, FloatArray, IntArray

Weights = dict[str, Array]  # a run's weights.npz

MOST_GROUPS = 16
_SHADES = {"clean (upper)": "white", "corrupted (lower)": "0.55"}
_IMAGES, _TEXTS = 5, 4  # shown of each end
_MEAN: dict[str, Any] = {
    "marker": "D",
    "markersize": 3,
    "markerfacecolor": "black",
    "markeredgecolor": "black",
}


def draw_steps(figure: Figure, runs: Sequence[Weights], names: Sequence[str]) -> None:
    n_steps = min(len(run["group_weight_by_step"]) for run in runs)
    sums = np.stack([run["group_weight_by_step"][:n_steps] for run in runs])
    axes, steps, groups = figure.subplots(), np.arange(1, n_steps + 1), _shown_groups(runs)
    handles = []
    for index, group in enumerate(groups):
        own, look, every = sums[:, :, group], style(index), max(1, n_steps // 6)
        first_marker = index * every // len(groups)
        handles += axes.plot(steps, own.mean(axis=0), markevery=(first_marker, every), **look)
        axes.fill_between(steps, own.min(0), own.max(0), color=look["color"], alpha=0.08, lw=0)
    axes.set(xlabel="Step", ylabel="Summed weight", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    shares = np.concatenate([run["groups"] for run in runs]).mean(axis=0)
    add_legend(figure, handles, [f"{names[g]} ({_share(shares[g])})" for g in groups])


def draw_distribution(
    figure: Figure, runs: Sequence[Weights], names: Sequence[str], by_noise: bool = False
) -> None:
    weights = np.concatenate([_relative(run["weights"]) for run in runs])
    member = np.concatenate([run["groups"] for run in runs])
    groups = _shown_groups(runs)
    rows, places = np.nonzero(member[:, groups])
    corrupted = np.concatenate([run["corrupted"] for run in runs])[rows]
    shares = member.mean(axis=0)
    labels = [f"{wrapped(names[g], 20, 2)}\n({_share(shares[g])})" for g in groups]
    tall = by_noise or any(label.count("\n") > 1 for label in labels)
    figure.set_figheight(0.75 + len(groups) * (0.42 if tall else 0.32))
    axes = figure.subplots()
    shading = {"hue": np.array(list(_SHADES))[corrupted.astype(int)], "hue_order": list(_SHADES)}
    sns.boxplot(
        x=weights[rows],
        y=places,
        orient="y",
        **(shading | {"palette": _SHADES, "gap": 0.2} if by_noise else {"color": "0.85"}),
        whis=(5, 95),
        width=0.7,
        showfliers=False,
        showmeans=True,
        meanprops=_MEAN,
        medianprops={"linewidth": 1.6},
        linecolor="black",
        linewidth=0.6,
        legend=False,
        ax=axes,
    )
    axes.set_yticks(range(len(groups)), labels)
    _weight_axis(axes)
    handles: list[Patch | Line2D] = [Line2D([], [], linestyle="none", **_MEAN)]
    handles += [Patch(facecolor=shade, edgecolor="black", lw=0.6) for shade in _SHADES.values()]
    legend = ["mean", *_SHADES] if by_noise else ["mean"]
    add_legend(figure, handles[: len(legend)], legend)


def draw_examples(
    figure: Figure, run: Weights, class_names: Sequence[str], group_names: Sequence[str]
) -> None:
    weights, is_text = _relative(run["weights"]), run["most_previews"].dtype.kind == "U"

    def describe(row: int) -> str:
        member = run["groups"][row] if "groups" in run else ()
        name = "; ".join(compress(group_names, member)) or class_names[run["y"][row]]
        return name + " (corrupted)" * bool(run["corrupted"][row])

    figure.set_figheight(2 * _TEXTS * 4.3 * LINE if is_text else 2.3)
    for end, part in zip(("most", "least"), figure.subfigures(2, squeeze=False).flat, strict=True):
        ties = np.count_nonzero(weights == weights[run[end][0]])
        title = f"{end.capitalize()} weighted" + f" (of {ties:,} that tie)" * bool(ties > 1)
        part.suptitle(title, x=0.01, ha="left", weight="bold", size=7)
        slots = part.subplots(_TEXTS) if is_text else part.subplots(1, _IMAGES)
        for axes in slots:
            axes.set_axis_off()
        for axes, row, preview in zip(slots, run[end], run[f"{end}_previews"], strict=False):
            weight = f"{weights[row]:.1f}×"
            if is_text:
                heading = wrapped(f"{weight}  {describe(row)}", 56, 1)
                axes.text(0, 1, heading, va="top", style="italic", in_layout=False)
                axes.text(0, 1, f"\n{wrapped(preview, 56, 2)}", va="top", in_layout=False)
            else:
                axes.imshow(preview)
                label = f"{weight}\n{wrapped(describe(row), 11)}"
                axes.text(
                    0.5, -0.06, label, ha="center", va="top", size=6, transform=axes.transAxes
                )


def as_one_group(run: Weights) -> Weights:
    return run | {"groups": np.ones((len(run["weights"]), 1), bool)}


def _relative(weights: FloatArray) -> FloatArray:
    """1 is the weight that every row has under uniform weighting."""
    return weights / (weights.mean() or 1)


def _shown_groups(runs: Sequence[Weights]) -> IntArray:
    """The groups that have rows; of too many, those with the most weight."""
    present = np.flatnonzero(sum(run["groups"].sum(axis=0) for run in runs))
    totals = np.sum([run["weights"] @ run["groups"] for run in runs], axis=0)
    return np.sort(present[np.argsort(-totals[present], kind="stable")[:MOST_GROUPS]])


def _share(fraction: float) -> str:
    return f"{100 * fraction:.{0 if fraction >= 0.01 else 2}f}% of rows"


def _weight_axis(axes: Axes) -> None:
    """Most weights are near zero and a few are large, so the axis is a square root."""
    top = max(axes.get_xlim()[1], 1.2)
    axes.set_xscale("function", functions=(_signed_root, lambda root: root * np.abs(root)))
    ticks = [0.0]
    for tick in (0.1, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000):
        if tick <= top and np.sqrt(tick) - np.sqrt(ticks[-1]) > np.sqrt(top) / 11:
            ticks.append(tick)
    axes.set(xticks=ticks, xlim=(-top / 2000, top), xlabel="Weight (uniform = 1)")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.axvline(1, color="0.4", linestyle=":", linewidth=0.7, zorder=0)


def _signed_root(values: Any) -> Any:
    return np.sign(values) * np.sqrt(np.abs(values))
