"""Decides how each feature column is read, and fits its encoding on the training rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bench.data import extremes
from bench.data.checks import check_features
from bench.errors import BenchError
from bench.sources.formats import limits
from bench.sources.formats.sheet import Column, Sheet, fold, listing
from bench.sources.tables import measures
from bench.sources.tables.encoding import ColumnEncoding, TableEncoding, encode, with_indicator
from bench.sources.tables.identifiers import (
    MANY_VALUES,
    follows_class,
    has_id_name,
    is_id,
    may_be_id,
)
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import TableParams
from bench.sources.tables.values import (
    DecimalMark,
    blanked,
    fitting_marks,
    is_no_number,
    natural_order,
    read_categories,
    read_numbers,
    settle_mark,
)
from bench.support.arrays import Array, BoolArray, FloatArray, IntArray

_MOST_CATEGORIES = 2000
_WORDS_OF_A_NAME = 5
_NOT_IN_A_NUMBER = re.compile(r"[^\W\deE]|\d-")

Fitted = tuple[ColumnEncoding, Array]  # with what it reads in every row


@dataclass(frozen=True, eq=False)
class FeatureReader:
    sheet: Sheet
    params: TableParams
    y: IntArray
    train: BoolArray
    test: BoolArray
    notes: Notes
    # Filled by `read`:
    types: dict[str, str] = field(default_factory=dict)
    ids: list[str] = field(default_factory=list)
    _constant: list[str] = field(default_factory=list)
    _imputed: dict[str, int] = field(default_factory=dict)

    def read(self, names: Sequence[str], order: IntArray) -> tuple[FloatArray, TableEncoding]:
        """The rows in `order`. Features are sorted by name, so moving a column changes nothing."""
        names = sorted(names, key=lambda name: natural_order(fold(name)))
        formats = self._number_formats(names)
        found = (
            self._numbers(self._column(name), formats[name])
            if name in formats
            else self._words(name)
            for name in names
        )
        fitted = list(filter(None, found))
        if not fitted:
            raise BenchError(
                "No column is left to learn from. Add feature columns that vary over the training "
                "rows, or name the inputs with data.image, data.text or data.embeddings."
            )
        encodings, values = zip(*fitted, strict=True)
        if self.params.date_format and all(
            own.date_format != self.params.date_format for own in encodings
        ):
            raise BenchError("data.date_format fits every cell of no feature column. Check it.")
        if self._constant:
            self.notes.warn(
                "Left out, since every training row has the same value in: "
                f"{listing(self._constant)}."
            )
        if self._imputed:
            self.notes.warn(
                f"{sum(self._imputed.values()):,} missing number(s) in {listing(self._imputed)} "
                "are filled with the training rows' median. Where training rows lack some, a "
                "further feature marks them."
            )
        x = self._allocate(encodings)
        encode(encodings, (own[order] for own in values), x)
        return check_features("The encoded table", x), TableEncoding(encodings)

    def _allocate(self, encodings: Sequence[ColumnEncoding]) -> FloatArray:
        shape = len(self.sheet), sum(own.width for own in encodings)
        size, widest = 4 * shape[0] * shape[1], max(encodings, key=lambda own: own.width)
        cost, remedy = f"The features take {size / limits.GIB:.1f} GiB", "Keep fewer rows."
        if widest.categories:
            share = 4 * shape[0] * widest.width / limits.GIB
            cost += f", {share:.1f} for the {widest.width:,} categories of column '{widest.name}'"
            remedy = "Leave it out with data.ignore, or merge its categories."
        if size > (limit := limits.memory_for_arrays()):
            raise BenchError(f"{cost}, and the limit here is {limit / limits.GIB:.1f}. {remedy}")
        try:
            x = np.empty(shape, np.float32)
        except MemoryError:
            raise BenchError(f"{cost}, and that much memory is not free. {remedy}") from None
        if size > limits.GIB and widest.width > MANY_VALUES:
            self.notes.warn(f"{cost}. If memory runs short: {remedy[0].lower()}{remedy[1:]}")
        return x

    def _column(self, name: str) -> Column:
        return blanked(self.sheet[name], self.params.missing)

    def _unfitted(self, name: str) -> ColumnEncoding:
        markers = None if self.params.missing is None else list(self.params.missing)
        return ColumnEncoding(name, [], [], markers=markers)

    def _number_formats(self, names: Sequence[str]) -> dict[str, ColumnEncoding]:
        """The columns of numbers, and how they are written."""
        categorical = set(map(fold, self.params.categorical))
        formats: dict[str, ColumnEncoding] = {}
        open_marks: list[str] = []
        shown: set[DecimalMark] = set()
        for name in (name for name in names if fold(name) not in categorical):
            column = self._column(name)
            if has_id_name(name) and not self.params.features and _has_letters_or_dashes(column):
                continue
            own = replace(self._unfitted(column.name), unit=measures.shared_unit(column))
            if form := measures.date_format(column, self.params.date_format):
                formats[name] = replace(own, date_format=form)
            elif marks := fitting_marks(measures.without_unit(column, own.unit)):
                asked = None if column.typed else self.params.decimal
                formats[name] = replace(own, decimal=asked or marks[0])
                if marks[1:] and not asked:
                    open_marks.append(name)
                elif not column.typed:
                    shown.add(marks[0])
        for name in open_marks:
            mark = settle_mark(self._column(name), shown, self.sheet.separator)
            formats[name] = replace(formats[name], decimal=mark)
        return formats

    def _numbers(self, column: Column, form: ColumnEncoding) -> Fitted | None:
        if form.date_format:
            kind, values = "date", measures.read_dates(column, form.date_format)
        else:
            kind = {None: "number", "%": "percentage"}.get(form.unit, "amount")
            values = read_numbers(measures.without_unit(column, form.unit), form.decimal)
        self.types[column.name] = kind
        known = ~np.isnan(values)
        if kind == "number" and self._left_out_as_id(column, values, known, are_words=False):
            return None
        if bounds := extremes.limits_of(values[known & ~self.test]):
            beyond = np.flatnonzero(((values < bounds[0]) | (values > bounds[1])) & ~self.test)
            self.notes.caution(extremes.caution(column.describe(beyond[0]), len(beyond), bounds))
            form, values = replace(form, limits=list(bounds)), values.clip(*bounds)
        given = values[self.train & known]
        fill = None if known.all() or not len(given) else float(np.median(given))
        # A value that is either constant or missing tells only through the indicator.
        varies, has_gaps = len(given) and given.std() and np.ptp(given), (self.train & ~known).any()
        if not (varies or (has_gaps and len(given))):
            self._constant.append(column.name)
            return None
        seen = with_indicator(values[self.train], fill).T[: 1 + has_gaps]
        if fill is not None:
            self._imputed[column.name] = int((~known).sum())
        if not any(self._mirrors_label(column, own) for own in seen):
            self._check_no_leak(column, kind, values[known], self.y[known])
        mean, scale = [float(own.mean()) for own in seen], [float(own.std()) for own in seen]
        scale[0] = scale[0] if varies else 1.0
        return replace(form, mean=mean, scale=scale, fill=fill), values

    def _words(self, name: str) -> Fitted | None:
        column = self._column(name)
        self.types[column.name] = "text"
        if not self._is_category(column):
            return None
        merged: list[str] = []
        found = read_categories(column, merged.append, self.params.missing)
        if self._left_out_as_id(column, found.codes, found.codes >= 0, are_words=True):
            return None
        self._check_few_enough(column, len(found.keys))
        for warning in merged:
            self.notes.warn(warning)
        # In order of appearance, which no respelling moves.
        counts = Counter(found.codes[self.train].tolist())
        self.types[column.name] = f"{len(counts):,} categories" if len(counts) > 1 else "category"
        if len(counts) < 2:
            self._constant.append(column.name)
            return None
        if not self._mirrors_label(column, found.codes[self.train]):
            known = found.codes >= 0
            self._check_no_leak(column, "words", found.codes[known], self.y[known])
        share = np.array(list(counts.values())) / self.train.sum()
        encoding = replace(
            self._unfitted(column.name),
            mean=share.tolist(),
            scale=np.sqrt(share * (1 - share)).tolist(),
            categories=[found.keys[code] if code >= 0 else "" for code in counts],
        )
        return encoding, encoding.read(column, self.notes.warn)

    def _is_category(self, column: Column) -> bool:
        """False for names and ids. Free text, and measures that could not be read, are errors."""
        distinct = sorted(set(column.cells) - {""})
        if fold(column.name) in map(fold, self.params.categorical):
            return True
        too_many = len(distinct) > max(len(column.cells) / 2, MANY_VALUES)
        kinds = {
            "dates": (measures.DATE, "Name their format, as in data.date_format=%d/%m/%Y,"),
            "amounts": (measures.AMOUNT, "Write them as numbers in one unit,"),
        }
        for what, (pattern, remedy) in kinds.items():
            matching = list(filter(pattern.fullmatch, distinct))
            if 2 * len(matching) > len(distinct) > 1 and not has_id_name(column.name):
                odd = next((cell for cell in distinct if not pattern.fullmatch(cell)), None)
                problem = (
                    f"Column '{column.name}' holds {what}, such as {matching[0]!r}, that "
                    f"{f'stand beside {odd[:40]!r}' if odd else 'have no single reading'}"
                )
                remedy += " list markers of missing values in data.missing, or use data.ignore."
                if too_many:
                    raise BenchError(f"{problem}. {remedy}")
                self.notes.warn(f"{problem}, so they count as unordered categories. {remedy}")
        if not too_many:
            return True
        n_words = np.median([len(cell.split()) for cell in distinct])
        if self.params.features or n_words > _WORDS_OF_A_NAME:
            raise self._too_many(column, len(distinct), " To insist, use data.categorical.")
        self._leave_out(column)
        return False

    def _check_few_enough(self, column: Column, n_values: int) -> None:
        if n_values > _MOST_CATEGORIES:
            raise self._too_many(column, n_values, f" The limit is {_MOST_CATEGORIES:,}.")

    def _too_many(self, column: Column, n_values: int, more: str) -> BenchError:
        row = next(row for row, cell in enumerate(column.cells) if cell)
        return BenchError(
            f"{column.describe(row)}, one of {n_values:,} different values in "
            f"{len(column.cells):,} rows: too many for a category. Name the column in "
            f"data.id, data.text or data.ignore.{more}"
        )

    def _left_out_as_id(
        self, column: Column, values: Array, known: BoolArray, are_words: bool
    ) -> bool:
        if self._asked_for(column):
            return False
        if found := is_id(column.name, values[known], self.y[known], are_words):
            self._leave_out(column)
        elif has_id_name(column.name) and len(np.unique(values[known])) > MANY_VALUES:
            self.notes.warn(
                f"Column '{column.name}' is a feature: it is named like an id, but its values "
                "repeat across classes. If it is an id, name it in data.unit or data.ignore."
            )
        return found

    def _leave_out(self, column: Column) -> None:
        self.ids.append(column.name)
        is_text = self.types[column.name] == "text"
        use = "data.text or data.categorical" if is_text else "data.features"
        self.notes.warn(
            f"Column '{column.name}' looks like an id, so it is left out. "
            f"Name it in data.id, data.unit or data.ignore, or use it with {use}."
        )

    def _check_no_leak(self, column: Column, kind: str, values: Array, y: IntArray) -> None:
        if kind == "date" and follows_class(values, y):
            self.notes.caution(
                f"Each class has a period of its own in column '{column.name}'. If that is only "
                "when it was collected, scores are too high: leave it out with data.ignore."
            )
        if (
            kind in ("number", "words")
            and not self._asked_for(column)
            and may_be_id(values, y, kind == "words")
        ):
            self.notes.caution(
                f"Each value of column '{column.name}' occurs in only one class, or mostly. If it "
                "is an id, scores are too high: name it in data.unit or data.ignore."
            )

    def _asked_for(self, column: Column) -> bool:
        return bool(self.params.features) or fold(column.name) in map(fold, self.params.categorical)

    def _mirrors_label(self, column: Column, seen: Array) -> bool:
        y = self.y[self.train]
        by_class = np.zeros(y.max() + 1)
        by_class[y] = seen
        if mirrors := (by_class[y] == seen).all() and len(set(by_class)) == len(by_class):
            self.notes.caution(
                f"Column '{column.name}' gives away the label on every training row. "
                "If it is a copy of the label, leave it out with data.ignore."
            )
        return bool(mirrors)


def _has_letters_or_dashes(column: Column) -> bool:
    """Ids such as 1041, A1042 and 10-43 are words, however many of them read as numbers."""
    return any(
        _NOT_IN_A_NUMBER.search(cell) and not is_no_number(cell) for cell in set(column.cells)
    )
