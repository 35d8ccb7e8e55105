"""Draws runs.csv as curve.png, beside this file."""

from pathlib import Path

import pandas as pd
import seaborn as sns

from bench.suite.definition import KINDS

HERE = Path(__file__).parent
LEVELS = ["none", "30", "100", "all"]


def main() -> None:
    runs = pd.read_csv(HERE / "runs.csv")
    skewed = runs[runs.task == "waterbirds-skewed"].assign(data="skewed Waterbirds")
    runs = pd.concat([runs.assign(data=runs.task.map(KINDS)), skewed])
    curves = pd.concat(
        runs[~runs.labels.str.endswith(other)].assign(rows=way)
        for way, other in (("random", "asked"), ("asked", "random"))
    ).query("rows == 'random' or method in ('cmr', 'erm+level')")
    curves["labels"] = pd.Categorical(curves.labels.str.split().str[0], LEVELS, ordered=True)
    curves["worst_group"] *= 100
    grid = sns.relplot(
        curves.reset_index(),
        **{"x": "labels", "y": "worst_group", "hue": "method", "style": "rows", "col": "data"},
        col_order=["tables", "text", "images", "skewed Waterbirds"],
        kind="line",
        errorbar=None,
        marker="o",
        palette="colorblind",
        height=3,
        aspect=0.85,
    )
    grid.set_titles("{col_name}").set_axis_labels("Attribute labels", "Worst-group accuracy (%)")
    grid.savefig(HERE / "curve.png", dpi=110)


if __name__ == "__main__":
    main()
