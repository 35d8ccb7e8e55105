"""What the public contract is enough for. Only names of docs/interface.md are imported."""

import numpy as np
import pytest

from bench import registry
from bench.method import Budget, Fit, LastLayerMethod, NetworkMethod, TrainingParams
from bench.predictor import LinearHead
from bench.training.steering import Steering
from tests.methods.tasks import model_of, network_task, run
from tests.synthetic import feature_arrays, feature_file


class Repeat(Steering):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def rows(self, split, recipe, rng):
        return rng.permutation(np.repeat(np.arange(len(split.y)), self.counts))


class TrainTwice(NetworkMethod):
    name, budget = "twice", Budget(train=False, val="select")

    def fit(self, task):
        brief = task.new_network(task.recipe.updated(epochs=1, schedule="constant"))
        wrong = task.train_network(network=brief).network.predict(task.train.inputs) != task.train.y
        return task.train_network(Repeat(np.where(wrong, 5, 1)), task.by_worst_group).as_fit()


class CrossFitted(LastLayerMethod):
    """CMR's outer loop: folds choose a penalty, and the head is then fitted on every row."""

    name, budget = "cross-fitted", Budget(train=False, val="fit")

    def fit(self, task):
        rows = task.validation
        folds = rows.folds(5, task.rng("folds"))

        def head(part, penalty):
            gram = part.x.T @ part.x + penalty * np.eye(part.x.shape[1])
            return LinearHead(np.linalg.solve(gram, part.x.T @ np.eye(2)[part.y]).T, np.zeros(2))

        def logits(penalty):
            found = np.zeros((len(rows.y), 2))
            for fold in range(5):
                fitted = head(rows.take(folds != fold), penalty)
                found[folds == fold] = fitted.logits(rows.x[folds == fold])
            return found

        best = max((1, 100), key=lambda own: task.worst_group(rows, logits(own).argmax(1)))
        return Fit(head(rows, best), rows, val_logits=logits(best))


class WithMomentum(NetworkMethod):
    name, budget = "own", Budget(train=False, val="none")

    class Params(TrainingParams):
        momentum: float = 0.1

    def fit(self, task):
        return task.train_network().as_fit(used=task.recipe.momentum)


@pytest.fixture
def path(tmp_path, monkeypatch):
    for cls in (TrainTwice, CrossFitted, WithMomentum):
        monkeypatch.setitem(registry.methods(), cls.name, cls)
    return feature_file(tmp_path / "f.npz")


def test_jtt_as_a_plugin_gives_the_built_in_model(bench, path):
    ours = run(bench, path, "jtt", "stage1.epochs=3", "jtt.upweight=5")
    assert ours["details"]["errors"] > 0
    np.testing.assert_array_equal(
        model_of(run(bench, path, "twice", "stage1.epochs=3")), model_of(ours)
    )


def test_a_cross_fitted_plugin_is_scored_on_its_folds(bench, tmp_path, path):
    arrays = feature_arrays(width=400)
    arrays["val_x"][:, :3] = 0
    result = run(bench, feature_file(tmp_path / "noise.npz", arrays), "cross-fitted")
    assert sum(result["val"]["sizes"]) == 200 and result["val"]["plain_mean"] < 0.7


def test_a_parameter_named_like_a_recipe_key_stays_the_methods_own(bench, path):
    said = bench("run", "--methods", "own", "--datasets", path, "--set", "stage1.epochs=1").stderr
    assert bench.results()[0]["details"]["used"] == 0.9
    assert "own.momentum is the method's own" in said


def test_every_call_trains_its_own_network_even_after_a_stop(tmp_path):
    def outer_loop(folder, stop_after=None):
        task = network_task(folder, "erm")
        biases = list((task.load_progress() or {}).get("biases", []))
        while len(biases) < 3 and len(biases) != stop_after:
            counts = np.where(task.train.y == 1, 1 + 4 * len(biases), 1)
            biases.append(task.train_network(Repeat(counts)).network.head().bias[1])
            task.save_progress({"biases": np.array(biases)})
        return biases

    whole = outer_loop(tmp_path / "whole")
    assert whole[0] < whole[1] < whole[2]
    outer_loop(tmp_path / "stopped", stop_after=1)
    assert outer_loop(tmp_path / "stopped") == whole
