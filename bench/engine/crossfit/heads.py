"""A softmax head for each fold, by preconditioned conjugate gradients.

An iteration reads the features twice, however many folds there are. Each fit starts from the
fold's own earlier heads, so that nothing of the rows it leaves out can reach it that way.
"""

from functools import partial

import torch
from torch import Tensor

from bench.engine.crossfit.spectrum import Spectrum
from bench.engine.crossfit.standardised import HalfFeatures
from bench.engine.objectives import HeadFit, Point, dot
from bench.engine.softmax import Labels

PENALTIES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
NO_FOLD = -1
"""The fold of a row that every head may fit."""
BIAS_PENALTY = 1e-4
"""Too small to matter, except that it keeps the bias finite for a class that a fold lacks."""
MAX_ITERATIONS = 500
NEGLIGIBLE = 1e-12
"""A fall in the loss that ends a fit even if the loss itself is nearly zero."""
RENEW_AFTER = 25
"""Iterations of one fit after which the preconditioner is taken to be out of date."""


class FoldHeads:
    """Head f minimises Σ w_fi ℓ_i + (λ/2) ‖slopes‖² over the rows outside fold f."""

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        n_classes: int,
        folds: Tensor,
        n_folds: int,
        bias_penalty: float = BIAS_PENALTY,
    ) -> None:
        self._bias_penalty = bias_penalty
        self._features = HalfFeatures(x)
        self._labels = Labels(y, n_classes, self._features.dtype)
        self._left_out = (folds != NO_FOLD).nonzero().squeeze(1)
        self._their_folds = folds[self._left_out]
        self._fitted = folds != torch.arange(n_folds, device=x.device)[:, None]
        zeros = partial(self._labels.contrasts.new_zeros, n_folds, n_classes - 1)
        self.point = Point(zeros(x.shape[1] + 1), zeros(len(x)))
        """Where the next fit starts. Keep it and set it again to go back to an earlier fit."""
        self.converged = True
        """False once any fit has missed its tolerance."""
        self._spectrum: Spectrum | None = None

    @property
    def heads(self) -> Tensor:
        """folds × K × (d + 1), bias last."""
        return self._labels.contrasts.T @ self.point.vector

    def offset(self, offsets: Tensor) -> None:
        """Adds rows × K to the logits that every later fit sees."""
        self.point.logits += self._labels.contrasts @ offsets.T

    def out_of_fold(self) -> Tensor:
        """Logits of the rows that are in a fold, each from the head that left it out: rows × K."""
        return self.point.logits[self._their_folds, :, self._left_out] @ self._labels.contrasts

    def fit(self, weights: Tensor, penalty: float, tolerance: float) -> None:
        """`weights` is folds × rows; `tolerance` is a relative error in the Hessian's norm."""
        penalties = weights.new_full((self._features.width,), penalty, dtype=self._features.dtype)
        penalties[-1] = self._bias_penalty
        weights = (weights * self._fitted).to(penalties.dtype)[:, None]
        fit: HeadFit = _FreeBias(self._labels, weights, penalties, self.point)
        direction = previous = torch.zeros_like(self.point.vector)
        size = torch.ones_like(direction[:, :1, :1])

        for iteration in range(MAX_ITERATIONS):
            if self._spectrum is None or iteration == RENEW_AFTER:
                self._spectrum, direction = self._factorise(fit), torch.zeros_like(direction)
            if iteration in (0, RENEW_AFTER):
                between = fit.prediction.summed_hessian(weights)
            gradient = self._features.accumulate(fit.logit_gradient) + fit.direct_gradient
            newton = self._spectrum.solve(gradient, between, penalty, self._bias_penalty)
            size, before = dot(gradient, newton), size
            momentum = (size - dot(gradient, previous)) / before  # Polak and Ribière's
            momentum.nan_to_num_(0, 0, 0).clamp_(min=0)
            direction, previous = momentum * direction - newton, newton
            along = Point(direction, self._features.project(direction))
            fit, length = fit.descend(along, dot(gradient, direction))
            # A step longer than 1 shows by how much the preconditioner understates the error.
            if (size * length.clamp(min=1) <= tolerance**2 * fit.scale() + NEGLIGIBLE).all():
                break
        else:
            self.converged = False
        self.point = fit.point

    def _factorise(self, fit: HeadFit) -> Spectrum:
        mean = Point(fit.point.vector.mean(0, True), fit.point.logits.mean(0, True))
        typical = HeadFit(self._labels, fit.weights.mean(0, True), fit.penalty, mean)
        return Spectrum(self._features, typical)


class _FreeBias(HeadFit):
    """`penalty` has a value for each column."""

    def curvature(self, direction: Point) -> Tensor:
        total = dot(self.curve(direction.logits), direction.logits)
        total += dot(self.penalty * direction.vector, direction.vector)
        return total.clamp_(min=torch.finfo(total.dtype).tiny)

    def at(self, point: Point) -> "_FreeBias":
        return _FreeBias(self.labels, self.weights, self.penalty, point)
