"""Figures copied from the GSR paper and other sources. None was measured by this harness."""

import csv
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from importlib.resources import files

from bench.report.entries import Stat
from bench.report.wording import Note

PAPER = "Qiao et al., ICLR 2025"
MAIN_DATASETS = ("waterbirds", "celeba", "multinli", "civilcomments")
AVERAGE = "average"  # the paper's own, over the main datasets


@dataclass(frozen=True)
class Figure:
    dataset: str
    dataset_title: str
    method: str
    method_title: str
    budget: tuple[bool, str]
    scores: dict[str | int, Stat]
    note: str
    source: str

    @property
    def footnote(self) -> str:
        return self.note if self.source == PAPER else f"From {self.source}. {self.note}".strip()


def load() -> list[Figure]:
    lines = (files("bench.report") / "published.csv").read_text(encoding="utf-8").splitlines()
    return [
        Figure(
            line["dataset"],
            line["dataset_title"],
            line["method"],
            line["method_title"],
            (line["train_groups"] == "yes", line["val_groups"]),
            {
                metric: Stat(_fraction(mean), _fraction(std) if std else None)
                for metric in ("worst_group", "mean")
                for mean, std in [(line[f"{metric}_percent"], line[f"{metric}_std"])]
                if mean
            },
            line["note"],
            line["source"].removeprefix("published: "),
        )
        for line in csv.DictReader(lines)
    ]


def select(datasets: Collection[str], methods: Collection[str]) -> list[Figure]:
    """Those on `datasets`, or the main table if the paper has none. No `methods` means all."""
    figures = load()
    wanted = set(datasets) & {figure.dataset for figure in figures} or set(MAIN_DATASETS)
    if wanted == set(MAIN_DATASETS):
        wanted.add(AVERAGE)
    return [f for f in figures if f.dataset in wanted and (not methods or f.method in methods)]


def notes(figures: Sequence[Figure]) -> list[str]:
    others = any(figure.source != PAPER for figure in figures)
    short = f"Published rows are copied from {PAPER}{', unless marked' * others}."
    more = (
        "They were not measured here, and their seeds, splits and searches are their authors' own."
    )
    return [Note(f"{short} {more}", short)] * bool(figures)


def _fraction(percent: str) -> float:
    return round(float(percent) / 100, 6)
