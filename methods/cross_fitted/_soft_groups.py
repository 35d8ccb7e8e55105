"""Step 1 of CMR: the groups that the held-out rows are likely to be in."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from bench.engine.crossfit import FoldHeads, HalfFeatures

from ._cross_fitting import (
    FOLDS,
    PENALTIES,
    ROUGH,
    Pool,
    best_penalty,
    calibrate,
    outside_folds,
    row_weights,
)

EM_ROUNDS = 100


def soft_groups(pool: Pool) -> Tensor:
    """folds × held-out rows × groups. Each fold's come from a model that did not see the fold."""
    y, heldout_y = pool.y[: pool.n_known], pool.y[pool.n_known :]
    members = pool.members.new_zeros(FOLDS, len(heldout_y), pool.members.shape[1])
    for label in heldout_y.unique().tolist():
        known, unknown = _run_of(y, label), _run_of(heldout_y, label)
        cells = pool.cells[known].unique(return_inverse=True)[1]
        logits = _cell_logits(
            pool.x[known], cells, pool.folds[known], pool.x[pool.n_known :][unknown]
        )
        # Where groups overlap, a cell stands for the mix of groups that its rows are in.
        in_cell = one_hot(cells).T.float()
        mix = in_cell @ pool.members[known] / in_cell.sum(1, keepdim=True)
        members[:, unknown] = shifted_posterior(logits).mT @ mix
    return members


def shifted_posterior(logits: Tensor) -> Tensor:
    """Probabilities under the rows' own shares, by EM, from logits that assume equal ones.

    Both are folds × cells × rows. Each cell is given one more row, so that none dies out.
    """
    likelihood = logits.softmax(1)
    shares = torch.ones_like(likelihood[..., :1])
    for _ in range(EM_ROUNDS):
        shares = shares * (likelihood @ (shares.mT @ likelihood).reciprocal().mT) + 1
    return shares * likelihood / (shares.mT @ likelihood)


def _cell_logits(x: Tensor, cells: Tensor, folds: Tensor, unknown: Tensor) -> Tensor:
    """The logits of the `unknown` rows from balanced heads on the cells: folds × cells × rows."""
    members = one_hot(cells).float()
    n_cells = members.shape[1]
    if n_cells == 1:
        return members.new_zeros(FOLDS, 1, len(unknown))
    heads, equal = FoldHeads(x, cells, n_cells, folds, FOLDS), members.new_ones(n_cells)
    weights, scoring = (
        row_weights(outside_folds(members, folds), equal),
        row_weights(members, equal),
    )

    def trial(penalty: float) -> tuple[float, float]:
        heads.fit(weights, penalty, ROUGH)
        factor, loss = calibrate(heads.out_of_fold(), cells, scoring)
        return -loss, factor

    _, factor = best_penalty(heads, trial, PENALTIES)
    return HalfFeatures(unknown).project(factor * heads.heads)


def _run_of(y: Tensor, label: int) -> slice:
    """The consecutive rows of a class."""
    rows = (y == label).nonzero()
    return slice(int(rows[0]), int(rows[-1]) + 1)
