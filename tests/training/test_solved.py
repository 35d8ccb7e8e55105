"""logistic and trees, against scikit-learn."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler

from bench import load_model, registry
from bench.engine.crossfit import PENALTIES
from bench.method import NetworkMethod
from bench.training.solved import trees
from tests.methods.tasks import run
from tests.synthetic import feature_arrays, feature_file

both = pytest.mark.parametrize("learner", ["logistic", "trees"])
WHOLE = {name: cls for name, cls in registry.methods().items() if issubclass(cls, NetworkMethod)}
SERVED = [name for name, cls in WHOLE.items() if "logistic" in cls.learners]


def fitted(bench, tmp_path, arrays, name, *settings):
    result = run(bench, feature_file(tmp_path / "f.npz", arrays), name, *settings)
    bench("export", "model", tmp_path / "model", "--method", name, "--out", bench.out / "0")
    return result, load_model(tmp_path / "model")


def group_weights(arrays):
    return 1 / np.bincount(arrays["train_g"])[arrays["train_g"]]


def reference(arrays, penalty, weights):
    scaler, two = StandardScaler().fit(arrays["train_x"]), arrays["train_y"].max() == 1
    model = LogisticRegression(C=(1 + two) / penalty, tol=1e-9, max_iter=2000)
    model.fit(scaler.transform(arrays["train_x"]), arrays["train_y"], weights / weights.sum())
    return lambda split: model.predict_proba(scaler.transform(arrays[f"{split}_x"]))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_group_weighted_logistic_regression_is_scikit_learns(bench, tmp_path, n_classes):
    arrays = feature_arrays(n_classes=n_classes)
    settings = "stage1.model=logistic", "stage1.penalty=0.01"
    model = fitted(bench, tmp_path, arrays, "rwg", *settings)[1]
    expected = reference(arrays, 0.01, group_weights(arrays))("test")
    np.testing.assert_allclose(model.probabilities(arrays["test_x"]), expected, atol=2e-3)


def test_erm_chooses_its_penalty_without_groups(bench, tmp_path):
    arrays = feature_arrays(rows=80, width=40)
    losses = [
        log_loss(arrays["val_y"], reference(arrays, p, np.ones(80))("val")) for p in PENALTIES
    ]
    result = fitted(bench, tmp_path, arrays, "erm", "stage1.model=logistic")[0]
    assert result["details"]["penalty"] == PENALTIES[np.argmin(losses)] != PENALTIES[-1]


def test_offsets_enter_the_loss_and_not_the_predictions(bench, tmp_path):
    arrays = feature_arrays()
    model = fitted(bench, tmp_path, arrays, "gla", "stage1.model=logistic", "stage1.penalty=0.01")[
        1
    ]
    scaler, y, a = StandardScaler().fit(arrays["train_x"]), arrays["train_y"], arrays["train_g"] % 2
    offsets = np.log(1 + np.bincount(arrays["train_g"]).reshape(2, 2).T)[a]

    def logits(flat, split):
        return scaler.transform(arrays[f"{split}_x"]) @ flat[2:].reshape(-1, 2) + flat[:2]

    def loss(flat):
        chances = log_softmax(logits(flat, "train") + offsets, axis=1)[np.arange(len(y)), y]
        return 0.005 * flat[2:] @ flat[2:] - chances.mean()

    expected = softmax(logits(minimize(loss, np.zeros(14), tol=1e-9).x, "test"), axis=1)
    np.testing.assert_allclose(model.probabilities(arrays["test_x"]), expected, atol=5e-3)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_group_weighted_trees_are_scikit_learns(bench, tmp_path, n_classes):
    arrays = feature_arrays(n_classes=n_classes)
    arrays = {key: own.round(1) if key.endswith("x") else own for key, own in arrays.items()}
    result, model = fitted(bench, tmp_path, arrays, "rwg", "stage1.model=trees")
    weights = group_weights(arrays)
    expected = HistGradientBoostingClassifier(
        learning_rate=trees.RATE,
        max_iter=result["details"]["iterations"],
        max_leaf_nodes=trees.LEAVES,
        max_depth=trees.DEPTH,
        l2_regularization=1,
    ).fit(arrays["train_x"], arrays["train_y"], weights / weights.mean())
    x = arrays["test_x"]
    np.testing.assert_allclose(model.probabilities(x), expected.predict_proba(x), atol=1e-4)
    assert {path.suffix for path in (tmp_path / "model").iterdir()} <= {
        *(".json", ".npz", ".safetensors")
    }


@both
def test_offsets_and_rounds_of_dro_lift_the_worst_group(bench, tmp_path, learner):
    path = feature_file(tmp_path / "f.npz", rows=600)
    erm, *others = (
        run(bench, path, name, f"stage1.model={learner}")["test"]["worst_group"]
        for name in ("erm", "gla", "group-dro")
    )
    assert min(others) > erm + 0.1


@pytest.mark.parametrize("name", [*SERVED, "errors+rwg"])
def test_a_method_that_weights_rows_takes_both(bench, tmp_path, name, monkeypatch):
    monkeypatch.setattr(trees, "ITERATIONS", (10, 20))
    arrays = feature_arrays(rows=600)
    path = feature_file(tmp_path / "f.npz", arrays)
    for learner in ("logistic", "trees"):
        assert run(bench, path, name, f"stage1.model={learner}")["val"]["mean"] > 0.55


@pytest.mark.parametrize("name", sorted(WHOLE.keys() - SERVED))
def test_any_other_is_refused(bench, tmp_path, name):
    path = feature_file(tmp_path / "f.npz")
    message = bench.refuses(
        "run", "--methods", name, "--datasets", path, "--set=stage1.model=trees"
    )
    assert name in message and "trees" in message


@pytest.mark.parametrize(
    "dataset, settings, message",
    [
        (None, ["stage1.model=trees", "stage1.lr=0.1"], "stage1.lr"),
        (None, ["stage1.model=linear", "stage1.penalty=0.1"], "stage1.penalty"),
        ("cmnist-mini", ["stage1.model=logistic", "stage1.leaves=4"], "stage1.leaves"),
    ],
)
def test_another_learners_setting_is_refused(bench, tmp_path, dataset, settings, message):
    dataset = dataset or feature_file(tmp_path / "f.npz")
    assert message in bench.refuses(
        "run", "--methods=erm", "--datasets", dataset, "--set", *settings
    )


def test_asked_for_mean_accuracy_erm_does_not_choose_by_log_loss(bench, tmp_path):
    path = feature_file(tmp_path / "f.npz")
    bench(
        "run", "--methods=erm", "--datasets", path, "--select=mean", "--set=stage1.model=logistic"
    )
    (result,) = bench.results()
    assert result["select"] == "mean" and "chosen_by" not in result["details"]
