"""docs/extending.md, installed as another package."""

import pkgutil
import re

import pytest

from bench import registry
from bench.cli.app import main
from bench.errors import BenchError
from tests.conftest import ROOT
from tests.helpers.plugin import blocks, install_example, installed

PAGE = (ROOT / "docs" / "extending.md").read_text()


@pytest.fixture
def entry_points(tmp_path):
    path = install_example(PAGE, tmp_path / "site")
    with installed(tmp_path / "site"):
        yield path


def test_the_example_runs_from_its_file(bench, tmp_path, monkeypatch):
    (tmp_path / "my_robustness.py").write_text("\n\n".join(blocks(PAGE, "python")))
    monkeypatch.chdir(tmp_path)
    check, run = (line.split()[3:] for line in blocks(PAGE, "sh")[0].splitlines())
    assert main(check) == 0
    bench(*run)
    bench("run", "--methods", "my_robustness.py+rwg", "--datasets", "my_robustness.py")
    methods = {result["method"] for result in bench.results()}
    assert methods == {"erm", "focal", "nearest-mean", "clusters+rwg"}


def test_the_example_runs_as_a_package_and_helps(bench, entry_points):
    methods = "erm,nearest-mean,focal,clusters+rwg"
    bench("run", "--methods", methods, "--datasets", "blobs", "--search", 2)
    scores = {}
    for result in bench.results():
        scores.setdefault(result["method"], []).append(result["test"]["worst_group"])
    assert {name: len(runs) for name, runs in scores.items()} == {
        "clusters+rwg": 2,
        "erm": 2,
        "focal": 2,
        "nearest-mean": 1,
    }
    assert scores["nearest-mean"][0] > max(scores["erm"])


def test_a_broken_entry_point_leaves_the_others_working(entry_points, capsys):
    entry_points.write_text(entry_points.read_text().replace(":Focal", ":Missing"))
    assert {"erm", "focal", "nearest-mean"} & registry.methods().keys() == {"erm", "nearest-mean"}
    assert "my_robustness:Missing" in capsys.readouterr().err


def test_a_plug_in_keeps_its_name_against_a_later_built_in_only(entry_points, capsys):
    module = entry_points.parents[1] / "my_robustness.py"
    source = module.read_text()
    module.write_text(source.replace('"focal"', '"mixup"'))
    assert registry.methods()["mixup"].__module__ == "my_robustness"
    assert "The plug-in is used" in capsys.readouterr().err

    module.write_text(source.replace('"focal"', '"erm"'))
    with installed(module.parent), pytest.raises(BenchError, match="Rename one"):
        registry.methods()


def test_the_promised_names_exist_and_cover_the_example():
    interface = (ROOT / "docs" / "interface.md").read_text()
    promised = set(re.findall(r"`(bench\.[\w.]+\.[A-Z]\w+|bench\.[A-Z]\w+)[`(]", interface))
    assert all(isinstance(pkgutil.resolve_name(name), type) for name in promised)
    imports = re.findall(r"^from (bench\S*) import (.*)$", PAGE, re.MULTILINE)
    used = {f"{module}.{name}" for module, names in imports for name in names.split(", ")}
    assert used and used <= promised
