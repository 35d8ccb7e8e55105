"""Studies on a small feature file, with real runs."""

import pytest

from bench.plan.grid import Grid
from bench.plan.studies import plan_study
from bench.plan.workspace import Workspace
from bench.report.study_results import study_results
from bench.store.results import Store
from bench.store.study_log import STUDIES, Series
from tests.report.fake import config
from tests.synthetic import feature_file

QUICK = ("--set", "gsr.steps=3", "dfr.subsets=1")


@pytest.fixture
def data(tmp_path):
    return ("--datasets", feature_file(tmp_path / "toy.npz"))


def test_label_noise_from_runs_to_the_page(bench, rows, data):
    command = ("study", "label-noise", *data, "--methods", "dfr,gsr", "--seeds", "1-2", *QUICK)
    found = rows(*command, "--levels", "0.4,0,0.40")
    results = bench.results()
    assert sorted((r["method"], r["data"]["label_noise"]) for r in results if r["seed"] == 1) == [
        ("dfr", 0),
        ("gsr", 0),
        ("gsr", 0.4),
    ]
    assert [(row["method"], row["level"], bool(row["unaffected"])) for row in found] == [
        ("dfr", 0, True),
        ("dfr", 0.4, True),
        ("gsr", 0, False),
        ("gsr", 0.4, False),
    ]
    noisy = [r["test"]["worst_group"] for r in results if r["data"]["label_noise"]]
    assert found[3]["worst_group"] == pytest.approx(sum(noisy) / 2)
    assert (bench.out / "_figures/label-noise-toy.npz.png").is_file()

    assert [row["column"] for row in rows("table")] == ["toy.npz"] * 2
    assert len(rows("table", "--studies")) == 3

    # More levels add runs, and repeat none.
    text = bench(*command, "--levels", "0,0.2").stdout
    assert f"{100 * found[2]['worst_group']:.1f} ±" in text
    assert "never reads the held-out rows" in text
    finished = {r["folder"]: r["finished"] for r in bench.results()}
    assert len(finished) == 8
    assert all(finished[r["folder"]] == r["finished"] for r in results)

    bench("report")
    page = (bench.out / "report.html").read_text()
    assert all(f">{level}</th>" in page for level in ("0%", "20%", "40%"))
    assert "Clean against corrupted" in page
    assert str(bench.out.parent) not in page


def test_fewer_group_labels_reach_the_method(bench, rows, data):
    found = rows(
        "study", "group-labels", *data, "--methods", "gsr", "--levels", "all,4", *QUICK[:2]
    )
    assert [row["level"] for row in found] == [4, None]
    assert sorted(sum(r["val"]["sizes"]) for r in bench.results()) == [8, 100]


def test_shared_target_shows_val_beside_test(bench, data):
    text = bench("study", "shared-target", *data, "--methods", "gsr", *QUICK[:2]).stdout
    results = sorted(bench.results(), key=lambda r: r["data"]["shared_target"])
    expected = [
        f"{100 * r[split]['worst_group']:.1f}" for r in results for split in ("val", "test")
    ]
    (line,) = [line for line in text.splitlines() if line.startswith("GSR")]
    assert line.split()[1:5] == expected


@pytest.mark.parametrize(
    ("name", "untouched"),
    [("heldout", "erm"), ("group-labels", "erm"), ("label-noise", "dfr"), ("shared-target", "erm")],
)
def test_a_method_out_of_the_settings_reach_runs_once(tmp_path, name, untouched):
    study, grid = STUDIES[name], Grid(["erm", "dfr", "gsr"], ["cmnist-mini"], [1])
    _, every = plan_study(study, study.levels, grid, Workspace(Store(tmp_path)))
    for series in every:
        is_untouched = series.plain.trials[0].method == untouched
        assert bool(series.untouched) == is_untouched
        assert len(set(series.points.values())) == (1 if is_untouched else len(study.levels))


def test_what_is_called_untouched_is(bench, data):
    for method, setting in (("dfr", "data.label_noise=0.4"), ("erm", "data.group_labels=4")):
        for extra in ((), (setting,)):
            quick = "dfr.subsets=1" if method == "dfr" else "erm.epochs=2"
            bench("run", *data, "--methods", method, "--set", quick, *extra)
        first, second = [r["predictions"] for r in bench.results() if r["method"] == method]
        assert (first == second).all()


def test_bad_studies_and_dry_runs_leave_nothing(bench, data):
    assert "Did you mean 'label-noise'" in bench.refuses("study", "label_noise")
    assert "data.label_noise" in bench.refuses("study", "label-noise", "--levels", "40")
    assert "--levels" in bench.refuses("study", "label-noise", "--set", "data.label_noise=0.1")
    assert "reaches none" in bench.refuses("study", "heldout", *data, "--methods", "dfr,gsr")
    bench("study", "label-noise", *data, "--dry-run")
    assert not list(bench.out.rglob("*.json"))


def test_sharing_target_reaches_only_networks_that_fit_on_validation(bench, data, tmp_path):
    grid = Grid(["group-dro", "jtt", "ssa", "maple", "self"], [str(data[1])], [1])
    study = STUDIES["shared-target"]
    _, every = plan_study(study, [False, True], grid, Workspace(Store(tmp_path)))
    untouched = [each.plain.trials[0].method for each in every if each.untouched]
    assert untouched == ["group-dro", "jtt"]
    for shared in ("false", "true"):
        settings = ("group-dro.epochs=3", f"data.shared_target={shared}")
        bench("run", *data, "--methods", "group-dro", "--set", *settings)
    first, second = bench.results()
    assert (first["val"], first["test"]) == (second["val"], second["test"])


@pytest.mark.parametrize("run_first", [True, False])
def test_what_run_asked_for_shows_though_a_study_has_it(bench, rows, data, run_first):
    common = (*data, "--methods", "gsr", *QUICK[:2])
    commands = [
        ("study", "label-noise", "--levels", "0.2,0.4", *common),
        ("run", *common, "data.label_noise=0.2"),
    ]
    for command in reversed(commands) if run_first else commands:
        bench(*command)
    assert [row["data"]["label_noise"] for row in rows("table")] == [0.2]
    assert len(bench.results()) == 2


def test_a_cap_on_group_labels_is_explained_and_not_warned_of(fake):
    def said(method, levels, **content):
        points = {}
        for level in levels:
            warnings = [f"Tiny in val: 'g1' ({level or 9}).", "Tiny in test: 'g2' (7)."]
            own = config(method, data={"group_labels": level})
            points[level] = fake.add(own, [80], warnings=warnings, **content)
        series = Series("group-labels", fake.ask([config(method)], [1]), points)
        (results,) = study_results(fake.store, [series])
        return " ".join(results.table().explained(""))

    plain = said("gsr", [2, 4])
    assert plain.count("Tiny in test") == 1
    assert not any(words in plain for words in ("Tiny in val", "SELF", "training groups"))
    assert "Tiny in val: 'g1' (9)." in said("gsr", [4, None])
    assert said("self", [2, 4]).count("flatters") == 1
    assert "flatters" not in said("self", [None])
    assert "training groups (no; any)" in said("gsr", [4], train_group_names=["no", "any"])
