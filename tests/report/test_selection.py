import re
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.store.config import Request
from bench.store.selection import choose, winner
from bench.support.coded import CONSTANT_PREDICTIONS, EMPTY_TEST_GROUP
from tests.report.fake import config


def trials(count, method="gsr"):
    return [config(method, params={"lr": index + 1.0}) for index in range(count)]


def search(fake, vals, method="gsr"):
    """`vals` is trials × seeds. Test scores rank the trials in reverse."""
    configs = trials(len(vals), method)
    for trial, scores in zip(configs, vals, strict=True):
        for seed, val in enumerate(scores, 1):
            if val is not None:
                fake.finish(trial, seed, round(100 - 50 * val), val=val, val_mean=1 - val)
    return fake.ask(configs, range(1, len(vals[0]) + 1))


def test_the_mean_over_seeds_on_validation_chooses(fake, rows):
    request = search(fake, [[0.9, 0.1], [0.6, 0.6], [0.2, 0.2], [0.6, 0.6]])
    assert winner(fake.store, request) == request.trials[1]
    (row,) = rows("table")
    assert (row["row"], row["worst_group"], row["trials"]) == ("GSR", 0.7, 4)
    assert row["notes"] == "Best of 4 trials over lr, by validation worst-group accuracy."


def test_a_method_without_group_labels_chooses_by_mean_accuracy(fake):
    request = search(fake, [[0.9], [0.2]], "erm")
    assert winner(fake.store, request) == request.trials[1]


def test_a_methods_own_score_chooses(fake, rows):
    request = search(fake, [[0.1], [0.5], [0.9]], "erm")
    for trial, own in zip(request.trials, [-2.0, -1.0, None], strict=True):
        fake.finish(trial, 1, 50, val_mean=0.5 if own == -1 else 0.9, search_score=own)
    assert winner(fake.store, request) == request.trials[1]
    assert "by the method's own validation score" in rows("table")[0]["notes"]
    assert winner(fake.store, fake.ask(request.trials, [1], "mean")) == request.trials[0]
    assert [row["select"] for row in rows("table")] == ["own", "mean"]


def test_each_rule_has_its_own_winner_and_row(fake, rows):
    request = search(fake, [[0.9], [0.2]])
    assert winner(fake.store, fake.ask(request.trials, [1], "mean")) == request.trials[1]
    fake.ask(request.trials, [1], "worst-group")
    plain, by_mean = rows("table")
    assert (plain["row"], plain["select"], plain["params"]["lr"]) == ("GSR", "worst-group", 1)
    assert (by_mean["row"], by_mean["params"]["lr"]) == ("GSR (by mean)", 2)
    assert "chose nothing within a trial" in by_mean["notes"]


def test_a_row_never_holds_two_rules(fake, bench):
    fake.add(config("dfr", "birds"), [50])
    fake.add(config("dfr", "faces", select="worst-class"), [60])
    fake.add(config("gsr", "faces"), [70])
    text = bench("table", "--notes", "all").stdout
    assert "worst-group accuracy; for DFR (by worst-class) by validation worst-class" in text
    assert re.search(r"DFR +no / fit +50.0 +- ", text)


def test_fewer_seeds_never_win(fake, rows):
    request = search(fake, [[0.4, 0.4], [1.0, None]])
    assert winner(fake.store, request) == request.trials[0]
    (row,) = rows("table")
    assert "provisional, with 1 trial unfinished" in row["notes"]
    assert not row["complete"]


def test_there_is_no_winner_until_a_trial_has_every_seed(fake, rows):
    request = search(fake, [[0.4, None], [0.8, None], [None, 1.0]])
    assert winner(fake.store, request) is None
    (row,) = rows("table")
    assert (row["params"]["lr"], row["missing"]) == (2, [2])


def test_a_degenerate_trial_loses_but_flags_from_test_data_choose_nothing(fake, rows):
    request = search(fake, [[0.2], [0.5], [0.9]])
    fake.finish(request.trials[2], 1, 50, val=0.9, flags=["the error set is empty"])
    fake.finish(request.trials[1], 1, 50, val=0.5, flags=[CONSTANT_PREDICTIONS, EMPTY_TEST_GROUP])
    assert winner(fake.store, request) == request.trials[1]
    assert "1 flagged trial scored higher" in rows("table")[0]["notes"]


def test_overlapping_requests_make_one_row(fake, rows):
    request = search(fake, [[0.2, 0.2], [0.4, 0.4], [0.8, 0.8]])
    fake.ask(request.trials[:1], [1, 2])
    fake.ask(request.trials[:2], [1])
    fake.ask(request.trials[2:], [1, 2, 3])
    fake.finish(request.trials[2], 3, 60, val=0)
    (row,) = rows("table")
    assert (row["trials"], row["seeds"], row["complete"]) == (3, [1, 2, 3], True)
    assert row["notes"].endswith("on seeds 1-2.")


def test_a_preset_with_more_seeds_than_its_search_keeps_a_row(fake, rows):
    request = search(fake, [[0.2], [0.4]])
    fake.add(request.trials[0], [90, 90], val=0.2)
    found = [(row["row"], row["seeds"]) for row in rows("table")]
    assert found == [("GSR (trials=1)", [1, 2]), ("GSR (trials=2)", [1])]


@given(st.lists(st.tuples(*[st.none() | st.integers(0, 8)] * 3), min_size=1, max_size=5))
def test_no_trial_with_the_winners_seeds_beats_it_and_none_has_more(vals):
    by_trial = dict(zip(trials(len(vals)), vals, strict=True))

    def lookup(trial, seed):
        val = by_trial[trial][seed]  # there is no test score to read
        content = {"val": {"worst_group": val}, "flags": [], "flag_codes": []}
        content["search_score"] = None
        return None if val is None else SimpleNamespace(content=content)

    choice = choose(Request(tuple(by_trial), (0, 1, 2)), lookup)
    seeds = [tuple(seed for seed in range(3) if each[seed] is not None) for each in vals]
    assert (choice is None) == (not any(seeds))
    if choice:
        assert len(choice.seeds) == max(map(len, seeds))
        rivals = [each for each, own in zip(vals, seeds, strict=True) if own == choice.seeds]
        assert by_trial[choice.config] == max(rivals, key=lambda each: sum(filter(None, each)))


def test_a_smaller_budget_can_be_asked_for_after_a_search(fake, rows):
    request = search(fake, [[0.2], [0.4], [0.8]])
    fake.add(config("dfr"), [50])
    for asked in (request.trials[:1], request.trials[:2], request.trials[2:]):
        fake.ask(asked, [1])

    def shown(*where):
        return [(row["method"], row["trials"], row["worst_group"]) for row in rows("table", *where)]

    assert shown() == [("dfr", 1, 0.5), ("gsr", 3, 0.6)]
    # The winner's rerun is no unsearched run.
    assert shown("--where", "trials=1") == [("dfr", 1, 0.5), ("gsr", 1, 0.9)]
    assert shown("--where", "gsr.trials=2") == [("dfr", 1, 0.5), ("gsr", 2, 0.8)]
    assert rows("compare", "gsr", "--where", "trials=1")[0]["difference"] == pytest.approx(0.4)


@pytest.mark.parametrize("vals", [[[0.2], [0.8]], [[0.8], [0.2]]])
def test_a_searchs_first_trial_is_the_unsearched_run(fake, rows, vals):
    request = search(fake, vals)
    assert [row["trials"] for row in rows("table")] == [2]
    (row,) = rows("table", "--where", "trials=1")
    assert (row["config"], row["notes"]) == (request.trials[0].id, "")


def test_the_rerun_of_a_shorter_searchs_winner_keeps_that_search(fake, rows):
    request = search(fake, [[0.2], [0.4], [0.8]])
    fake.ask(request.trials[:2], [1])
    fake.add(request.trials[1], [80, 80], val=0.4)
    assert [(row["trials"], row["seeds"]) for row in rows("table")] == [(2, [1, 2]), (3, [1])]
