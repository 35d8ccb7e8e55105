"""Step 1 of CMR: the groups that the held-out rows are likely to be in."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from bench.engine.crossfit import FoldHeads, HalfFeatures

from ._cross_fitting import FOLDS, Pool, SoftGroups, balanced_heads

KEPT_CELLS = 8  # of each row
EM_ROUNDS, EM_WORK = 100, 1000  # at most, of rounds and of rounds × cells


def soft_groups(pool: Pool) -> SoftGroups:
    """Each fold's come from a model that did not see the fold."""
    y, heldout_y = pool.y[: pool.n_known], pool.y[pool.n_known :]
    likeliest: list[tuple[Tensor, Tensor]] = []
    mixes: list[Tensor] = []
    for label in heldout_y.unique().tolist():
        known, unknown = _run_of(y, label), _run_of(heldout_y, label)
        cells = pool.cells[known].unique(return_inverse=True)[1]
        logits = _cell_logits(
            pool.x[known], cells, pool.folds[known], pool.x[pool.n_known :][unknown]
        )
        logits, index = (logits + log_shares(logits)).mT.topk(min(KEPT_CELLS, logits.shape[1]))
        likeliest.append((index + sum(map(len, mixes)), logits.softmax(2)))
        # Where groups overlap, a cell stands for the mix of groups that its rows are in.
        in_cell = one_hot(cells).T.float()
        mixes.append(in_cell @ pool.members[known] / in_cell.sum(1, keepdim=True))
    most = max(index.shape[2] for index, _ in likeliest)
    index, chances = (
        torch.cat([pad(part, (0, most - part.shape[2])) for part in parts], 1)
        for parts in zip(*likeliest, strict=True)
    )
    return SoftGroups(index, chances, torch.cat(mixes))


def log_shares(logits: Tensor) -> Tensor:
    """The cells' shares among these rows, by EM, from logits that assume equal ones.

    The logits are folds × cells × rows. Each cell is given one more row, so that none dies out.
    """
    likelihood = logits.softmax(1)
    shares = torch.ones_like(likelihood[..., :1])
    for _ in range(min(EM_ROUNDS, EM_WORK // logits.shape[1])):
        shares = shares * (likelihood @ (shares.mT @ likelihood).reciprocal().mT) + 1
    return shares.log()


def _cell_logits(x: Tensor, cells: Tensor, folds: Tensor, unknown: Tensor) -> Tensor:
    """The logits of the `unknown` rows from balanced heads on the cells: folds × cells × rows."""
    sizes = one_hot(cells).sum(0)
    if len(sizes) == 1:
        return x.new_zeros(FOLDS, 1, len(unknown), dtype=torch.float32)
    heads = FoldHeads(x, cells, len(sizes), folds, FOLDS)
    factor = balanced_heads(heads, cells, 1 / sizes[cells], folds)
    return HalfFeatures(unknown).project(factor * heads.heads)


def _run_of(y: Tensor, label: int) -> slice:
    """The consecutive rows of a class."""
    rows = (y == label).nonzero()
    return slice(int(rows[0]), int(rows[-1]) + 1)
