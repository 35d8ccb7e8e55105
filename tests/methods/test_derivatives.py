"""Hessian products and their inverses, against the explicit Hessian of a tiny network."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy

from bench.data import Split
from bench.data.text import TextInputs
from bench.inputs import ArrayInputs
from bench.recipe import Recipe
from bench.training import derivatives
from bench.training.derivatives import (
    flat_parameters,
    gradient_alignments,
    hessian_product,
    loss_gradient,
    row_hessians,
)
from bench.training.devices import seeded
from bench.training.inverse_hessian import Unstable, conjugate_gradients, lissa
from bench.training.models.build import build_network
from bench.training.network import Network
from tests.tiny_models import tiny_bert

DAMPING = 1.0  # more than the negative curvature of this untrained network


class Tiny:
    """31 parameters, three classes, 30 rows, and weights of which some are zero."""

    def __init__(self):
        rng = np.random.default_rng(0)
        x, y = rng.normal(size=(30, 3)).astype(np.float32), np.arange(30) % 3
        self.split = Split(ArrayInputs(x), y)
        self.weights = rng.random(30) * (rng.random(30) < 0.8)
        self.weights /= self.weights.sum()
        with seeded(0):
            body = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Dropout())
            self.network = Network(body, 4, 3, Recipe(model="mlp")).eval()
            self.v = torch.randn(31)
        theta, weights = flat_parameters(self.network).double(), torch.from_numpy(self.weights)
        functional = torch.autograd.functional
        self.jacobian = functional.jacobian(self.losses, theta).float()
        self.hessian = functional.hessian(lambda at: self.losses(at) @ weights, theta).float()
        self.solution = torch.linalg.solve(self.hessian + DAMPING * torch.eye(31), self.v)
        self.product = partial(hessian_product, self.network.train(), self.split, self.weights)

    def losses(self, theta):
        shapes = {name: part.shape for name, part in self.network.named_parameters()}
        pieces = theta.split([shape.numel() for shape in shapes.values()])
        named = {name: piece.view(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}
        logits = functional_call(self.network, named, torch.from_numpy(self.split.x).double())
        return cross_entropy(logits, torch.from_numpy(self.split.y), reduction="none")


@pytest.fixture(scope="module")
def tiny():
    return Tiny()


def relative_error(found, expected):
    return float((found - expected).norm() / expected.norm())


def test_products_match_the_explicit_jacobian_and_hessian(tiny, monkeypatch):
    monkeypatch.setattr(derivatives, "_SMALL_MODEL_BATCH", 7)
    given = (tiny.network, tiny.split)
    gradient = torch.from_numpy(tiny.weights).float() @ tiny.jacobian
    assert relative_error(loss_gradient(*given, tiny.weights), gradient) < 1e-5
    assert relative_error(gradient_alignments(*given, tiny.v), tiny.jacobian @ tiny.v) < 1e-5
    assert relative_error(tiny.product(tiny.v), tiny.hessian @ tiny.v) < 1e-5


def test_conjugate_gradients_match_the_explicit_inverse(tiny):
    u, residual = conjugate_gradients(tiny.product, tiny.v, DAMPING, 100, 1e-6)
    assert relative_error(u, tiny.solution) < 1e-4
    assert residual < 1e-6


def test_conjugate_gradients_report_the_true_residual_when_cut_short(tiny):
    u, residual = conjugate_gradients(tiny.product, tiny.v, DAMPING, 2, 0)
    assert residual == pytest.approx(relative_error(tiny.hessian @ u + DAMPING * u, tiny.v), 1e-3)


def test_a_zero_vector_has_a_zero_solution(tiny):
    u, residual = conjugate_gradients(tiny.product, 0 * tiny.v, DAMPING, 5, 0.1)
    assert (u.abs().max(), residual) == (0, 0)


def test_lissa_matches_the_explicit_inverse(tiny):
    exact = lissa([tiny.product] * 100, tiny.v, DAMPING, scale=4)
    assert relative_error(exact, tiny.solution) < 1e-4
    rows = np.random.default_rng(0).choice(30, 1000, p=tiny.weights)
    sampled = lissa(row_hessians(tiny.network, tiny.split, rows), tiny.v, DAMPING, scale=200)
    assert relative_error(sampled, tiny.solution) < 0.06 < relative_error(tiny.v, tiny.solution) / 3


def test_the_solvers_say_when_they_cannot_work(tiny):
    assert -DAMPING < torch.linalg.eigvalsh(tiny.hessian)[0] < -0.01
    with pytest.raises(Unstable):
        conjugate_gradients(tiny.product, tiny.v, 0.01, 100, 1e-6)
    with pytest.raises(Unstable):
        lissa([tiny.product] * 100, tiny.v, DAMPING, scale=0.5)


def test_alignments_pass_through_attention_and_padding(tmp_path):
    split = Split(TextInputs(["a cat", "the dog is not happy", "yes"]), np.array([0, 1, 1]))
    network = build_network(Recipe(model=str(tiny_bert(tmp_path))), split.inputs, 2, seed=0)
    gradients = torch.stack([loss_gradient(network, split, row) for row in np.eye(3)])
    found = gradient_alignments(network, split, gradients[1])
    assert relative_error(found, gradients @ gradients[1]) < 1e-4
