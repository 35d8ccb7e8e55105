import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import softmax
from scipy.stats import zscore

from bench.methods.last_layer._prototypes import MemberTraining
from bench.predictor import PrototypeHead
from tests.methods.tasks import model_of, run
from tests.synthetic import feature_arrays, feature_file

AUTHORS = ["dpe.members=3", "dpe.epochs=3", "dpe.lr=1e-3", "dpe.standardise=false"]


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def test_the_head_averages_its_members_probabilities():
    rng = np.random.default_rng(0)
    prototypes, scales = unit(rng.normal(size=(4, 3, 6))), 1 + rng.random(4)
    x = rng.normal(size=(9, 6))
    votes = [
        softmax(-scale * cdist(unit(zscore(x, axis=1)), member), axis=1)
        for member, scale in zip(prototypes, scales, strict=True)
    ]
    head = PrototypeHead(prototypes, scales, np.zeros(6), np.ones(6))
    assert np.exp(head.logits(x)) == pytest.approx(np.mean(votes, axis=0))
    assert np.isfinite(head.logits(np.ones((1, 6)))).all()


@pytest.mark.parametrize("diversity", [0, 100])
def test_earlier_members_matter_only_through_the_diversity_term(diversity):
    rng = np.random.default_rng(0)
    x, y = torch.from_numpy(unit(rng.normal(size=(20, 6)))).float(), torch.arange(20) % 2
    training = MemberTraining([1e-3], diversity, 30, 3, 8)
    alone, later = (
        training.path(x[None], y, 2, [earlier], np.random.default_rng(1))[0]
        for earlier in ([], [(x[:2], torch.ones(()))])
    )
    assert torch.equal(alone, later) == (diversity == 0)


def test_the_gradients_are_autograds():
    rng = np.random.default_rng(0)
    x, y = torch.from_numpy(unit(rng.normal(size=(2, 9, 6)))), torch.arange(9) % 4
    prototypes, repulsion = torch.from_numpy(rng.normal(size=(2, 2, 3, 4, 6)))
    scales = torch.from_numpy(rng.normal(size=(2, 3, 1, 1)))
    ours = MemberTraining([], 0, 30, 1, 9).gradients(
        prototypes, scales, repulsion, x, torch.eye(4)[y].T
    )
    for at in np.ndindex(2, 3):
        own, scale = prototypes[at].clone().requires_grad_(), scales[at].clone().requires_grad_()
        distances = scale.abs() * torch.cdist(x[at[0]], own / own.norm(dim=1, keepdim=True))
        loss = torch.nn.functional.cross_entropy(-30 * distances, y)
        (loss + 10 * own.square().sum(1).mean() + (own * repulsion[at]).sum().abs()).backward()
        torch.testing.assert_close((ours[0][at], ours[1][at]), (own.grad, scale.grad))


def test_the_length_of_a_row_changes_nothing(bench, tmp_path):
    arrays, rng = feature_arrays(), np.random.default_rng(0)
    scaled = arrays | {
        key: arrays[key] * np.float32(2) ** rng.integers(-5, 5, (200, 1)).astype(np.float32)
        for key in ("val_x", "test_x")
    }
    first, second = (
        run(bench, feature_file(tmp_path / "f.npz", each), "dpe", *AUTHORS)
        for each in (arrays, scaled)
    )
    assert np.array_equal(model_of(first), model_of(second))
    assert np.array_equal(first["predictions"], second["predictions"])


def test_it_standardises_where_one_column_drowns_the_rest(bench, tmp_path):
    arrays = feature_arrays()
    for split in ("val", "test"):
        arrays[f"{split}_x"][:, 5] *= 1e4
    result = run(bench, feature_file(tmp_path / "f.npz", arrays), "dpe", "dpe.members=3")
    assert result["details"]["standardise"]
    assert min(result["test"]["groups"]) > 0.7


def test_two_features_are_refused(bench, tmp_path):
    arrays = {key: a[:, :2] if key.endswith("_x") else a for key, a in feature_arrays().items()}
    path = feature_file(tmp_path / "f.npz", arrays)
    outcome = bench.attempt("run", "--methods", "dpe", "--datasets", path)
    assert outcome.code
    assert "leaves nothing of 2 feature(s)" in " ".join((outcome.stdout + outcome.stderr).split())


def test_its_choice_is_the_best_on_val_at_the_ensembles_full_size(bench, tmp_path):
    path = feature_file(tmp_path / "f.npz", feature_arrays())

    def score(*settings):
        result = run(bench, path, "dpe", "dpe.members=8", "dpe.epochs=3", *settings)
        return result["val"]["worst_group"]

    fixed = [
        score(f"dpe.lr={lr}", f"dpe.standardise={standardise}")
        for lr in (1e-2, 1e-3, 1e-4)
        for standardise in ("false", "true")
    ]
    assert score() == max(fixed) > min(fixed)
