"""Sorts entries into columns of comparable runs and rows of one method, named by what differs."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bench.report.entries import SEARCHED, Entry
from bench.report.published import MAIN_DATASETS
from bench.report.wording import assignments, bare, spell, titled
from bench.store.config import Config
from bench.support.arrays import settings_digest

# The `data.*` settings that every dataset has, at the values that leave it as published.
PLAIN_CONDITIONS = {"data.label_noise": 0, "data.shared_target": False} | dict.fromkeys(
    ("data.group_labels", "data.hide_labels")
)
# The paper's order. Other names follow by the alphabet.
_METHODS = (
    *("group-dro", "rwg", "subg", "jtt", "cnc", "ssa", "maple", "dfr", "gsr-hf", "gsr"),
    *("gsr-f-eh", "gsr-f-ah", "gsr-f-hf", "balanced-head", "cmr", "erm"),
)
_VAL_BUDGETS = ("select", "fit", "none")


@dataclass(eq=False)
class Column:
    """One dataset under one protocol and one set of `data.*` settings."""

    dataset: str
    title: str
    settings: dict[str, Any] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)
    detail: str = ""
    tail: str = ""  # of its file's path, if another file has the same name
    name: str = ""  # as it is shown, if not as `full_label` has it

    @property
    def label(self) -> str:
        return titled(self.name or self.tail or self.title, self.detail)

    @property
    def full_label(self) -> str:
        return titled(self.tail or self.title, self.detail)

    @property
    def conditions(self) -> dict[str, Any]:
        given = {key: self.settings.get(key, plain) for key, plain in PLAIN_CONDITIONS.items()}
        return {key: value for key, value in given.items() if value != PLAIN_CONDITIONS[key]}

    @property
    def has_only_classes(self) -> bool:
        """Whether each group is a whole class."""
        classes, groups = self.fact("class_names") or (), self.fact("group_names") or ()
        named = [group.partition("=")[2] or group for group in groups]
        return bool(classes) and named == list(classes)

    def fact(self, key: str) -> Any:
        return next((entry.fact(key) for entry in self.entries if entry.results), None)


@dataclass(eq=False)
class Row:
    method: str
    title: str
    budget: tuple[bool, str]  # group labels of train, and the use of val's
    detail: str = ""
    entries: dict[Column, Entry] = field(default_factory=dict)
    brief: str | None = None  # of `detail`, what tells it from its method's other rows

    @property
    def label(self) -> str:
        detail = self.detail if self.brief is None else self.brief
        if detail and self.title.endswith(")"):
            return f"{self.title[:-1]}, {detail})"
        return titled(self.title, detail)

    @property
    def full_label(self) -> str:
        return titled(self.title, self.detail)

    @property
    def place(self) -> float:
        """In an experiment's order. Other rows come after those that have one."""
        return min((own.place[0] for own in self.entries.values() if own.place), default=math.inf)

    @property
    def budget_name(self) -> str:
        train, val = self.budget
        return f"{'yes' if train else 'no'} / {'no' if val == 'none' else val}"


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    rows: list[Row]

    def within(self, column: Column) -> list[tuple[Row, Entry]]:
        """The rows that have a finished run in this column."""
        held = [(row, row.entries[column]) for row in self.rows if column in row.entries]
        return [(row, entry) for row, entry in held if entry.results]


def arrange(entries: Iterable[Entry]) -> Layout:
    columns = _columns(entries)
    alike: dict[tuple[str, ...], dict[Column, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for column in columns:
        for entry in column.entries:
            alike[entry.config.method, entry.select or "", entry.variant][column].append(entry)
    rules = {entry.rule for column in columns for entry in column.entries}
    mixed = len(rules) > 1 or len({(method, variant) for method, _, variant in alike}) < len(alike)
    rows = [
        row
        for (_, select, _), held in sorted(alike.items())
        for row in _rows(held, f"by {select}" if select and mixed else "")
    ]
    return Layout(columns, sorted(rows, key=lambda row: (row.place, row_order(row))))


def can_average(columns: Sequence[Column]) -> bool:
    """Only over different datasets, under one protocol and the same conditions."""
    regimes = {(c.settings["protocol"], repr(c.conditions)) for c in columns if c.entries}
    return len({c.dataset for c in columns}) == len(columns) > 1 and len(regimes) < 2


def row_order(row: Row) -> tuple[Any, ...]:
    """Most group labels first, as in the paper."""
    train, val = row.budget
    return not train, _VAL_BUDGETS.index(val), _rank(row.method, _METHODS)


def column_order(column: Column) -> tuple[Any, ...]:
    place = min((entry.place[1] for entry in column.entries if entry.place), default=math.inf)
    return place, *_rank(column.dataset, MAIN_DATASETS)


def column_settings(config: Config) -> dict[str, Any]:
    data = {f"data.{key}": value for key, value in config.data.items()}
    return {"protocol": config.protocol, **data, "fingerprint": config.fingerprint}


def differing(settings: Sequence[Mapping[str, Any]], ignored: Any = ()) -> list[str]:
    """The keys that take more than one value, not counting the value `ignored`."""
    keys = dict.fromkeys(key for each in settings for key in each)
    return [
        key
        for key in keys
        if len({repr(each.get(key)) for each in settings if each.get(key) != ignored}) > 1
    ]


def _columns(entries: Iterable[Entry]) -> list[Column]:
    found: dict[tuple[str, str], Column] = {}
    for entry in entries:
        config, settings = entry.config, column_settings(entry.config)
        column = Column(config.dataset, config.dataset_title, settings, tail=entry.source.tail)
        # A run from before a setting existed belongs beside one that leaves it unset.
        key = config.dataset, settings_digest(settings)
        found.setdefault(key, column).entries.append(entry)
    columns = list(found.values())
    protocols = {column.settings["protocol"] for column in columns}
    for column in columns:
        twins = [
            other.settings
            for other in columns
            if other.dataset == column.dataset and column.tail in ("", other.tail)
        ]
        keys = [key for key in differing(twins) if key != "fingerprint"]
        if sum(_picked(twin, keys) == _picked(column.settings, keys) for twin in twins) > 1:
            keys.append("fingerprint")
        keys = ["protocol"] * (len(protocols) > 1) + keys
        column.detail = assignments(_picked(column.settings, keys) | column.conditions)
    _drop_suffixes(columns)
    return sorted(
        columns, key=lambda c: (column_order(c), c.tail, _value_order(c.settings.values()))
    )


def _drop_suffixes(columns: Sequence[Column]) -> None:
    """Unless a suffix is all that tells two files apart."""
    files = defaultdict(set)
    for column in columns:
        files[bare(column.tail or column.title)].add(column.tail or column.title)
    for column in columns:
        if column.title != column.dataset:
            column.name = column.title if column.entries[0].place else ""
        elif len(files[name := bare(column.tail or column.title)]) == 1:
            column.name = name


def _rows(held: Mapping[Column, list[Entry]], rule: str) -> list[Row]:
    """One method's rows. Presets differ by dataset, so only differences within a column count."""
    keys = list(dict.fromkeys(key for rivals in held.values() for key in _telling_keys(rivals)))
    configs = [entry.config for rivals in held.values() for entry in rivals]
    for key, values in (
        ("version", [config.method_version for config in configs]),
        ("code", [repr(config.code) for config in configs]),
    ):
        keys += [key] * (len(set(values)) > 1 and key not in keys)
    # A backbone that was tried on one dataset must not take the method's other datasets apart.
    usual = {column: _usual_stage1(column, keys) for column in held}
    rows = min((_placed(held, rule, keys, own) for own in ({}, usual)), key=len)
    _shorten(rows, usual)
    return list(rows)


def _placed(
    held: Mapping[Column, list[Entry]],
    rule: str,
    keys: Sequence[str],
    unsaid: Mapping[Column, Mapping[str, Any]],
) -> dict[Row, dict[str, Any]]:
    """The rows, each with the settings that its detail names."""
    placed = [(column, entry) for column, rivals in held.items() for entry in rivals]
    placed.sort(key=lambda pair: _value_order(pair[1].settings.get(key) for key in keys))
    rows: dict[str, Row] = {}
    named = {}
    for column, entry in placed:
        config, usual = entry.config, unsaid.get(column, {}).items()
        own = dict(item for item in _picked(entry.settings, keys).items() if item not in usual)
        while (detail := ", ".join(filter(None, [rule, assignments(own)]))) in rows:
            if column not in rows[detail].entries:
                break
            own["id"] = config.id[: len(own.get("id", "12345")) + 1]  # searches with other draws
        budget = config.budget["train"], config.budget["val"]
        row = rows.setdefault(detail, Row(config.method, config.method_title, budget, detail))
        row.entries[column], named[row] = entry, {"": rule, **own}
    return named


def _usual_stage1(column: Column, keys: Sequence[str]) -> dict[str, Any]:
    """Each key's commonest value in the column; of equally common ones, the first to be run."""
    entries = sorted(column.entries, key=lambda entry: entry.first_finished)
    values = {k: [e.settings[k] for e in entries if k in e.settings] for k in keys}
    return {k: max(own, key=own.count) for k, own in values.items() if own and "stage1." in k}


def _shorten(
    rows: Mapping[Row, Mapping[str, Any]], usual: Mapping[Column, Mapping[str, Any]]
) -> None:
    """A label leaves out what was searched, and a plain value that several of its rows have."""
    uses = Counter((key, repr(value)) for own in rows.values() for key, value in own.items())

    def is_plain(row: Row, key: str, value: Any) -> bool:
        plain = ({**entry.preset, **usual[column]} for column, entry in row.entries.items())
        return uses[key, repr(value)] > 1 and all((key, value) in own.items() for own in plain)

    for footnoted in (("", "trials"), ("",)):  # the number of trials has a footnote anyway
        briefs = {}
        for row, own in rows.items():
            rare = {
                key: value
                for key, value in own.items()
                if key not in footnoted and value != SEARCHED and not is_plain(row, key, value)
            }
            briefs[row] = ", ".join(filter(None, [own[""], assignments(rare)]))
        if len(set(briefs.values())) == len(rows):
            for row, brief in briefs.items():
                row.brief = brief
            return


def _telling_keys(rivals: Sequence[Entry]) -> list[str]:
    """The settings that tell apart one method's entries in one column."""
    settings = [entry.settings for entry in rivals]
    shared = set(settings[0]).intersection(*settings)

    def suffice(keys: Sequence[str]) -> bool:
        return len({repr(_picked(each, keys)) for each in settings}) == len(settings)

    keys = differing(settings, ignored=SEARCHED)
    if "stage1.frozen" in keys:  # that says why the whole training differs
        keys = [key for key in keys if key in ("stage1.frozen", "stage1.model") or "." not in key]
    if not suffice(keys):
        # A key that a later release added may be all that differs, even if it is unset.
        added = (key for each in settings for key in each.keys() - shared)
        keys = list(dict.fromkeys([*differing(settings), *sorted(added)]))
    # erm.lr sets stage1.lr too, and one mention will do.
    echoes = [
        f"stage1.{key}"
        for key in keys
        if all(each.get(key) in (None, each.get(f"stage1.{key}")) for each in settings)
    ]
    shorter = [key for key in keys if key not in echoes]
    return shorter if suffice(shorter) else keys


def _picked(settings: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}


def _rank(name: str, known: Sequence[str]) -> tuple[int, str]:
    return known.index(name) if name in known else len(known), name


def _value_order(values: Iterable[Any]) -> list[tuple[int, float, str]]:
    return [
        (1, value, "") if isinstance(value, int | float) else (2 * bool(value), 0, spell(value))
        for value in values
    ]
