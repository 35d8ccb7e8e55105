from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import registry
from bench.errors import BenchError
from bench.plan.grid import check_grids, parse_seeds
from bench.plan.grid_file import Layer, resolve_grids
from bench.store.config import format_seeds
from tests.helpers.manual import toml_example

SEVERAL = """
seeds = "1-3"
datasets = ["cmnist-mini"]
set.gsr.steps = 7

[[grid]]
methods = ["gsr", "erm"]
set.gsr.tau = 0.5

[[grid]]
methods = ["dfr"]
seeds = [4, "6-7"]
"""


@pytest.fixture
def config(tmp_path):
    def write(text):
        path = tmp_path / "grid.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@given(st.sets(st.integers(0, 40), min_size=1))
def test_seeds_survive_formatting(seeds):
    assert parse_seeds(format_seeds(seeds)) == sorted(seeds)


def test_grids_inherit_and_override_the_top_level(config):
    first, second = grids = resolve_grids(Layer(), config(SEVERAL))
    check_grids(grids)
    assert (first.seeds, first.settings) == ([1, 2, 3], {"gsr": {"steps": 7, "tau": 0.5}})
    assert (second.seeds, second.settings) == ([4, 6, 7], {})


def test_flags_replace_shared_values_and_narrow_a_grids_own(config):
    flags = Layer(["gsr"], ["cmnist-s"], [9], settings={"gsr": {"tau": "2"}})
    (grid,) = resolve_grids(flags, config(SEVERAL))
    assert (grid.methods, grid.datasets, grid.seeds) == (["gsr"], ["cmnist-s"], [9])
    assert grid.settings == {"gsr": {"steps": 7, "tau": "2"}}
    check_grids(resolve_grids(Layer(["erm"]), config(SEVERAL)))
    with pytest.raises(BenchError, match="has jtt"):
        resolve_grids(Layer(["gsr", "jtt"]), config(SEVERAL))


def test_paths_are_relative_to_the_file(config, tmp_path):
    text = """\ufeffdatasets = ["in/a.npz", "waterbirds"]\r
    data_root = "d"
    set = {"stage1.checkpoint" = "c.pt", "stage1.weights" = "random", "stage1.model" = "resnet50"}
    """
    (grid,) = resolve_grids(Layer(), config(text))
    assert grid.datasets == [str(tmp_path / "in/a.npz"), "waterbirds"]
    assert grid.data_root == tmp_path / "d"
    stage1 = {"checkpoint": str(tmp_path / "c.pt"), "weights": "random", "model": "resnet50"}
    assert grid.settings == {"stage1": stage1}


def test_a_file_and_its_flags_name_the_same_runs(bench, config, features):
    bench("run", "--methods", "gsr", "--datasets", features, "--set", "gsr.steps=2", "gsr.lr=1")
    text = 'methods = "gsr"\ndatasets = ["features.npz"]\n[set.gsr]\nsteps = 2\nlr = 1'
    assert "Skipping 1 finished" in bench("run", "--config", config(text)).stderr
    assert len(bench.results()) == 1


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("methods = [", "not valid TOML"),
        ("", "sets nothing"),
        ('format = "1"', "format '1', which is not a whole number"),
        ("seeds = 1".encode("utf-16"), "not UTF-8"),
        ("format = 99", "Upgrade"),
        ('method = ["gsr"]', "Did you mean 'methods'"),
        ("[gsr]\nsteps = 2", "[set.gsr]"),
        ("methods = []", "`methods` must be"),
        ("datasets = 3", "`datasets` must be"),
        ("seeds = 1.5", "Invalid seeds"),
        ("seeds = []", "Invalid seeds"),
        ('seeds = "1-999999999"', "100,000"),
        ("search = true", "`search` must be"),
        ("search = 99999999", "100,000"),
        ('protocol = "own"', "`protocol` must be"),
        ('set = ["gsr.steps=2"]', "`set` must be"),
        ("set.gsr.steps = 2.5", "gsr.steps"),
        ("set.gsr.step = 2", "Did you mean 'gsr.steps'"),
        ("set.jtt.epochs = 2", "jtt.epochs is unused"),
        ("set.data.nothing = 2", "data.nothing"),
        ("[grid]\nseeds = 1", "[[grid]]"),
        ('[[grid]]\nmethods = ["dfr"]\nset.gsr.steps = 2\n[[grid]]', "Grid 1 sets gsr"),
    ],
)
def test_a_bad_file_is_refused(bench, config, text, expected):
    assert expected in bench.refuses("run", "--config", config(text))
    assert not bench.out.exists()


def test_the_manuals_example_is_valid(config):
    grids = resolve_grids(Layer(), config(toml_example("sweeps.md")))
    check_grids(grids)
    assert [grid.search for grid in grids] == [None, 16]


@pytest.mark.parametrize("name", ["paper-main-table", "paper-baselines"])
def test_the_papers_grid_is_valid(name):
    path = Path(__file__).resolve().parents[2] / f"results/grids/{name}.toml"
    grids = resolve_grids(Layer(), path)
    check_grids(grids)
    datasets = {name for grid in grids for name in grid.datasets}
    assert datasets == {"waterbirds", "celeba", "multinli", "civilcomments"}
    assert datasets <= registry.datasets().keys()
