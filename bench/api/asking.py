"""Which rows to label next."""

from numbers import Integral
from typing import Any

import numpy as np

from bench.api.arguments import PathName
from bench.api.audit import features_of
from bench.api.estimators.attribute_features import AttributeFeatures
from bench.api.labels import as_labels, attributes_of, check_aligned, cross, encode, values_of
from bench.api.media import rows_or_media
from bench.errors import InvalidData
from bench.inputs import Inputs
from bench.labelling.asking import next_rows
from bench.support.arrays import IntArray, stream


def rows_to_label(
    X: Any,
    y: Any,
    groups: Any = None,
    n: int = 20,
    *,
    model: PathName | None = None,
    seed: int = 0,
    device: str = "auto",
) -> IntArray:
    """The positions of the `n` rows whose attribute is most worth labelling next.

    `X` is a DataFrame, features, texts or paths of images. `groups` has the attributes known so
    far, and None or NaN elsewhere. These rows are no random sample, so never score on them.
    """
    if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
        raise InvalidData(f"n is {n!r}. Give a whole number of rows, from 1.")
    check_aligned(X=X, y=y, groups=groups)
    rows = rows_or_media(X, model)
    labels = as_labels("y", y, len(rows))
    attributes = np.full(len(labels), -1)
    if groups is not None and values_of(groups):
        ids, names = cross(labels, groups)
        attributes = np.where(ids < 0, -1, attributes_of(names)[ids])
    if isinstance(rows, Inputs):
        x = features_of(rows, model, device)
    else:
        x = AttributeFeatures(None, rows, seed)(rows)
    return next_rows(x, encode(labels)[0], attributes, attributes < 0, int(n), stream(seed, "ask"))
