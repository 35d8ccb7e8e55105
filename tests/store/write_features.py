"""Freezes what a release makes of a feature file: runs, exports and pickled estimators.

Run it at a release: python -m tests.store.write_features tests/store/release-COMMIT
The folders of earlier releases are never edited.
"""

import json
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import bench
from bench.cli.app import main
from tests.helpers.plugin import install_example
from tests.synthetic import feature_arrays

METHODS = "erm,afr,cmr,dpe,cnc,gla,jtt,ssa,xrm,nearest-mean,focal,cautious"
SETTINGS = ["stage1.epochs=2", "afr.steps=5", "dpe.members=2", "dpe.epochs=2", "ssa.first_steps=6"]
SETTINGS += ["cnc.set_size=2", "cnc.anchors_per_update=2"]
RUNS = ["run", "--methods", METHODS, "--datasets", "f.npz", "--set", *SETTINGS]
SEARCH = ["run", "--methods", "dfr", "--datasets", "f.npz", "--search", "3"]
EXPORTED = ("erm", "afr", "dpe", "nearest-mean")
PICKLED = {"cmr": {}, "afr": {"steps": 5}, "dpe": {"members": 2, "epochs": 2}}
_CAUTIOUS = """

class CautiousHead(LinearHead):
    def predict(self, inputs):
        return (np.diff(self.logits(inputs.array))[:, 0] > 2).astype(int)


class Cautious(NearestMean):
    name = "cautious"

    def fit(self, task):
        head = super().fit(task).predictor
        return Fit(CautiousHead(head.weight, head.bias), selected_on=task.val)
"""


def write_plugin():
    manual = Path(bench.__file__).parents[1] / "docs" / "extending.md"
    entries = install_example(manual.read_text(), Path("site"))
    module, group = Path("site/my_robustness.py"), "[bench.methods]\n"
    module.write_text(module.read_text() + _CAUTIOUS)
    entry = "cautious = my_robustness:Cautious\n"
    entries.write_text(entries.read_text().replace(group, group + entry))
    sys.path.insert(0, str(Path("site").resolve()))


def write(destination):
    sys.dont_write_bytecode = True
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_plugin()
        arrays, expected = feature_arrays(rows=120), {}
        np.savez("f.npz", **arrays)
        rows = arrays["test_x"][:8]
        for command in (RUNS, SEARCH):
            assert main([*command, "--out", "out"]) == 0
        for name in EXPORTED:
            assert main(["export", "model", f"{name}-model", "--method", name, "--out", "out"]) == 0
            expected[f"{name}-model"] = bench.load_model(f"{name}-model").logits(rows).tolist()
        for name, params in PICKLED.items():
            fitted = bench.RobustClassifier(name, params=params)
            fitted.fit(arrays["val_x"], arrays["val_y"], groups=arrays["val_g"] % 2)
            Path(f"{name}.pickle").write_bytes(pickle.dumps(fitted))
            expected[f"{name}.pickle"] = fitted.predict_proba(rows).tolist()
        Path("expected.json").write_text(json.dumps(expected) + "\n")
        shutil.rmtree("out/_cache/locks")
        for path in [*Path().rglob("*.json"), *Path().rglob("*.toml")]:
            path.write_text(path.read_text().replace(str(Path.cwd()), "/data"))
        shutil.copytree(folder, destination)


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
