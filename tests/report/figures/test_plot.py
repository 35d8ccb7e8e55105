from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from bench.report.entries import collect
from bench.report.figures.drawing import style
from bench.report.figures.gallery import KINDS, score_drawings, weight_drawings
from bench.report.layout import arrange
from tests.report.fake import config, learned_weights

IMAGE = np.full((14, 14, 3), 200, np.uint8)


def drawn(fake, kind):
    layout = arrange(collect(fake.store))
    (drawing,) = [*score_drawings(fake.store, layout, [kind]), *weight_drawings(layout, [kind])]
    drawing.draw(figure := Figure(layout="constrained"))
    return figure


def test_plot_writes_both_formats_at_column_width(bench, fake, tmp_path):
    fake.add(config(), [80, 90], weights=learned_weights(IMAGE))
    paths = list(map(Path, bench("plot", "--to", tmp_path / "a b").stdout.splitlines()))
    assert {path.stem.partition("-birds")[0] for path in paths} == set(KINDS) - {
        "overview",
        *("ranks", "sensitivity", "curves", "budget"),
        "tradeoff",  # the fake runs store no logits
    }
    for pdf, png in zip(paths[::2], paths[1::2], strict=True):
        assert pdf.read_bytes().startswith(b"%PDF") and b"/Type3" not in pdf.read_bytes()
        with Image.open(png) as image:
            assert image.width / image.info["dpi"][0] == pytest.approx(3.3, abs=0.01)


def test_scores_are_drawn_where_they_lie(fake):
    fake.add(config(), [80, 90], val=0.7, flags=["odd"])
    seeds = drawn(fake, "val-test").axes[0].lines[0]
    assert seeds.get_xydata() == pytest.approx(np.array([[70, 80], [70, 90]]))
    figure = drawn(fake, "worst-mean")
    assert figure.axes[0].lines[-1].get_xydata() == pytest.approx(np.array([[98, 85]]))
    assert figure.legends[0].texts[0].get_text().strip() == "GSR [flagged]"


def test_weights_are_drawn_where_they_lie(fake):
    stored = learned_weights(IMAGE)
    fake.add(config(), [80], weights=stored, group_names=["_a", "b", "c", "d"])
    figure = drawn(fake, "weight-steps")
    sums = np.transpose([line.get_ydata() for line in figure.axes[0].lines])
    assert sums == pytest.approx(stored["group_weight_by_step"])
    assert figure.legends[0].texts[0].get_text().strip() == "_a (25% of rows)"

    def means(kind):
        """From the top of the figure down."""
        marks = [line for line in drawn(fake, kind).axes[0].lines if line.get_marker() == "D"]
        return [line.get_xdata()[0] for line in sorted(marks, key=lambda m: m.get_ydata()[0])]

    relative, clean = 400 * stored["weights"], ~stored["corrupted"]
    assert means("weights") == pytest.approx([relative[g].mean() for g in stored["groups"].T])
    pairs = [[relative[g & clean].mean(), 0] for g in stored["groups"].T]
    assert means("noisy-weights") == pytest.approx(np.ravel(pairs))


def test_every_method_can_be_told_apart_without_colour():
    looks = {(style(i)["marker"], style(i)["markerfacecolor"] == "white") for i in range(16)}
    assert len(looks) == 16


def test_names_that_spell_the_same_file_overwrite_nothing(fake):
    for dataset in ("../a b", "../a&b"):
        fake.add(config(dataset=dataset), [80])
    names = [d.name for d in score_drawings(fake.store, arrange(collect(fake.store)), ["val-test"])]
    assert names == ["val-test-..-a-b", "val-test-..-a-b-2"]


def test_a_figure_that_cannot_be_drawn_is_explained(bench, fake):
    fake.add(config("dfr"), [80])
    assert "learns sample weights" in bench.refuses("plot", "weights")
    assert "Did you mean 'val-test'" in bench.refuses("plot", "valtest")
    file = fake.store.folder(config("dfr"), 1) / "result.json"
    assert "needs a folder" in bench.refuses("plot", "--to", file)
