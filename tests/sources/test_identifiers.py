"""Ids in shuffled tables, and categories that only look like ids."""

import numpy as np
import pytest

from tests.tables import load, write

PATIENT = np.random.default_rng(0).permutation(np.arange(1000) // 5)
CLASS = PATIENT // 100


def role(tmp_path, name, values, y=CLASS):
    rng = np.random.default_rng(1)
    columns = {"y": y, "a": rng.integers(2, size=1000), "x": rng.normal(size=1000), name: values}
    data = load(write(tmp_path, columns))
    return data.train.x.shape[1] > 1, " ".join([*data.notes, *data.warnings])


@pytest.mark.parametrize("n_changed", [0, 10])
@pytest.mark.parametrize("name", ["subj", "patient_code", "who"])
@pytest.mark.parametrize("spelling", ["{}", "P{:05}"])
def test_shuffled_patients_are_left_out(tmp_path, name, spelling, n_changed):
    ids = [spelling.format(number) for number in 1000 * CLASS + PATIENT]
    kept, said = role(tmp_path, name, ids, CLASS ^ (np.arange(1000) < n_changed))
    assert not kept and "looks like an id" in said


def test_words_that_mostly_fix_the_class_get_a_caution(tmp_path):
    y = CLASS ^ (np.arange(1000) < 80)
    kept, said = role(tmp_path, "who", [f"P{number}" for number in PATIENT], y)
    assert kept and "scores are too high" in said


def test_a_key_of_a_category_stays_a_feature_in_a_table_sorted_by_class(tmp_path):
    regions = np.random.default_rng(2).integers(30, size=1000)
    kept, said = role(tmp_path, "region_id", regions, np.sort(CLASS))
    assert kept and "named like an id" in said and "too high" not in said
