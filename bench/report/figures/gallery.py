"""Which figures a store's runs allow, with their names and captions."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from bench.report.entries import Entry
from bench.report.figures import score_plots, weight_plots
from bench.report.figures.drawing import Drawing
from bench.report.layout import Column, Layout, Row
from bench.report.study_results import StudyResults
from bench.report.wording import named_seeds, titled
from bench.store.results import Store
from bench.support.files import read_arrays

_WEIGHTS = "a method that learns sample weights, such as gsr"
# Each kind of figure, with what it needs.
KINDS = {
    "worst-mean": "a finished run",
    "val-test": "a finished run",
    "weight-steps": f"{_WEIGHTS}, and group labels for train",
    "weights": f"{_WEIGHTS}, and group labels for train",
    "noisy-weights": f"{_WEIGHTS}, run with data.label_noise (for a study's runs, add --studies)",
    "examples": f"{_WEIGHTS}, on images or text",
}
_BOXES = "Boxes span the quartiles and whiskers 5% to 95%, on a square-root axis"
_DIAGONAL = "A point is one seed. Below the line, validation overstates test."
_NAME_CHARACTERS = 150


def score_drawings(store: Store, layout: Layout, kinds: Collection[str]) -> list[Drawing]:
    return _distinct(
        drawing
        for column in layout.columns
        if layout.within(column)
        for drawing in _scores(store, layout, column, kinds)
    )


def weight_drawings(layout: Layout, kinds: Collection[str]) -> list[Drawing]:
    return _distinct(
        drawing
        for column in layout.columns
        for row, entry in layout.within(column)
        for drawing in _weights(column, row, entry, kinds)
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
    store: Store, layout: Layout, column: Column, kinds: Collection[str]
) -> Iterator[Drawing]:
    entries = {score_plots.marked(row.label, [e]): e for row, e in layout.within(column)}
    if "worst-mean" in kinds:
        caption = "Worst-group against mean accuracy: mean ± sample standard deviation over seeds."
        draw = partial(score_plots.draw_tradeoff, entries=entries)
        yield Drawing(_name("worst-mean", column), column.label, caption, draw)
    if "val-test" in kinds:
        losers = [
            result
            for entry in entries.values()
            for config in entry.request.trials
            for seed in entry.request.seeds
            if config != entry.config and (result := store.result(config, seed))
        ]
        draw = partial(score_plots.draw_val_against_test, shown=entries, losers=losers)
        caption = f"Validation against test accuracy. {_DIAGONAL}"
        yield Drawing(_name("val-test", column), column.label, caption, draw)


def _weights(column: Column, row: Row, entry: Entry, kinds: Collection[str]) -> Iterator[Drawing]:
    paths = {seed: result.folder / "weights.npz" for seed, result in entry.results.items()}
    by_seed = {seed: read_arrays(path) for seed, path in paths.items() if path.is_file()}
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
    parts += [titled(row.method, row.detail)] if row else []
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
