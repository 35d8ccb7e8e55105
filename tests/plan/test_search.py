import re
import tomllib
from pathlib import Path
from statistics import fmean

from tests.helpers.paced import Moody


def test_raising_n_keeps_earlier_trials_and_all_seeds_share_them(bench, features):
    grid = ("run", "--methods", "gsr", "--datasets", features, "--set", "gsr.steps=3")
    bench(*grid, "--seeds", "1-2", "--search", "2")
    written = {path: path.stat().st_mtime_ns for path in bench.out.rglob("result.json")}
    bench(*grid, "--seeds", "1-2", "--search", "4")
    assert len(written) == 4
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())
    first, second = (
        sorted(str(result["params"]) for result in bench.results() if result["seed"] == seed)
        for seed in (1, 2)
    )
    assert first == second and len(set(first)) == 4


def test_the_winners_file_reruns_the_best_on_validation(bench, features, predictions, tmp_path):
    settings = ("gsr.steps=3", "dfr.subsets=1", "stage1.epochs=2", "stage1.lr=0.1")
    grid = ("--datasets", features, "--seeds", "1-2", "--set", *settings, "data.group_labels=30")
    stderr = bench("run", *grid, "--search", "3").stderr
    path = re.search(r"--config (.*)", stderr)[1]
    assert len(tomllib.loads(Path(path).read_text())["grid"]) == 3

    again = tmp_path / "again"
    assert "Warning: stage1.lr" not in bench("run", "--config", path, "--out", again).stderr
    assert len(predictions(again)) == 6
    assert predictions(again).items() <= predictions().items()
    for method, rule in (("erm", "plain_mean"), ("dfr", "worst_group"), ("gsr", "worst_group")):
        trials = {}
        for result in bench.results():
            if result["method"] == method:
                trials.setdefault(str(result["params"]), []).append(result["val"][rule])
        chosen = [
            result["val"][rule] for result in bench.results(again) if result["method"] == method
        ]
        assert fmean(chosen) == max(map(fmean, trials.values()))


def test_bad_trials_spare_their_batch_and_alone_are_repeated(bench, pace, features, states):
    command = ("run", "--methods", "moody", "--datasets", features, "--search", "5")
    Moody.batch_sizes.clear()
    message = bench.refuses(*command)
    assert Moody.batch_sizes[0] == Moody.together
    assert sorted(result["params"]["mood"] for result in bench.results()) == [
        "fine",
        "good",
        "well",
    ]
    assert "2 of 5 runs did not finish" in message
    assert message.count("This mood refuses") == 1
    (log,) = filter(None, states("log"))
    assert log in message and "ZeroDivisionError: a bug" in message
    assert "Traceback" in Path(log).read_text()

    Moody.batch_sizes.clear()
    bench.refuses(*command)
    assert Moody.batch_sizes == [2, 1, 1]


def heads(results):
    return {each["folder"].name: (each["folder"] / "head.npz").read_bytes() for each in results}


def test_a_trial_fitted_again_repeats_its_batchs_rounding(bench, features, tmp_path):
    grid = ("run", "--methods", "gsr", "--datasets", features, "--set", "gsr.steps=10")
    bench(*grid, "--seeds", "1", "--search", "3")
    stderr = bench(*grid, "--seeds", "1-2", "--search", "5").stderr
    first = heads(bench.results())
    # As if the command had been killed while it wrote a batch's results.
    for result in bench.results()[::2]:
        (result["folder"] / "result.json").unlink()
    bench(*grid, "--seeds", "1-2", "--search", "5")
    assert heads(bench.results()) == first

    again = tmp_path / "again"
    table = bench("run", "--config", re.search(r"--config (.*)", stderr)[1], "--out", again).stdout
    assert len(bench.results(again)) == 2 and "2 seeds" in table
    assert heads(bench.results(again)).items() <= first.items()
