"""SSA's first phase: a semi-supervised predictor of the spurious attribute."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.inputs import Batch
from bench.recipe import Recipe
from bench.support.arrays import FloatArray, IntArray
from bench.training.loader import load_batches
from bench.training.network import Network
from bench.training.steering import Steering
from bench.training.task import NetworkTask


class Attributes:
    """Numbers the labelled rows' attributes, and knows which of them each class can have.

    Where they cannot be matched across classes, each group is an attribute of its class alone.
    """

    def __init__(self, labelled: Split, n_classes: int) -> None:
        cells = np.column_stack([labelled.y, labelled.group_ids()])
        pairs, first = np.unique(cells, axis=0, return_index=True)
        found, values = labelled.row_attributes(n_classes), np.arange(len(pairs))
        if found.matched:
            values = np.unique(found.values[first], return_inverse=True)[1]
        self.count = int(values.max()) + 1
        self._values = dict(zip(map(tuple, pairs.tolist()), values.tolist(), strict=True))
        self._closed = np.zeros((n_classes, self.count), bool)
        self._closed[pairs[:, 0]] = not found.matched
        self._closed[pairs[:, 0], values] = False

    def of(self, labelled: Split) -> IntArray:
        pairs = zip(labelled.y.tolist(), labelled.group_ids().tolist(), strict=True)
        return np.array([self._values[pair] for pair in pairs])

    def restrict(self, logits: Tensor, y: Tensor) -> Tensor:
        closed = torch.from_numpy(self._closed).to(logits.device)[y]
        return logits.float().masked_fill(closed, -torch.inf)

    def predict(self, network: Network, split: Split) -> tuple[IntArray, FloatArray]:
        """Each row's likeliest attribute, and its probability."""
        logits = torch.from_numpy(network.logits(split.inputs))
        confidence, values = self.restrict(logits, torch.from_numpy(split.y)).softmax(1).max(1)
        return values.numpy(), confidence.numpy()


def balancing_thresholds(
    labelled_sizes: IntArray, groups: IntArray, confidence: FloatArray, fixed: float
) -> FloatArray:
    """By group, the confidence that a pseudo-label must exceed.

    The smallest labelled group gets `fixed`; the others take as many rows as keep them no larger.
    """
    present = np.flatnonzero(labelled_sizes)
    smallest = present[labelled_sizes[present].argmin()]
    cap = labelled_sizes[smallest] + (confidence[groups == smallest] > fixed).sum()
    thresholds = np.ones(len(labelled_sizes))
    for group in present:
        room, ranked = cap - labelled_sizes[group], np.sort(confidence[groups == group])[::-1]
        if room > 0:
            thresholds[group] = ranked[room] if room < len(ranked) else 0
    thresholds[smallest] = fixed
    return thresholds


class PseudoLabelling(Steering):
    """Each update takes a batch of target rows and a batch of unlabelled ones."""

    def __init__(
        self, task: NetworkTask, unlabelled: Split, attributes: Attributes, steps: int, fixed: float
    ) -> None:
        super().__init__()
        self.task, self.unlabelled, self.attributes = task, unlabelled, attributes
        self.steps, self.fixed = steps, fixed
        self.known = attributes.of(task.target)
        n_groups = task.n_classes * attributes.count
        self.sizes = np.bincount(task.target.y * attributes.count + self.known, minlength=n_groups)
        # No pseudo-label passes until the first round has set the thresholds.
        self.state["thresholds"] = torch.ones(n_groups, device=task.device)

    def batches(self, split: Split, recipe: Recipe, rng: np.random.Generator) -> list[IntArray]:
        return list(rng.integers(len(split), size=(self.steps, recipe.batch_size)))

    def loss(self, network: Network, batch: Batch, y: Tensor, rows: IntArray) -> Tensor:
        logits = self.attributes.restrict(network(batch), y)
        confidence, guess = logits.detach().softmax(1).max(1)
        confident = confidence > self.state["thresholds"][y * self.attributes.count + guess]
        unsupervised = (cross_entropy(logits, guess, reduction="none") * confident).mean()
        return self._supervised(network) + unsupervised

    def _supervised(self, network: Network) -> Tensor:
        target, recipe, device = self.task.target, network.recipe, network.device
        # The loop seeds and saves torch's generator, so these draws resume with it.
        rows = torch.randint(len(target), (recipe.batch_size,)).numpy()
        augment_seed = int(torch.randint(2**31, ()))
        batch = next(load_batches(target.inputs, [rows], recipe, device, augment_seed))
        y, known = (torch.from_numpy(part[rows]).to(device) for part in (target.y, self.known))
        return cross_entropy(self.attributes.restrict(network(batch), y), known)

    def end_round(self, network: Network) -> float:
        """Sets the next round's thresholds, and returns the worst group's accuracy on val."""
        attributes, val = self.attributes, self.task.val
        guess, confidence = attributes.predict(network, self.unlabelled)
        groups = self.unlabelled.y * attributes.count + guess
        thresholds = balancing_thresholds(self.sizes, groups, confidence, self.fixed)
        truth = attributes.of(val)
        correct = attributes.predict(network, val)[0] == truth
        self.state["thresholds"] = torch.from_numpy(thresholds).float().to(network.device)
        groups = val.y * attributes.count + truth
        return min(float(correct[groups == group].mean()) for group in np.unique(groups))
