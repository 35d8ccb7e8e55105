"""Every method in the registry, on a simulated GPU."""

from itertools import chain

import numpy as np
import pytest

from bench import RobustClassifier, registry
from bench.execution import pipeline
from bench.method import NetworkMethod, TrainingParams
from tests.devices.results import assert_close, assert_same_run
from tests.helpers.media import picture_table, sentence_table
from tests.helpers.simulated_device import simulated_gpus
from tests.methods.tasks import QUICK, model_of, quick
from tests.methods.test_contract import NAMES, Stopper
from tests.synthetic import feature_arrays, feature_file
from tests.tiny_models import tiny_bert, tiny_vision

pytestmark = pytest.mark.slow

WHOLE_NETWORK = [name for name in NAMES if issubclass(registry.find_method(name), NetworkMethod)]
ON_THE_HOST = {"dfr"}  # its solver is scikit-learn's


@pytest.mark.parametrize("name", NAMES)
def test_it_gives_the_cpus_model_even_if_stopped(bench, tmp_path, monkeypatch, name):
    """A resumed run reads its state back from disk, and so from the host."""
    path = feature_file(tmp_path / "f.npz", n_classes=3, rows=120)
    command = ["run", *quick(name), "--datasets", path]
    if name in WHOLE_NETWORK:
        command += ["--set=stage1.batch_size=16"]
        command += ["--set=stage1.epochs=2"] * ("epochs" not in QUICK.get(name, {}))
    stopper = Stopper(monkeypatch)
    bench(*command, "--device=cpu", "--out", tmp_path / "cpu")

    computed_in_fit = []

    def fit(*arguments, fit=pipeline.fit):
        before = gpus.calls[1]
        attempts = fit(*arguments)
        computed_in_fit.append(gpus.calls[1] > before)
        return attempts

    monkeypatch.setattr(pipeline, "fit", fit)
    with simulated_gpus() as gpus:
        for limit in [stopper.looks // 3] * 2 if name in WHOLE_NETWORK else []:
            stopper.looks, stopper.limit = 0, limit
            stopped = bench.attempt(*command, "--device=cuda:1")
            assert stopped.code == 130, stopped.stderr
        stopper.limit = None
        bench(*command, "--device=cuda:1")
    assert not gpus.calls[0] and bool(gpus.calls[1]) != (name in ON_THE_HOST)
    # A first model of AFR or SELF must not count as the method's own work.
    assert computed_in_fit[-1] != (name in ON_THE_HOST)
    assert_same_run(*bench.results(), *bench.results(tmp_path / "cpu"))


def test_the_estimator_trains_its_own_first_model(gpu):
    x, y, groups = (feature_arrays(rows=120)[f"val_{key}"] for key in "xyg")

    def probabilities(device):
        head = RobustClassifier("afr", device=device, random_state=0, params=QUICK["afr"])
        return head.fit(x, y, groups=groups % 2).predict_proba(x)

    assert_close(probabilities(gpu), probabilities("cpu"))


def other_choices(name):
    """Settings that turn each of the method's own switches away from its default."""
    for key, field in registry.find_method(name).Params.model_json_schema()["properties"].items():
        for kind in field.get("anyOf", [field]):
            choices = [False, True] if kind.get("type") == "boolean" else kind.get("enum", [])
            if choices and key not in TrainingParams.model_fields:
                yield f"{name}.{key}={[c for c in choices if c != field['default']][-1]}"


def assert_finite_models(bench, gpu, names, path, *settings):
    settings += ("stage1.epochs=1", "stage1.workers=0")
    bench("run", *quick(*names), "--datasets", path, "--device", gpu, "--set", *settings)
    assert sorted(result["method"] for result in bench.results()) == sorted(names)
    assert all(np.isfinite(model_of(result)).all() for result in bench.results())


def test_those_that_train_a_network_take_tokens_in_mixed_precision(bench, tmp_path, gpu):
    """Features and images come as one tensor, and text as several."""
    settings = ["data.text=text", f"stage1.model={tiny_bert(tmp_path / 'bert')}", "stage1.amp=fp16"]
    settings += ["ssa.first_steps=2", "gsr-f-ah.depth=2", "gsr-f-eh.iterations=1"]
    settings += [f"{name}.steps=2" for name in WHOLE_NETWORK if "steps" in QUICK.get(name, {})]
    assert_finite_models(bench, gpu, WHOLE_NETWORK, sentence_table(tmp_path), *settings)


def test_the_other_side_of_every_switch(bench, tmp_path, gpu):
    """On a pretrained image model, which CutMix and XRM's probes need."""
    turned = {name: choices for name in NAMES if (choices := list(other_choices(name)))}
    assert "lisa.mix=cutmix" in turned["lisa"]
    tiny_vision(tmp_path / "vit")
    settings = [f"stage1.model={tmp_path / 'vit'}", "stage1.heldout=0.5", *chain(*turned.values())]
    assert_finite_models(bench, gpu, list(turned), picture_table(tmp_path), *settings)
