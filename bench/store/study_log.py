"""What each study asked for. It keeps a study's runs out of the main table, and in the report."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from bench.store.config import Request
from bench.store.results import Store
from bench.support import progress
from bench.support.arrays import digest
from bench.support.files import DamagedFile, read_json, write_json

Level = bool | int | float | None


@dataclass(frozen=True)
class Study:
    name: str
    key: str  # the setting that it varies
    levels: tuple[Level, ...]
    axis: str
    note: str
    names: dict[Level, str] = field(default_factory=dict)  # of levels that are not numbers

    def level_name(self, level: Level) -> str:
        if level in self.names:
            return self.names[level]
        return f"{100 * level:g}%" if isinstance(level, float) else str(level)


STUDIES = {
    study.name: study
    for study in (
        Study(
            "label-noise",
            "data.label_noise",
            (0.0, 0.1, 0.2, 0.3, 0.4),
            "Held-out labels made wrong",
            "Only the held-out part of train is corrupted (all of train in a feature file). "
            "Whole-network methods train on it together with the clean rest.",
        ),
        Study(
            "shared-target",
            "data.shared_target",
            (False, True),
            "Target and val",
            "Separate: each is half of the validation rows. Shared: each is all of them.",
            {False: "separate", True: "shared"},
        ),
        Study(
            "group-labels",
            "data.group_labels",
            (4, 10, 20, 50, 100, None),
            "Labelled validation rows a group",
            "The count covers target and val together. The other validation rows are dropped; "
            "with data.hide_labels=true, CMR and level get them without their groups.",
            {None: "all"},
        ),
        Study(
            "heldout",
            "stage1.heldout",
            (0.05, 0.1, 0.2, 0.3, 0.5),
            "Share of train held out",
            "Each share has its own backbone, trained on the rest.",
        ),
    )
}


@dataclass(frozen=True)
class Series:
    """One method on one dataset, at each level of a study."""

    study: str
    plain: Request  # the same without the study's setting, which need not have run
    points: dict[Level, Request]
    untouched: str = ""  # why the setting cannot reach the method; every point is then `plain`


def level_order(level: Level) -> float:
    return float("inf") if level is None else level


def record_series(store: Store, series: Series) -> None:
    content = vars(series) | {
        "plain": series.plain.to_json(),
        "points": [[level, request.to_json()] for level, request in series.points.items()],
    }
    write_json(store.own("studies") / f"{digest(content)}.json", content)


def recorded_series(store: Store) -> list[Series]:
    """A series that was asked for more than once has all of its levels and seeds."""
    joined: dict[Any, Series] = {}
    for series in _read(store):
        key = series.study, series.plain.trials, series.plain.select
        points = joined.setdefault(key, series).points
        for level, request in series.points.items():
            seeds = {*request.seeds, *points.get(level, request).seeds}
            points[level] = replace(request, seeds=tuple(sorted(seeds)))
    return list(joined.values())


def study_only_configs(store: Store) -> set[str]:
    """The ids of the Configs that a study's setting makes differ from an ordinary run."""
    every = list(_read(store))
    varied = _ids(request for series in every for request in series.points.values())
    return varied - _ids(series.plain for series in every)


def _ids(requests: Iterable[Request]) -> set[str]:
    return {config.id for request in requests for config in request.trials}


def _read(store: Store) -> Iterator[Series]:
    for path in sorted(store.own("studies").glob("*.json")):
        try:
            content = read_json(path)
            points = {level: Request.from_json(request) for level, request in content["points"]}
            plain = Request.from_json(content["plain"])
            yield Series(content["study"], plain, points, content["untouched"])
        except (DamagedFile, KeyError):
            progress.warn(f"{path} is damaged. It is ignored; repeating its study writes it again.")
