import os
import shutil
import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.synthetic import feature_file

pytestmark = pytest.mark.slow

SOURCES = ("bench", "methods", "datasets", "slurm")


def python(*arguments, cwd, path=None):
    env = os.environ | ({"PYTHONPATH": str(path)} if path else {})
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_an_installed_copy_runs_beside_other_datasets_and_methods(tmp_path):
    source, site, home = (tmp_path / name for name in ("source", "site", "home"))
    for folder in SOURCES:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    expected = {path.name for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-compile")
    python("-m", "pip", "install", *offline, "--target", site, source, cwd=tmp_path)
    assert [path.name for path in site.iterdir() if "dist-info" not in path.name] == ["bench"]
    assert {path.name for path in (site / "bench").rglob("*") if path.is_file()} == expected

    home.mkdir()
    for name in ("methods", "datasets"):
        (home / f"{name}.py").write_text("raise SystemExit('imported the wrong module')")
    where = python("-c", "import bench; print(*bench.__path__)", cwd=home, path=site)
    assert where.strip() == str(site / "bench")
    run = ("run", "--methods", "gsr,dfr", "--datasets", feature_file(home / "f.npz"))
    assert "GSR" in python("-m", "bench", *run, cwd=home, path=site)


def test_the_checkout_shadows_no_installed_datasets(tmp_path):
    (tmp_path / "datasets").mkdir()
    (tmp_path / "datasets" / "__init__.py").write_text("origin = 'installed'")
    code = "import datasets, bench.datasets.cmnist; print(datasets.origin)"
    assert python("-c", code, cwd=ROOT, path=tmp_path).strip() == "installed"


def test_the_registry_imports_no_heavy_package_but_torch():
    """Every run imports every method and dataset, so each such import costs all runs."""
    code = (
        "import sys; from bench import registry; registry.methods(); registry.datasets();"
        "print(*sys.modules)"
    )
    heavy = {"pandas", "scipy", "sklearn", "torchvision", "transformers", "wilds", "matplotlib"}
    assert not heavy & set(python("-c", code, cwd=ROOT).split())
