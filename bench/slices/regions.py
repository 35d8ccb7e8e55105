"""Slices of images, texts or embeddings, as regions of the features within a class."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import CountVectorizer

from bench.slices.search import FEWEST_ROWS, Errors, Slice, strength
from bench.support.arrays import BoolArray, FloatArray, IntArray

_COMPONENTS = 32
_CLUSTERS = (2, 3, 5, 8, 12, 20)
_A_CLASS = 2  # slices
_WORDS, _TELLING = 6, 3  # how many are shown, and by how many standard errors they must stand out


def regions(x: FloatArray, errors: Errors, class_names: list[str], seed: int) -> Iterator[Slice]:
    """Clusters read no errors. Those with too many are then joined into a slice."""
    for label, name in enumerate(class_names):
        left = errors.y == label
        if left.sum() < 4 * FEWEST_ROWS or not errors.excess(left).any():
            continue
        clusterings = np.zeros((len(_CLUSTERS), len(x)), np.int64)
        clusterings[:, left] = _clusterings(x[left], seed)
        for number in range(1, _A_CLASS + 1):
            excess, read = errors.excess(left), left & errors.finding
            score, members = max(
                (_joined(own, excess, read) for own in clusterings), key=lambda s: s[0]
            )
            if score <= 0:
                break
            yield Slice(f"class = {name}, region {number}", members & left, score, left)
            left = left & ~members


def _clusterings(x: FloatArray, seed: int) -> list[IntArray]:
    with warnings.catch_warnings():  # of rows that repeat, which do no harm here
        warnings.simplefilter("ignore", (ConvergenceWarning, RuntimeWarning))  # type: ignore[arg-type]
        z = PCA(min(_COMPONENTS, *x.shape), random_state=seed).fit_transform(x)
        sizes = (min(size, len(x) // (2 * FEWEST_ROWS)) for size in _CLUSTERS)
        return [KMeans(size, n_init=3, random_state=seed).fit_predict(z) for size in sizes]


def _joined(clusters: IntArray, excess: FloatArray, read: BoolArray) -> tuple[float, BoolArray]:
    """The strongest union of clusters. Each that there was to choose from has a price in noise."""
    sums, sizes = np.bincount(clusters, excess), np.bincount(clusters, read)
    order = np.argsort(-sums / sizes.clip(1))
    scores = strength(sums[order].cumsum(), sizes[order].cumsum(), int(read.sum()))
    members = np.isin(clusters, order[: scores.argmax() + 1])
    price = len(sums) * np.sum(excess**2) / max(read.sum(), 1)
    return float(np.sqrt(max(scores.max() ** 2 - price, 0))), members


def telling_words(texts: Sequence[str], inside: BoolArray) -> list[str]:
    """Those that more of the texts inside have than of the others."""
    counter = CountVectorizer(binary=True, min_df=FEWEST_ROWS)
    try:
        has = counter.fit_transform(texts)
    except ValueError:  # no word is that common
        return []
    share, n_inside = np.asarray(has.mean(axis=0))[0], inside.sum()
    excess = np.asarray(has[inside].sum(axis=0))[0] - n_inside * share
    scores = excess / np.sqrt((share * (1 - share) * n_inside * (1 - inside.mean())).clip(1e-9))
    order = np.argsort(-scores)[:_WORDS]
    return counter.get_feature_names_out()[order[scores[order] > _TELLING]].tolist()
