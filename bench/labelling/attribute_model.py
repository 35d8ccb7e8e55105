"""A model of the attribute that a few dozen labels can fit."""

import warnings

import numpy as np
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from bench.support.arrays import FloatArray, IntArray

_COMPONENTS = 64
_INVERSE_PENALTY = 20  # fixed, since so few labels cannot choose it


def components(x: FloatArray) -> FloatArray:
    """The leading principal components of the standardised columns, at a mean length of 1."""
    z = StandardScaler().fit_transform(x)
    if min(z.shape) > _COMPONENTS and z.any():
        z = PCA(_COMPONENTS, random_state=0).fit_transform(z)
    return z / (np.sqrt(np.square(z).sum(axis=1).mean()) or 1)


def attribute_chances(z: FloatArray, y: IntArray, attributes: IntArray) -> FloatArray:
    """Rows × attributes, from the rows whose attribute is not -1.

    Each class and attribute weighs the same, so that the model does not learn the class instead.
    """
    known = attributes >= 0
    cells = y[known] * (attributes.max() + 1) + attributes[known]
    return chances(z, attributes, cells, _INVERSE_PENALTY)


def chances(z: FloatArray, labels: IntArray, cells: IntArray, inverse_penalty: float) -> FloatArray:
    known, result = labels >= 0, np.zeros((len(z), labels.max() + 1))
    if len(present := np.unique(labels[known])) == 1:
        result[:, present] = 1
        return result
    weights = 1 / np.bincount(cells)[cells]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = LogisticRegression(C=inverse_penalty)
        model.fit(z[known], labels[known], weights / weights.mean())
    result[:, present] = model.predict_proba(z)
    return result
