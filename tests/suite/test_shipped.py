"""The reference results in the package."""

import pytest

from bench import registry
from bench.api.sharing.verify import faults_of
from bench.suite import reference
from bench.suite.definition import KINDS, SEEDS, TRIALS, VERSION

# Another processor rounds differently, and training by SGD amplifies that.
TOLERANCES = {"worst_group": 0.05, "mean": 0.02}


@pytest.mark.parametrize("task", KINDS)
def test_they_follow_from_their_predictions_and_todays_methods(task):
    entries = reference.read(task)
    assert len({(own.config.fingerprint, str(own.config.data)) for own in entries}) == 1
    for entry in entries:
        assert entry.request.suite == VERSION and entry.trials <= TRIALS
        assert sorted([*entry.results, *entry.failures]) == list(SEEDS)
        assert entry.config.method_version == registry.find_method(entry.config.method).version
        assert not any(map(faults_of, entry.results.values()))


def test_the_cells_on_the_embedded_data_are_made_again(bench):
    cells = {own.config.method: own for own in reference.read("cmnist-mini")}
    bench("run", "--methods", ",".join(cells), "--seeds", "1")
    assert len(bench.results()) == len(cells) == 4
    for again in bench.results():
        stored = cells[again["method"]].results[1]
        assert again["folder"].name == stored.folder.name
        for key, tolerance in TOLERANCES.items():
            assert again["test"][key] == pytest.approx(stored.content["test"][key], abs=tolerance)
