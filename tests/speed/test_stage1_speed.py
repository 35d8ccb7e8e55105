import json

from tests.helpers.media import picture_table
from tests.tiny_models import tiny_timm


def test_stage_1_is_timed_beside_loops_that_give_the_same_features(bench, tmp_path):
    flags = ("--set", f"stage1.model={tiny_timm(tmp_path / 'model')}", "stage1.image_size=32")
    shown = bench("speed", "--datasets", picture_table(tmp_path), *flags, "--format", "json")
    figures = {row["name"]: row["value"] for row in json.loads(shown.stdout)["rows"]}
    assert figures["features: relative error, float32"] < 1e-5
    assert "training: time / plain loop" in figures and not bench.out.exists()
    assert "Add --datasets" in bench.refuses("speed", *flags)
    assert "image files or text" in bench.refuses("speed", "--datasets", "cmnist-mini")
