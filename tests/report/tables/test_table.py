import csv
import io
import re
import subprocess
import sys
from dataclasses import astuple

import numpy as np
import pytest

from bench import registry
from bench.report import published
from bench.report.summary import summary
from tests.conftest import ROOT
from tests.report.fake import config


def line(text, start):
    """The cells of the one line that starts so."""
    (found,) = [each for each in text.splitlines() if each.startswith(f"{start}  ")]
    return re.split(r"\s{2,}", found)[2:]


def test_numbers_match_a_calculation_from_the_predictions(bench, fake, rows):
    fake.add(config(), [80, 91, 85, 70])
    by_seed = []
    for result in bench.results():
        stored = np.load(result["folder"] / "predictions.npz")
        right = stored["test"] == stored["test_y"]
        by_seed.append([min(right[group].mean() for group in stored["test_g"].T), right.mean()])
    means, stds = np.mean(by_seed, axis=0), np.std(by_seed, axis=0, ddof=1)

    (row,) = rows("table")
    (from_csv,) = csv.DictReader(io.StringIO(bench("table", "--format", "csv").stdout))
    for key, mean, std in zip(("worst_group", "mean"), means, stds, strict=True):
        assert [row[key], row[f"{key}_std"]] == pytest.approx([mean, std])
        assert float(from_csv[f"{key}_std"]) == pytest.approx(std)
    cells = [f"{100 * mean:.1f} ± {100 * std:.1f}" for mean, std in zip(means, stds, strict=True)]
    assert line(bench("table", "--mean").stdout, "GSR") == cells
    assert f"| {cells[0]} |" in bench("table", "--format", "md").stdout
    assert r"81.5$_{\pm 8.9}$" in bench("table", "--format", "latex").stdout
    assert line(bench("table", "--groups").stdout, "GSR")[1:3] == ["100.0 ± 0.0", cells[0]]


def test_one_seed_has_no_spread(bench, fake, rows):
    fake.add(config(), [80])
    assert "±" not in bench("table").stdout
    assert rows("table")[0]["worst_group_std"] is None


def test_methods_are_ordered_by_budget_and_the_best_of_each_is_marked(bench, fake):
    for method, worst in {"erm": 99, "gsr": 90, "dfr": 80, "ssa": 90, "jtt": 70}.items():
        fake.add(config(method), [worst])
    text = bench("table", "--format", "md").stdout
    assert re.findall(r"\| ([A-Z]{3}) \|.*\| (\S+) \|", text) == [
        ("JTT", "70.0"),
        ("SSA", "**90.0**"),
        ("DFR", "80.0"),
        ("GSR", "**90.0**"),
        ("ERM", "99.0"),
    ]


@pytest.mark.parametrize(
    ("change", "row", "column"),
    [
        ({"params": {"steps": 5}}, "GSR (steps=5)", "birds"),
        ({"stage1": {"epochs": 5}}, "GSR (stage1.epochs=5)", "birds"),
        ({"params": {"lr": 0.5}, "stage1": {"lr": 0.5}}, "GSR (lr=0.5, stage1.lr=0.5)", "birds"),
        ({"params": {"added": 3}}, "GSR (added=3)", "birds"),
        ({"method_version": 2}, "GSR (version=2)", "birds"),
        ({"protocol": "published"}, "GSR", "birds (protocol=published)"),
        ({"fingerprint": "f1"}, "GSR", "birds (fingerprint=f1)"),
        ({"data": {"label_noise": 0.2}}, "GSR", "birds (data.label_noise=0.2)"),
    ],
)
def test_runs_that_differ_stay_apart_and_are_named_by_it(bench, fake, rows, change, row, column):
    fake.add(config(), [80, 80])
    fake.add(config(**change), [60, 60])
    found = {each["worst_group"]: (each["row"], each["column"]) for each in rows("table")}
    assert found.keys() == {0.8, 0.6}
    assert found[0.6] == (row, column)
    assert "Average" not in bench("table").stdout


def test_a_parameter_that_sets_stage_1_is_named_once(fake, rows):
    fake.add(config("erm", params={"lr": None}), [80])
    fake.add(config("erm", params={"lr": 0.5}, stage1={"lr": 0.5}), [60])
    assert [row["row"] for row in rows("table")] == ["ERM (lr=none)", "ERM (lr=0.5)"]


def test_presets_share_a_row_and_only_complete_rows_have_an_average(bench, fake):
    fake.add(config("gsr", "a"), [80, 82])
    fake.add(config("gsr", "b", params={"steps": 50}), [60, 62])
    fake.add(config("jtt", "a"), [70, 70])
    fake.add(config("erm", "a"), [50, 50])
    fake.add(config("erm", "b"), [40, None])
    text = bench("table").stdout
    assert line(text, "GSR") == ["81.0 ± 1.4", "61.0 ± 1.4", "71.0"]
    assert line(text, "JTT")[-1] == line(text, "ERM")[-1] == "-"


def test_an_average_over_different_variants_says_so(bench, fake):
    fake.add(config("gsr", "a", params={"rule": "algorithm1"}), [80])
    fake.add(config("gsr", "b", params={"rule": "released"}), [60], warnings=["Not official."])
    text = bench("table", "--notes", "all").stdout
    assert line(text, "GSR")[-1] == "70.0 [a]"
    assert "[a] The datasets were run with different rule." in text
    assert "b: Not official." in text


def test_no_average_spans_protocols_or_conditions(bench, fake):
    fake.add(config("gsr", "a"), [80])
    fake.add(config("gsr", "b", protocol="published"), [60])
    fake.add(config("gsr", "c", data={"label_noise": 0.4}), [60])
    for datasets in ("a,b", "a,c"):
        assert "Average" not in bench("table", "--datasets", datasets).stdout
    assert "c (data.label_noise=0.4)" in bench("table", "--datasets", "c").stdout


@pytest.mark.parametrize("form", ["text", "md", "latex", "csv", "json"])
def test_missing_failed_and_flagged_runs_show_in_every_format(bench, fake, form):
    fake.add(config("dfr"), [80] * 5)
    fake.add(config(), [80, None, None, None, None], flags=["the loss diverged"])
    fake.fail(config(), 2, "out of memory")
    fake.fail(config(), 3, "", "cancelled")
    fake.add(config("erm"), [None])
    text = bench("table", "--format", form).stdout
    for note in (
        "Missing: seeds 4-5.",
        "Failed: seed 2 (out of memory).",
        "Cancelled: seed 3.",
        "Flagged: seed 1 (the loss diverged).",
        "Missing: seed 1.",
    ):
        assert note in text


def test_unequal_seeds_and_backbones_are_said(bench, fake):
    fake.add(config("dfr"), [80] * 3, backbone="n1")
    fake.add(config("ssa"), [80] * 3)
    fake.add(config("gsr", stage1={"epochs": 3}), [90] * 2, backbone="n2")
    text = bench("table", "--notes", "all").stdout
    assert "over 3 seeds (1-3), unless marked" in text
    assert line(text, "GSR") == ["90.0 ± 0.0 * [a]"]
    assert "[a] From 2 seeds (1-2)." in text
    assert "DFR: stage1.epochs=10; GSR: stage1.epochs=3." in text


def test_a_weighted_mean_has_the_plain_one_beside_it(bench, fake):
    fake.add(config(), [50], mean_weights=[0.1, 0.7, 0.1, 0.1])
    text = bench("table", "--mean").stdout
    assert re.search("Worst +Weighted +Mean", text)
    assert line(text, "GSR") == ["50.0", "65.0", f"{100 * 700 / 750:.1f}"]


def test_runs_without_a_request_count_and_damaged_ones_are_missing(bench, fake, rows):
    fake.finish(config("dfr"), 7, 80)
    fake.add(config(), [80, 90])
    (fake.store.folder(config(), 2) / "result.json").write_text("{")
    assert [(row["seeds"], row["missing"]) for row in rows("table")] == [([7], []), ([1], [2])]


def test_summary_holds_the_requests_alone(fake):
    fake.add(config("dfr"), [10])
    fake.add(config(), [80, 90, 10])
    text = summary(fake.store, [fake.ask([config()], [1]), fake.ask([config()], [2])])
    assert line(text, "GSR") == ["85.0 ± 7.1", "98.0 ± 0.9"]
    assert "DFR" not in text


def test_a_filter_on_images_leaves_a_table_of_numbers_alone(fake, rows):
    for size, worst in ((112, 70), (224, 80)):
        fake.add(config(stage1={"image_size": size}), [worst])
    fake.add(config(dataset="bank", stage1={"model": "linear", "image_size": 224}), [90])
    shown = rows("table", "--where", "stage1.image_size=112")
    assert sorted(row["worst_group"] for row in shown) == [0.7, 0.9]


def test_a_repeated_flag_says_which_value_counts(bench, fake):
    fake.add(config(), [80])
    outcome = bench(
        "table", "--out=elsewhere", "--out", bench.out, "--where=trials=1", "--where=gsr.lr=1"
    )
    assert "--out is given 2 times" in outcome.stderr and "--where" not in outcome.stderr


def test_filters_narrow_the_table_and_refuse_what_matches_nothing(bench, fake, rows):
    assert "no runs" in bench.refuses("table")
    fake.add(config("dfr"), [70])
    fake.add(config(), [80])
    fake.add(config(params={"lr": 0.01}), [90])
    assert [row["worst_group"] for row in rows("table", "--where", "gsr.lr=1e-2")] == [0.7, 0.9]
    assert len(rows("table", "--methods", "gsr", "--datasets", "some/folder/birds")) == 2
    assert "Did you mean 'gsr'" in bench.refuses("table", "--methods", "gsx")
    assert "Did you mean 'gsr.lr'" in bench.refuses("table", "--where", "gsr.lrr=1")
    assert "0.01, 1" in bench.refuses("table", "--where", "gsr.lr=7")
    assert "KEY=VALUE" in bench.refuses("table", "--where", "gsr.lr")


def test_published_figures_are_marked_and_never_compete(bench, fake, rows):
    fake.add(config("gsr", "waterbirds"), [50])
    fake.add(config("dfr", "waterbirds"), [40])
    fake.add(config("gsr", "waterbirds", data={"label_noise": 0.4}), [30])
    assert "ublished" not in bench("table").stdout
    text = bench("table", "--published").stdout
    assert line(text, "GSR") == ["50.0 *", "30.0"]
    assert line(text, "GSR (published)") == ["92.9 ± 0.0", "-"]
    sources = {row["worst_group"]: row["source"] for row in rows("table", "--published")}
    assert sources[0.5] == "measured"
    assert sources[0.929].startswith("published")


def test_published_figures_agree_with_the_papers_averages(bench):
    figures = published.load()
    averages = [figure for figure in figures if figure.dataset == published.AVERAGE]
    assert len(averages) == 9
    for average in averages:
        own = [f for f in figures if f.method == average.method]
        main = [f.scores["worst_group"].mean for f in own if f.dataset in published.MAIN_DATASETS]
        assert np.mean(main) == pytest.approx(average.scores["worst_group"].mean, abs=0.00051)
    assert line(bench("table", "--published").stdout, "GSR (published)")[-1] == "82.5"
    assert "78.2 ± 4.0" in bench("table", "--published", "--datasets", "metashift").stdout
    packaged = ROOT / "bench/report/published.csv"
    assert (ROOT / "results/published.csv").read_bytes() == packaged.read_bytes()


def test_a_figure_from_another_source_names_it_and_has_its_methods_budget(bench):
    text = bench("table", "--published", "--methods", "rwy,gsr").stdout
    assert line(text, "RWY (published) [a]")[0] == "86.1 ± 0.7"
    assert "[a] From Idrissi et al." in text and "ICLR 2025, unless marked" in text
    for figure in published.load():
        if figure.source != published.PAPER:
            cls = registry.methods()[figure.method]
            assert (figure.method_title, *figure.budget) == (cls.title, *astuple(cls.budget))
    assert "published figures of test AUROC" in bench.refuses(
        "table", "--published", "--metric", "auroc"
    )


def test_reading_results_imports_no_torch_and_wraps_nothing(bench, fake):
    fake.add(config("m" * 300), [80])
    script = (
        "import sys; from bench.cli.app import main; main(['table', '--out', sys.argv[1]]);"
        "import bench.report.page; assert not {'torch', 'bench.registry'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, bench.out], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert line(done.stdout, "M" * 300) == ["80.0"]


def test_files_with_one_name_are_told_apart_by_their_paths(bench, fake, rows, monkeypatch):
    def add(fingerprint, path, worst):
        own = config(dataset="f.npz", fingerprint=fingerprint)
        fake.add(own, [worst], inputs={"source": str(bench.out / path)})

    def shown(*options):
        return {row["column"]: row["worst_group"] for row in rows("table", *options)}

    add("f0", "x/resnet/f.npz", 10)
    assert shown() == shown("--datasets", "resnet/f.npz") == {"f.npz": 0.1}
    assert "resnet/f.npz" in bench.refuses("table", "--datasets", "vit/f.npz")
    add("f1", "x/vit/f.npz", 20)
    assert shown() == shown("--datasets", "f.npz") == {"resnet/f.npz": 0.1, "vit/f.npz": 0.2}
    monkeypatch.chdir(bench.out)
    for name in ("vit/f.npz", "./x/vit/f.npz", bench.out / "x/vit/f.npz"):
        assert shown("--datasets", name) == {"vit/f.npz": 0.2}
    add("f2", "y/vit/f.npz", 30)
    add("f3", "x/resnet/f.npz", 40)
    assert shown() == {
        "resnet/f.npz (fingerprint=f0)": 0.1,
        "resnet/f.npz (fingerprint=f3)": 0.4,
        "x/vit/f.npz": 0.2,
        "y/vit/f.npz": 0.3,
    }
