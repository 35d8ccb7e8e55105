"""The numbers behind a table, unrounded and as fractions: a record for each cell."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bench.report.entries import Entry, Stat
from bench.report.layout import Layout, Row, can_average
from bench.report.metrics import WORST_GROUP, Metric, measure
from bench.report.notes import column_notes
from bench.report.published import Figure
from bench.report.tables.ranks import Rank
from bench.report.tables.results_table import average
from bench.report.wording import caveats
from bench.store.config import Config

Record = dict[str, Any]


def result_records(
    layout: Layout,
    metric: Metric,
    groups: bool,
    figures: Sequence[Figure],
    ranks: Mapping[Row, Rank],
) -> list[Record]:
    records, notes = [], column_notes(layout)
    for row in layout.rows:
        mean = average(row, layout.columns, metric) if can_average(layout.columns) else None
        ranked = {
            f"rank_{part}": getattr(ranks.get(row), part, None)
            for part in ("mean", "low", "high")
            if ranks
        }
        for column, entry in row.entries.items():
            labels = {"row": row.full_label, "column": column.full_label, "row_average": mean}
            records.append(entry_record(entry, notes[column], groups, metric) | labels | ranked)
    for figure in figures:
        record = _head(f"published: {figure.source}", figure, figure.budget, figure.scores.get)
        records.append(record | {"notes": figure.note})
    return records


def entry_record(
    entry: Entry, notes: Sequence[str], groups: bool = False, metric: Metric = WORST_GROUP
) -> Record:
    """`notes` are those of its column."""
    config, measured = entry.config, measure(entry, metric)
    record = _head("measured", config, (config.budget["train"], config.budget["val"]), entry.stat)
    record |= _numbers("val_worst_group", entry.stat("worst_group", "val"))
    if metric is not WORST_GROUP:
        record |= {"metric": metric.name, **_numbers(metric.key, measured.stat)}
        record[f"{metric.key}_by_seed"] = list(map(measured.by_seed.get, entry.results))
    if groups:
        for index, name in enumerate(entry.fact("group_names") or ()):
            record |= _numbers(f"group {index} ({name})", entry.stat(index))
    return record | {
        "n_seeds": len(entry.results),
        "seeds": list(entry.results),
        "worst_group_by_seed": entry.values("worst_group"),
        "missing": list(entry.missing),
        "failed": list(entry.failures),
        "flags": list(entry.flags),
        "complete": measured.complete,
        "trials": entry.trials,
        "searched": list(entry.request.searched) if entry.trials > 1 else [],
        "select": entry.rule,
        "notes": " ".join([*caveats(entry), *measured.notes, *notes]),
        "warnings": entry.warnings,
        "protocol": config.protocol,
        "fingerprint": config.fingerprint,
        "config": config.id,
        "data": config.data,
        "params": config.params,
        **(
            {"params_by_seed": [own.params for own in entry.winners]}
            if entry.request.chooses_by_seed
            else {}
        ),
        "stage1": config.stage1,
    }


def _head(
    source: str, of: Config | Figure, budget: tuple[bool, str], stat: Callable[[str], Stat | None]
) -> Record:
    """What measured and published records share."""
    record: Record = {"source": source, "dataset": of.dataset, "method": of.method}
    record |= {"train_groups": budget[0], "val_groups": budget[1]}
    for metric in ("worst_group", "mean", "plain_mean"):
        record |= _numbers(metric, stat(metric))
    return record


def _numbers(name: str, stat: Stat | None) -> Record:
    return {name: stat and stat.mean, f"{name}_std": stat and stat.std}
