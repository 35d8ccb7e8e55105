import json
import shutil
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from bench.datasets.table import Table
from bench.errors import BenchError
from bench.sources.tables.encoding import TableEncoding
from bench.sources.tables.labels import read_labels
from bench.sources.tables.notes import Notes
from bench.sources.tables.params import TableParams
from bench.sources.tables.roles import open_table
from bench.sources.tables.splits import draw_splits
from tests.tables import labels, load, people, write
from tests.tiny_models import tiny_bert


def changed(name, row, value, table=None):
    table = table or people()
    table[name][row] = value
    return table


def without(name, table=None):
    return {key: cells for key, cells in (table or people()).items() if key != name}


def pictures(folder, n_rows=48):
    (folder / "images").mkdir(parents=True)
    names = [f"images/café {row}.png" for row in range(n_rows)]
    for row, name in enumerate(names):
        Image.new("RGB", (20, 20), (255 * (row % 2), row, 0)).save(folder / name)
    return {"filename": names, **labels(n_rows)}


def run_three_methods(bench, path, *settings):
    bench("run", "--datasets", path, "--methods", "erm,dfr,gsr", "--set", "gsr.steps=3", *settings)
    results = bench.results()
    assert sorted(result["method"] for result in results) == ["dfr", "erm", "gsr"]
    for result in results:
        correct = result["predictions"] == np.arange(len(result["predictions"])) % 2
        assert result["test"]["mean"] == pytest.approx(correct.mean())
    return results


def test_features_through_the_command_line(bench, tmp_path):
    results = run_three_methods(bench, write(tmp_path, people(240), "people.tsv"), "stage1.lr=0.1")
    assert min(result["test"]["worst_group"] for result in results) > 0.8


def test_images_through_the_command_line(bench, tmp_path):
    path = write(tmp_path, pictures(tmp_path, 96))
    small = ("model=tiny-cnn", "image_size=16", "epochs=2", "heldout=0.5", "workers=0")
    results = run_three_methods(bench, path, *(f"stage1.{setting}" for setting in small))
    assert max(result["test"]["worst_group"] for result in results) == 1


def test_text_through_the_command_line(bench, tmp_path):
    table = {"one": ["good cat", "bad dog"] * 48, "two": ["", "NA", "a\nbird"] * 32, **labels(96)}
    small = (
        f"stage1.model={tiny_bert(tmp_path / 'bert')}",
        "stage1.epochs=1",
        "stage1.heldout=0.5",
    )
    results = run_three_methods(bench, write(tmp_path, table), "data.text=one,two", *small)
    assert {len(result["predictions"]) for result in results} == {32}


def test_bad_input_stops_the_command_before_any_run(bench, tmp_path):
    message = bench.refuses("run", "--datasets", write(tmp_path, changed("age", 5, "old")))
    assert "Line 7, column 'age' holds 'old'" in message
    assert not bench.results()


def test_features_match_scikit_learn_fitted_on_training_rows(tmp_path):
    path = write(tmp_path, changed("city", 4, "Lima"))  # in val only
    frame = pd.read_csv(path)
    train = frame[frame.split == "train"]
    cities = OneHotEncoder(categories=[list(train.city.unique())], handle_unknown="ignore")
    raw = np.c_[frame.age, cities.fit(train[["city"]]).transform(frame[["city"]]).toarray()]
    raw = np.c_[raw, frame.income]
    expected = StandardScaler().fit(raw[train.index]).transform(raw)
    for name, split in load(path).splits.items():
        np.testing.assert_allclose(split.x, expected[frame.split == name], atol=1e-6)
        assert split.ids.tolist() == frame.id[frame.split == name].tolist()


def test_a_stored_encoding_gives_new_rows_the_same_features(tmp_path):
    extra = {"zip": [10, 20, "", 30, "NA"] * 24, "member": [True, False, True] * 40}
    table = Table(str(write(tmp_path, people() | extra)), tmp_path, {"categorical": "zip"})
    encoding = TableEncoding.from_json(json.loads(json.dumps(table.encoding().to_json())))
    rows = pd.read_csv(table.source).query("split == 'test'").iloc[:, ::-1]
    np.testing.assert_array_equal(encoding.transform(rows), table.load().test.x)
    with pytest.raises(BenchError, match="column named 'age'"):
        encoding.transform(rows.drop(columns="age"))


def test_columns_with_a_role_are_features_only_when_asked(tmp_path):
    def used(table, **settings):
        encoding = Table(str(write(tmp_path, table)), tmp_path, settings).encoding()
        return [column.name for column in encoding.columns]

    usual = ["age", "city", "income"]
    assert used(people()) == used(people(), split="none", id="none") == usual
    assert used(people() | {"row": range(120), "userID": range(0, 840, 7)}) == usual
    assert used(people() | {"filename": people()["id"]}, image="none") == usual
    assert used(people(), group="a,city", ignore="age") == ["income"]
    assert used(people(), features="income, A") == ["a", "income"]


def test_groups_are_class_by_attributes_in_natural_order(tmp_path):
    table = people() | {"floor": [10] * 60 + [9] * 60}
    data = load(write(tmp_path, table), group="a,floor")
    assert data.class_names == ("cat", "dog")
    assert data.group_names[:2] == ("y=cat, a=indoor, floor=9", "y=cat, a=indoor, floor=10")
    for row_id, group in zip(data.test.ids, data.test.group_ids(), strict=True):
        y, a, floor = (table[name][int(row_id[1:])] for name in ("y", "a", "floor"))
        assert data.group_names[group] == f"y={y}, a={a}, floor={floor}"
    assert load(write(tmp_path, table), group="y").group_names == ("y=cat", "y=dog")


@pytest.mark.parametrize("missing", ["", "NA"])
def test_training_rows_may_lack_groups(tmp_path, warnings, missing):
    data = load(write(tmp_path, changed("a", 1, missing)))
    assert data.train.groups is None and len(data.train) == 40
    assert data.val.membership().sum(axis=0).tolist() == [10] * 4
    assert "1 training row(s) lack a group, first on line 3" in warnings[0]


def test_a_drawn_split_follows_its_own_seed(tmp_path):
    path = write(tmp_path, without("id", without("split", changed("a", 7, ""))))
    data = load(path)
    assert [len(split) for split in data.splits.values()] == [72, 24, 24]
    assert sorted(np.concatenate([split.ids for split in data.splits.values()])) == [*range(120)]
    assert 7 in data.train.ids
    assert data.fingerprint == load(path).fingerprint != load(path, split_seed=1).fingerprint


@given(st.lists(st.integers(4, 60), min_size=1, max_size=8), st.integers(0, 99))
def test_a_drawn_split_keeps_every_group_in_every_part(sizes, seed):
    groups = np.random.default_rng(seed).permutation(np.repeat(np.arange(len(sizes)), sizes))
    parts = draw_splits(groups, seed)
    counts = pd.crosstab(groups, parts).to_numpy()
    assert (counts >= [1, 2, 1]).all()  # val is halved later
    assert (abs(counts - np.outer(sizes, [0.6, 0.2, 0.2])) < 2).all()


def test_odd_text_keeps_its_row(tmp_path):
    texts = ["", "NA", "None", 'two\n\nlines, "quoted"', "x" * 200_000] * 24
    data = load(write(tmp_path, {"text": texts, **labels(120)}), text="text")
    assert sum(map(len, data.splits.values())) == 120
    for split in data.splits.values():
        assert split.inputs.columns[0].tolist() == [texts[row] for row in split.ids]


def test_images_are_found_beside_the_table_or_under_the_data_root(tmp_path):
    home = tmp_path / "home"
    table = pictures(home)
    beside = load(write(home, table), root=tmp_path)
    assert beside.train.ids.tolist()[:2] == table["filename"][:2]
    expected = beside.fingerprint
    foreign = [unicodedata.normalize("NFD", name).replace("/", "\\") for name in table["filename"]]
    for names in (foreign, [home / name for name in table["filename"]]):
        assert load(write(home, table | {"filename": names})).fingerprint == expected
    shutil.move(home / "images", tmp_path)
    assert load(write(home, table), root=tmp_path).fingerprint == expected
    with pytest.raises(BenchError, match=r"Line 2.*no such image.*--data-root"):
        load(write(home, table))
    with pytest.raises(BenchError, match="Line 5, column 'filename' is empty"):
        load(write(home, changed("filename", 3, "", table)), root=tmp_path)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (changed("age", 3, "-inf"), {}, "Line 5, column 'age' holds '-inf': infinite"),
        (changed("age", 3, "1e300"), {}, "Line 5, column 'age' holds '1e300': infinite or too"),
        (changed("age", 3, "old"), {}, "Line 5.*'old': not a number.*data.categorical"),
        (changed("income", 3, "12,5"), {}, "Line 5.*'12,5': not a number with the decimal mark"),
        (people() | {"age": ["-"] * 90 + [*range(30)]}, {}, "Line 2, column 'age' holds '-'"),
        (people() | {"name": people()["id"]}, {"features": "name"}, "'p0', one of 120.*data.id"),
        (
            people() | {"note": [f"{n} is a note of some length" for n in range(120)]},
            {},
            "data.text",
        ),
        (changed("y", 3, ""), {}, "Line 5, column 'y' is empty, but every row needs a label"),
        (changed("y", 4, "cow"), {}, "Line 6.*'cow', a class that no training row has"),
        (people() | {"y": ["cat"] * 120}, {}, "only one class, 'cat'"),
        (people(), {"label": "income"}, "'income' looks like a score.*data.threshold=income:"),
        (people(), {"group": "id"}, "'id' has 120 different values.*data.group"),
        (changed("a", 4, "NA"), {}, "Line 6, column 'a' holds 'NA'.*data.missing=NA"),
        (
            without("split", changed("a", 0, "NA")),
            {},
            "Line 2.*'NA'.*data.missing=NA.*data.missing=none",
        ),
        (without("split", people(12)), {}, "No group has 4 rows"),
        (changed("split", 3, "3"), {}, "Line 5, column 'split' holds '3', which is no split"),
        (people() | {"split": ["val", "test"] * 60}, {}, "no row in train.*data.split=none"),
        (people() | {"split": [0, 0, 1] * 40}, {}, "either may mean train.*data.split_values"),
        (without("split") | {"part": people()["split"]}, {}, "data.split=part"),
        (without("split"), {"split": "split"}, "Unknown data.split column 'split'"),
        (people(), {"split_seed": 1}, "data.split_seed is unused"),
        (people(), {"ignore": "agee"}, "Did you mean 'age'"),
        (people(), {"features": "age,y"}, "'y' is in both data.features and data.label"),
        (people(), {"categorical": "id"}, "not a feature column"),
        (people(), {"text": "city", "image": "id"}, "only one of"),
        (people(), {"text": "city", "decimal": ","}, "data.decimal is unused"),
        (labels(120), {}, "No column is left"),
    ],
)
def test_bad_content_is_refused(tmp_path, table, settings, message):
    with pytest.raises(BenchError, match=message):
        load(write(tmp_path, table), **settings)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed("y", 2, "Cat"), "Line 4, column 'y' holds 'Cat', and 'cat', 'Cat' count as one"),
        (changed("y", 2, "cta"), "Line 4, column 'y' holds 'cta', a class that only training"),
        (changed("city", 4, "Lima"), "Line 6, column 'city' holds 'Lima', which no training row"),
        (changed("id", 8, "p0"), "Line 10, column 'id' holds 'p0' in test, as line 2 does in"),
        (people() | {"pet": [0, 1] * 60}, "'pet' gives away the label"),
        (people() | {"row": range(120)}, "'row' looks like an id"),
        (people() | {"row": [*range(50, 121), *range(49)]}, "'row' looks like an id"),
        (people() | {"row": range(1200, 0, -10)}, "'row' looks like an id"),
        (people() | {"one": [0.1] * 120, "none": [""] * 120}, "same value in: 'none', 'one'"),
        (people() | {"day": ["1/2/2024", "2/2/2024", "3/2/2024"] * 40}, "'day' holds dates"),
        (people() | {"fee": ["$5", "€7.50", "$1,200"] * 40}, "'fee' holds amounts"),
    ],
)
def test_doubtful_content_gets_one_warning(tmp_path, warnings, table, message):
    load(write(tmp_path, table))
    assert len(warnings) == 1 and message in warnings[0]


@pytest.mark.parametrize(
    ("name", "official"),
    [
        ("waterbirds", [[3498, 184, 56, 1057], [467, 466, 133, 133], [2255, 2255, 642, 642]]),
        ("metashift", [[784, 507, 196, 789], [127, 75, 33, 114], [273, 191, 65, 345]]),
    ],
)
def test_subpopbench_files_give_the_official_counts(real_data, name, official):
    params = TableParams()
    sheet, _ = open_table(real_data(f"{name}/metadata_{name}.csv"), params, pytest.fail)
    found = read_labels(sheet, params, "split", Notes(name))
    assert pd.crosstab(found.parts, found.groups).to_numpy().tolist() == official


def test_real_sentence_pairs_match_pandas(real_data):
    path = real_data("multinli/taxinli.csv")
    frame = pd.read_csv(path, keep_default_na=False)
    data = load(path, label="label", group="genre", text="prem,hyp")
    assert sum(map(len, data.splits.values())) == len(frame) == 10_071
    for split in data.splits.values():
        rows = frame.iloc[split.ids]
        assert [data.class_names[y] for y in split.y] == rows.label.tolist()
        assert [text.split() for text in split.inputs.columns[1]] == rows.hyp.str.split().tolist()
        assert split.membership().any(axis=0).all()


@pytest.mark.parametrize("column", ["y", "a"])
def test_renamed_labels_are_other_data_and_respelled_ones_are_not(tmp_path, column):
    def fingerprint(respell):
        table = people()
        table[column] = [respell(str(cell)) for cell in table[column]]
        return load(write(tmp_path, table)).fingerprint

    assert fingerprint(str.upper) == fingerprint(str) != fingerprint("x{}".format)
