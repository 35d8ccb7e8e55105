"""Which figures a store's runs allow, with their names and captions."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from statistics import fmean

from bench.report.entries import Entry, Stat
from bench.report.figures import (
    leaderboard_plots,
    score_plots,
    tradeoff,
    tuning_plots,
    weight_plots,
)
from bench.report.figures.drawing import Drawing, leaders, unnamed_note
from bench.report.figures.leaderboard_plots import Panel, Point
from bench.report.figures.weight_plots import Weights
from bench.report.layout import Column, Layout, Row, arrange, can_average
from bench.report.metrics import MEAN, WORST_GROUP, Metric, measure, misleads
from bench.report.study_results import StudyResults
from bench.report.tables import ranks
from bench.report.tables.results_table import average
from bench.report.wording import count, named_seeds, titled
from bench.store.results import WEIGHTS, Result, Store
from bench.support.files import read_arrays

_WEIGHTS = "a method that learns sample weights, such as gsr"
# Each kind of figure, with what it needs.
KINDS = {
    "worst-mean": "a finished run that gives the metric",
    "tradeoff": "a run that stores its validation logits, which those of release 0.1.0 do not",
    "overview": "finished runs on two or more datasets",
    "ranks": ranks.NEEDS,
    "val-test": "a finished run, and --metric worst-group, worst-class or mean",
    "sensitivity": "runs that differ in one setting alone, as `run --vary` makes them",
    "curves": "a whole-network method or gsr, run by release 0.2.0 or later",
    "budget": "a search with two or more finished trials",
    "weight-steps": f"{_WEIGHTS}, and group labels for train",
    "weights": f"{_WEIGHTS}, and group labels for train",
    "noisy-weights": f"{_WEIGHTS}, run with data.label_noise (for a study's runs, add --studies)",
    "examples": f"{_WEIGHTS}, on images or text",
}
_BOXES = "Boxes span the quartiles and whiskers 5% to 95%, on a square-root axis"
_DIAGONAL = "A point is one seed. Below the line, validation overstates test."
_SPREAD = "mean ± sample standard deviation over seeds."
_NAME_CHARACTERS = 150


def score_drawings(
    store: Store, layout: Layout, kinds: Collection[str], metric: Metric = WORST_GROUP
) -> list[Drawing]:
    each = (_scores(store, layout, column, kinds, metric) for column in layout.columns)
    return _distinct(chain(*each, _across_datasets(layout, kinds, metric)))


def tuning_drawings(
    store: Store, layout: Layout, every: Sequence[Entry], kinds: Collection[str], metric: Metric
) -> list[Drawing]:
    """`every` also has the entries that a search hides from the layout."""
    drawings = list(_sensitivity(arrange(every), metric)) if "sensitivity" in kinds else []
    for column in layout.columns:
        drawings += _budget(store, layout, column, metric) if "budget" in kinds else ()
        drawings += _curves(layout, column) if "curves" in kinds else ()
    return _distinct(drawings)


def stored_weights(result: Result) -> Weights:
    return read_arrays(result.folder / WEIGHTS)


def weight_drawings(
    layout: Layout, kinds: Collection[str], read: Callable[[Result], Weights] = stored_weights
) -> list[Drawing]:
    return _distinct(
        drawing
        for column in layout.columns
        for row, entry in layout.within(column)
        for drawing in _weights(column, row, entry, kinds, read)
    )


def study_drawings(every: Sequence[StudyResults]) -> list[Drawing]:
    return _distinct(
        Drawing(
            _name(results.study.name, results.column),
            results.column.label,
            _DIAGONAL if results.shows_val else "Mean ± sample standard deviation over seeds.",
            partial(score_plots.draw_study, results=results),
        )
        for results in every
        if results.has_results
    )


def _scores(
    store: Store, layout: Layout, column: Column, kinds: Collection[str], metric: Metric
) -> Iterator[Drawing]:
    held = layout.within(column)
    if "worst-mean" in kinds and (panel := _panel(layout, column, metric)).points:
        caption = f"{_against(metric)}: {_SPREAD}{unnamed_note(len(panel.points))}"
        caption += _cautions((entry for _, entry in held), metric)
        draw = partial(score_plots.draw_against_mean, panel=panel)
        yield Drawing(_name(_of("worst-mean", metric), column), column.label, caption, draw)
    if "tradeoff" in kinds:
        yield from _tradeoff(layout, column)
    if "val-test" not in kinds:
        return
    entries = {
        score_plots.marked(row.label, [entry]): entry
        for row, entry in held
        if all(metric.key in result.content["val"] for result in entry.results.values())
    }
    losers = [
        result
        for entry in entries.values()
        for config in entry.request.trials
        for seed in entry.request.seeds
        if (result := store.result(config, seed))
        if seed not in entry.results or config != entry.results[seed].config
        if metric.key in result.content["val"]
    ]
    if entries:
        draw = partial(
            score_plots.draw_val_against_test, shown=entries, losers=losers, metric=metric
        )
        caption = f"Validation against test accuracy. {_DIAGONAL}{unnamed_note(len(entries))}"
        if lacking := len(held) - len(entries):
            caption += f" Left out: {count(lacking, 'row')} whose runs lack the validation score."
        yield Drawing(_name(_of("val-test", metric), column), column.label, caption, draw)


def _sensitivity(layout: Layout, metric: Metric) -> Iterator[Drawing]:
    by_dataset = defaultdict(list)
    for column in layout.columns:
        by_dataset[column.dataset, column.tail].append(column)
    for columns in by_dataset.values():
        whole = replace(columns[0], detail="") if columns[1:] else columns[0]
        for key, lines in tuning_plots.sensitivities(columns).items():
            if any(measure(e, metric).stat for line in lines.values() for e in line.values()):
                caption = f"{metric.caption} as {key} varies: {_SPREAD}{unnamed_note(len(lines))}"
                draw = partial(tuning_plots.draw_sensitivity, key=key, lines=lines, metric=metric)
                yield Drawing(
                    _name(_of(f"sensitivity-{key}", metric), whole), whole.label, caption, draw
                )


def _budget(store: Store, layout: Layout, column: Column, metric: Metric) -> Iterator[Drawing]:
    lines = {
        score_plots.marked(row.label, [entry], metric): line
        for row, entry in layout.within(column)
        if entry.trials > 1 and len(line := tuning_plots.expected_winner(store, entry, metric)) > 1
    }
    caption = (
        "The test score of the trial that validation chooses, averaged over every set of that many "
        f"finished trials.{unnamed_note(len(lines))}"
    )
    if lines:
        draw = partial(tuning_plots.draw_budget, lines=lines, metric=metric)
        yield Drawing(_name(_of("budget", metric), column), column.label, caption, draw)


def _curves(layout: Layout, column: Column) -> Iterator[Drawing]:
    for row, entry in layout.within(column):
        if (curves := tuning_plots.curves_of(entry)) is not None:
            names, seeds = entry.fact("group_names"), named_seeds(entry.results)
            caption = f"Validation accuracy by group: the mean and range over {seeds}."
            caption += " Only the eight lowest groups are shown." * (len(names) > 8)
            x_title = "Epoch" if entry.config.trains and not entry.fact("backbone") else "Step"
            draw = partial(tuning_plots.draw_curves, curves=curves, names=names, x_title=x_title)
            title = f"{score_plots.marked(row.label, [entry])} on {column.label}"
            yield Drawing(_name("curves", column, row), title, caption, draw)


def _tradeoff(layout: Layout, column: Column) -> Iterator[Drawing]:
    held = layout.within(column)
    shown = {score_plots.marked(row.label, [e]): e for row, e in held if tradeoff.has_curve(e)}
    caption = (
        "A marker is a method's result. Its line is what max_cost gives from 0 upwards, by its "
        "own adjustment or else by a threshold. Validation chooses each point. Means over seeds."
    )
    if lacking := len(held) - len(shown):
        caption += f" Left out: {count(lacking, 'row')} whose runs lack validation logits."
    named = leaders({label: fmean(e.values(WORST_GROUP.key)) for label, e in shown.items()})
    caption += unnamed_note(len(shown)).replace("named", "drawn")
    if shown := {label: entry for label, entry in shown.items() if label in named}:
        x_title = _panel(layout, column, WORST_GROUP).x_title
        draw = partial(tradeoff.draw_curves, shown=shown, x_title=x_title)
        yield Drawing(_name("tradeoff", column), column.label, caption, draw)


def _across_datasets(layout: Layout, kinds: Collection[str], metric: Metric) -> Iterator[Drawing]:
    labels = {
        row: score_plots.marked(row.label, list(row.entries.values()), metric)
        for row in layout.rows
    }
    if "overview" in kinds and len(panels := _panels(layout, labels, metric)) > 1:
        caption = f"{_against(metric)}: {_SPREAD}{unnamed_note(len(layout.rows))}"
        caption += _cautions((e for column in layout.columns for e in column.entries), metric)
        draw = partial(leaderboard_plots.draw_panels, panels=panels)
        yield Drawing(f"overview-{metric.name}", _against(metric), caption, draw, n_columns=2)
    if "ranks" in kinds and (found := ranks.mean_ranks(layout, metric)):
        caption = ranks.rank_note(len(found), len(layout.columns))
        draw = partial(leaderboard_plots.draw_ranks, ranks=found, labels=labels)
        yield Drawing(f"ranks-{metric.name}", f"Ranks by {metric.title}", caption, draw)


def _panels(layout: Layout, labels: Mapping[Row, str], metric: Metric) -> dict[str, Panel]:
    """One for each dataset, and one for their average."""
    columns, base = layout.columns, _base(metric)
    panels = {column.label: _panel(layout, column, metric) for column in columns}
    averages = [
        Point(labels[row], row.budget_name, Stat(x, None), Stat(y, None))
        for row in layout.rows
        if can_average(columns)
        and (x := average(row, columns, base)) is not None
        and (y := average(row, columns, metric)) is not None
    ]
    titles = f"{base.caption} (%)", f"{metric.caption} (%)"
    panels[f"Average of the {len(columns)} datasets"] = Panel(*titles, averages, metric.sign)
    return {title: panel for title, panel in panels.items() if panel.points}


def _panel(layout: Layout, column: Column, metric: Metric) -> Panel:
    points = [
        Point(score_plots.marked(row.label, [entry], metric), row.budget_name, x, y)
        for row, entry in layout.within(column)
        if (x := measure(entry, _base(metric)).stat) and (y := measure(entry, metric).stat)
    ]
    x_title, y_title = (
        f"Weighted {own.title}" if own is MEAN and column.fact("mean_weights") else own.caption
        for own in (_base(metric), metric)
    )
    return Panel(f"{x_title} (%)", f"{y_title} (%)", points, metric.sign)


def _base(metric: Metric) -> Metric:
    """What it is drawn against."""
    return WORST_GROUP if metric is MEAN else MEAN


def _against(metric: Metric) -> str:
    return f"{metric.caption} against {_base(metric).title}".replace("test ", "")


def _cautions(entries: Iterable[Entry], metric: Metric) -> str:
    notes = [metric.note, *dict.fromkeys(misleads(entry, metric) for entry in entries)]
    return "".join(f" {note}" for note in notes if note)


def _of(kind: str, metric: Metric) -> str:
    return kind if metric is WORST_GROUP else f"{kind}-{metric.name}"


def _weights(
    column: Column,
    row: Row,
    entry: Entry,
    kinds: Collection[str],
    read: Callable[[Result], Weights],
) -> Iterator[Drawing]:
    by_seed = {
        seed: read(result)
        for seed, result in entry.results.items()
        if (result.folder / WEIGHTS).is_file()
    }
    if not by_seed:
        return
    runs, names, seeds = list(by_seed.values()), entry.fact("group_names"), named_seeds(by_seed)
    title = f"{score_plots.marked(row.label, [entry])} on {column.label}"
    most = weight_plots.MOST_GROUPS
    cut = f" Only the {most} groups with the most weight are shown." * (len(names) > most)
    arrays = set(runs[0]).intersection(*runs)
    if "weight-steps" in kinds and "group_weight_by_step" in arrays:
        caption = f"Summed weight by group: the mean and range over {seeds}.{cut}"
        draw = partial(weight_plots.draw_steps, runs=runs, names=names)
        yield Drawing(_name("weight-steps", column, row), title, caption, draw)
    if "weights" in kinds and "groups" in arrays:
        caption = f"The chosen model's weights by group, pooled over {seeds}. {_BOXES}.{cut}"
        draw = partial(weight_plots.draw_distribution, runs=runs, names=names)
        yield Drawing(_name("weights", column, row), title, caption, draw)
    if "noisy-weights" in kinds and any(run["corrupted"].any() for run in runs):
        grouped = runs if "groups" in arrays else list(map(weight_plots.as_one_group, runs))
        caption = f"Clean against corrupted rows by true group, pooled over {seeds}. {_BOXES}.{cut}"
        shown = names if "groups" in arrays else ["all"]
        draw = partial(weight_plots.draw_distribution, runs=grouped, names=shown, by_noise=True)
        yield Drawing(_name("noisy-weights", column, row), title, caption, draw)
    if "examples" in kinds and "most_previews" in arrays:
        caption = f"The most and least weighted rows of seed {min(by_seed)}; 1× is uniform."
        classes = entry.fact("class_names")
        draw = partial(
            weight_plots.draw_examples, run=runs[0], class_names=classes, group_names=names
        )
        yield Drawing(_name("examples", column, row), title, caption, draw)


def _name(kind: str, column: Column, row: Row | None = None) -> str:
    parts = [kind, titled(column.tail or column.dataset, column.detail.replace("data.", ""))]
    parts += (
        [titled(row.method, row.detail), next(iter(row.entries.values())).variant] if row else []
    )
    return re.sub(r"[^A-Za-z0-9._]+", "-", " ".join(parts))[:_NAME_CHARACTERS].strip("-")


def _distinct(drawings: Iterable[Drawing]) -> list[Drawing]:
    """Names that differ only in what a file name cannot hold get a number."""
    named: dict[str, Drawing] = {}
    for drawing in drawings:
        name, number = drawing.name, 1
        while name.lower() in named:
            number += 1
            name = f"{drawing.name}-{number}"
        named[name.lower()] = replace(drawing, name=name)
    return list(named.values())
