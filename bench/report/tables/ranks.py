"""Each method's mean rank over datasets, with an interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from bench.report.layout import Column, Layout, Row, can_average
from bench.report.metrics import Metric, measure
from bench.report.wording import Note
from bench.support.arrays import FloatArray

LEVEL = 0.95
NEEDS = (
    "two or more datasets under one protocol and the same conditions, and two or more rows "
    "with nothing missing on any of them"
)


@dataclass(frozen=True)
class Rank:
    mean: float
    low: float
    high: float


def mean_ranks(layout: Layout, metric: Metric) -> dict[Row, Rank]:
    """Of the rows that are complete on every dataset. Empty without what it `NEEDS`."""
    if not can_average(layout.columns):
        return {}
    scores = {r: own for r in layout.rows if (own := complete_means(r, layout.columns, metric))}
    if len(scores) < 2:
        return {}
    ranks = rank_intervals(metric.sign * np.array(list(scores.values())))
    return dict(zip(scores, ranks, strict=True))


def complete_means(row: Row, columns: Sequence[Column], metric: Metric) -> list[float]:
    """The mean over seeds on each dataset; empty if anything is missing."""
    found = [measure(row.entries[c], metric) for c in columns if c in row.entries]
    if len(found) < len(columns) or not all(each.complete for each in found):
        return []
    return [fmean(each.by_seed.values()) for each in found]


def rank_intervals(scores: FloatArray) -> list[Rank]:
    """`scores` are methods × datasets, and the highest ranks first. Ties share their ranks."""
    from scipy.special import stdtrit

    n_methods, n_datasets = scores.shape
    scores = scores.round(12)  # so that equal counts of correct rows tie whatever their order
    above, level = (compare(scores, scores[:, None]).sum(1) for compare in (np.greater, np.equal))
    ranks = above + (level + 1) / 2
    means, variances = ranks.mean(axis=1), ranks.var(axis=1, ddof=1)
    # A few ranks often agree by chance. So each method gets one more dataset's worth of variance:
    # that of a rank drawn at random.
    variances = ((n_datasets - 1) * variances + (n_methods**2 - 1) / 12) / n_datasets
    margins = stdtrit(n_datasets, (1 + LEVEL) / 2) * np.sqrt(variances / n_datasets)
    ends = np.clip([means - margins, means + margins], 1, n_methods)
    return [Rank(*own) for own in np.vstack([means, ends]).T.tolist()]


def rank_note(n_ranked: int, n_datasets: int) -> str:
    return Note(
        f"Mean rank: over the {n_datasets} datasets, among the {n_ranked} complete rows of all "
        f"label budgets; 1 is best. Each {100 * LEVEL:g}% interval treats the datasets as a sample "
        "of others like them.",
        f"Mean rank: among {n_ranked} rows, with a {100 * LEVEL:g}% interval.",
    )
