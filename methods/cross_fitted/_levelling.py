"""Steps 3 and 4 of CMR: the groups' smoothed accuracies, and the move that levels them."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr, ndtri

BANDWIDTH = 1.5
STEP = 0.5
"""With two classes and a strong penalty, this levels them in one round; twice it would diverge."""
TRUSTED_ROWS = 3
"""A group of n rows is pulled back towards an equal weight with the strength 3/n, at most 1."""


class GroupAccuracy:
    """From margins, since a count of errors in a small group is too coarse to steer by."""

    def __init__(self, logits: Tensor, y: Tensor, members: Tensor) -> None:
        others = logits.scatter(1, y[:, None], -torch.inf).amax(1, keepdim=True)
        margins, sizes = logits.gather(1, y[:, None]) - others, members.sum(0)
        squares = ((margins - margins.T @ members / sizes).square() * members).sum(0)
        # The variance of all rows counts as one more, so that a group of one has a spread.
        spreads = ((squares + margins.var(correction=0)) / sizes).sqrt().clamp(min=1e-12)
        widths = BANDWIDTH * sizes**-0.2
        smoothed = (ndtr(margins / (widths * spreads)) * members).sum(0) / sizes
        # Smoothing draws small groups towards 1/2. For normal margins the factor undoes that.
        self.probits = ndtri(smoothed.clamp(0.005, 0.995)) * (1 + widths**2).sqrt()
        self.spread = spreads.mean()

    @property
    def score(self) -> float:
        """The worst group alone would be a noisy guide."""
        accuracy = ndtr(self.probits)
        return float(accuracy.min() + accuracy.mean()) / 2


class Leveller:
    """Moves the group weights q over the rounds at one penalty. The scored groups come first."""

    def __init__(self, sizes: Tensor) -> None:
        self._pull = (TRUSTED_ROWS / sizes).clamp(max=1)
        self._step, self._last = STEP, torch.zeros_like(sizes)

    def moved(self, q: Tensor, accuracy: GroupAccuracy) -> Tensor:
        scored = q[: len(self._pull)]
        lead = accuracy.probits - accuracy.probits @ scored / scored.sum()
        lead += self._pull * (len(q) * scored).log()
        if lead @ self._last < -0.5 * self._last @ self._last:  # The last move went far too far.
            self._step /= 2
        self._last = lead
        # A change of log q shifts the logits about as much, so it is measured in their spread.
        change = self._step * accuracy.spread.clamp(max=1) * lead
        return (q.log() - pad(change, (0, len(q) - len(scored)))).softmax(0).clamp(min=1e-12)
