import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.synthetic import feature_arrays, feature_file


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
