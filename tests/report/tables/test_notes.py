"""What a table must say beside its numbers."""

import html
from dataclasses import replace

import numpy as np
import pytest

from bench import registry
from bench.data.cautions import sparse_groups
from bench.method import NetworkMethod
from bench.recipe import Recipe
from bench.report.notes import warning_notes
from tests.report.fake import config

UNSET = {"lr": None, "epochs": None}
DIFFERS = "Stage 1 differs"


def test_a_whole_network_method_with_another_stage_1_is_named(bench, fake, rows):
    fake.add(config("erm", params=UNSET, stage1={"epochs": 2}), [50, 52])
    fake.add(config("dfr"), [80, 82], backbone="n1")
    note = f"{DIFFERS} between rows on birds. DFR: stage1.epochs=10; ERM: stage1.epochs=2."
    for command in ("table", "compare"):
        assert note in bench(command, "--notes", "all").stdout
        assert f"{DIFFERS} between rows (epochs)." in bench(command).stdout
        assert all(note in row["notes"] for row in rows(command))


@pytest.mark.parametrize(
    ("method", "params", "stage1", "protocol", "said"),
    [
        ("erm", {"epochs": 2}, {"epochs": 2}, "shared", False),
        ("erm", {"epochs": 2}, {"epochs": 2, "lr": 0.5}, "shared", True),
        ("jtt", {}, {"heldout": 0, "sampler": "class-balanced"}, "shared", False),
        ("erm", {}, {"checkpoint": None}, "shared", True),
        ("jtt", {}, {"model": "mlp"}, "shared", True),
        ("cnc", {}, {"model": "resnet18"}, "shared", True),
        ("erm", {}, {"epochs": 2}, "published", False),
        ("erm", {}, {"model": "mlp"}, "published", True),
    ],
)
def test_only_settings_that_a_method_follows_count(
    bench, fake, method, params, stage1, protocol, said
):
    usual = {"model": "linear", "heldout": 0.1, "sampler": "shuffle", "checkpoint": "sha256:1"}
    fake.add(config("dfr", stage1=usual, protocol=protocol), [80], backbone="n1")
    fake.add(config(method, params=UNSET | params, stage1=usual | stage1, protocol=protocol), [50])
    assert (DIFFERS in bench("table").stdout) == said


@pytest.mark.parametrize("checkpoint", [None, "trained.safetensors"])
def test_what_the_methods_set_for_themselves_is_no_difference(bench, fake, checkpoint):
    given = Recipe(model="linear", sampler="class-balanced", checkpoint=checkpoint)
    for name in registry.methods():
        cls = registry.find_method(name)
        params = cls.Params.parse(cls.presets.get("waterbirds", {}), name)
        stage1 = cls(params).recipe(given).model_dump()
        own = replace(config(name, stage1=stage1), params=params.model_dump(mode="json"))
        fake.add(own, [80], backbone=None if issubclass(cls, NetworkMethod) else "n1")
    assert DIFFERS not in bench("table").stdout


def test_seeds_that_share_a_checkpoint_are_said_to(bench, fake, rows):
    fake.add(config("dfr", stage1={"checkpoint": "sha256:1"}), [80], backbone="n1")
    fake.add(config("jtt"), [70, 72])
    assert "checkpoint" not in bench("table", "--notes", "all").stdout
    fake.add(config("erm", stage1={"checkpoint": "sha256:1"}), [60, 60])
    note = "ERM on birds: all seeds share one stage1.checkpoint"
    assert all(f"\n{note}" in bench(own, "--notes", "all").stdout for own in ("table", "compare"))
    assert "Seeds share one backbone" in bench("table").stdout
    assert note in rows("table", "--methods", "erm")[0]["notes"]


def test_every_warning_shows_once_in_every_format(bench, fake, rows):
    warnings = [f"Column {name} mirrors the label." for name in "ABCDE"]
    for dataset in ("a", "b"):
        fake.add(config("gsr", dataset), [80, 82], warnings=warnings)
        fake.add(config("dfr", dataset), [70, 72], warnings=warnings[:1])
    texts = [
        bench(command, "--format", form).stdout
        for command in ("table", "compare")
        for form in ("text", "md", "latex")
    ]
    bench("report")
    page = html.unescape((bench.out / "report.html").read_text())
    for text in (*texts, page.partition('id="provenance"')[0]):
        assert all(text.count(each) == text.count(f"a, b: {each}") == 1 for each in warnings)
    assert [row["warnings"] for row in rows("table", "--datasets", "a")] == [warnings[:1], warnings]
    assert rows("compare")[0]["warnings"] == warnings
    assert warnings[-1] in bench("table", "--format", "csv").stdout


def test_sparse_groups_that_vary_by_seed_make_one_note():
    def warned(*sizes):
        groups = np.repeat(np.eye(4, dtype=bool), sizes, axis=0)
        return sparse_groups("val", groups, ["a: x, y", "it's (2)", "c", "d"])

    empty, tiny = warning_notes({"birds": [*warned(3, 9, 50, 0), *warned(5, 10, 2, 0)]})
    assert empty == f"birds: {warned(50, 50, 50, 0)[0]}"
    assert tiny.endswith(": 'a: x, y' (3-5), 'it's (2)' (9), 'c' (2), depending on the run.")
