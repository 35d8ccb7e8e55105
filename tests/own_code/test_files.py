"""Methods and datasets from Python files, and what an edit does."""

import json
import re
import sys

import numpy as np
import pytest

from bench import registry
from bench.own_code import adopted
from tests.helpers.own_code import edit, tilt_file

BLOBS = """
import numpy as np
from bench.data import Data, Split
from bench.dataset import Dataset
from bench.inputs import ArrayInputs

class Blobs(Dataset):
    name = "blobs"

    def load(self):
        g = np.arange(80) % 4
        x = np.random.default_rng(0).normal(size=(3, 80, 2)) + (g // 2)[:, None]
        members = np.eye(4, dtype=bool)[g]
        splits = [Split(ArrayInputs(own.astype("f")), g // 2, members, g) for own in x]
        return Data(*splits, ("a", "b"), tuple("wxyz"))
"""


def shown(bench, *more):
    return json.loads(bench("table", "--format", "json", *more).stdout)["rows"]


def test_comments_docstrings_layout_and_the_files_name_make_no_new_run(bench, run, tilt):
    run()
    edit(tilt, "class Tilt(", "# A remark.\n\n\nclass   Tilt(")
    edit(tilt, "Leans on", "Favours")
    edit(tilt.with_name("tilting.py"), "\n    return", "  # why\n\n    return")
    assert "Skipping 1" in run(methods=f"{tilt.rename(tilt.with_name('new.py'))}:Tilt").stderr


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("tilt.py", "self.tau = tau", "self.tau = -tau"), ("tilting.py", "(tau *", "(-tau *")],
)
def test_an_edit_makes_new_runs_and_the_table_shows_the_newest(bench, run, tilt, file, old, new):
    run(methods=f"{tilt},{tilt}+threshold")
    before = shown(bench)
    edit(tilt.with_name(file), old, new)
    assert "Skipping" not in run(methods=f"{tilt},{tilt}+threshold").stderr
    after = shown(bench)
    assert len(after) == 2 and len(bench.results()) == 4
    assert {row["config"] for row in after}.isdisjoint(row["config"] for row in before)
    assert [row["mean"] for row in after] != [row["mean"] for row in before]
    condition = re.search(r"--where (tilt\.code=\w+)", bench("table").stderr)[1]
    assert shown(bench, "--methods", tilt, "--where", condition) == [
        row | {"notes": row["notes"]} for row in before if row["method"] == "tilt"
    ]
    edit(tilt.with_name(file), new, old)
    assert "Skipping 2" in run(methods=f"{tilt},{tilt}+threshold").stderr
    assert shown(bench) == before


def test_a_worker_runs_the_code_that_was_planned_whatever_the_file_holds_by_then(tilt):
    registry.method_names([str(tilt)])
    planned, sent = registry.find_method("tilt")._code_id, adopted.packed()
    adopted.forget()
    tilt.with_name("tilting.py").write_text("raise RuntimeError")
    tilt.unlink()
    adopted.unpack(sent)
    assert registry.find_method("tilt")._code_id == planned
    assert callable(__import__("tilting").weights)


def test_a_config_file_names_both_kinds_from_its_folder_for_workers_and_winners(bench, tilt):
    tilt.with_name("blobs.py").write_text(BLOBS)
    config = tilt.with_name("paper.toml")
    config.write_text('methods = ["tilt.py:Tilt"]\ndatasets = ["blobs.py"]\nsearch = 2')
    winners = re.search(r"--config (\S+)", bench("run", "--config", config, "--jobs", "2").stderr)
    assert "Skipping 1" in bench("run", "--config", winners[1]).stderr
    bench("run", "--config", config, "--out", bench.out / "_alone")
    workers, alone = (
        [own["predictions"] for own in bench.results(out)]
        for out in (bench.out / "blobs", bench.out / "_alone")
    )
    assert len(alone) == 2 and np.array_equal(workers, alone)
    bench(
        "export",
        "model",
        bench.out / "_m",
        "--method",
        tilt,
        "--dataset",
        tilt.with_name("blobs.py"),
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import numpy as np", "import numpy as", "not valid Python"),
        ("import numpy as np", "import nothing_at_all", "line 2: ModuleNotFoundError"),
        ("import numpy as np", "raise SystemExit", "line 2: SystemExit"),
        ('name = "tilt"', 'name = "gsr"', "which is taken"),
        ('name = "tilt"', 'name = "a.b"', "a `name` without"),
        ('name = "tilt"', "", "a `name` without"),
        ("budget = ", "other = ", "a `budget`"),
        ("def fit(", "def fat(", "lacks `fit`"),
        ("Tilt(NetworkMethod)", "Tilt", "no subclass of LastLayerMethod or NetworkMethod"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(bench, tilt, data, old, new, message):
    edit(tilt, old, new)
    assert message in bench.refuses("run", "--methods", tilt, "--datasets", data)


def test_unknown_names_say_how_to_give_ones_own(bench, tilt):
    assert "--methods tilt.py" in bench.refuses("run", "--methods", "tilt")
    assert "Python file" in bench.refuses("run", "--datasets", "blobs")
    assert "Did you mean 'Tilt'" in bench.refuses("run", "--methods", f"{tilt}:Tlit")
    assert "There is no file" in bench.refuses("run", "--methods", "absent.py")


def test_a_file_never_replaces_an_installed_module(run, tilt):
    tilt.with_name("numpy.py").write_text("raise RuntimeError")
    run(methods=tilt.rename(tilt.with_name("random.py")))
    assert __import__("numpy") is np and hasattr(__import__("random"), "shuffle")


def test_two_files_cannot_bring_different_modules_of_one_name(bench, tilt, tmp_path):
    other = tilt_file(tmp_path / "other").rename(tmp_path / "other" / "second.py")
    edit(other, '"tilt"', '"second"')
    edit(other.with_name("tilting.py"), "(tau *", "(-tau *")
    assert "both the module tilting" in bench.refuses("run", "--methods", f"{tilt},{other}")


def test_a_module_of_the_working_folder_counts_and_one_from_elsewhere_is_named(
    run, tilt, tmp_path, monkeypatch
):
    (tmp_path / "lib").mkdir()
    helper = tilt.with_name("tilting.py").rename(tmp_path / "lib" / "tilting.py")
    monkeypatch.chdir(tmp_path)
    edit(tilt, "from tilting", "from lib.tilting")
    assert "elsewhere" not in run().stderr
    edit(helper, "(tau *", "(-tau *")
    assert "Skipping" not in run().stderr
    monkeypatch.syspath_prepend(helper.parent)
    edit(tilt, "from lib.tilting", "from tilting")
    assert "imports tilting from elsewhere" in run().stderr
    del sys.modules["tilting"]
