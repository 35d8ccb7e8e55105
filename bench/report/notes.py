"""What a reader must know of a column's runs: unequal stage 1, a shared checkpoint, warnings."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from bench.report.entries import Entry, stage1_settings
from bench.report.layout import Column, Layout, Row
from bench.report.metrics import MEAN, Metric, measure
from bench.report.wording import Note, assignments, caveats
from bench.support import progress
from bench.support.coded import SPARSE_GROUPS, Coded

Held = Sequence[tuple[Row, Entry]]  # finished runs that a table sets side by side

_BACKBONE_KEYS = {"model", "weights", "frozen", "pooling"}


def stage1_notes(column: Column, held: Held) -> list[str]:
    return [
        *_frozen(column, held),
        *_unequal_stage1(column, held),
        *_shared_backbone(column, held),
        *_same_seeds(column, held),
        *[_redrawn(column)]
        * any("split" in r.content for _, e in held for r in e.results.values()),
    ]


def column_notes(layout: Layout) -> dict[Column, list[str]]:
    return {column: stage1_notes(column, layout.within(column)) for column in layout.columns}


def joined_notes(notes: Mapping[Column, Sequence[str]]) -> list[str]:
    """A short form names its columns, unless it holds for all."""
    columns = defaultdict(list)
    for column, own in notes.items():
        for short in {note.short for note in own if isinstance(note, Note)}:
            columns[short].append(column.label)

    def placed(note: str) -> str:
        if not (short := getattr(note, "short", "")) or len(columns[short]) == len(notes):
            return note
        return Note(note, f"{', '.join(columns[short])}: {short}")

    return [placed(note) for own in notes.values() for note in own]


def metric_notes(metric: Metric, columns: Iterable[Column]) -> list[str]:
    weighted = [column.label for column in columns if column.fact("mean_weights")]
    if metric is MEAN and weighted:
        return [f"On {', '.join(weighted)} the mean weights groups by their share of train."]
    return [metric.note] if metric.note else []


def warn_of_lacks(layout: Layout, metric: Metric) -> None:
    """For output that has no place for a row without the metric, nor for a footnote."""
    notes = {
        f"{row.label} on {column.label}": measure(entry, metric).notes
        for column in layout.columns
        for row, entry in layout.within(column)
    }
    for note in warning_notes(notes):
        progress.warn(note)


def warn_of_caveats(layout: Layout) -> None:
    """For a table without notes, whose maker must still learn what they would have said."""
    notes = {
        f"{row.label} on {column.label}": caveats(entry)
        for row in layout.rows
        for column, entry in row.entries.items()
        if not entry.complete or entry.flags or entry.unrepeated or entry.superseded
    }
    for note in [*warning_notes(notes), *column_warnings(layout.columns)]:
        progress.warn(note)


def column_warnings(columns: Iterable[Column]) -> list[str]:
    return warning_notes({c.label: [w for e in c.entries for w in e.warnings] for c in columns})


def warning_notes(warnings: Mapping[str, Iterable[str]]) -> list[str]:
    """Each distinct warning once, after the names of all that it concerns."""
    concerned = defaultdict(list)
    for name, texts in warnings.items():
        for text in _condensed(texts):
            concerned[text].append(name)
    sparse = [n for text, names in concerned.items() if _is_sparse(text) for n in names]
    short = f"Tiny or empty groups: {', '.join(dict.fromkeys(sparse))}."
    notes = {f"{', '.join(names)}: {text}": _is_sparse(text) for text, names in concerned.items()}
    return [Note(note, short) if is_sparse else note for note, is_sparse in notes.items()]


def _is_sparse(text: str) -> bool:
    return isinstance(text, Coded) and text.code == SPARSE_GROUPS


def _frozen(column: Column, held: Held) -> Iterator[str]:
    users = defaultdict(list)
    for row, entry in held:
        if (stage1 := entry.config.stage1 or {}).get("frozen"):
            start = "" if stage1["weights"] == "pretrained" else f", weights={stage1['weights']}"
            users[f"{stage1['model']}{start}"].append(row.label)
    for model, who in users.items():
        rows = "" if len(who) == len(held) else f"{', '.join(who)} on "
        yield Note(
            f"{rows}{column.label}: the backbone ({model}) was frozen, so only a head was trained "
            "and all seeds share their features.",
            f"Frozen backbone{_whose(who, held)}: {model}.",
        )


def _redrawn(column: Column) -> str:
    short = "Each seed has its own split."
    return Note(f"{column.label}: each seed has its own split, which all methods share.", short)


def _whose(who: Sequence[str], held: Held) -> str:
    return "" if len(who) == len(held) else f" in {', '.join(who)}"


def _unequal_stage1(column: Column, held: Held) -> Iterator[str]:
    trained = ("stage1.model", "stage1.probe")
    linear = any(entry.settings.get(key) == "linear" for _, entry in held for key in trained)
    followed = [(row, _followed(entry, linear)) for row, entry in held]
    values = defaultdict(set)
    for _, settings in followed:
        for key, value in settings.items():
            values[key].add(repr(value))
    users = defaultdict(list)
    keys: dict[str, Any] = {}
    for row, settings in followed:
        own = {f"stage1.{key}": value for key, value in settings.items() if len(values[key]) > 1}
        setting = assignments(own)
        printed = row.detail if row.brief is None else row.brief
        if own and not set(setting.split(", ")) <= set(printed.split(", ")):
            users[setting].append(row.label)
            keys |= own
    if users:
        uses = (f"{', '.join(who)}: {what}" for what, who in users.items())
        named = ", ".join(key.removeprefix("stage1.") for key in list(keys)[:3])
        yield Note(
            f"Stage 1 differs between rows on {column.label}. {'; '.join(uses)}.",
            f"Stage 1 differs between rows ({named}{', …' * (len(keys) > 3)}).",
        )


def _followed(entry: Entry, linear: bool) -> dict[str, Any]:
    """The stage-1 settings that a run was given, without those its method chose for itself."""
    config, stage1 = entry.config, stage1_settings(entry.config)
    if entry.fact("backbone"):
        return stage1
    own = {"heldout", "sampler", *entry.fact("method_facts")["replaces"]}
    if config.protocol == "published":  # each trains as in its own paper
        own |= stage1.keys() - _BACKBONE_KEYS
    if not stage1.get("checkpoint") and not entry.fact("method_facts")["accepts_checkpoint"]:
        own.add("checkpoint")
    if entry.fact("method_facts")["adds_hidden_layer"] and linear:
        own |= {key for key in ("model", "probe") if stage1.get(key) == "mlp"}
    return {key: value for key, value in stage1.items() if key not in own}


def _shared_backbone(column: Column, held: Held) -> Iterator[str]:
    sharing = defaultdict(list)
    for row, entry in held:
        stage1 = entry.config.stage1 or {}
        if len(entry.results) > 1 and (stage1.get("checkpoint") or stage1.get("fixed")):
            what = "stage1.checkpoint" if stage1.get("checkpoint") else "backbone (stage1.fixed)"
            sharing[what].append(row.label)
    for what, who in sharing.items():
        yield Note(
            f"{', '.join(who)} on {column.label}: all seeds share one {what}, "
            "so the spread over seeds leaves out stage 1.",
            f"Seeds share one backbone{_whose(who, held)}, so the spread leaves out stage 1.",
        )
    if heads := [row.label for row, entry in held if _is_stage1_head(entry)]:
        yield Note(
            f"{', '.join(heads)} on {column.label}: this is the fixed backbone's own head, at its "
            "last epoch and without the held-out rows. It is one model, whatever the seed."
        )


def _is_stage1_head(entry: Entry) -> bool:
    fixed = (entry.config.stage1 or {}).get("fixed", False)
    return fixed and entry.fact("method_facts")["accepts_checkpoint"]


def _same_seeds(column: Column, held: Held) -> Iterator[str]:
    """With given features and fixed halves of validation, a seed has nothing to draw."""

    def alike(entry: Entry) -> bool:
        first, *others = ([r.content["val"], r.content["test"]] for r in entry.results.values())
        return bool(others) and all(other == first for other in others)

    if same := [row.label for row, entry in held if not entry.config.trains and alike(entry)]:
        yield Note(
            f"{', '.join(same)} on {column.label}: there is no stage 1 and every seed gave the "
            "same scores, so the seeds may be one computation.",
            "Where the spread is 0, the seeds may be one computation.",
        )


def _condensed(texts: Iterable[str]) -> Iterator[str]:
    """Seeds and methods divide validation differently. Their lists of sparse groups become one."""
    kinds: dict[str, list[Coded]] = {}
    for text in dict.fromkeys(texts):
        if isinstance(text, Coded) and text.code == SPARSE_GROUPS:
            kinds.setdefault(text.facts["heading"], []).append(text)
        else:
            yield text
    for kind, alike in kinds.items():
        if len(alike) == 1:
            yield alike[0]
            continue
        sizes: dict[str, list[int]] = defaultdict(list)
        for name, size in (found for each in alike for found in each.facts["groups"].items()):
            sizes[name] += [size] if size else []
        groups = ", ".join(f"'{name}'{_span(own)}" for name, own in sizes.items())
        more = " and more" * any(each.facts["more"] for each in alike)
        yield Coded(f"{kind}: {groups}{more}, depending on the run.", SPARSE_GROUPS)


def _span(sizes: Sequence[int]) -> str:
    return f" ({'-'.join(map(str, sorted({min(sizes), max(sizes)})))})" if sizes else ""
