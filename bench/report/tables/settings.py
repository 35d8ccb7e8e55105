"""A paper's appendix: each row's hyperparameters, what they were drawn from, and its time."""

from collections.abc import Iterator
from statistics import fmean
from typing import Any

from bench.report.entries import Entry
from bench.report.layout import Layout
from bench.report.tables.table import ABSENT, Cell, Detail, Heading, Table
from bench.report.wording import Note, caveats, named_seeds, spell
from bench.store.config import Config
from bench.store.results import Store

_TIMES = (
    "Times are seconds per run, as the mean over seeds. Stage 1 (backbone, features, first phase) "
    "is shared between runs. Stage 2 is the method's own fit, or its last part if it was resumed."
)
_UNKNOWN = "A time of stage 1 is absent if it was resumed, or an earlier release made it."


def settings_records(layout: Layout, store: Store) -> list[dict[str, Any]]:
    return [
        {
            "dataset": column.dataset,
            "method": row.method,
            "row": row.full_label,
            "column": column.full_label,
            "config": entry.config.id,
            "params": entry.config.params,
            "params_by_seed": [own.config.params for own in entry.results.values()],
            "stage1": entry.config.stage1,
            "trials": entry.trials,
            "space": _space(entry, store),
            "stage1_seconds": _seconds(entry, "stage1"),
            "stage2_seconds": _seconds(entry, "fit"),
            "notes": " ".join(caveats(entry)),
        }
        for row in layout.rows
        for column, entry in row.entries.items()
    ]


def settings_table(layout: Layout, store: Store, notes: Detail) -> Table:
    table = Table("Hyperparameters, search spaces and times", notes=[_TIMES], detail=notes)
    texts = ("Method", "Dataset", "Hyperparameter", "Value", "Search space")
    table.headings = [Heading(text, numeric=False) for text in texts]
    table.headings += map(Heading, ("Trials", "Stage 1 (s)", "Stage 2 (s)"))
    for row in layout.rows:
        section = []
        for column in filter(row.entries.__contains__, layout.columns):
            entry = row.entries[column]
            times = [_seconds(entry, key) for key in ("stage1", "fit")]
            table.notes += [Note(_UNKNOWN)] * (times[0] is None)
            names = [Cell(row.label), Cell(column.label, marks=table.mark(caveats(entry)))]
            costs = [str(entry.trials), *(ABSENT if s is None else f"{s:,.1f}" for s in times)]
            ends = names, list(map(Cell, costs))
            for line in list(_lines(entry, store)) or [(ABSENT, "", "")]:
                section.append([*ends[0], *map(Cell, line), *ends[1]])
                ends = [Cell("")] * 2, [Cell("")] * 3
        table.sections.append(section)
    return table


def _lines(entry: Entry, store: Store) -> Iterator[tuple[str, str, str]]:
    space = _space(entry, store)
    for key in entry.config.params:
        values = [_value(own, key) for own in entry.winners]
        if key in space or any(value is not None for value in values):
            by_seed = list(map(spell, values))
            listed = f"{named_seeds(entry.results)}: {', '.join(by_seed)}"
            shown = listed if len(set(by_seed)) > 1 else by_seed[0]
            yield key, shown, space.get(key, "")


def _value(config: Config, key: str) -> Any:
    """A whole-network method's unset rate or epochs are stage 1's."""
    value = config.params[key]
    return (config.stage1 or {}).get(key.rpartition(".")[2]) if value is None else value


def _space(entry: Entry, store: Store) -> dict[str, str]:
    """Earlier releases did not store it, and then the values that were tried stand for it."""
    request, stored = entry.request, entry.space or store.space(entry.request)
    tried = {
        key: ", ".join(dict.fromkeys(spell(own.params.get(key)) for own in request.trials))
        for key in request.searched * (entry.trials > 1)
    }
    return {key: stored.get(key, f"tried: {values}") for key, values in tried.items()}


def _seconds(entry: Entry, stage: str) -> float | None:
    times = [result.content["seconds"] for result in entry.results.values()]
    return fmean(own[stage] for own in times) if times and all(stage in t for t in times) else None
