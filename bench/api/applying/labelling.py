"""A table whose attribute is labelled a few rows at a time."""

from collections.abc import Mapping, Sequence
from functools import cache as cache_calls
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.api.applying import by_words
from bench.api.applying.label_sheet import KEY, LabelSheet
from bench.api.applying.user_rows import open_rows, read_rows, write_copy
from bench.api.audit import features_of
from bench.api.estimators.attribute_features import AttributeFeatures
from bench.api.media import example
from bench.data.groups import are_few
from bench.data.text import TextInputs
from bench.errors import BenchError
from bench.inputs import Inputs
from bench.labelling.asking import evenly_by_class, next_rows
from bench.recipe import Recipe
from bench.report.templates import template
from bench.sources.formats.folders import FILE_NAME
from bench.sources.formats.sheet import Column, fold
from bench.sources.tables.labels import model_labelled, read_classes, read_units
from bench.sources.tables.params import MODEL_LABELLED
from bench.sources.tables.roles import assign_roles
from bench.sources.tables.splits import SPLITS, TEST, TRAIN, VAL, draw_splits, draw_val, read_splits
from bench.sources.tables.values import blanked, category_key, read_categories
from bench.support import progress
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray, digest, stream
from bench.support.cache import Cache
from bench.support.files import atomic

_COLUMNS = (KEY, "content", "class", "use")  # of the sheet
_MOST_CANDIDATES = 2400  # whose features are made
_SHOWN_OF_A_VALUE = 24
_PICTURE_SIDE = 224


class Labelling:
    def __init__(
        self, path: Path, settings: Mapping[str, Any], model: str | None, cache: Cache, device: str
    ) -> None:
        self._model, self._cache, self._device = model, cache, device
        self.attribute = str(settings.get("group", "a"))
        self.table, params = open_rows(path, settings, "label", ("group", "split", "unit"))
        if "," in self.attribute or fold(self.attribute) in map(fold, (params.label, *_COLUMNS)):
            raise BenchError("Name one attribute in data.group, other than the class.")
        self._cells = cache_calls(lambda name: self.table[name].cells)  # each look spells them out
        roles = assign_roles(self.table, params, progress.warn)
        self._rows = read_rows(path, self.table, params, roles, self.attribute, model)
        classes = read_classes(self.table[params.label], params, progress.warn)
        self.y, self._class_names = classes.codes, classes.names
        self._split_column, self._image_column = roles.split or "split", roles.image
        self._units: IntArray = np.arange(len(self.y))
        if params.unit:
            self._units = read_units(blanked(self.table[params.unit], params.missing))
        if roles.split:
            self._parts = read_splits(self.table[roles.split], None, progress.warn)
        else:
            self._parts = draw_splits(self.y, 0, self._units)
        self._test_is_given = bool(roles.split)
        self._val_is_given = bool(roles.split) and VAL in self._parts
        if VAL not in self._parts:
            train = self._parts == TRAIN
            self._parts[train] = draw_val(self.y[train], 0, self._units[train])
        self.values = np.full(len(self.y), "", object)  # as people gave them
        if self.attribute in self.table:
            given = read_categories(self.table[self.attribute], progress.warn, params.missing)
            unknown = (given.codes < 0) | model_labelled(self.table)
            self.values[:] = np.where(unknown, "", self.table[self.attribute].cells)

    def read_sheet(self, path: Path) -> LabelSheet:
        sheet = LabelSheet.read(path, self.attribute, self._key)
        for row, answer in sheet.answers.items():
            self.values[row] = answer
        # Other settings or further rows draw another split, and each row must keep its use.
        for use, part in (("test", TEST), ("val", VAL)):
            rows = np.array([r for r, line in sheet.lines.items() if line.get("use") == use], int)
            moved = rows[(self._parts[rows] == TEST) != (part == TEST)]
            if len(moved) and self._test_is_given:
                raise BenchError(
                    f"{path} asked for {self._key(moved[0])} as a {use} row, and the table's split "
                    "says otherwise. Restore the split, or start another sheet with --sheet."
                )
            self._parts[np.isin(self._units, self._units[moved])] = part
        return sheet

    def ask(self, sheet: LabelSheet, n: int, for_test: bool) -> None:
        known = self.values != ""
        free, rng = ~known & ~np.isin(np.arange(len(known)), list(sheet.lines)), stream(0, "ask")
        if for_test:
            test = self._parts == TEST
            rows = evenly_by_class(rng.random(len(test)), self.y, known & test, free & test, n)
        else:
            among = self._candidates
            codes = self._categories().codes[among]
            x = self._features(among, self._model)
            rows = among[next_rows(x, self.y[among], codes, free[among], n, rng)]
        if not len(rows):
            raise BenchError(f"No {'test ' * for_test}row is left to label. Go on with --write.")
        use = "test" if for_test else "val"
        sheet.add((row, dict(zip(_COLUMNS, (*self._line(row), use), strict=True))) for row in rows)

    def guess(self, pattern: str | None, phrases: Sequence[str]) -> Array:
        """A model's or a pattern's value for each validation row, and "" for the others."""
        rows, guesses = np.flatnonzero(self._split() == VAL), np.full(len(self.y), "", object)
        if pattern and not phrases and isinstance(self._rows, TextInputs):
            guesses[rows] = by_words.by_pattern(self._rows.take(rows), pattern)
        elif not pattern and isinstance(self._rows, Inputs) and self._rows.kind == "image":
            values, words = by_words.parse_phrases(phrases)
            model = self._model or by_words.IMAGE_TEXT_MODEL
            directions = by_words.phrase_directions(words, model)
            guesses[rows] = np.array(values)[(self._features(rows, model) @ directions.T).argmax(1)]
        else:
            raise BenchError("--phrase is for images, and --pattern for the texts in data.text.")
        if (both := (guesses != "") & (self.values != "")).any():
            ours, theirs = (list(map(category_key, own[both])) for own in (guesses, self.values))
            agreeing = sum(a == b for a, b in zip(ours, theirs, strict=True))
            progress.note(f"It agrees with {agreeing:,} of your {both.sum():,} validation labels.")
        return guesses

    def counts(self) -> pd.DataFrame:
        """Of people's labels."""
        values, known = self._categories(), self.values != ""
        names = (
            np.array(self._class_names)[self.y[known]],
            np.array(values.names)[values.codes[known]],
        )
        parts = np.array(SPLITS)[self._split()[known]]
        return pd.crosstab(list(names), parts, rownames=["class", self.attribute], colnames=[None])

    def write(self, path: Path, guesses: Array | None) -> None:
        values, parts = self.values, self._split()
        changes: dict[str, Any] = {
            self._split_column: np.array(SPLITS)[parts],
            MODEL_LABELLED: None,
        }
        if guesses is not None:
            changes[MODEL_LABELLED] = np.where((values == "") & (guesses != ""), "yes", "no")
            values = np.where(values == "", guesses, values)
        if not (values[parts == VAL] != "").any():
            raise BenchError("No validation row has a label yet. Fill in the sheet first.")
        if not (values[parts == TEST] != "").any():
            raise BenchError(
                "No test row has a label, so `run` could not score the groups. Ask for some with "
                "--test, and fill them in first."
            )
        if self._image_column == FILE_NAME:  # which only a folder's own table may call so
            changes |= {FILE_NAME: None, "filename": self.table[FILE_NAME].cells}
        write_copy(self.table, changes | {self.attribute: values}, path)

    def page_of_sheet(self, sheet: LabelSheet, path: Path) -> None:
        note = (
            f"Write each row's value in column '{self.attribute}' of {sheet.path.name}, or ? if "
            "you cannot tell. Then repeat the command."
        )
        self._page(path, note, {"To label": sheet.waiting})

    def page_of_guesses(self, guesses: Array, path: Path) -> None:
        order = stream(0, "sample").permutation(len(guesses))
        sections = {
            f"{value}: {len(rows):,} rows": rows[:_SHOWN_OF_A_VALUE].tolist()
            for value in sorted(set(guesses) - {""})
            for rows in [order[guesses[order] == value]]
        }
        note = "A random sample of the model-labelled rows. If many are wrong, try other words."
        self._page(path, note, sections)

    def _page(self, path: Path, note: str, sections: Mapping[str, Sequence[int]]) -> None:
        def shown(row: int) -> dict[str, Any]:
            key, content, label = self._line(row)
            own = example(self._rows, row, _PICTURE_SIDE) if isinstance(self._rows, Inputs) else {}
            return {"text": content, **own, "caption": f"{key}, class {label}"}

        listed = {title: list(map(shown, rows)) for title, rows in sections.items()}
        with atomic(path) as temporary:
            page = template("label.html").render(note=note, sections=listed)
            temporary.write_text(page, encoding="utf-8", errors="replace")

    def _split(self) -> IntArray:
        """A few labels are worth most in validation, so they move there with their units."""
        labelled = (self.values != "") & (self._parts != TEST)
        if self._val_is_given or not are_few(labelled.sum() / 4, len(labelled)):
            return self._parts
        return np.where(np.isin(self._units, self._units[labelled]), VAL, self._parts)

    @cached_property
    def _candidates(self) -> IntArray:
        """The same in every round, so that their features are made once."""
        allowed: BoolArray = self._parts == VAL if self._val_is_given else self._parts != TEST
        rows = stream(0, "candidates").permutation(np.flatnonzero(allowed))
        return np.sort(rows[:_MOST_CANDIDATES])

    def _features(self, rows: IntArray, model: str | None) -> FloatArray:
        if not isinstance(self._rows, Inputs):
            some = pd.DataFrame(self._rows).iloc[rows]
            return AttributeFeatures(None, some, 0)(some)
        inputs = self._rows.take(rows)

        def build(folder: Path) -> None:
            np.save(folder / "x.npy", features_of(inputs, model, self._device))

        key = {"inputs": inputs.digest(), "model": model and Recipe(model=model).identity()}
        return np.load(self._cache.get("asking", key, build) / "x.npy")

    def _categories(self) -> Any:
        column = Column(self.attribute, self.values.tolist(), self.table.lines, self.table.noun)
        return read_categories(column, progress.warn, ())

    def _line(self, row: int) -> tuple[str, str, str]:
        """Its key, what it holds and its class. The key changes if the others do."""
        if isinstance(rows := self._rows, pd.DataFrame):
            content = "; ".join(f"{name} = {self._cells(name)[row]}" for name in rows)
        elif isinstance(rows, TextInputs):
            content = " | ".join(column[row] for column in rows.columns)
        else:
            content = str(rows.files[row]) if hasattr(rows, "files") else self.table.lines[row]
        label = self._class_names[self.y[row]]
        return f"r{row}-{digest(content, label)[:6]}", content, label

    def _key(self, row: int) -> str | None:
        return self._line(row)[0] if row < len(self.y) else None
