"""A run that levels its groups by taking all of them to chance is flagged."""

import numpy as np
import pytest

from bench import RobustClassifier
from tests.synthetic import feature_file


def sites(kind):
    """At one site in four the labels are reversed, or noise; or no label means anything."""
    rng, arrays = np.random.default_rng(0), {}
    for split in ("train", "val", "test"):
        y, a = rng.integers(2, size=1200), rng.integers(4, size=1200)
        x = rng.normal(size=(1200, 5)) + np.c_[3 * y, 2 * np.eye(4)[a]]
        other = 1 - y if kind == "reversed" else rng.integers(2, size=1200)
        y = np.where((a == 3) | (kind == "hopeless"), other, y)
        arrays |= {f"{split}_x": x, f"{split}_y": y, f"{split}_a": a}
    return arrays


@pytest.mark.parametrize("kind", ["reversed", "noise", "hopeless"])
def test_only_a_run_that_gave_up_sound_groups_is_flagged(bench, tmp_path, kind):
    path = feature_file(tmp_path / "f.npz", sites(kind))
    bench("run", "--methods=cmr,balanced-head", "--datasets", path)
    flagged = [own["method"] for own in bench.results() if "near chance" in str(own["flags"])]
    assert flagged == ["cmr"] * (kind == "reversed")
    assert ("near chance" in " ".join(bench("table").stdout.split())) == bool(flagged)


def test_the_estimator_warns():
    arrays = sites("reversed")
    with pytest.warns(UserWarning, match="near chance"):
        RobustClassifier().fit(arrays["val_x"], arrays["val_y"], arrays["val_a"])
