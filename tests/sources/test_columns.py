"""Ids, scores, missing values, dates, units and incomplete splits."""

import csv
import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler

from bench.data.groups import by_unit
from bench.dataset import DataParams
from bench.datasets.table import Table
from bench.errors import BenchError
from bench.method import Budget
from bench.protocol import Allocation
from bench.report.tables.formats import csv_cell
from bench.sources.formats import limits
from bench.sources.tables.encoding import TableEncoding
from tests.tables import labels, load, people, write

ROWS = np.arange(400)


def visits():
    """Sorted by class, without a split, and with one weak feature."""
    y = ROWS // 200
    return {"x": (y + np.random.default_rng(0).normal(size=400)).round(3), "y": y, "a": ROWS % 2}


def fingerprint(folder, table, **settings):
    return load(write(folder, table), **settings).fingerprint


def stored_encoding(path, **settings):
    encoding = Table(str(path), path.parent, settings).encoding()
    return TableEncoding.from_json(json.loads(json.dumps(encoding.to_json())))


IDS = {
    "patient_id": 1000 + ROWS // 2,
    "SubjectID": ROWS // 40,
    "patient_nbr": np.random.default_rng(0).permutation(80)[ROWS // 5] * 977,
    "Speaker ID": ROWS % 6,
    "order_id": [f"A{row // 2}" if row < 9 else row // 2 for row in ROWS],
    "pat": 7 * (ROWS // 4),
    "line": np.minimum(ROWS, 398),
    "speaker": [f"s{row % 8}-{row // 200}" for row in ROWS],
    "who": [f"w{row % 50}-{row // 200}" for row in ROWS],
    "name": [f"Person number {row}" for row in ROWS],
    "user_id": [""] + [row // 3 for row in ROWS[1:]],
}


@pytest.mark.parametrize("name", IDS)
def test_an_id_is_no_feature(tmp_path, name):
    data = load(write(tmp_path, visits() | {name: IDS[name]}))
    assert data.fingerprint == fingerprint(tmp_path, visits())
    assert any(f"'{name}' looks like an id" in note for note in data.notes)
    assert [own.role for own in data.columns if own.name == name] == ["left out as an id"]
    if name not in ("line", "name"):
        assert f"data.unit={name} keeps its rows together" in data.warnings[0]


def test_measurements_that_resemble_ids_stay(tmp_path):
    rng = np.random.default_rng(1)
    columns = {
        "body_mass_index": rng.integers(15, 50, 400),
        "age": np.sort(rng.integers(18, 90, 400))[np.r_[0:400:2, 1:400:2]],
        "income": np.sort(rng.integers(0, 20_000, 400)),
        "site_id": rng.integers(0, 5, 400),
        "paid": rng.integers(0, 100, 400),
    }
    data = load(write(tmp_path, visits() | columns))
    assert data.train.x.shape[1] == 6 and not data.warnings


def test_shuffled_numbers_of_one_class_each_get_a_stored_warning(tmp_path):
    table = pd.DataFrame(
        visits() | {"n": np.sqrt(ROWS % 200).astype(int) + ROWS // 200 * 50}
    ).sample(frac=1, random_state=0)
    data = load(write(tmp_path, table.to_dict("list")))
    assert "Each value of column 'n' occurs in only one class" in data.warnings[0]


@pytest.mark.parametrize("split", [None, ["train", "test"]])
@pytest.mark.parametrize("fixed", [False, True])
def test_a_unit_stays_together_in_every_drawn_split(tmp_path, split, fixed):
    table = visits() | {"patient": ROWS // 4}
    table |= {"split": [split[row // 4 % 5 == 0] for row in ROWS.tolist()]} if split else {}
    data = load(write(tmp_path, table), unit="patient")
    allocation = Allocation(data, 1, 0.2, fixed, DataParams(), Budget(train=False, val="fit"))
    halves = allocation.task_fields(data.train, data.val, None)
    heldout = allocation.heldout
    parts = [data.train.take(heldout), data.train.take(~heldout), halves["target"], halves["val"]]
    patients = [set(part.ids // 4) for part in (*parts, data.test)]
    assert sum(map(len, patients)) == len(set().union(*patients)) == 100
    assert all(part.membership().any(axis=0).all() for part in (data.val, data.test))
    assert all(patients) and not data.warnings


@given(st.lists(st.tuples(st.integers(-1, 3), st.integers(0, 9)), min_size=1))
def test_a_unit_is_drawn_once_in_its_rarest_stratum(rows):
    strata, units = np.array(rows).T
    size = {own: 0 if own < 0 else (strata == own).sum() for own in strata}
    expected = [min(strata[units == unit], key=lambda own: (size[own], own)) for unit in units]
    assert by_unit(lambda own: own, strata, units).tolist() == expected


def test_a_given_split_that_divides_a_unit_is_named(tmp_path):
    table = {"text": people()["id"], "speaker_id": np.arange(120) // 6} | labels(120)
    for settings in ({"unit": "speaker_id"}, {}):
        [warning] = load(write(tmp_path, table), text="text", **settings).warnings
        assert "20 of its values are in several splits" in warning


def test_several_thresholds_give_bands(tmp_path):
    ages = people() | {"a": [29, 29, 30, 30, 59.5, 59.5, 60, 60] * 15}
    expected = fingerprint(tmp_path, people() | {"a": [0, 0, 1, 1, 1, 1, 2, 2] * 15})
    assert fingerprint(tmp_path, ages, threshold="a:60,a:30") == expected
    with pytest.raises(BenchError, match="31 and 40 leave a band empty"):
        fingerprint(tmp_path, ages, threshold="a:31,a:40")


def test_scores_need_a_threshold(tmp_path):
    rng = np.random.default_rng(0)
    y, a = (np.arange(120) // step % 2 for step in (1, 2))
    shares = {
        "y": (5 * y + rng.integers(0, 5, 120)) / 10,
        "a": (5 * a + rng.integers(0, 5, 120)) / 10,
    }
    expected = fingerprint(tmp_path, people() | {"y": y, "a": a})
    for name in shares:
        with pytest.raises(BenchError, match=f"'{name}' looks like a score.*threshold={name}:0.5"):
            fingerprint(tmp_path, people() | {name: shares[name]})
    assert fingerprint(tmp_path, people() | shares, threshold=0.5) == expected
    commas = {"y": [str(share).replace(".", ",") for share in shares["y"]], "a": 30 + 20 * a}
    assert fingerprint(tmp_path, people() | commas, threshold="0.5,a:50") == expected
    assert load(write(tmp_path, people() | {"y": shares["y"]}), categorical="y").n_classes == 10
    ages = load(write(tmp_path, people() | {"a": 20 + np.arange(120) % 30}))
    assert "'a' looks like a score" in ages.notes[0]
    doses = load(write(tmp_path, people() | {"a": [0.5, 1, 2] * 40}))
    assert "'a' looks like a score" in doses.warnings[0]
    for threshold, message in (
        ("7", "does not divide"),
        ("age:3", "COLUMN:NUMBER"),
        ("0,5", "one number"),
    ):
        with pytest.raises(BenchError, match=message):
            fingerprint(tmp_path, people() | shares, threshold=threshold)


@pytest.mark.parametrize(
    ("marker", "settings"), [("", {}), (".", {}), ("NA", {}), ("-999", {"missing": -999})]
)
def test_missing_numbers_are_imputed_as_scikit_learn_does(tmp_path, marker, settings):
    frame = pd.DataFrame(people()).drop(columns="city")
    frame["age"] = frame["age"].mask(frame.index == 4)  # in val only
    frame["income"] = frame["income"].mask(frame.index % 7 == 0)
    frame.to_csv(path := tmp_path / "t.csv", index=False, na_rep=marker)
    raw, train = frame[["age", "income"]], frame["split"] == "train"
    filled = SimpleImputer(strategy="median", add_indicator=True).fit(raw[train]).transform(raw)
    expected = StandardScaler().fit(filled[train]).transform(filled)
    data = load(path, **settings)
    for name, split in data.splits.items():
        np.testing.assert_allclose(split.x, expected[frame["split"] == name], atol=1e-6)
    assert "19 missing number(s) in 'age', 'income'" in data.notes[0]
    np.testing.assert_allclose(
        stored_encoding(path, **settings).transform(raw), expected, atol=1e-6
    )


def test_markers_decide_whether_na_is_a_region(tmp_path):
    regions = people() | {"a": [{"indoor": "EU", "outdoor": "NA"}[own] for own in people()["a"]]}
    expected = load(write(tmp_path, people()))
    with pytest.raises(BenchError, match=r"data\.missing=none"):
        load(write(tmp_path, regions))
    data = load(write(tmp_path, regions), missing="none")
    assert data.group_names[1] == "y=cat, a=NA"
    np.testing.assert_array_equal(data.test.groups, expected.test.groups)


def test_incomplete_rows_can_be_left_out(tmp_path):
    frame = pd.DataFrame(people()).drop(columns="id")
    frame.loc[5, "y"], frame.loc[9, "a"], frame.loc[30, "split"] = "", "?", "spare"
    settings = {"drop_incomplete": True, "split_values": "train,val,test"}
    data = load(write(tmp_path, frame.to_dict("list")), **settings)
    kept = frame.drop(index=[5, 9, 30])
    assert data.fingerprint == fingerprint(tmp_path, kept.to_dict("list"))
    assert data.test.ids.tolist() == kept.index[kept["split"] == "test"].tolist()
    assert len(data.warnings) == 3


DAYS = np.random.default_rng(0).integers(18_000, 19_000, 120)
DATES = pd.to_datetime(DAYS, unit="D")


@pytest.mark.parametrize(
    ("cells", "numbers", "settings"),
    [
        *(
            (DATES.strftime(form), DAYS, {})
            for form in ("%F", "%FT00:00:00Z", "%d.%m.%Y", "%m/%d/%Y %H:%M", "%b %d, %Y")
        ),
        (DATES.strftime("%d/%m/%y"), DAYS, {"date_format": "%d/%m/%y"}),
        (["", *DATES.strftime("%F")[1:]], ["", *DAYS[1:]], {}),
        ([f"{day / 100}%" for day in DAYS], DAYS / 100, {}),
        ([f"{day / 100} %".replace(".", ",") for day in DAYS], DAYS / 100, {}),
        ([f"${day:,}.50" for day in DAYS], DAYS + 0.5, {}),
    ],
)
def test_dates_and_amounts_are_numbers(tmp_path, cells, numbers, settings):
    expected = load(write(tmp_path, people() | {"when": numbers}))
    path = write(tmp_path, people() | {"when": cells})
    assert load(path, **settings).fingerprint == expected.fingerprint
    rows = pd.read_csv(path).query("split == 'test'")
    np.testing.assert_array_equal(
        stored_encoding(path, **settings).transform(rows), expected.test.x
    )


def test_dates_that_follow_the_class_are_named(tmp_path):
    days = pd.to_datetime(18_000 + ROWS // 4, unit="D").strftime("%F")
    assert "period of its own" in load(write(tmp_path, visits() | {"seen": days})).warnings[0]
    assert not load(write(tmp_path, visits() | {"seen": np.roll(days, 9)})).warnings


def test_day_or_month_is_never_guessed(tmp_path):
    cells = [f"{1 + row % 12}/{1 + row // 12}/2024" for row in range(120)]
    with pytest.raises(BenchError, match=r"'when' holds dates.*data\.date_format"):
        load(write(tmp_path, people() | {"when": cells}))


def test_a_group_too_small_to_split_goes_to_train(tmp_path):
    table = visits() | {"a": [7, 7, 7, *ROWS[3:] % 2]}
    data = load(write(tmp_path, table))
    assert {0, 1, 2} <= set(data.train.ids)
    assert "too small to split" in data.warnings[0] and "'y=0, a=7 (3)'" in data.warnings[0]


@pytest.mark.parametrize(
    ("words", "settings"),
    [(("train", "test"), {}), (("train", "val"), {}), ((1, 0), {"split_values": "1,0"})],
)
def test_val_is_drawn_from_train_and_test_is_kept(tmp_path, words, settings):
    in_test = (ROWS // 2 % 4 == 0).tolist()
    path = write(tmp_path, visits() | {"split": [words[own] for own in in_test]})
    data = load(path, **settings)
    assert data.test.ids.tolist() == ROWS[in_test].tolist()
    assert data.val.membership().sum(axis=0).tolist() == [15] * 4 and len(data.train) == 240
    assert data.train.x.mean() == pytest.approx(0, abs=1e-6)  # val does not shape the encoding
    assert load(path, **settings, split_seed=1).fingerprint != data.fingerprint


def test_copies_are_named_when_the_split_is_drawn(tmp_path):
    twice = {
        name: [*cells, *cells] for name, cells in people().items() if name not in ("id", "split")
    }
    assert "test rows are also in train" in load(write(tmp_path, twice)).repeats[0]
    assert not load(write(tmp_path, twice), features="city").repeats
    texts = [f"Text {row}" for row in range(120)]
    shouted = twice | {"text": [*texts, *map(str.upper, texts)]}
    assert "also in train" in load(write(tmp_path, shouted), text="text").repeats[0]
    assert not load(write(tmp_path, people() | {"text": texts}), text="text").repeats


def test_indicators_are_held_once_and_their_cost_is_named(tmp_path, monkeypatch):
    codes = np.random.default_rng(0).integers(0, 1000, 9000)
    path = write(tmp_path, {"zip": [f"z{code}" for code in codes]} | labels(9000))
    tracemalloc.start()
    data = load(path)
    assert data.fingerprint
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * sum(split.x.nbytes for split in data.splits.values())
    monkeypatch.setattr(limits, "ARRAY_BYTES", 2**20)
    with pytest.raises(BenchError, match=r"categories of column 'zip'.*data\.ignore"):
        load(path)


def test_data_check_lists_each_columns_role_and_type(bench, tmp_path):
    path = write(
        tmp_path, people() | {"when": DATES.strftime("%F"), "row_id": range(120), "k": [1] * 120}
    )
    found = json.loads(bench("data", "check", path, "--format", "json").stdout)
    assert [tuple(own.values()) for own in found["columns"]] == [
        ("id", "id", "text"),
        ("age", "feature", "number"),
        ("income", "feature", "number"),
        ("city", "feature", "3 categories"),
        ("y", "label", "2 categories"),
        ("a", "attribute", "2 categories"),
        ("split", "split", "text"),
        ("when", "feature", "date"),
        ("row_id", "left out as an id", "number"),
        ("k", "left out as constant", "number"),
    ]
    assert "'row_id' looks like an id" in found["warnings"][0]
    assert "when feature date" in " ".join(bench("data", "check", path).stdout.split())


def test_negative_numbers_are_exported_as_numbers(bench, tmp_path):
    table = people() | {"id": range(-1, -121, -1), "y": [-1, 1] * 60}
    bench("run", "--methods", "gsr", "--datasets", write(tmp_path, table), "--set", "gsr.steps=1")
    rows = list(csv.reader(io.StringIO(bench("export", "weights").stdout)))
    assert [row[:2] for row in rows[1:3]] == [["-1", "-1"], ["-2", "1"]]
    assert [csv_cell(own) for own in ("-.5", "-1e-3")] == ["-.5", "-1e-3"]
    for formula in ("-1+1", "-A1", "-1\n=2", "-inf", "+1", "=1", "@x", "-"):
        assert csv_cell(formula) == f"'{formula}"


def test_runs_from_before_a_setting_existed_share_a_column_with_new_ones(bench, tmp_path):
    command = ("run", "--methods", "dfr", "--datasets", write(tmp_path, people()))
    bench(*command)
    for path in [*bench.out.rglob("result.json"), *bench.out.glob("_requests/*")]:
        path.write_text(path.read_text().replace('"unit": null,', ""))
    assert "Skipping 1 finished" in bench(*command).stderr
    bench("run", "--methods", "gsr", *command[3:], "--set", "gsr.steps=1")
    heading = next(line for line in bench("table").stdout.splitlines() if "table" in line)
    assert heading.split().count("table") == 1
