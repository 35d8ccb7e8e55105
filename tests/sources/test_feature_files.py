"""Features and labels as arrays, in each form that people save them."""

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file

from bench import fit_gsr, registry
from bench.errors import BenchError
from bench.sources.formats import limits
from tests.synthetic import feature_arrays, feature_file
from tests.tables import people, write

ARRAYS = feature_arrays()
SPLITS = ("train", "val", "test")
WORDS = np.array(["no", "yes"])


def load(path, **settings):
    return registry.find_dataset(str(path))(str(path), path.parent, settings).load()


def variant(**parts):
    """Each part is a function of the split's x, y and attribute, or None to leave it out."""
    arrays = dict(ARRAYS)
    for split in SPLITS:
        given = ARRAYS[f"{split}_x"], ARRAYS[f"{split}_y"], ARRAYS[f"{split}_g"] % 2
        arrays |= {f"{split}_{key}": own and own(*given) for key, own in parts.items()}
    return {key: own for key, own in arrays.items() if own is not None}


@pytest.fixture
def twin(tmp_path):
    return load(feature_file(tmp_path / "twin.npz"))


WILDS = variant(g=lambda x, y, a: np.c_[a, y, 0 * y])
WILDS["train_g"][:, 2] = 1
SAME = {
    "words": (variant(y=lambda x, y, a: WORDS[y]), {}),
    "bytes": (variant(y=lambda x, y, a: WORDS[y].astype("S")), {}),
    "booleans": (variant(y=lambda x, y, a: y > 0), {}),
    "signs": (variant(y=lambda x, y, a: 2.0 * y - 1), {}),
    "columns": (variant(y=lambda x, y, a: y[:, None], g=lambda x, y, a: (2 * y + a)[:, None]), {}),
    "pooled": (variant(x=lambda x, y, a: x[:, :, None, None]), {}),
    "scores": (variant(y=lambda x, y, a: 0.1 + 0.4 * y), {"threshold": 0.5}),
    "attribute and class": (variant(g=lambda x, y, a: np.c_[a, y]), {}),
    "the same as floats": (variant(g=lambda x, y, a: np.c_[y, a] * 1.0), {}),
    "the same as signs": (variant(g=lambda x, y, a: np.c_[a, y] * 2 - 1), {}),
    "WILDS' metadata": (WILDS, {}),
    "values above 1": (variant(g=lambda x, y, a: np.c_[y + 1, 5 * a]), {}),
    "one-hot": (variant(g=lambda x, y, a: np.eye(4, dtype=int)[2 * y + a]), {}),
    "S_a": (variant(g=None, a=lambda x, y, a: a), {}),
    "S_a in words": (variant(g=None, a=lambda x, y, a: WORDS[a]), {}),
    "S_g of attributes": (variant(g=lambda x, y, a: a), {"groups_as": "attributes"}),
    "unused objects": (
        ARRAYS | {"names": WORDS.astype(object), "train_ids": np.arange(200).astype(object)},
        {},
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_other_forms_give_the_same_data(tmp_path, twin, name):
    arrays, settings = SAME[name]
    data = load(feature_file(tmp_path / "f.npz", arrays), **settings)
    assert data.fingerprint == twin.fingerprint and not data.warnings


def test_words_name_the_classes_and_groups(tmp_path):
    arrays = variant(
        y=lambda x, y, a: WORDS[y], g=None, a=lambda x, y, a: np.array(["EU", "NA"])[a]
    )
    data = load(feature_file(tmp_path / "f.npz", arrays))
    assert data.class_names == ("no", "yes") and data.group_names[1] == "y=0, a=NA"


def test_groups_that_may_be_meant_otherwise_say_how_they_were_read(tmp_path):
    def read(groups, **settings):
        return load(feature_file(tmp_path / "f.npz", variant(g=groups)), **settings)

    def two_attributes(x, y, a):
        return np.c_[a, x[:, 3] > 0]

    assert "Groups mix classes" in read(lambda x, y, a: a).warnings[0]
    doubtful = read(two_attributes)
    in_none = sum((~split.groups.any(axis=1)).sum() for split in doubtful.splits.values())
    assert (
        f"read as membership: each column is one group, and {in_none} of 600"
        in doubtful.warnings[0]
    )
    confirmed = read(two_attributes, groups_as="membership")
    assert confirmed.fingerprint == doubtful.fingerprint and not confirmed.warnings
    assert len(read(two_attributes, groups_as="attributes").group_names) == 8
    boolean = read(lambda x, y, a: np.c_[a, y] > 0)
    np.testing.assert_array_equal(boolean.test.groups[:, 1], ARRAYS["test_y"])


def test_torch_and_safetensors_files(tmp_path, twin):
    tensors = {key: torch.from_numpy(own) for key, own in ARRAYS.items()}
    nested = {split: {part: tensors[f"{split}_{part}"] for part in "xyg"} for split in SPLITS}
    for split in SPLITS:
        nested[split]["y"] = WORDS[ARRAYS[f"{split}_y"]].tolist()
        nested[split]["x"] = nested[split]["x"].clone().requires_grad_()
    torch.save(tensors | {"epoch": 3}, tmp_path / "f.pt")
    torch.save(nested, tmp_path / "f.pth")
    save_file(tensors, tmp_path / "f.safetensors")
    for name in ("f.pt", "f.pth", "f.safetensors"):
        assert load(tmp_path / name).fingerprint == twin.fingerprint
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-50])
        with pytest.raises(BenchError, match="truncated"):
            load(tmp_path / name)
    torch.save(tensors | {"test_x": tensors["test_x"].bfloat16()}, tmp_path / "f.pt")
    np.testing.assert_allclose(load(tmp_path / "f.pt").test.x, twin.test.x, rtol=2**-8)


def test_no_code_in_a_file_is_run(tmp_path):
    class MakesAFile:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    torch.save({"train_x": MakesAFile()}, tmp_path / "f.pt")
    feature_file(tmp_path / "f.npz", ARRAYS | {"test_y": np.array([MakesAFile()])})
    for name in ("f.pt", "f.npz"):
        with pytest.raises(BenchError, match="never unpickled"):
            load(tmp_path / name)
    assert not (tmp_path / "made").exists()


def test_embeddings_pair_with_a_table_of_labels(tmp_path, twin):
    x, y, g = (np.stack([ARRAYS[f"{s}_{part}"] for s in SPLITS], axis=1) for part in "xyg")
    x = x.reshape(600, -1)
    table = pd.DataFrame({"y": y.ravel(), "a": g.ravel() % 2, "split": SPLITS * 200})
    table.to_csv(tmp_path / "labels.csv", index=False)
    table.assign(vector=list(x)).to_parquet(tmp_path / "t.parquet")
    np.save(tmp_path / "e.npy", x)
    torch.save(torch.from_numpy(x), tmp_path / "e.pt")
    for data in (
        load(tmp_path / "e.npy", table="labels.csv"),
        load(tmp_path / "labels.csv", embeddings="e.pt"),
        load(tmp_path / "t.parquet", embeddings="vector"),
    ):
        for name, split in twin.splits.items():
            for part in ("x", "y", "groups"):
                np.testing.assert_array_equal(
                    getattr(data.splits[name], part), getattr(split, part)
                )
    for name, remedy in (("e.npy", "data.table="), ("e.pt", "data.embeddings=")):
        with pytest.raises(BenchError, match=remedy):
            load(tmp_path / name)
    np.save(tmp_path / "e.npy", x[1:])
    with pytest.raises(BenchError, match="599 rows and the table has 600"):
        load(tmp_path / "e.npy", table="labels.csv")


def test_val_is_drawn_from_train_if_there_is_none(tmp_path, twin):
    arrays = {key: own for key, own in ARRAYS.items() if not key.startswith("val")}
    data = load(feature_file(tmp_path / "f.npz", arrays))
    np.testing.assert_array_equal(data.test.x, twin.test.x)
    np.testing.assert_array_equal(data.train.x, twin.train.x[data.train.ids])
    np.testing.assert_array_equal(data.val.x, np.delete(twin.train.x, data.train.ids, axis=0))
    with pytest.raises(BenchError, match="Missing val_x"):
        load(feature_file(tmp_path / "f.npz", arrays | {"valid_x": ARRAYS["val_x"]}))


def test_the_decompressed_size_has_a_limit(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "f.npz", **ARRAYS, spare=np.zeros(10**6))
    monkeypatch.setattr(limits, "ARRAY_BYTES", 10**6)
    with pytest.raises(BenchError, match="Decompressed, the file"):
        load(tmp_path / "f.npz")


def test_units_survive_an_export_of_features(bench, tmp_path):
    table = write(tmp_path, people(240) | {"patient": np.arange(240) // 4})
    bench("run", "--methods", "dfr", "--datasets", table, "--set", "data.unit=patient")
    bench("export", "features", tmp_path / "f.npz", "--method", "dfr")
    data = load(tmp_path / "f.npz")
    assert data.val.units.tolist() == np.repeat(np.arange(1, 60, 3), 4).tolist()
    assert not data.notes
    shared = feature_file(tmp_path / "g.npz", variant(unit=lambda x, y, a: WORDS[a]))
    assert "2 value(s) of S_unit are in several splits" in load(shared).warnings[0]


def test_fit_gsr_crosses_integer_columns_too():
    def weights(arrays):
        train, val = ([arrays[f"{split}_{part}"] for part in "xyg"] for split in SPLITS[:2])
        return fit_gsr(train[:2], val, val, steps=3).sample_weights

    assert np.ptp(weights(ARRAYS))
    np.testing.assert_array_equal(weights(WILDS), weights(ARRAYS))
    with pytest.warns(UserWarning, match="read as membership"):
        weights(variant(g=lambda x, y, a: np.c_[a, x[:, 3] > 0]))


def test_a_missing_attribute_spelled_as_text_is_no_group(bench, tmp_path):
    arrays = feature_arrays()
    for split in ("train", "val", "test"):
        arrays[f"{split}_a"] = np.array(["land", "sea"])[arrays.pop(f"{split}_g") % 2]
    arrays["test_a"][3] = np.nan
    assert "3 of test_a" in bench.refuses(
        "run", "--datasets", feature_file(tmp_path / "f.npz", arrays)
    )
