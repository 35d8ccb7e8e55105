"""run, table, compare, plot, pack and leaderboard under --suite."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from bench import registry
from bench.report.metrics import METRICS
from bench.suite import reference

pytestmark = pytest.mark.slow

OWN = """
from bench.methods.cross_fitted.balanced_head import BalancedHead


class Tilt(BalancedHead):
    name = "tilt"
    title = "<b>Tilt</b>"
"""


@pytest.fixture
def run(bench, recorded):
    return lambda *flags: bench("run", "--data-root", recorded, *flags)


def rows(bench, *command):
    return json.loads(bench(*command, "--suite=mini", "--format=json").stdout)["rows"]


@pytest.mark.parametrize("metric", ["worst-group", "macro-f1", "equalised-odds"])
def test_the_reference_gives_what_its_store_gave_and_needs_none(bench, recorded, metric):
    def cells(*flags):
        found = rows(bench, "table", "--metric", metric, *flags)
        key = f"{METRICS[metric].key}_by_seed"
        return {(own["row"], own["dataset"]): own[key] for own in found}

    assert cells("--reference") == cells("--out", recorded / "runs")
    assert len(cells("--reference")) == 14 and not bench.out.exists()
    pair = "compare", "dfr", "balanced-head", "--metric", metric
    assert rows(bench, *pair, "--reference") == rows(bench, *pair, "--out", recorded / "runs")
    assert str(recorded) not in repr(reference._stored("law-race"))


def test_a_newcomer_runs_only_their_own_method(bench, run, tmp_path):
    (file := tmp_path / "tilt.py").write_text(OWN)
    assert "Law" in run("--suite=mini", "--methods", file).stdout
    assert {own["method"] for own in bench.results()} == {"tilt"}
    assert "<b>Tilt</b> (yours)" in bench("table", "--suite=mini", "--reference").stdout
    # It is the balanced head under another name, so the two tie on every split.
    pairs = rows(bench, "compare", file, "balanced-head", "--reference")
    assert {own["difference"] for own in pairs} == {0}
    ranked = {own["row"]: own for own in rows(bench, "leaderboard")}
    assert ranked["<b>Tilt</b> (yours)"]["elo"] == pytest.approx(ranked["Balanced head"]["elo"])
    assert ranked["<b>Tilt</b> (yours)"]["rank"] == ranked["Balanced head"]["rank"]
    control = ranked["ERM + threshold (logistic)"]
    assert (control["elo"], control["gain"]) == (1000, 0)
    assert "overview" in bench("plot", "overview", "--suite=mini", "--reference").stdout

    bench("pack", tmp_path / "tilt.zip", "--suite=mini")
    bench("merge", tmp_path / "tilt.zip", "--out", tmp_path / "theirs")
    assert rows(bench, "leaderboard", "--out", tmp_path / "theirs") == list(ranked.values())


def test_a_row_that_lacks_seeds_is_marked_and_not_ranked(bench, run):
    run("--suite=mini", "--methods=balanced-head", "--seeds=1-2")
    assert "Missing: seeds 3-5" in bench("table", "--suite=mini", "--reference").stdout
    assert "is missing: Balanced head (yours)." in bench("leaderboard", "--suite=mini").stdout


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--search=4"], "data.split_seed is 0, not run"),
        (["--search=2", "--set=data.split_seed=run"], "search budget is 2, not 4"),
        (["--search=4", "--set=data.split_seed=run", "--seeds=6"], "its seeds are 6, not 1-5"),
        (
            ["--search=4", "--set", "data.split_seed=run", "data.group_labels=5"],
            "group_labels is 5",
        ),
        (["--search=4", "--set", "data.split_seed=run", "dfr.subsets=2"], "without --suite"),
    ],
)
def test_a_run_that_differs_is_refused_beside_the_reference(bench, run, flags, named):
    run("--methods=dfr", "--datasets=law-race", *flags)
    assert named in bench.refuses("table", "--suite=mini", "--reference")
    bench("table", "--suite=mini", "--reference", "--methods=erm")
    run("--suite=mini", "--methods=dfr", "--datasets=law-race", "--seeds=1")
    assert sum("yours" in own["row"] for own in rows(bench, "table", "--reference")) == 1


def test_other_data_are_refused(bench, run, monkeypatch):
    monkeypatch.setattr("bench.datasets.suite._task.MOST_ROWS", 300)
    from bench.datasets.suite._task import _prepared

    _prepared.cache_clear()
    run("--suite=mini", "--methods=balanced-head", "--datasets=law-race")
    _prepared.cache_clear()
    assert "the data's fingerprint is" in bench.refuses("leaderboard", "--suite=mini")


@pytest.mark.parametrize(
    "flag",
    ["--search=9", "--seeds=6", "--select=mean", "--set=dfr.subsets=2", "--set=stage1.model=mlp"],
)
def test_the_suite_fixes_its_settings(bench, flag):
    assert "The suite fixes" in bench.refuses("run", "--suite=mini", "--methods=dfr", flag)


def test_each_split_chooses_its_own_winner(bench, recorded):
    trials = [own for own in bench.results(recorded / "runs") if own["method"] == "erm"]
    trials = [own for own in trials if own["stage1"]["model"] == "linear"]
    winners = 0
    for cell in rows(bench, "table", "--reference", "--methods=erm", "--where=trials=4"):
        for seed, params in zip(cell["seeds"], cell["params_by_seed"], strict=True):
            own = [t for t in trials if (t["dataset"], t["seed"]) == (cell["dataset"], seed)]
            (chosen,) = [t for t in own if t["params"] == params]
            assert (
                len(own) == 4
                and chosen["test"]["worst_group"] == cell["worst_group_by_seed"][seed - 1]
            )
            assert chosen["val"]["mean"] == max(t["val"]["mean"] for t in own)
        winners = max(winners, len(set(map(str, cell["params_by_seed"]))))
    assert winners > 1
    assert "seeds 1-5: " in bench("table", "--settings", "--out", recorded / "runs").stdout


DRIVER = """<script>
const shown = () => [...document.querySelectorAll("section tbody tr")]
  .filter(row => row.offsetParent).map(row => [...row.cells].map(cell => cell.textContent));
const seen = [shown()];
budget.value = "no / fit"; budget.dispatchEvent(new Event("change"));
kind.value = "tables"; kind.dispatchEvent(new Event("change"));
const button = document.querySelectorAll("section:not([hidden]) th button")[8];
for (const _ of [1, 2]) { button.click(); seen.push(shown()); }
document.body.textContent = JSON.stringify(seen);
</script>"""


def test_the_page_sorts_and_filters_in_a_browser(bench, recorded, tmp_path):
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("BENCH_REQUIRE_TOOLS") else pytest.skip)("needs chromium")
    bench("leaderboard", "--suite=mini", "--to", page := tmp_path / "page.html")
    page.write_text(page.read_text("utf-8").replace("</body>", f"{DRIVER}</body>"), "utf-8")
    browser = [
        *("chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
    ]
    dom = subprocess.check_output([*browser, "--dump-dom", page.as_uri()], text=True, timeout=120)
    first, falling, rising = json.loads(html.unescape(re.search(r"<body>(\[.*\])", dom)[1]))
    assert len(first) == 7 and len(falling) == 3 and {row[1] for row in falling} == {"no / fit"}
    assert (np.diff([float(row[8]) for row in falling]) < 0).all() and rising == falling[::-1]


def test_a_failed_trial_leaves_a_method_ranked_and_marked(bench, recorded, tmp_path):
    fragile = """
    def fit(self, task):
        assert self.params.penalty is None
        return super().fit(task)
"""
    (file := tmp_path / "tilt.py").write_text(OWN + fragile)
    bench.refuses("run", "--suite=mini", "--methods", file, "--data-root", recorded)
    shown = bench("leaderboard", "--suite=mini").stdout
    assert "Some trials failed" in shown and "Not ranked" not in shown
    assert "Unknown method 'tlit'" in bench.refuses("leaderboard", "--suite=mini", "--methods=tlit")


def test_only_a_methods_latest_version_is_ranked(bench, run, monkeypatch):
    method = registry.find_method("balanced-head")
    for version in (method.version, method.version + 1):
        monkeypatch.setattr(method, "version", version)
        run("--suite=mini", "--methods=balanced-head")
    assert sum("yours" in own["row"] for own in rows(bench, "leaderboard")) == 1


def test_a_value_that_differs_by_seed_selects_no_row(bench, recorded):
    flags = "--methods=erm", "--where=erm.lr=0.01", "--out", recorded / "runs"
    assert "searched" in bench.refuses("table", *flags)
    assert "log-uniform" in bench("table", "--settings", "--suite=mini", "--reference").stdout
