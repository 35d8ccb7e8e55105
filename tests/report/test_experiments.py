"""--config, --vary, --settings and the figures of tuning."""

import json
import re
from itertools import combinations

import numpy as np
import pytest

from bench.report.figures.tuning_plots import expected_winner, sensitivities
from bench.report.layout import arrange
from bench.report.metrics import WORST_GROUP
from bench.report.scope import Scope
from tests.report.fake import config
from tests.synthetic import feature_file

PAPER = """
caption = "Ours & theirs"
label = "tab:main"
datasets = ["posts.npz", "birds.npz"]
seeds = "1-2"
set.gsr.steps = 3

[titles]
"birds.npz" = "Water birds"
dfr = "Retrained"

[[grid]]
name = "No clipping"
methods = ["gsr"]
set.gsr.clip = 100

[[grid]]
methods = ["dfr", "gsr"]
"""


@pytest.fixture
def paper(tmp_path):
    for seed, name in enumerate(("birds", "posts")):
        feature_file(tmp_path / f"{name}.npz", seed=seed)
    (path := tmp_path / "paper.toml").write_text(PAPER)
    return path


def cells(text):
    return [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("|")]


def test_a_config_file_shows_its_experiment_alone_with_its_names_and_order(bench, paper, rows):
    bench("run", "--config", paper)
    before = bench("table", "--config", paper, "--format", "md").stdout
    bench("run", "--config", paper, "--methods", "dfr", "--seeds", "3")
    bench("run", "--config", paper, "--methods", "gsr", "--search", "2")
    assert bench("table", "--config", paper, "--format", "md").stdout == before
    heading, _, *body = cells(before)
    assert heading[2:4] == ["posts", "Water birds"]
    assert [row[0] for row in body] == ["No clipping", "Retrained", "GSR"]
    latex = bench("table", "--config", paper, "--format", "latex").stdout
    assert "\\caption{Ours \\& theirs.}\n\\label{tab:main}" in latex
    pairs = rows("compare", "--config", paper, "--baseline", "No clipping")
    assert {(own["a"], own["b"]) for own in pairs} == {
        (a, "No clipping") for a in ("Retrained", "GSR")
    }
    assert len(rows("compare", "gsr", "No clipping", "--config", paper)) == 2
    assert "distinguishes the grid" in bench.refuses(
        "run", "--config", paper, "--set", "gsr.clip=2"
    )
    assert len(bench("plot", "worst-mean", "--config", paper).stdout.split()) == 4


def test_an_experiment_shows_what_is_missing_and_refuses_a_stray_title(bench, paper):
    bench("run", "--config", paper, "--seeds", "1")
    assert "Missing: seed 2." in bench("table", "--config", paper).stdout
    paper.write_text(PAPER.replace("dfr = ", "dft = "))
    assert "Did you mean 'dfr'" in bench.refuses("table", "--config", paper)


def test_vary_runs_each_combination_of_any_settings(bench, paper):
    command = "run", "--methods", "gsr,dfr", "--datasets", paper.with_name("birds.npz")
    bench(*command, "--vary", "gsr.steps=1,2,3", "--vary", "data.label_noise=0,0.2")
    found = {(r["params"].get("steps"), r["data"]["label_noise"]) for r in bench.results()}
    assert found == {(steps, noise) for steps in (None, 1, 2, 3) for noise in (0, 0.2)}
    drawn = bench("plot", "sensitivity").stdout
    assert set(re.findall(r"sensitivity-([a-z_.]+)-", drawn)) == {"gsr.steps", "data.label_noise"}
    paper.write_text('methods = ["gsr"]\ndatasets = ["birds.npz"]\nvary.gsr.steps = [1, 2, 3]')
    assert "Skipping 3" in bench("run", "--config", paper).stderr
    assert "of 1." in bench("run", "--config", paper, "--set", "gsr.steps=2").stderr
    for bad, message in {
        "gsr.steps=1,,2": "Invalid --vary",
        "steps=1,2": "Invalid --vary",
        "gsr.steps=1,x": "Invalid value 'x'",
        "gsr.lr=1,2": "both set and varied",
    }.items():
        assert message in bench.refuses(*command, "--set", "gsr.lr=1", "--vary", bad)


def test_a_sensitivity_line_holds_runs_that_differ_in_nothing_else(fake):
    for steps, lr in ((10, 1.0), (100, 1.0), (1000, 1.0), (50, 2.0)):
        fake.add(config(params={"steps": steps, "lr": lr}), [70])
    fake.ask([config(), config(params={"lr": 5.0})], [1])  # its preset stays on the line
    found = sensitivities(arrange(Scope().every(fake.store)).columns)
    assert {key: [sorted(line) for line in lines.values()] for key, lines in found.items()} == {
        "gsr.steps": [[10, 100, 1000]]
    }


def test_the_expected_winner_is_the_mean_over_every_subset_of_trials(fake):
    val, test = [0.5, 0.9, 0.7, 0.6, 0.95], [60, 70, 90, 50, 10]
    trials = [config(params={"lr": float(n)}) for n in range(5)]
    fake.ask(trials, [1])
    for n, trial in enumerate(trials):
        fake.finish(trial, 1, test[n], val[n], flags=["diverged"] * (n == 4))
    val[4] = 0  # a flagged trial wins only alone
    expected = [
        np.mean([test[max(drawn, key=val.__getitem__)] for drawn in combinations(range(5), n)])
        for n in range(1, 6)
    ]
    (entry,) = Scope().entries(fake.store)
    assert 100 * np.array(expected_winner(fake.store, entry, WORST_GROUP)) == pytest.approx(
        expected
    )


def test_the_appendix_has_winners_spaces_and_both_stages_times(bench, paper):
    data = paper.with_name("birds.npz")
    bench("run", "--methods", "afr", "--datasets", data, "--search", "3", "--seeds", "1-2")
    (winner,), (own,) = (
        json.loads(bench("table", *more, "--format", "json").stdout)["rows"]
        for more in ((), ("--settings",))
    )
    assert own["params"] == winner["params"] and list(own["space"]) == winner["searched"]
    assert not any("tried" in text for text in own["space"].values())
    runs = [r["seconds"] for r in bench.results() if r["params"] == winner["params"]]
    assert own["stage1_seconds"] == pytest.approx(np.mean([each["stage1"] for each in runs]))
    assert own["stage1_seconds"] > 0 and own["stage2_seconds"] > 0
    assert all(text in bench("table", "--settings").stdout for text in own["space"].values())
