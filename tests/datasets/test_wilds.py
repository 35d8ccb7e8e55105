"""`wilds:NAME`, and our group metrics against those of the `wilds` package."""

import csv
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from bench.data.images import ImageInputs, open_image
from bench.data.metrics import score
from bench.sources.wilds_package import open_dataset, version_check_blocked
from tests.datasets import copies
from tests.datasets.copies import dataset, write_csv, write_images

VERSIONS = {"amazon": "2.1", "fmow": "1.1", "iwildcam": "2.0"}
NAMES = ["amazon", "camelyon17", "domainnet", "fmow", "iwildcam", "rxrx1", "yelp"]


def release(root, name):
    version = VERSIONS.get(name, "1.0")
    folder = root / f"{name}_v{version}"
    folder.mkdir(exist_ok=True)
    (folder / f"RELEASE_v{version}.txt").touch()
    return folder


def write_copy(root, name):
    folder, t = release(root, name), copies.rows()
    row, words = t.index.to_numpy(), np.array(["train", "val", "test"])[t.split]
    group, quoted = row % 3, {"quoting": csv.QUOTE_NONNUMERIC}
    if name in ("amazon", "yelp"):
        text = ["NA", *(f"{n} a cat" for n in row[1:])]
        user, stars, year = [f"u{n}" for n in group], 1 + t.y, 2010 + group
        if name == "amazon":
            columns = {"reviewerID": user, "asin": "p", "category": "c", "reviewYear": year}
            columns |= {"overall": stars, "reviewText": text}
        else:
            columns = {"user_id": user, "business_id": "b", "year": year, "city": "c"}
            columns |= {"state": "s", "stars": stars, "text": text}
        write_csv(pd.DataFrame(columns), folder / "reviews.csv", **quoted)
        split = pd.DataFrame({"split": np.where(row == 7, -1, np.array([0, 1, 3])[t.split])})
        return write_csv(split, folder / f"splits/{'user' if name == 'amazon' else 'time'}.csv")
    file, options = "metadata.csv", {}
    if name == "camelyon17":
        files = [f"patches/patient_004_node_0/patch_patient_004_node_0_x_{n}_y_0.png" for n in row]
        columns = {"patient": "004", "node": 0, "x_coord": row, "y_coord": 0, "tumor": t.y}
        columns |= {"slide": 2 * t.split + t.a, "center": t.split, "split": (row == 7) * 1}
        options = {"index": True}
    elif name == "domainnet":
        files, options = [f"pictures/{n}.jpg" for n in row], quoted
        columns = {"image_path": files, "domain": np.where(t.split, "real", "sketch"), "y": t.y}
        columns["split"] = np.where(t.split == 2, "test", "train")
        columns["category"] = np.array(["aircraft_carrier", "airplane"])[t.y]
    elif name == "fmow":
        files, file = [f"images/rgb_img_{n}.png" for n in row], "rgb_metadata.csv"
        years = np.array([2010, 2014, 2017])[t.split]
        columns = {
            "split": np.where(row == 7, "seq", words),
            "timestamp": [f"{y}-02-03T04:05:06{'.5' * (n % 2)}Z" for n, y in enumerate(years)],
            "country_code": np.array(["FRA", "KEN", "ATA"])[group],
            "category": np.array(["airport", "barn"])[t.y],
        }
        regions = pd.DataFrame({"alpha-3": ["FRA", "KEN"], "region": ["Europe", "Africa"]})
        write_csv(regions, folder / "country_code_mapping.csv")
    elif name == "iwildcam":
        files = [f"train/{n}.jpg" for n in row]
        columns = {"split": words, "filename": [f"{n}.jpg" for n in row], "y": t.y}
        columns |= {"location_remapped": group, "sequence_remapped": row}
        columns["datetime"] = "2013-02-03 04:05:06.000"
    else:
        files = [f"images/E-01/Plate1/W{n}_s{1 + (n % 9 == 0)}.png" for n in row]
        columns = {"dataset": words, "site": 1 + (row % 9 == 0), "experiment": "E-01", "plate": 1}
        columns |= {"well": [f"W{n}" for n in row], "sirna_id": t.y}
        columns["cell_type"] = np.array(["HEPG2", "HUVEC", "RPE"])[group]
    write_images(folder, files, t)
    write_csv(pd.DataFrame(columns), folder / file, **options)


@pytest.fixture(autouse=True)
def torch_scatter(monkeypatch):
    """WILDS' metrics need this compiled package for one mean by group."""

    def scatter(src, index, dim_size, reduce):
        return torch.zeros(dim_size).scatter_reduce(0, index, src, reduce, include_self=False)

    monkeypatch.setitem(sys.modules, "torch_scatter", SimpleNamespace(scatter=scatter))


def both_scores(data, wild, name):
    """Ours and WILDS' for the same noisy predictions on val, then on test."""
    rng = np.random.default_rng(0)
    for part in ("val", "test"):
        ours, theirs = data.splits[part], wild.get_subset(part)
        assert ours.y.tolist() == theirs.y_array.tolist(), name
        for _ in range(5):
            predicted = ours.y ^ (rng.random(len(ours)) < 0.3)
            results, _ = wild.eval(torch.tensor(predicted), theirs.y_array, theirs.metadata_array)
            yield score(predicted, ours.y, ours.groups, data.mean_weights), results


@pytest.mark.parametrize("name", NAMES)
def test_rows_and_metrics_are_wilds_own(name, tmp_path):
    write_copy(tmp_path, name)
    data = dataset(f"wilds:{name}", tmp_path).load()
    wild = open_dataset(name, VERSIONS.get(name, "1.0"), tmp_path)
    for part, split in data.splits.items():
        for row, (x, y, _) in enumerate(wild.get_subset(part)):
            assert split.y[row] == y
            if isinstance(split.inputs, ImageInputs):
                assert (
                    open_image(split.inputs.root / split.inputs.files[row]).tobytes() == x.tobytes()
                )
            else:
                assert split.inputs.columns[0][row] == x
        assert row + 1 == len(split)
    for ours, theirs in both_scores(data, wild, name):
        assert ours.mean == pytest.approx(theirs["acc_avg"])
        if name != "iwildcam":  # for which WILDS reports no worst group
            worst = theirs["acc_worst_region" if name == "fmow" else "acc_wg"]
            assert ours.worst_group == pytest.approx(float(worst))
    own_folder = release(tmp_path, name)
    assert dataset(f"wilds:{name}", own_folder).load().fingerprint == data.fingerprint


@pytest.mark.filterwarnings("ignore:The 'future.infer_string' option")
@pytest.mark.parametrize("name", ["waterbirds", "celebA", "civilcomments"])
def test_our_own_adapters_score_as_wilds_does(name, tmp_path):
    release(tmp_path, name)
    next(each for each in copies.LAYOUTS if each[:2] == (name.lower(), "wilds"))[3](tmp_path)
    if name == "civilcomments":  # WILDS scores an empty group as 0, so fill them all
        path = tmp_path / "civilcomments_v1.0/all_data_with_identities.csv"
        table = pd.read_csv(path, index_col=0)
        first = table.groupby([table.split, table.toxicity >= 0.5]).head(1).index
        table.loc[first, copies.IDENTITIES] = 1
        table.to_csv(path)
    ours = dataset(f"wilds:{name}", tmp_path)
    assert ours.label == name.lower()
    with pd.option_context("future.infer_string", False):
        wild = open_dataset(name, "1.0", tmp_path)
    for scores, theirs in both_scores(ours.load(), wild, name):
        assert scores.worst_group == pytest.approx(float(theirs["acc_wg"]))
        by_group = [value for key, value in theirs.items() if key.startswith("acc_y:")]
        assert scores.groups == pytest.approx(by_group)
        if name == "waterbirds":  # WILDS has the official copy's weights built in
            weighted = np.average(scores.groups, weights=ours.official_counts["train"])
            assert weighted == pytest.approx(theirs["adj_acc_avg"])
        else:
            assert scores.mean == pytest.approx(theirs["acc_avg"])


def test_a_wilds_dataset_runs_with_chosen_groups(bench, tmp_path):
    write_copy(tmp_path, "rxrx1")
    settings = ["stage1.model=tiny-cnn", "stage1.image_size=16", "stage1.epochs=1", "gsr.steps=2"]
    settings += ["stage1.heldout=0.3", "stage1.workers=0", "data.groupby=y,plate"]
    bench("run", "--datasets", "wilds:rxrx1", "--data-root", tmp_path, "--set", *settings)
    results = bench.results()
    assert sorted(result["method"] for result in results) == ["dfr", "erm", "gsr"]
    assert results[0]["group_names"] == ["y = 0, plate = 1", "y = 1, plate = 1"]


def test_bad_requests(bench, tmp_path):
    def refusal(name, *more):
        return bench.refuses("data", "check", name, "--data-root", tmp_path, *more)

    assert "Choose from: amazon" in refusal("wilds:poverty")
    assert "RELEASE_v1.0.txt" in refusal("wilds:camelyon17")
    release(tmp_path, "camelyon17")
    assert "metadata.csv" in refusal("wilds:camelyon17")
    write_copy(tmp_path, "camelyon17")
    assert "'hospital'" in refusal("wilds:camelyon17", "--set", "data.groupby=hospitl")


def test_the_version_check_is_blocked(tmp_path):
    with version_check_blocked():
        import wilds.version

    assert wilds.version.check_outdated is None
    assert sys.modules.get("outdated", "absent") is not None

    # A stand-in `outdated` that imports cleanly, as the real one may not.
    (tmp_path / "outdated.py").write_text("def check_outdated(*_): return False, ''")
    script = (
        "import sys; from bench import registry; registry.datasets()\n"
        "assert not {'wilds', 'pandas', 'torch'} & set(sys.modules)\n"
        "from bench.sources.wilds_package import version_check_blocked\n"
        "with version_check_blocked(): import wilds.version\n"
        "assert wilds.version.check_outdated is None"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
