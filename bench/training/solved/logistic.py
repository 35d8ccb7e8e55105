"""A weighted ℓ2 softmax model of standardised features."""

from collections.abc import Iterator

import torch

from bench.data import Split
from bench.engine.crossfit import NO_FOLD, PENALTIES, FoldHeads
from bench.support.arrays import FloatArray
from bench.training.network import Network

_TOLERANCE = 3e-4
_BIAS_PENALTY = 1e-6


def path(
    network: Network, split: Split, weights: FloatArray, offsets: FloatArray | None, seed: int
) -> Iterator[dict[str, float]]:
    """Leaves `network` at the minimum for each penalty in turn."""
    device, fixed = network.device, network.recipe.penalty
    with torch.no_grad():
        x = network.featurizer(torch.from_numpy(split.x).to(device, torch.float32))
    y = torch.from_numpy(split.y).to(device)
    n_classes, folds = network.classifier.out_features, torch.full_like(y, NO_FOLD)
    heads = FoldHeads(x, y, n_classes, folds, 1, _BIAS_PENALTY)
    if offsets is not None:
        heads.offset(torch.from_numpy(offsets).to(x))
    shares = torch.from_numpy(weights).to(x)[None]
    for penalty in PENALTIES if fixed is None else [fixed]:
        heads.fit(shares, penalty, _TOLERANCE)
        head = heads.heads[0]
        network.classifier.load_state_dict({"weight": head[:, :-1], "bias": head[:, -1]})
        yield {"penalty": penalty, "converged": heads.converged}
