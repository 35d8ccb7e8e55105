"""The tables of README.md. Unlike `table`, it shows a method's defaults beside its search.

python results/cmr/summarise.py OUT
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench.report.entries import Entry, requested
from bench.report.scope import Scope
from bench.report.statistics.comparison import differences
from bench.store.results import Store

Rows = dict[str, list[Entry]]  # an entry for each dataset


def read(store: Store) -> Rows:
    rows: Rows = {}
    for method in ("cmr", "dfr", "gsr", "balanced-head"):
        entries = sorted(Scope([method]).entries(store), key=lambda entry: entry.config.dataset)
        assert all(entry.complete for entry in entries)
        title, trials = entries[0].config.method_title, entries[0].trials
        defaults = [replace(e.request, trials=e.request.trials[:1], searched=()) for e in entries]
        rows[title] = [requested(store, [request])[0] for request in defaults]
        if trials > 1:
            rows[f"{title}, best of {trials}"] = entries
    return rows


def accuracies(entries: list[Entry], metric: str, split: str = "test") -> list[str]:
    stats = [entry.stat(metric, split) for entry in entries]
    cells = [f"{100 * stat.mean:.1f} ± {100 * stat.std:.1f}" for stat in stats]
    return [*cells, f"{100 * np.mean([stat.mean for stat in stats]):.1f}"]


def gains(ours: list[Entry], theirs: list[Entry]) -> list[str]:
    found = [differences([pair], 0.95)[0] for pair in zip(ours, theirs, strict=True)]
    values = 100 * np.array([list(vars(each).values()) for each in found])
    # The sets are independent, so the distances to each end add in quadrature.
    below, above = np.linalg.norm(values[:, 1:] - values[:, :1], axis=0) / len(values)
    mean = values[:, 0].mean()
    values = np.vstack([values, [mean, mean - below, mean + above]])
    return [f"{middle:+.1f} ({low:+.1f} to {high:+.1f})" for middle, low, high in values]


def main(out: str) -> None:
    rows = read(Store(Path(out)))
    ours = rows["CMR"]
    names = [*(Path(entry.config.dataset).stem for entry in ours), "Average"]
    tables = {
        "Worst group": {name: accuracies(row, "worst_group") for name, row in rows.items()},
        "CMR minus": {name: gains(ours, row) for name, row in rows.items() if row is not ours},
        "Mean": {name: accuracies(row, "mean") for name, row in rows.items()},
        "Validation": {name: accuracies(row, "worst_group", "val") for name, row in rows.items()},
    }
    for title, lines in tables.items():
        print(f"\n| {title} | {' | '.join(names)} |\n{'|---' * (len(names) + 1)}|")
        for name, cells in lines.items():
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(sys.argv[1])
