import json

import numpy as np

from bench import registry
from tests.datasets import copies
from tests.synthetic import feature_arrays, feature_file


def report(bench, *arguments):
    return json.loads(bench("data", "check", *arguments, "--format", "json").stdout)


def test_counts_stand_beside_the_official_ones(bench, tmp_path):
    copies.waterbirds(tmp_path, "waterbirds_v1.0")
    outcome = bench("data", "check", "waterbirds", "--data-root", tmp_path)
    lines = [" ".join(line.split()) for line in outcome.stdout.splitlines()]
    assert f"metadata: {tmp_path / 'waterbirds_v1.0/metadata.csv'}" in lines
    assert "waterbird, land 11 (56) 10 (133) 3 (642)" in lines
    assert "The counts differ from the official ones." in lines
    assert outcome.stderr.count("differs from the official") == 1
    found = report(bench, "waterbirds-minus", "--data-root", tmp_path)
    assert found["counts"] == copies.counts()
    assert (found["matches_official"], found["stage1_rows"]) == (False, 9 + 12)
    assert not bench.out.exists()


def test_only_the_splits_that_differ_are_named(bench, tmp_path, monkeypatch):
    copies.civilcomments(tmp_path, "")
    found = report(bench, "civilcomments", "--data-root", tmp_path)
    adapter = registry.find_dataset("civilcomments")
    monkeypatch.setattr(adapter, "official_counts", {"val": tuple(found["counts"]["val"])})
    monkeypatch.setattr(adapter, "official_rows", found["rows"])
    assert report(bench, "civilcomments", "--data-root", tmp_path)["matches_official"] is True
    monkeypatch.setattr(adapter, "official_rows", found["rows"] | {"train": 43})
    outcome = bench("data", "check", "civilcomments", "--data-root", tmp_path)
    assert "official counts in train, so" in outcome.stderr


def test_missing_and_unreadable_images_are_named(bench, tmp_path):
    copies.celeba(tmp_path, "celeba", "txt")
    gone, cut, empty = (tmp_path / f"celeba/img_align_celeba/00000{n}.jpg" for n in (1, 2, 3))
    gone.unlink()
    cut.write_bytes(cut.read_bytes()[:45])
    empty.write_bytes(b"")
    outcome = bench.attempt("data", "check", "celeba", "--data-root", tmp_path, "--format", "json")
    found = json.loads(outcome.stdout)
    assert outcome.code == 1
    assert found["counts"] == copies.counts()
    assert (found["missing"], sorted(found["unreadable"])) == ([str(gone)], [str(cut), str(empty)])
    assert all(str(path) in outcome.stderr for path in (gone, cut, empty))
    assert gone.name in bench.refuses("run", "--datasets", "celeba", "--data-root", tmp_path)


def test_digits_and_feature_files(bench, tmp_path):
    assert report(bench, "cmnist-mini")["rows"] == {"train": 1500, "val": 600, "test": 900}
    arrays = feature_arrays(target=True)
    del arrays["train_g"]
    path = feature_file(tmp_path / "own.npz", arrays)
    found = report(bench, path)
    assert found["counts"] == {"train": None} | {
        name: np.bincount(arrays[f"{name}_g"]).tolist() for name in ("target", "val", "test")
    }
    assert found["matches_official"] is None
    assert "official" not in bench("data", "check", path).stdout


def test_tables_take_data_settings(bench, tmp_path):
    table = copies.rows().rename(columns={"y": "outcome", "a": "site"})
    copies.write_csv(table.assign(size=np.sin(table.index)), path := tmp_path / "own.csv")
    found = report(bench, path, "--set", "data.label=outcome", "data.group=site")
    assert found["counts"] == copies.counts()
    assert "data.label" in bench.refuses("data", "check", path, "--set", "data.lable=outcome")
    assert "gsr.steps is unused" in bench.refuses("data", "check", path, "--set", "gsr.steps=1")
