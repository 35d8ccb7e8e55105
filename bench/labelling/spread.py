"""Gives an attribute to the validation rows that have only a class."""

from dataclasses import replace

import numpy as np

from bench.data import Split
from bench.data.groups import membership

# Leans the draws towards the likeliest value. An unsure model still gives groups that are mere
# samples of their class, and levelling those is levelling the classes.
_SHARPNESS = 2


def spread(rows: Split, n_classes: int, rng: np.random.Generator) -> Split:
    """With a group for every row. Where groups are not class × attribute, the labelled rows."""
    if rows.unlabelled is None or not rows.unlabelled.any():
        return rows
    from bench.labelling.attribute_model import attribute_chances, components

    labelled = rows.take(~rows.unlabelled)
    known, matched = labelled.row_attributes(n_classes)
    if not matched or (labelled.membership().sum(axis=1) != 1).any():
        return labelled
    attributes = np.full(len(rows), -1)
    attributes[~rows.unlabelled] = known
    odds = attribute_chances(components(rows.x), rows.y, attributes) ** _SHARPNESS
    bounds = odds.cumsum(axis=1)
    drawn = (bounds > rng.random((len(rows), 1)) * bounds[:, -1:]).argmax(axis=1)
    attributes = np.where(rows.unlabelled, drawn, attributes)
    ids = rows.y * odds.shape[1] + attributes
    groups = membership(ids, n_classes * odds.shape[1])
    return replace(rows, groups=groups, train_groups=ids, attributes=attributes, unlabelled=None)
