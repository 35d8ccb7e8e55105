"""MAPLE and full-network GSR."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from bench.methods.reweighting._full_gsr import Influence
from bench.methods.reweighting._retraining import Reweighter, Weighted, retrain_and_reweight
from bench.methods.reweighting.maple import (
    INNER_RATE,
    Coreset,
    MAPLEParams,
    hypergradient,
    within_budget,
)
from bench.training.derivatives import flat_parameters, set_flat_parameters
from tests.methods.tasks import method, network_task, run
from tests.synthetic import feature_arrays, feature_file


class Linear:
    """The linear network in numpy, with its derivatives in closed form."""

    def __init__(self, network, split):
        self.x, self.y = network.featurizer(torch.from_numpy(split.x)).double().numpy(), split.y

    def probabilities(self, theta):
        return softmax(self.x @ theta[:-2].reshape(2, -1).T + theta[-2:], axis=1)

    def losses(self, theta):
        return -np.log(self.probabilities(theta)[np.arange(len(self.y)), self.y])

    def gradients(self, theta):
        residuals = self.probabilities(theta) - np.eye(2)[self.y]
        return np.hstack([residuals[:, :1] * self.x, residuals[:, 1:] * self.x, residuals])

    def hessian(self, theta, weights):
        steps = 1e-5 * np.eye(len(theta))
        changes = [self.gradients(theta + step) - self.gradients(theta - step) for step in steps]
        return weights @ np.array(changes) / 2e-5


@given(st.integers(0, 1000))
def test_an_epoch_shows_each_row_in_proportion_to_its_weight(seed):
    rng = np.random.default_rng(seed)
    weights = rng.random(50) ** 4 * (rng.random(50) < 0.7)
    weights /= weights.sum()
    steering = Weighted(weights)
    counts = np.array(
        [np.bincount(steering.rows(weights, None, rng), minlength=50) for _ in range(200)]
    )
    assert np.abs(counts - 50 * weights).max() < 1
    assert counts.mean(axis=0) == pytest.approx(50 * weights, abs=0.2)


def test_the_previous_iterate_is_one_update_before_the_last(tmp_path):
    steering = Weighted(np.full(200, 1 / 200))
    task = network_task(tmp_path / "a", "maple", batch_size=200, epochs=3)
    task.train_network(steering)
    shorter = network_task(tmp_path / "b", "maple", batch_size=200, epochs=2).train_network()
    assert torch.equal(steering.state["previous"], flat_parameters(shorter.network))


@pytest.mark.parametrize("smoothing", [0, 0.5])
def test_maples_hypergradient_matches_finite_differences(tmp_path, smoothing):
    task = network_task(tmp_path, "maple", feature_arrays(rows=40, overlapping=True))
    network, groups = task.new_network(), task.target.membership()
    train, target = Linear(network, task.train), Linear(network, task.target)
    previous, weights = flat_parameters(network), np.arange(40) % 3.0

    def stepped(weights):
        start = previous.double().numpy()
        return start - 0.02 * weights @ train.gradients(start)

    def risk(weights):
        losses = target.losses(stepped(weights))
        means = np.array([losses[member].mean() for member in groups.T if member.any()])
        return smoothing * logsumexp(means / smoothing) if smoothing else means.max()

    expected = [(risk(weights + e) - risk(weights - e)) / 2e-5 for e in 1e-5 * np.eye(40)]
    set_flat_parameters(network, torch.from_numpy(stepped(weights)))
    found = hypergradient(network, previous, task.train, task.target, 0.02, smoothing)
    assert found.numpy() == pytest.approx(expected, abs=1e-6)


@given(st.integers(0, 1000), st.floats(0.5, 8))
def test_the_projection_finds_the_nearest_point_within_the_budget(seed, budget):
    keep = np.random.default_rng(seed).normal(0.5, 0.7, 8)
    found = within_budget(torch.from_numpy(keep), budget).numpy()
    nearest = minimize(
        lambda s: ((s - keep) ** 2).sum(),
        np.zeros(8),
        bounds=[(0, 1)] * 8,
        constraints={"type": "ineq", "fun": lambda s: budget - s.sum()},
        tol=1e-12,
    )
    assert found == pytest.approx(nearest.x, abs=1e-4)
    assert found.min() >= 0 and found.max() <= 1 and found.sum() <= budget + 1e-12


def test_the_mask_keeps_each_row_with_its_probability(tmp_path):
    coreset = Coreset(network_task(tmp_path, "maple"), MAPLEParams())
    coreset.state["keep"] = torch.tensor([0, 0.2, 0.9, 1], dtype=torch.float64).repeat(50)
    masks = torch.stack([coreset.draw(step)[0] for step in range(1, 101)])
    assert masks.view(-1, 4).double().mean(0).tolist() == pytest.approx([0, 0.2, 0.9, 1], abs=0.02)
    assert np.array_equal(coreset.weights(7) > 0, masks[6])


def test_maples_updates_match_autograd_through_the_mask_and_two_plain_adams(tmp_path):
    task, params = network_task(tmp_path, "maple"), MAPLEParams(steps=4, weight_lr=0.4)
    coreset, network = Coreset(task, params), task.new_network()
    theta = flat_parameters(network)
    h = hypergradient(network, theta, task.train, task.target, INNER_RATE, params.smoothing)
    weight, keep = (
        torch.full((200,), v, dtype=torch.float64, requires_grad=True) for v in (1, 0.5)
    )
    adam = torch.optim.Adam([{"params": [weight], "lr": 0.4}, {"params": [keep], "lr": 0.05}])
    for done in range(4):
        noise = torch.from_numpy(task.rng("mask", done + 1).logistic(size=200))
        soft = torch.sigmoid((keep.logit() + noise) / (0.97 * (1 - done / 4) + 0.03))
        used = weight * ((soft >= 0.5) + soft - soft.detach())
        adam.zero_grad()
        (h @ used / used.sum().detach()).backward()
        adam.step()
        weight.data, keep.data = weight.data.clamp(min=0), within_budget(keep.data, 100)
        coreset.update(done + 1, network, theta)
    assert weight.min() == 0
    torch.testing.assert_close(coreset.state["weight"], weight.data, atol=1e-5, rtol=0)
    torch.testing.assert_close(coreset.state["keep"], keep.data, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("name", "params", "tolerance"),
    [
        ("gsr-f-hf", {}, 1e-4),
        ("gsr-f-eh", {"damping": 0.1, "tolerance": 1e-6}, 1e-4),
        ("gsr-f-ah", {"damping": 0.1, "scale": 100}, 0.1),
    ],
)
def test_an_outer_step_matches_algorithm_1_with_an_explicit_hessian(
    tmp_path, name, params, tolerance
):
    task = network_task(tmp_path, name)
    network, outer = task.train_network().network, Influence(task, method(name, tau=0.5, **params))
    weights = np.random.default_rng(0).dirichlet(np.ones(200))
    outer.state["weights"] = torch.from_numpy(weights)
    theta, groups = flat_parameters(network).double().numpy(), task.target.membership().T
    train, target = Linear(network, task.train), Linear(network, task.target)
    wrong = target.probabilities(theta).argmax(1) != task.target.y
    gamma = softmax([wrong[member].mean() / 0.5 for member in groups])
    v = gamma @ [target.gradients(theta)[member].mean(0) for member in groups]
    if params:
        v = np.linalg.solve(train.hessian(theta, weights) + 0.1 * np.eye(len(theta)), v)
    scores = train.gradients(theta) @ v
    expected = np.maximum(weights + 0.5 / 200**0.5 * scores / np.linalg.norm(scores), 0)
    expected /= expected.sum()
    outer.update(1, network, None)
    error = np.linalg.norm(outer.weights(2) - expected) / np.linalg.norm(expected - weights)
    assert error < tolerance


@pytest.mark.parametrize(("name", "setting"), [("gsr-f-eh", "damping"), ("gsr-f-ah", "scale")])
def test_an_unstable_solver_is_steadied_and_the_result_says_how(bench, tmp_path, name, setting):
    settings = [f"{name}.steps=2", f"{name}.epochs=1", f"{name}.{setting}=1e-3", "stage1.model=mlp"]
    settings += [f"{name}.depth=20"] if name == "gsr-f-ah" else []
    result = run(bench, feature_file(tmp_path / "f.npz"), name, *settings)
    assert result["details"][setting] >= 4e-3
    assert not result["flags"]


@pytest.mark.parametrize("name", ["maple", "gsr-f-hf", "gsr-f-eh"])
def test_weight_moves_to_the_minority_and_the_best_step_is_kept(bench, tmp_path, name):
    path = feature_file(tmp_path / "f.npz", rows=600)
    result = run(bench, path, name, f"{name}.steps=8", f"{name}.epochs=5", f"{name}.lr=0.05")
    stored, scores = (np.load(result["folder"] / f"{part}.npz") for part in ("weights", "history"))
    by_group, scores = stored["group_weight_by_step"], scores["val_score"]
    assert by_group.sum(axis=1) == pytest.approx(np.ones(8), abs=1e-5)
    assert by_group[-1, 1:3].sum() > 1.5 * by_group[0, 1:3].sum()
    assert result["best_step"] == scores.argmax() + 1
    assert result["val"]["worst_group"] == scores.max() > scores[0]
    assert stored["weights"] @ stored["groups"] == pytest.approx(by_group[scores.argmax()], 1e-4)


def test_the_loop_stops_with_a_flag_when_no_weight_is_left(tmp_path):
    class Vanishing(Reweighter):
        def __init__(self):
            self.state = {}

        def weights(self, step):
            return np.full(200, (step < 3) / 200)

        def update(self, step, network, previous):
            pass

    fit = retrain_and_reweight(network_task(tmp_path, "maple"), Vanishing(), steps=5)
    assert fit.flags == ["no row had any weight left at step 3"]
    assert len(fit.weights_by_step) == 2
    assert [path.name for path in (tmp_path / "scratch").iterdir()] == ["progress.npz"]


@pytest.mark.parametrize(
    ("name", "trainings"), [("gsr-f-hf", 22), ("gsr-f-eh", 82), ("gsr-f-ah", 32)]
)
def test_a_large_network_is_refused_with_its_cost(bench, tmp_path, name, trainings):
    path = feature_file(tmp_path / "f.npz", width=8000)
    message = bench.refuses("run", "--methods", name, "--datasets", path, "--set=stage1.model=mlp")
    assert "1,024,386 parameters" in message
    assert f"about {trainings} ERM trainings" in message
    assert f"{trainings * 3 * 30 * 200 * 2 * (8000 + 2) * 128:.1e} operations" in message
    assert not bench.results()
