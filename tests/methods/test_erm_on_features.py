import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench.support.coded import UNDERTRAINED
from tests.methods.tasks import run
from tests.synthetic import feature_arrays, feature_file
from tests.tables import people, write


@pytest.mark.parametrize(("rows", "width"), [(80, 6), (2000, 50)])
def test_the_default_recipe_is_as_good_as_logistic_regression(bench, tmp_path, rows, width):
    """ERM is the baseline of every table, so features in any unit must not weaken it."""
    arrays = feature_arrays(rows=4000, width=width, n_classes=3)
    arrays |= {f"train_{part}": arrays[f"train_{part}"][:rows] for part in "xyg"}
    units = np.logspace(-3, 5, width)
    arrays |= {key: (arrays[key] + 7) * units for key in arrays if key.endswith("_x")}
    bench("run", "--methods", "erm", "--datasets", feature_file(tmp_path / "f.npz", arrays))
    plain = make_pipeline(StandardScaler(), LogisticRegression())
    plain.fit(arrays["train_x"], arrays["train_y"])
    expected = plain.score(arrays["test_x"], arrays["test_y"])
    assert bench.results()[0]["test"]["mean"] > expected - 0.02
    assert not bench.results()[0]["flags"]


@pytest.mark.parametrize("name", ["erm", "suby"])
def test_a_large_class_does_not_pull_the_boundary_into_itself(bench, tmp_path, name):
    """On wide features, which a linear model separates before its bias has moved."""
    rng, arrays = np.random.default_rng(0), {}
    for split in ("train", "val", "test"):
        y = (np.arange(500) % 5 == 0).astype(int)
        x = rng.normal(size=(500, 600)) + 0.2 * y[:, None]
        arrays |= {f"{split}_x": x.astype(np.float32), f"{split}_y": y, f"{split}_g": y}
    path = feature_file(tmp_path / "f.npz", arrays)
    plain = LogisticRegression().fit(arrays["train_x"], arrays["train_y"])
    expected = plain.score(arrays["test_x"], arrays["test_y"])
    assert run(bench, path, name)["test"]["mean"] > expected - 0.02
    assert run(bench, path, name, "stage1.centre=rows")["test"]["mean"] < expected - 0.05


def test_erm_is_flagged_until_it_has_learned_a_small_table(bench, tmp_path):
    path = write(tmp_path, people(288))  # one column separates the classes

    def run_erm(*settings):
        out = tmp_path / f"out{len(settings)}"
        outcome = bench(
            "run", "--methods", "erm", "--datasets", path, "--seeds", "1-3", *settings, "--out", out
        )
        return outcome.stdout, bench.results(out)

    table, results = run_erm()
    weak = [result for result in results if result["test"]["mean"] < 0.95]
    assert weak and all(result["flags"] == [UNDERTRAINED] for result in weak)
    assert UNDERTRAINED in " ".join(table.split())
    _, results = run_erm("--set", "stage1.epochs=200")
    assert all(result["test"]["mean"] > 0.98 and not result["flags"] for result in results)
