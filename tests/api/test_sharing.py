"""pack, merge, verify and prune."""

import json
import shutil
import zipfile

import numpy as np
import pytest

from bench.api.sharing import merge
from bench.support.files import read_arrays, write_arrays
from tests.conftest import ROOT
from tests.helpers.own_code import TILT, edit, tilt_file
from tests.synthetic import feature_file


def files(folder):
    found = (own for own in folder.rglob("*") if own.is_file() and "locks" not in own.parts)
    return {own.relative_to(folder): own.read_bytes() for own in found}


@pytest.fixture
def packed(bench, tmp_path):
    tilt, data = tilt_file(tmp_path / "private"), feature_file(tmp_path / "private" / "birds.npz")
    bench("run", "--methods", f"{tilt},dfr+threshold", "--datasets", data, "--search", 2)
    bench("pack", tmp_path / "runs.zip")
    return tmp_path / "runs.zip"


def test_a_merged_pack_gives_the_same_tables_and_holds_nothing_private(bench, packed, tmp_path):
    with zipfile.ZipFile(packed) as archive:
        content = b"".join(map(archive.read, archive.namelist()))
        assert not any(name.endswith(("safetensors", "head.npz")) for name in archive.namelist())
    assert str(tmp_path).encode() not in content and json.dumps(TILT).encode() in content
    theirs = "--out", tmp_path / "theirs"
    assert "Added 6 runs" in bench("merge", packed, *theirs).stdout
    for command in (["table"], ["compare"], ["table", "--settings"]):
        assert (
            bench(*command, "--format", "json", *theirs).stdout
            == bench(*command, "--format", "json").stdout
        )
    before = files(theirs[1])
    for source in (packed, bench.out):
        assert "Added 0 runs; 6 were" in bench("merge", source, *theirs).stdout
    assert files(theirs[1]).items() >= before.items()
    assert "holds no models" in bench.refuses(
        "export", "model", tmp_path / "m", "--method", "tilt", *theirs
    )
    rerun = "verify", "--rerun", 6, "--tolerance", 0, "--data-root", tmp_path / "private", *theirs
    assert "--methods tilt.py" in bench.refuses(*rerun)
    tilt = tmp_path / "private" / "tilt.py"
    assert bench(*rerun, "--methods", f"{tilt},dfr+threshold").stdout.count("and again") == 4
    edit(tilt, "self.tau = tau", "self.tau = 0")
    assert "could not be made again" in bench.refuses(*rerun, "--methods", tilt)


@pytest.fixture
def one_run(bench, tmp_path):
    bench("run", "--methods", "dfr", "--datasets", feature_file(tmp_path / "birds.npz"))
    return bench.results()[0]["folder"]


def rewrite(folder, change):
    content = json.loads((folder / "result.json").read_text())
    change(content)
    (folder / "result.json").write_text(json.dumps(content))


def perfect(folder):
    """Scores and predictions that agree with each other, and that the method never made."""
    arrays = read_arrays(folder / "predictions.npz")
    write_arrays(folder / "predictions.npz", arrays | {"test": arrays["test_y"]})
    ones = dict.fromkeys(("worst_group", "mean", "plain_mean", "worst_class"), 1)
    rewrite(folder, lambda own: own["test"].update(ones, groups=[1] * 4, worst_index=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: own["test"].update(worst_group=0.99), "test.worst_group is 0.99"),
        (lambda own: own["val"].update(mean=0.99), "val.mean is 0.99"),
        (lambda own: own["test"].update(auroc=0.99), "test.auroc is 0.99"),
        (lambda own: own["params"].update(subsets=3), "named after"),
        (lambda own: own.update(seed="../../1"), "seed"),
        (lambda own: own.pop("seed"), "damaged"),
    ],
)
def test_an_edited_result_is_neither_verified_nor_merged(bench, one_run, tmp_path, change, message):
    bench("verify")
    rewrite(one_run, change)
    assert message in bench.refuses("verify")
    assert message in bench.refuses("merge", bench.out, "--out", tmp_path / "theirs")
    assert not files(tmp_path / "theirs")


def test_made_up_predictions_conflict_and_fail_a_rerun(bench, one_run, tmp_path):
    honest = shutil.copytree(bench.out, tmp_path / "honest")
    before = files(honest)
    perfect(one_run)
    bench("verify")
    assert "and again" in bench.refuses("verify", "--rerun", 1)
    assert "keeps its own" in bench.refuses("merge", bench.out, "--out", honest)
    assert files(honest) == before


@pytest.mark.parametrize("name", ["../a/b.json", "/tmp/a.json", "a/../../b.json", "a/b/c/run.py"])
def test_a_pack_with_a_strange_member_is_refused_whole(bench, tmp_path, name):
    with zipfile.ZipFile(file := tmp_path / "odd.zip", "w") as archive:
        archive.writestr(name, "{}")
    assert "which no pack does" in bench.refuses("merge", file)
    assert not bench.out.exists()


def test_bad_files_get_a_message(bench, one_run, tmp_path, monkeypatch):
    bench("pack", file := tmp_path / "runs.zip")
    assert "already exists" in bench.refuses("pack", file)
    (cut := tmp_path / "cut.zip").write_bytes(file.read_bytes()[:-200])
    assert "is damaged" in bench.refuses("merge", cut)
    assert "no file or folder" in bench.refuses("merge", tmp_path / "absent.zip")
    monkeypatch.setattr(merge, "MOST_BYTES_A_FILE", 100_000)
    write_arrays(one_run / "history.npz", {"zeros": np.zeros(100_000)})
    assert "holds over" in bench.refuses("merge", bench.out, "--out", tmp_path / "theirs")
    monkeypatch.setattr(merge, "MOST_BYTES", 100)
    assert "too large" in bench.refuses("merge", file)


def test_earlier_releases_stores_verify(bench):
    stores = {path.parents[3] for path in (ROOT / "tests/store").rglob("result.json")}
    assert stores
    for store in stores:
        bench("verify", "--out", store)


def test_prune_removes_only_the_networks_of_losers(bench, tmp_path):
    command = "run", "--methods", "erm", "--datasets", feature_file(tmp_path / "birds.npz")
    command += "--set", "erm.epochs=2"
    bench(*command)
    (asked_alone,) = bench.results()
    bench(*command, "--search", 4)
    before, table = files(bench.out), bench("table", "--format", "json").stdout
    assert "Nothing was removed" in bench("prune").stdout and files(bench.out) == before
    bench("prune", "--yes")
    left = {path.parent.name.split("-")[0] for path in bench.out.glob("*/erm/*/model.safetensors")}
    assert left == {
        json.loads(table)["rows"][0]["config"],
        asked_alone["folder"].name.split("-")[0],
    }
    assert bench("table", "--format", "json").stdout == table
    assert "Skipping 4" in bench(*command, "--search", 4).stderr
