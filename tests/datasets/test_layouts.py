import shutil
from pathlib import Path

import numpy as np
import pytest

from bench.data.images import ImageInputs, open_image
from bench.data.text import TokenInputs
from tests.datasets import copies
from tests.datasets.copies import LAYOUTS, dataset
from tests.tiny_models import tiny_bert

IMAGES = ("waterbirds", "celeba", "metashift")


@pytest.fixture(scope="module", params=LAYOUTS, ids=lambda layout: "-".join(layout[:2]))
def copy(request, tmp_path_factory):
    name, _, own_folder, write = request.param
    root = tmp_path_factory.mktemp("root")
    write(root)
    return name, root, Path(own_folder)


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    return tiny_bert(tmp_path_factory.mktemp("bert"))


def quick(name, bert):
    image = ["stage1.model=tiny-cnn", "stage1.image_size=16"]
    model = image if name.startswith(IMAGES) else [f"stage1.model={bert}"]
    return ["--set", *model, "stage1.epochs=1", "stage1.heldout=0.3", "stage1.workers=0"]


def row_shown(inputs, row):
    if isinstance(inputs, ImageInputs):
        return open_image(inputs.root / inputs.files[row]).getpixel((0, 0))[2]
    if isinstance(inputs, TokenInputs):
        return inputs.ids[row, 1] - 2000
    text = inputs.columns[0][row]
    awkward = copies.AWKWARD_COMMENTS
    return awkward.index(text) if text in awkward else int(text.split()[0])


def test_inputs_keep_their_labels_split_and_order(copy):
    name, root, _ = copy
    table = copies.rows(3 if name == "multinli" else 2)
    for code, split in enumerate(dataset(name, root).load().splits.values()):
        expected = table[table.split == code]
        assert [row_shown(split.inputs, row) for row in split.rows] == list(expected.index)
        assert list(split.y) == list(expected.y)
        assert list(split.train_groups) == list(2 * expected.y + expected.a)


def test_the_root_may_be_any_folder_down_to_the_datasets_own(copy):
    name, root, own = copy
    roots = [root / folder for folder in (own, *own.parents)]
    assert len({dataset(name, each).load().fingerprint for each in roots}) == 1


@pytest.mark.slow
def test_erm_dfr_and_gsr_run_and_warn_of_unofficial_counts(copy, bench, bert):
    name, root, _ = copy
    arguments = ["--datasets", name, "--data-root", root, *quick(name, bert), "gsr.steps=2"]
    outcome = bench("run", "--methods", "erm,dfr,gsr", *arguments)
    assert outcome.stderr.count("differs from the official counts in train, val, test") == 1
    results, test = bench.results(), dataset(name, root).load().test
    assert sorted(result["method"] for result in results) == ["dfr", "erm", "gsr"]
    for result in results:
        right = result["predictions"] == test.y
        accuracy = [right[member].mean() for member in test.groups.T if member.any()]
        assert result["test"]["worst_group"] == pytest.approx(min(accuracy))
        shares = copies.counts()["train"]
        mean = np.average(accuracy, weights=shares) if name == "waterbirds" else right.mean()
        assert result["test"]["mean"] == pytest.approx(mean)


def test_a_renamed_folder_is_found(tmp_path):
    for name, _, own, write in {layout[0]: layout for layout in reversed(LAYOUTS)}.values():
        write(root := tmp_path / name)
        expected = dataset(name, root).load().fingerprint
        renamed = shutil.move(root / Path(own).parts[0], root / "my copy")
        assert dataset(name, Path(renamed)).load().fingerprint == expected


@pytest.mark.parametrize(
    ("name", "minorities", "gsr_weight_decay"),
    [("waterbirds", {1, 2}, 0.1), ("multinli", {3, 5}, 0.01)],
)
def test_minus_variants_hide_the_minorities_from_networks_only(
    name, minorities, gsr_weight_decay, tmp_path, bench, bert
):
    next(layout for layout in LAYOUTS if layout[0] == name)[3](tmp_path)
    whole, minus = dataset(name, tmp_path).load(), dataset(f"{name}-minus", tmp_path).load()
    groups = minus.train.train_groups
    assert set(groups[~minus.trainable]) == minorities
    assert not set(groups[minus.trainable]) & minorities
    assert np.array_equal(groups, whole.train.train_groups)
    assert minus.fingerprint != whole.fingerprint
    arguments = ["--datasets", f"{name}-minus", "--data-root", tmp_path, *quick(name, bert)]
    bench("run", "--methods", "erm,dfr,gsr", *arguments, "gsr.steps=2")
    (gsr,) = (result for result in bench.results() if result["method"] == "gsr")
    assert gsr["params"]["weight_decay"] == gsr_weight_decay
    assert gsr["params"]["lr"] == {"waterbirds": 1, "multinli": 0.1}[name]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("waterbirds", ("resnet50", "sgd", 1e-3, 32, 1e-3, 100)),
        ("celeba", ("resnet50", "sgd", 1e-3, 128, 1e-4, 50)),
        ("multinli", ("bert-base-uncased", "adamw", 2e-5, 32, 1e-4, 4)),
        ("civilcomments", ("bert-base-uncased", "adamw", 2e-5, 32, 1e-4, 4)),
    ],
)
def test_recipes_are_those_in_the_papers_table(name, expected):
    recipe = dataset(name, Path()).recipe(None)
    keys = ("model", "optimizer", "lr", "batch_size", "weight_decay", "epochs")
    assert tuple(getattr(recipe, key) for key in keys) == expected
    assert (recipe.schedule, recipe.clip, recipe.augment) == ("constant", None, name in IMAGES)
    assert recipe.max_length == (300 if name == "civilcomments" else 128)
