"""What a paper prints: short notes, and labels that only tell rows apart."""

import pytest

from tests.report.fake import config

DATASETS = ("birds.npz", "posts.csv.gz", "bank.csv")


def parts(bench, *more):
    _, table, *notes = bench("table", "--format", "md", *more).stdout.split("\n\n")
    return [line.strip("| ").split(" | ") for line in table.splitlines()], " ".join(notes)


@pytest.fixture
def ordinary(fake):
    frozen = {"frozen": True, "weights": "pretrained"}
    for dataset in DATASETS:
        for method in ("erm", "jtt", "dfr", "gsr", "cmr"):
            note = "This project's own method, unpublished." * (method == "cmr")
            trials = [
                config(method, dataset, params={"lr": lr}, stage1=frozen, method_note=note)
                for lr in (1.0, 2.0)[: 1 + (method != "cmr")]
            ]
            fake.ask(trials, [1, 2])
            for trial in trials:
                for seed in (1, 2):
                    fake.finish(trial, seed, 70 + seed)


def test_an_ordinary_table_says_each_thing_once_in_70_words(bench, ordinary):
    (heading, _, *rows), notes = parts(bench)
    assert heading[2:5] == ["bank", "birds", "posts"]
    assert len(notes.split()) <= 70 < len(parts(bench, "--notes", "all")[1].split())
    assert "best of 2 trials" in notes and "No search." in notes and "resnet50" in notes
    assert [row[0] for row in rows if "(" in "".join(row)] == ["CMR (a,b)"]
    assert parts(bench, "--datasets", "posts")[0][0][2:] == ["posts"]


def test_failed_flagged_and_missing_runs_are_never_dropped(bench, fake):
    fake.add(config("gsr"), [80, None, None], flags=["diverged"])
    fake.fail(config("gsr"), 2, "out of memory")
    expected = "Failed: seed 2", "Missing: seed 3", "Flagged: seed 1 (diverged)"
    silent = bench("table", "--notes", "none")
    assert all(text in parts(bench)[1] and text in silent.stderr for text in expected)
    assert silent.stdout.endswith("-\n") and "[" not in silent.stdout
    assert bench("table", "--format", "csv", "--notes", "none").stdout.count("out of memory") == 1


def test_a_label_names_only_what_its_row_changes(bench, fake):
    for change in ({}, {"params": {"steps": 5}}, {"stage1": {"model": "vit"}}):
        fake.add(config("tilt", method_title="TILT (ours)", **change), [70], preset={"steps": 100})
    assert {row[0] for row in parts(bench)[0][2:]} == {
        *("TILT (ours)", "TILT (ours, steps=5)", "TILT (ours, stage1.model=vit)")
    }


def test_another_backbone_on_one_dataset_adds_one_row(bench, fake):
    fake.add(config("gsr", "bank", stage1={"model": "linear"}), [60])
    fake.add(config("gsr", "birds"), [70])
    fake.add(config("gsr", "birds", stage1={"model": "dino"}), [80], finished="2026")
    assert {row[0]: row[2:4] for row in parts(bench)[0][2:]} == {
        "GSR": ["60.0", "70.0"],
        "GSR (stage1.model=dino)": ["-", "**80.0**"],
    }


def test_a_suffix_stays_if_it_alone_tells_files_apart(bench, fake):
    for dataset in ("bank.csv", "bank.npz"):
        fake.add(config("gsr", dataset), [60])
    assert parts(bench)[0][0][2:4] == ["bank.csv", "bank.npz"]


def test_a_label_cannot_hold_latex(bench, fake):
    fake.add(config(), [60])
    assert "Invalid --label" in bench.refuses("table", "--label", "a}\\input{b")


def test_the_plain_name_never_goes_to_an_ablation_or_another_backbone(bench, fake):
    for method in ("erm", "dfr"):
        fake.add(config(method), [50])
    for steps, model in ((100, "resnet50"), (5, "vit"), (100, "vit")):
        own = config(params={"steps": steps}, stage1={"model": model})
        fake.add(own, [70], preset={"steps": 100})
    labels = {row[0] for row in parts(bench)[0][2:]} - {"ERM", "DFR"}
    assert labels == {
        f"GSR ({own})"
        for own in ("stage1.model=resnet50", "stage1.model=vit", "steps=5, stage1.model=vit")
    }
