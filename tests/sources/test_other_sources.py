"""Tables beside images, statistics packages' files and rare images, each against a plain twin."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pillow_heif
import pydicom
import pyreadstat
import pytest
from PIL import Image

from bench import BenchError, registry
from bench.data.pixels import deep_values, open_image
from tests.helpers.media import picture_table


def load(path, **settings):
    return registry.find_dataset(str(path))(str(path), Path(), settings).load()


@pytest.fixture
def rows(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"u": rng.normal(size=120).round(3), "y": rng.choice(["no", "yes"], 120)})
    rows["a"] = rng.choice(["f", "m"], 120)
    rows.to_csv(tmp_path / "twin.csv", index=False)
    return rows


def write_hdf5(rows, path):
    with h5py.File(path, "w") as file:
        file["u"], file["y"], file["a"] = rows.u, rows.y.tolist(), np.array(rows.a, "S")
        file["other"] = h5py.ExternalLink("other.h5", "/")


def write_arff(rows, path):
    header = (
        "% A survey\n@RELATION r\n@attribute u real\n@attribute y {no,yes}\n@attribute a string"
    )
    path.write_text(f"{header}\n@data\n{rows.to_csv(header=False, index=False)}")


WRITERS = {
    "dta": lambda rows, path: rows.astype({"y": "category"}).to_stata(path, write_index=False),
    "sav": lambda rows, path: pyreadstat.write_sav(rows, str(path)),
    "h5": write_hdf5,
    "arff": write_arff,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_statistics_file_reads_as_its_csv_does(rows, tmp_path, suffix):
    WRITERS[suffix](rows, path := tmp_path / f"t.{suffix}")
    assert load(path).fingerprint == load(tmp_path / "twin.csv").fingerprint
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(BenchError, match="cannot be read"):
        load(path)


@pytest.mark.parametrize(("start", "name"), [(b"RDX3\n", "R data"), (b"SQLite format 3", "SQLite")])
def test_what_is_not_read_is_named(tmp_path, start, name):
    (tmp_path / "t.dat").write_bytes(start + bytes(99))
    with pytest.raises(BenchError, match=name):
        load(tmp_path / "t.dat")


def test_vectors_in_a_csv(rows, tmp_path):
    x = np.random.default_rng(0).normal(size=(120, 30)).round(4)
    rows.assign(v=x.tolist()).to_parquet(tmp_path / "t.parquet")
    for vectors in (x.tolist(), list(x)):
        rows.assign(v=vectors).to_csv(tmp_path / "t.csv", index=False)
        twins = (load(tmp_path / f"t.{own}", embeddings="v") for own in ("csv", "parquet"))
        assert len({own.fingerprint for own in twins}) == 1
    rows.assign(v=[np.zeros(2000)] * 120).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(BenchError, match="shortened"):
        load(tmp_path / "t.csv", embeddings="v")


def test_cells_with_several_labels(rows, tmp_path):
    for names, warned in [(["mass", "fluid|mass"], True), (["cat, tabby", "cat, grey"], False)]:
        rows.assign(y=names * 60).to_csv(tmp_path / "t.csv", index=False)
        assert any("several labels" in own for own in load(tmp_path / "t.csv").warnings) == warned
    rows.assign(y=[["p"], ["p", "q"]] * 60).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(BenchError, match="holds lists"):
        load(tmp_path / "t.parquet")


@pytest.mark.parametrize("layout", ["contest", "metadata.csv", "metadata.jsonl", "by class"])
def test_tables_beside_images_give_the_labels(tmp_path, layout):
    rows, folder = pd.read_csv(twin := picture_table(tmp_path / "twin")), tmp_path / "data"
    for split, own in rows.groupby("split"):
        names = (own.y.astype(str) + "/" if layout == "by class" else "") + own.filename
        place = folder / (f"{split}_images" if layout == "contest" else split)
        for old, new in zip(own.filename, names, strict=True):
            (place / new).parent.mkdir(parents=True, exist_ok=True)
            (place / new).write_bytes((twin.parent / old).read_bytes())
        labels = own[["y", "a"]]
        if layout == "contest":
            labels.assign(filename=f"{place.name}/" + names).to_csv(
                folder / f"{split}.csv", index=False
            )
        elif layout.endswith("jsonl"):
            labels.assign(file_name=names).to_json(place / layout, orient="records", lines=True)
        else:
            labels.assign(file_name=names).to_csv(place / "metadata.csv", index=False)
    (folder / "README.md").write_text("Birds")
    found = load(folder)
    assert found.fingerprint == load(twin).fingerprint and not found.warnings
    (place / "0" / "x.raw" if layout == "by class" else place / "x.raw").write_text("x")
    assert "2 file(s)" in load(folder).warnings[0]
    if layout == "contest":
        with pytest.raises(BenchError, match="no column 'label'"):
            load(folder, label="label")


def test_a_train_file_needs_no_attribute_and_a_figure_is_skipped(rows, tmp_path):
    (folder := tmp_path / "data").mkdir()
    Image.new("RGB", (9, 9)).save(folder / "overview.png")
    rows = rows.rename(columns={"a": "sex"}).assign(split=np.repeat(["train", "val", "test"], 40))
    for split, own in rows.groupby("split"):
        unused = ["split", *["sex"] * (split == "train")]
        own.drop(columns=unused).to_csv(folder / f"{split}.csv", index=False)
    rows.assign(sex=rows.sex.mask(rows.split == "train")).to_csv(tmp_path / "t.csv", index=False)
    assert (
        load(folder, group="sex").fingerprint == load(tmp_path / "t.csv", group="sex").fingerprint
    )


def test_heic_is_read_or_its_extra_is_named(tmp_path, monkeypatch):
    rows = pd.read_csv(table := picture_table(tmp_path))
    picture = Image.open(tmp_path / "0.png")
    pillow_heif.from_pillow(picture).save(tmp_path / "0.HEIC", quality=95)
    rows.replace("0.png", "0.HEIC").to_csv(table, index=False)
    assert np.abs(np.array(load(table).train.inputs.open(0), float) - picture).mean() < 3
    monkeypatch.setattr("bench.support.extras.find_spec", lambda name: None)
    with pytest.raises(BenchError, match=r"HEIC.*\[formats\]"):
        load(table)


@pytest.mark.parametrize("kind", ["MONOCHROME1", "MONOCHROME2"])
def test_dicom_is_read_in_its_units_and_the_right_way_round(tmp_path, kind):
    scan, stored = pydicom.Dataset(), np.array([[0, 500], [1000, 1999]], np.uint16)
    scan.set_pixel_data(stored, kind, 12)
    scan.RescaleSlope, scan.RescaleIntercept, scan.SOPClassUID = (
        1,
        -1000,
        pydicom.uid.CTImageStorage,
    )
    scan.save_as(path := tmp_path / "s.dcm", enforce_file_format=True)
    assert (deep_values(path) == stored - 1000.0).all()
    shown = np.array(open_image(path, {"float": (-1000, 1000)}))[..., 0].ravel().tolist()
    assert shown == ([0, 64, 128, 255] if kind == "MONOCHROME2" else [255, 191, 127, 0])


def images_at(folder, names):
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8), (number, 0, 0)).save(folder / name)


@pytest.mark.parametrize("table", ["of a part", "of bare names"])
def test_a_table_that_does_not_name_the_images_leaves_them_read_by_class(tmp_path, table):
    names = [f"{y}/{n}.png" for y in ("bullet_train", "cat", "test_tube") for n in range(10)]
    images_at(tmp_path, names)
    expected, paths = load(tmp_path).fingerprint, pd.Series(names)
    listed = paths[::2] if table == "of a part" else paths.str.split("/").str[1]
    rows = pd.DataFrame({"filename": listed, "y": paths.str.split("/").str[0]}).dropna()
    rows.to_csv(tmp_path / "labels.csv", index=False)
    found = load(tmp_path)
    assert found.fingerprint == expected
    assert found.warnings == ("Not read: 1 file(s), 'labels.csv'.",)


def test_one_table_of_images_in_split_folders_keeps_the_split(tmp_path):
    names = [f"{split}/{n}.png" for split in ("train", "test") for n in range(20)]
    images_at(tmp_path, [*names, "test/unlisted/0.png"])
    pd.DataFrame({"file_name": names, "y": [0, 1] * 20}).to_csv(
        tmp_path / "metadata.csv", index=False
    )
    found = load(tmp_path)
    assert set(found.test.ids) == set(names[20:]) and "unlisted" in found.warnings[0]


def test_a_copy_in_another_format_is_no_second_table(rows, tmp_path):
    (folder := tmp_path / "data").mkdir()
    for name, own in {"train": rows[:80], "test": rows[80:]}.items():
        own.to_csv(folder / f"{name}.csv", index=False)
    expected = load(folder).fingerprint
    write_arff(rows[:80], folder / "train.arff")
    assert load(folder).fingerprint == expected
