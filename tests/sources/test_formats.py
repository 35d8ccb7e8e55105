"""A table gives the same data in every format, and no file is read past the stated limits."""

import gzip
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import registry
from bench.errors import BenchError
from bench.sources.formats import limits
from tests.tables import load, people, write

SAVED = Path(__file__).parent / "saved-dataset"


def frame():
    """With every kind of cell that a format may store in a type of its own."""
    table = pd.DataFrame(people())
    table["opened"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(table["age"] * 9, "D")
    table["member"] = table["age"] > 40
    table["height"] = (1.001 + table["age"] / 100).round(3).mask(table.index % 17 == 3)
    return table


def under_a_title(table, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Rows", index=False, startrow=3, startcol=1)
        book.sheets["Rows"]["A1"] = "Survey, spring"


def zstd(table, path):
    with pa.output_stream(path, compression="zstd") as file:
        file.write(table.to_csv(index=False).encode())


def by_split(table, path):
    path.mkdir()
    for name, rows in table.groupby("split"):
        for shard in (0, 1):
            part = rows.iloc[20 * shard : 20 * shard + 20].drop(columns="split")
            part.to_parquet(path / f"{name}-0000{shard}-of-00002.parquet")


WRITERS = {
    **dict.fromkeys(
        ("t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.csv.zip", "t.csv.tar.gz", "t.anything", "t"),
        lambda table, path: table.to_csv(path, index=False),
    ),
    "t.csv.zst": zstd,
    "t.parquet": lambda table, path: table.set_index(table.index * 3 % 7).to_parquet(path),
    "narrow.parquet": lambda table, path: table.astype(
        {"income": "float32", "city": "category", "age": "Int8"}
    ).to_parquet(path),
    "t.feather": lambda table, path: table.to_feather(path),
    "t.xlsx": lambda table, path: table.to_excel(path),
    "titled.xlsx": under_a_title,
    "t.jsonl.gz": lambda table, path: table.to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
    "t.json": lambda table, path: table.to_json(
        path, orient="records", date_format="iso", indent=1
    ),
    "folder": by_split,
}


@pytest.fixture
def twin(tmp_path):
    frame().to_csv(tmp_path / "twin.csv", index=False)
    return load(tmp_path / "twin.csv")


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_data(tmp_path, twin, name):
    WRITERS[name](frame(), path := tmp_path / name)
    data = registry.find_dataset(str(path))(str(path), tmp_path).load()
    assert data.fingerprint == twin.fingerprint
    assert data.test.ids.tolist() == twin.test.ids.tolist()


@pytest.mark.parametrize("name", ["t.parquet", "t.xlsx", "t.json"])
def test_stored_numbers_have_no_decimal_comma(tmp_path, twin, name):
    table = frame()
    table["income"] = [str(value).replace(".", ",") for value in table["income"]]
    WRITERS[name](table, tmp_path / name)
    assert load(tmp_path / name, decimal=",").fingerprint == twin.fingerprint


@given(
    st.lists(st.floats(-1e6, 1e6).map(lambda v: round(v, 6)), min_size=24, max_size=24, unique=True)
)
def test_any_numbers_survive_parquet_and_json(tmp_path_factory, values):
    folder, table = tmp_path_factory.mktemp("numbers"), people(24) | {"income": values}
    pd.DataFrame(table).to_parquet(folder / "t.parquet")
    rows = (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))
    (folder / "t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    paths = write(folder, table), folder / "t.parquet", folder / "t.jsonl"
    assert len({load(path, features="income").fingerprint for path in paths}) == 1


def test_json_objects_are_flattened_and_absent_keys_are_missing(tmp_path, twin):
    with (tmp_path / "t.jsonl").open("w") as file:
        for row in json.loads(frame().to_json(orient="records", date_format="iso")):
            row["about"] = {"a": row.pop("a"), "tags": ["x"]}
            print(json.dumps({key: own for key, own in row.items() if own is not None}), file=file)
    data = load(tmp_path / "t.jsonl", group="about.a")
    np.testing.assert_array_equal(data.test.x, twin.test.x)
    np.testing.assert_array_equal(data.test.groups, twin.test.groups)
    assert any("'about.tags'" in note for note in data.notes)
    assert "Only some rows have the key 'height'" in data.notes[0]


@pytest.mark.parametrize("separator", [",", " "])
def test_a_file_without_a_header_takes_names_or_numbers(tmp_path, twin, separator):
    frame().to_csv(
        path := tmp_path / "t.data", header=False, index=False, sep=separator, na_rep="?"
    )
    with pytest.raises(BenchError, match=r"data\.columns.*data\.header=false"):
        load(path)
    assert load(path, columns=",".join(frame())).fingerprint == twin.fingerprint
    numbered = load(path, header=False, id="1", label="5", group="6", split="7")
    np.testing.assert_array_equal(np.sort(numbered.train.x), np.sort(twin.train.x))
    np.testing.assert_array_equal(numbered.train.groups, twin.train.groups)
    with pytest.raises(BenchError, match=r"repeats the header\. Drop data\.columns"):
        load(tmp_path / "twin.csv", columns=",".join(frame()))


def test_differing_columns_of_one_name_are_told_apart_by_number(tmp_path, twin):
    table = frame()
    table.insert(10, "y", table["y"][::-1].to_numpy(), allow_duplicates=True)
    table.insert(11, "age", table["age"] ** 2, allow_duplicates=True)
    table.to_csv(path := tmp_path / "t.csv", index=False)
    chosen = load(path, label="y#1", ignore="age#2")
    np.testing.assert_array_equal(chosen.test.x, twin.test.x)
    np.testing.assert_array_equal(chosen.test.y, twin.test.y)
    assert load(path, label="y#2").test.x.shape[1] == twin.test.x.shape[1] + 1


def test_a_workbook_with_two_tables_needs_a_choice(tmp_path, twin):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        frame()[:60].to_excel(book, sheet_name="Pilot")
        frame().to_excel(book, sheet_name="All")
    with pytest.raises(BenchError, match=r"'Pilot', 'All'.*data\.sheet"):
        load(path)
    assert load(path, sheet="All").fingerprint == twin.fingerprint
    with pytest.raises(BenchError, match=r"data\.sheet is unused"):
        load(tmp_path / "twin.csv", sheet="All")


def test_a_dataset_that_hugging_face_saved(tmp_path):
    """`DatasetDict.save_to_disk` of datasets 5.2 wrote the folder: row n has the text 'row n',
    the ClassLabel n % 2 of (pos, neg), the attribute n // 2 % 2, the vector (n, -n), and an
    Image of grey level n. Train, validation and test hold eight rows each."""
    settings = {"label": "label", "group": "a"}
    images = load(SAVED, **settings)
    assert images.class_names == ("neg", "pos") and images.test.y.tolist() == [1, 0] * 4
    assert [images.val.inputs.open(row).getpixel((0, 0))[0] for row in range(8)] == [*range(8, 16)]
    texts = load(SAVED, **settings, text="text").test.inputs.columns[0]
    assert texts.tolist() == [f"row {n}" for n in range(16, 24)]
    vectors = load(SAVED, **settings, embeddings="vector").train.x
    assert vectors.tolist() == [[n, -n] for n in range(8)]
    shutil.copytree(SAVED, tmp_path / "cut", ignore=shutil.ignore_patterns("validation"))
    with pytest.raises(BenchError, match="incomplete"):
        load(tmp_path / "cut", **settings)


@pytest.mark.parametrize("name", ["t.csv.gz", "t.csv.xz", "t.csv.zip", "t.parquet", "t.xlsx"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](frame(), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(BenchError, match="truncated"):
        load(path)


def test_pickles_and_archives_of_several_files_are_refused(tmp_path):
    (tmp_path / "t.pkl").write_bytes(pickle.dumps(people()))
    with pytest.raises(BenchError, match="pickle"):
        load(tmp_path / "t.pkl")
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for name in ("a.csv", "__MACOSX/._a.csv", "b.csv"):
            archive.writestr(name, "y,a")
    with pytest.raises(BenchError, match=r"2 files \('a\.csv', 'b\.csv'\)"):
        load(tmp_path / "t.zip")


@pytest.mark.parametrize("name", ["t.csv.gz", "t.parquet", "t.xlsx", "t.json"])
@pytest.mark.parametrize(
    ("limit", "word"), [("COLUMNS", "columns"), ("ROWS", "rows"), ("TABLE_BYTES", "GiB")]
)
def test_limits_are_named(tmp_path, monkeypatch, name, limit, word):
    WRITERS[name](frame(), tmp_path / name)
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(BenchError, match=f"{word}, and the limit is"):
        load(tmp_path / name)


def test_a_small_file_that_would_fill_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "EXPANSION_FROM_BYTES", 2**20)
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"0" * 2**23))
    with pytest.raises(BenchError, match="decompresses to over 500 times"):
        load(tmp_path / "t.gz")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "y", "stray"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(BenchError, match="row 1,048,576 and column 16,384"):
        load(tmp_path / "t.xlsx")


def test_a_config_file_finds_any_file_or_folder_beside_it(bench, tmp_path):
    by_split(frame(), tmp_path / "waterbirds")
    write(tmp_path, people(), "rows.export")
    (tmp_path / "grid.toml").write_text(
        'methods = "dfr"\ndatasets = ["./waterbirds", "rows.export"]'
    )
    bench("run", "--config", tmp_path / "grid.toml")
    assert {result["dataset"] for result in bench.results()} == {
        "waterbirds (own)",
        "rows.export",
    }


def test_a_stray_cell_of_a_workbook_is_named(bench, tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["y", "a", "f"], [0, 0, 1.5], [1, 1, 2.5]):
        book.active.append(row)
    book.active.cell(990_000, 100, "x")
    book.save(tmp_path / "stray.xlsx")
    assert "CV990000" in bench.refuses("data", "check", tmp_path / "stray.xlsx")
