"""What --metric may ask for, and what an entry's runs give of it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from bench.errors import BenchError, unknown
from bench.report import formulas
from bench.report.entries import Entry, Stat
from bench.report.formulas import Lacking, Predictions, Ratios
from bench.report.wording import named_seeds
from bench.store.results import PREDICTIONS, Result

MetricName = Literal[
    "worst-group",
    "mean",
    "adjusted",
    "balanced",
    "worst-class",
    "precision",
    "recall",
    "macro-f1",
    "worst-f1",
    "auroc",
    "ece",
    "demographic-parity",
    "equalised-odds",
]

_OF_WHICH_CLASS = "of the second class if there are two, else the plain mean over the classes."
_ATTRIBUTES = (
    "Where the data give only group ids, a group's attribute is its rank within its class."
)


@dataclass(frozen=True)
class Metric:
    name: MetricName
    heading: str
    title: str
    formula: Callable[[Predictions], Ratios]
    note: str = ""
    lower_is_better: bool = False

    @property
    def key(self) -> str:
        """In records, and in result.json where that holds it."""
        return self.name.replace("-", "_")

    @property
    def caption(self) -> str:
        return self.title[0].upper() + self.title[1:]

    @property
    def sign(self) -> int:
        return -1 if self.lower_is_better else 1


WORST_GROUP = Metric("worst-group", "Worst", "worst-group test accuracy", formulas.worst_group)
MEAN = Metric("mean", "Mean", "mean test accuracy", formulas.mean)
_METRICS = (
    WORST_GROUP,
    MEAN,
    Metric(
        *("adjusted", "Adjusted", "adjusted test accuracy", formulas.adjusted),
        "Adjusted accuracy: the plain mean of the groups' accuracies.",
    ),
    Metric(
        *("balanced", "Balanced", "balanced test accuracy", formulas.balanced),
        "Balanced accuracy: the plain mean of the classes' accuracies.",
    ),
    Metric("worst-class", "Worst class", "worst-class test accuracy", formulas.worst_class),
    Metric(
        *("precision", "Precision", "test precision", formulas.precision),
        f"Precision: {_OF_WHICH_CLASS} A class that is never predicted scores 0.",
    ),
    Metric("recall", "Recall", "test recall", formulas.recall, f"Recall: {_OF_WHICH_CLASS}"),
    Metric("macro-f1", "Macro F1", "macro test F1", formulas.macro_f1),
    Metric("worst-f1", "Worst F1", "worst-class test F1", formulas.worst_f1),
    Metric(
        *("auroc", "AUROC", "test AUROC", formulas.auroc),
        "AUROC: with more than two classes, the plain mean of each against the rest.",
    ),
    Metric(
        *("ece", "ECE", "test ECE", formulas.ece),
        "ECE: expected calibration error over 10 equal bins, of the second class's probability "
        "if there are two, else of the highest. Lower is better.",
        lower_is_better=True,
    ),
    Metric(
        *("demographic-parity", "Parity", "demographic-parity difference"),
        formulas.demographic_parity,
        "Demographic parity: the widest gap between two attributes in how often a class is "
        f"predicted. Lower is better, and a constant prediction scores 0. {_ATTRIBUTES}",
        lower_is_better=True,
    ),
    Metric(
        *("equalised-odds", "Odds", "equalised-odds difference", formulas.equalised_odds),
        "Equalised odds: the widest gap between two attributes in a true- or false-positive "
        f"rate. Lower is better, and a constant prediction scores 0. {_ATTRIBUTES}",
        lower_is_better=True,
    ),
)
METRICS: dict[str, Metric] = {metric.name: metric for metric in _METRICS}


def find_metric(name: str) -> Metric:
    if not isinstance(name, str) or name not in METRICS:
        raise unknown("metric", str(name), METRICS)
    return METRICS[name]


@dataclass(frozen=True)
class Measured:
    by_seed: dict[int, float]
    notes: list[str]  # which finished seeds lack it and why, and how it misleads
    complete: bool  # every run asked for has finished and gives it

    @property
    def stat(self) -> Stat | None:
        return Stat.of(list(self.by_seed.values()))


@lru_cache(maxsize=4096)
def measure(entry: Entry, metric: Metric) -> Measured:
    by_seed, lacking = {}, defaultdict(list)
    for seed, result in entry.results.items():
        try:
            by_seed[seed] = _value(result, metric)
        except Lacking as reason:
            lacking[str(reason)].append(seed)
    notes = [f"No {metric.title} for {named_seeds(own)}: {why}." for why, own in lacking.items()]
    if by_seed and (caution := misleads(entry, metric)):
        notes.append(caution)
    return Measured(by_seed, notes, entry.complete and not lacking)


def misleads(entry: Entry, metric: Metric) -> str | None:
    return entry.fact("method_facts")["cautions"].get(metric.name) if entry.results else None


def _value(result: Result, metric: Metric) -> float:
    if metric.key in result.content["test"]:
        return result.content["test"][metric.key]
    try:
        run = Predictions.of(result)
    except BenchError:
        raise Lacking(f"{PREDICTIONS} is missing or damaged") from None
    return metric.formula(run).metric()
