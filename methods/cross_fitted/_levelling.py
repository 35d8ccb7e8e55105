"""Steps 3 and 4 of CMR: the groups' smoothed accuracies, and the move that levels them."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr, ndtri

BANDWIDTH = 1.5
STEP = 0.5
"""With two classes and a strong penalty, this levels them in one round; twice it would diverge."""
NOISE = 1.5
"""The variance of a group's probit, over what normal margins of a fixed head would give it."""


class Groups:
    """Each pair of a group and one of its rows, so that many groups cost no more than few."""

    def __init__(self, members: Tensor) -> None:
        self.of_pair, self.rows = members.T.nonzero().unbind(1)
        self.sizes = members.sum(0)

    def means(self, of_pairs: Tensor) -> Tensor:
        return torch.segment_reduce(of_pairs, "mean", lengths=self.sizes.long(), unsafe=True)


class GroupAccuracy:
    """From margins, since a count of errors in a small group is too coarse to steer by."""

    def __init__(self, logits: Tensor, y: Tensor, groups: Groups) -> None:
        others = logits.scatter(1, y[:, None], -torch.inf).amax(1)
        every = logits.gather(1, y[:, None])[:, 0] - others
        margins, sizes = every[groups.rows], groups.sizes
        variances = groups.means((margins - groups.means(margins)[groups.of_pair]).square())
        # The variance of all rows counts as one more, so that a group of one has a spread.
        spreads = (variances + every.var(correction=0) / sizes).sqrt().clamp(min=1e-12)
        widths = BANDWIDTH * sizes**-0.2
        smoothed = groups.means(ndtr(margins / (widths * spreads)[groups.of_pair]))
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
        self._sizes, self._step, self._last = sizes, STEP, torch.zeros_like(sizes)

    def moved(self, q: Tensor, accuracy: GroupAccuracy) -> Tensor:
        scored = q[: len(self._sizes)]
        level = accuracy.probits @ scored / scored.sum()
        # A change of log q shifts the logits about as much, so it is measured in their spread.
        unit = accuracy.spread.clamp(max=1)
        gained = (scored.log() - scored.log().mean()) / unit
        trust = reliability(accuracy.probits - gained, NOISE * (1 + level**2 / 2) / self._sizes)
        # A lead that may be luck is not levelled: such a group goes back to an equal weight.
        lead = trust * (accuracy.probits - level) + (1 - trust) * gained
        if lead @ self._last < -0.5 * self._last @ self._last:  # The last move went far too far.
            self._step /= 2
        self._last = lead
        change = self._step * unit * lead
        return (q.log() - pad(change, (0, len(q) - len(scored)))).softmax(0).clamp(min=1e-12)


def reliability(estimates: Tensor, noise: Tensor) -> Tensor:
    """The share of each estimate's variance that is real, by DerSimonian and Laird's rule."""
    weights = 1 / noise
    total = weights.sum()
    excess = weights @ (estimates - weights @ estimates / total).square() - (len(noise) - 1)
    between = excess.clamp(min=0) / (total - weights @ weights / total).clamp(min=1e-12)
    return between / (between + noise).clamp(min=1e-30)
