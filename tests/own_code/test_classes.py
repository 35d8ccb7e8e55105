"""Classes that a notebook defines."""

import numpy as np
import pytest

import bench as package
from bench.own_code.classes import class_fingerprint
from tests.synthetic import feature_arrays

CELL = """
import numpy as np
from bench.method import Budget, Fit, LastLayerMethod
from bench.params import Params
from bench.predictor import LinearHead

SHIFT = 0.0
TABLE = np.ones(3)

def centres(x, y):
    return np.array([x[y == k].mean(axis=0) for k in (0, 1)]) * TABLE[0]

class Own(Params):
    scale: float = 1.0

class Centre(LastLayerMethod):
    name = "centre"
    budget = Budget(train=False, val="fit")
    Params = Own

    def fit(self, task):
        own = centres(task.target.x, task.target.y) * self.params.scale
        return Fit(LinearHead(own, -(own**2).sum(axis=1) / 2 + [SHIFT, 0]), selected_on=task.val)
"""


def defined(cell=CELL):
    namespace = {"__name__": "__main__"}
    exec(cell, namespace)
    return namespace["Centre"]


def config_of(cell, data, out, **options):
    return package.run([defined(cell)], data, out=out, **options).config[0]


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("    def fit", "\n\n    # A remark.\n    def fit", True),
        ("SHIFT = 0.0", "SHIFT = 0.0\nx = y = target = 5", True),
        ("SHIFT = 0.0", "SHIFT = 1.0", False),
        ("np.ones(3)", "2 * np.ones(3)", False),
        (".mean(axis=0)", ".max(axis=0)", False),
        ("/ 2 +", "/ 3 +", False),
    ],
)
def test_only_what_the_class_reaches_makes_new_runs(data, tmp_path, old, new, same):
    out = tmp_path / "out"
    first, second = (config_of(cell, data, out) for cell in (CELL, CELL.replace(old, new)))
    assert (first == second) == same
    assert list(package.table(out, methods=defined()).to_frame().config) == [second]


def test_workers_get_a_class_that_has_no_file(data, tmp_path):
    alone, pooled = (
        package.run(defined(), data, [1, 2], out=tmp_path / str(jobs), jobs=jobs) for jobs in (1, 2)
    )
    assert len(alone) == 2 and alone[["config", "mean"]].equals(pooled[["config", "mean"]])


def test_the_estimator_takes_a_class():
    arrays = feature_arrays()
    x, y, groups = (arrays[f"val_{key}"] for key in "xyg")
    fitted = package.RobustClassifier(defined(), params={"scale": 1.0}).fit(x, y, groups % 2)
    assert np.mean(fitted.predict(x) == y) > 0.7


def test_another_object_is_refused(data, tmp_path):
    with pytest.raises(package.BenchError, match="no subclass of LastLayerMethod"):
        package.run([dict], data, out=tmp_path)


@pytest.mark.parametrize(
    "value",
    [
        "torch.nn.CrossEntropyLoss(label_smoothing={})",
        "torch.nn.Sequential(torch.nn.Dropout({}))",
        "scipy.stats.beta({}, 2)",
        "argparse.Namespace(fn=centres, tau={})",
        "functools.partial(centres, {})",
        "np.random.default_rng(int(10 * {}))",
        "type('P', (Params,), dict(__module__='__main__', rate=property(lambda self: {})))",
    ],
)
def test_the_settings_of_objects_that_it_uses_count(value):
    cell = CELL.replace("SHIFT = 0.0", "import argparse, functools, scipy.stats, torch")
    first, again, other = (
        class_fingerprint(defined(f"{cell}\nSHIFT = {value.format(x)}")) for x in (0.1, 0.1, 0.4)
    )
    assert first == again != other
