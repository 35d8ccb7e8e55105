"""Where a model fails, without group labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.api.arguments import PathName
from bench.api.labels import as_labels, check_aligned, encode
from bench.api.media import example, rows_or_media
from bench.api.scores import exact_interval, is_correct
from bench.data.checks import check_features
from bench.errors import InvalidData
from bench.inputs import Inputs
from bench.report.tables.plain import as_text
from bench.report.tables.table import ABSENT, Cell, Heading, Table
from bench.report.templates import template
from bench.slices.regions import regions, telling_words
from bench.slices.rules import rules
from bench.slices.search import FEWEST_ROWS, RISK, Errors, Slice, tested, worst_class
from bench.suite.definition import BACKBONES
from bench.support.arrays import BoolArray, FloatArray, IntArray
from bench.support.files import atomic

_COLUMNS = ("description", "rows", "accuracy", "low", "high", "confirmed", "p", "checked_rows")
_EXAMPLES = {"image": 12, "text": 5}


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """`slices` has the confirmed ones first, and among them the worst first."""

    slices: pd.DataFrame
    _found: Sequence[Slice]
    _errors: Errors
    _inputs: Inputs | None  # to show examples from

    def members(self, i: int) -> IntArray:
        """The positions of slice i's rows."""
        if not isinstance(i, int | np.integer) or not 0 <= i < len(self._found):
            raise InvalidData(f"There is no slice {i}: there are {len(self._found)}, from 0.")
        return np.flatnonzero(self._found[i].members)

    def save(self, path: PathName) -> Path:
        """Writes one HTML page."""
        page = template("audit.html").render(**self._content())
        with atomic(file := Path(path).expanduser()) as temporary:
            temporary.write_text(page, encoding="utf-8", errors="replace")
        return file

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        body = template("audit_body.html").render(**self._content())
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _table(self) -> Table:
        wrong = self._errors.wrong
        table = Table(f"Where the model fails: {len(wrong):,} rows, {1 - wrong.mean():.1%} correct")
        table.headings = [Heading("Slice"), Heading("Description", numeric=False)]
        table.headings += map(Heading, ("Rows", "Accuracy (%)", "95% interval", "Confirmed"))
        lines = [
            [
                *(str(i), own["description"], f"{own['rows']:,}"),
                f"{100 * own['accuracy']:.1f}" if own["checked_rows"] else ABSENT,
                f"{100 * own['low']:.1f} to {100 * own['high']:.1f}",
                "yes" if own["confirmed"] else "no",
            ]
            for i, own in enumerate(self.slices.to_dict("records"))
        ]
        table.sections = [[list(map(Cell, line)) for line in lines]]
        table.notes = [
            "Half of the rows found the slices. The other half gave the accuracies, and tested "
            "whether a slice is worse than the rest of its classes.",
            "A confirmed slice may just hold hard or mislabelled rows, so look at it."
            if self.slices.confirmed.any()
            else "Nothing is confirmed. A small slice needs more rows to show.",
        ]
        return table

    def _content(self) -> dict[str, Any]:
        wrong, sheets = self._errors.wrong, []
        for i in self.slices.query("confirmed").index if self._inputs is not None else ():
            found = self._found[i]
            others = ~found.members & (found.whole_class | _classes_of(found, self._errors))
            shown = {
                "In the slice, and wrong": found.members & wrong,
                "In the slice, and right": found.members & ~wrong,
                "Outside it, and right": others & ~wrong,
            }
            examples = {title: self._examples(rows) for title, rows in shown.items() if rows.any()}
            sheets.append((f"Slice {i}: {found.description}", examples))
        return {"table": self._table(), "sheets": sheets}

    def _examples(self, among: BoolArray) -> list[dict[str, Any]]:
        """Drawn at random, so that they do not flatter the slice."""
        assert self._inputs is not None
        rows = np.random.default_rng(0).permutation(np.flatnonzero(among))
        return [example(self._inputs, row) for row in rows[: _EXAMPLES[self._inputs.kind]].tolist()]


def audit(
    X: Any,
    y: Any,
    predicted: Any,
    *,
    model: PathName | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Audit:
    """Find the slices of rows on which these predictions are worst.

    `X` is a DataFrame, whose slices are rules, or else features, texts or paths of images, whose
    slices are regions. `model` is the backbone that reads texts or images. Give rows that the
    audited model was not trained on.
    """
    check_aligned(X=X, y=y, predicted=predicted)
    rows = rows_or_media(X, model)
    labels = as_labels("y", y, len(rows))
    correct = is_correct(labels, predicted)
    if isinstance(rows, Inputs):
        return audited(features_of(rows, model, device), labels, correct, rows, seed)
    return audited(rows, labels, correct, None, seed)


def audited(
    rows: pd.DataFrame | FloatArray,
    labels: Any,
    correct: BoolArray,
    inputs: Inputs | None,
    seed: int,
) -> Audit:
    if len(correct) < 4 * FEWEST_ROWS:
        raise InvalidData(f"An audit needs {4 * FEWEST_ROWS} rows or more, and has {len(correct)}.")
    y, classes = encode(labels)
    names, errors = list(map(str, classes)), Errors.halved(y, ~correct, seed)
    if isinstance(rows, pd.DataFrame):
        proposed = list(rules(rows, errors, names))
    else:
        proposed = list(regions(check_features("X", np.asarray(rows)), errors, names, seed))
    if inputs is not None and inputs.kind == "text":
        proposed = [_with_words(own, errors, inputs) for own in proposed]
    found, records = tested([*proposed, *worst_class(errors, names)], errors), []
    for own, p in found.items():
        checked = correct[own.members & ~errors.finding]
        low, high = exact_interval(checked.sum(), len(checked))
        accuracy = checked.mean() if len(checked) else np.nan
        size = own.members.sum()
        records.append((own.description, size, accuracy, low, high, p < RISK, p, len(checked)))
    slices = pd.DataFrame(records, columns=_COLUMNS)
    slices = slices.astype({"low": float, "high": float, "confirmed": bool})
    slices = slices.sort_values(["confirmed", "accuracy"], ascending=[False, True])
    ordered = [list(found)[place] for place in slices.index]
    return Audit(slices.reset_index(drop=True), ordered, errors, inputs)


def features_of(inputs: Inputs, model: PathName | None, device: str) -> FloatArray:
    """Of length 1, so that a region is a direction and not a size."""
    from bench.api.embedding import embed_inputs

    usual = BACKBONES["images" if inputs.kind == "image" else "text"]
    x = embed_inputs(inputs, model or usual, device)
    return x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-12)


def _classes_of(found: Slice, errors: Errors) -> BoolArray:
    return np.isin(errors.y, errors.y[found.members])


def _with_words(found: Slice, errors: Errors, inputs: Inputs) -> Slice:
    rows = np.flatnonzero(_classes_of(found, errors))
    words = telling_words([str(inputs.preview(row)) for row in rows.tolist()], found.members[rows])
    return replace(
        found, description=": ".join(filter(None, [found.description, ", ".join(words)]))
    )
