"""Copies that would give a wrong number if they were read without question."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bench.errors import BenchError
from bench.sources.glue_cache import read_caches
from bench.support import progress
from tests.datasets import copies
from tests.datasets.copies import dataset


def edit(path, change):
    change(pd.read_csv(path, keep_default_na=False)).to_csv(path, index=False)


def refusal(name, root):
    with pytest.raises(BenchError) as caught:
        dataset(name, root).load()
    return str(caught.value)


@pytest.mark.parametrize("name", ["waterbirds", "celeba", "multinli", "civilcomments", "metashift"])
def test_an_absent_dataset_says_where_it_was_sought(name, tmp_path):
    message = refusal(name, tmp_path / "nowhere")
    assert "nowhere is not a folder" in message
    assert f"data download {name}" in message


def test_celeba_with_waterbirds_columns_is_not_waterbirds(tmp_path):
    copies.celeba(tmp_path, "", "csv")
    before = dataset("celeba", tmp_path).load().fingerprint
    copies.waterbirds(tmp_path, "")
    assert "holds CelebA" in refusal("waterbirds", tmp_path)
    assert dataset("celeba", tmp_path).load().fingerprint == before


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda t: t.assign(y=t.y + 1), r"line \d+: y is '2'"),
        (lambda t: t.assign(place=t.place / 2), "place is '0.5'"),
        (lambda t: t.assign(split=t.split.where(t.index != 3)), "line 5: split is ''"),
        (lambda t: t.drop(columns="place"), "no column 'place'"),
        (lambda t: pd.concat([t, t[:1].assign(split=2)]), "repeats .* from line 2"),
        (lambda t: t[t.split != 1], "val split has no rows"),
        (lambda t: t[:0], "no rows"),
    ],
)
def test_bad_metadata_is_named(change, expected, tmp_path):
    copies.waterbirds(tmp_path, "")
    edit(tmp_path / "metadata.csv", change)
    assert re.search(expected, refusal("waterbirds", tmp_path))


@pytest.mark.parametrize(
    "options", [{"encoding": "utf-8-sig"}, {"encoding": "utf-16", "sep": "\t"}, {"sep": ";"}]
)
@pytest.mark.parametrize("name", ["waterbirds", "celeba", "civilcomments"])
def test_metadata_saved_by_a_spreadsheet_reads_the_same(name, options, tmp_path):
    next(layout for layout in copies.LAYOUTS if layout[0] == name)[3](tmp_path)
    expected = dataset(name, tmp_path).load().fingerprint
    decimal = "," if options.get("sep") == ";" else "."
    for path in tmp_path.glob("*/*.csv"):
        table = pd.read_csv(path, keep_default_na=False).rename(columns=str.upper)
        table.to_csv(path, index=False, decimal=decimal, **options)
    assert dataset(name, tmp_path).load().fingerprint == expected


def test_celebas_lists_pair_by_name(tmp_path):
    copies.celeba(tmp_path, "", "csv")
    expected = dataset("celeba", tmp_path).load().fingerprint
    edit(tmp_path / "list_eval_partition.csv", lambda table: table[::-1])
    assert dataset("celeba", tmp_path).load().fingerprint == expected
    edit(tmp_path / "list_eval_partition.csv", lambda table: table[1:])
    assert "list different images: 1 " in refusal("celeba", tmp_path)


def test_celebas_list_cut_short_or_replaced_by_a_web_page(tmp_path):
    copies.celeba(tmp_path, "", "txt")
    path = tmp_path / "list_attr_celeba.txt"
    path.write_bytes(path.read_bytes()[:-20])
    assert "fields, not 41" in refusal("celeba", tmp_path)
    path.write_text("<html><title>Quota exceeded</title></html>")
    assert "no header with Blond_Hair" in refusal("celeba", tmp_path)


def test_metashifts_labels_must_fit_its_folders(tmp_path):
    copies.metashift(tmp_path)
    edit(tmp_path / "metashift/metadata_metashift.csv", lambda t: t.assign(y=1 - t.y))
    assert "0 dog, 1 cat" in refusal("metashift", tmp_path)


def test_metashift_without_its_csv_says_that_the_split_is_its_own(tmp_path, capsys):
    copies.metashift(tmp_path, listed=False)
    progress.forget_warnings()
    data = dataset("metashift", tmp_path).load()
    assert [len(split) for split in data.splits.values()] == [59, 9, 22]
    assert data.test.inputs.view == "short-side"
    assert "no metadata_metashift.csv" in capsys.readouterr().err


@pytest.mark.parametrize("form", ["text", "caches"])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda t: t.assign(gold_label=(t.gold_label + 2) % 3), "0 contradiction"),  # Hugging Face
        (lambda t: t.sort_values("split"), "disagree on"),
        (lambda t: t[:-1], "has 152 rows, but .* 153"),
    ],
)
def test_multinlis_csv_must_line_up_with_its_inputs(form, change, expected, tmp_path):
    copies.multinli(tmp_path, "", "", form)
    edit(tmp_path / "metadata_random.csv", change)
    assert re.search(expected, refusal("multinli", tmp_path))


def test_multinlis_negation_column_is_checked_against_the_text(tmp_path, capsys):
    copies.multinli(tmp_path, "", "", "text")
    dataset("multinli", tmp_path).load()
    assert "negation" not in capsys.readouterr().err.replace(str(tmp_path), "")
    edit(tmp_path / "metadata_random.csv", lambda t: t.assign(sentence2_has_negation=0))
    dataset("multinli", tmp_path).load()
    assert "disagrees with the text in 81 rows" in capsys.readouterr().err


def test_subpopbenchs_multinli_rows_name_their_position(tmp_path):
    copies.multinli(tmp_path, "", "", "caches", derived=True)
    edit(tmp_path / "metadata_multinli.csv", lambda table: table[::-1])
    test = dataset("multinli", tmp_path).load().test
    assert np.array_equal(test.inputs.ids[:, 1] - 2000, test.ids)
    assert np.array_equal(test.inputs.ids[:, 3] - 1000, test.y)


def test_multinli_needs_its_own_split_and_whole_inputs(tmp_path):
    copies.multinli(tmp_path, "", "", "text")
    path = tmp_path / "multinli_1.0_dev_matched.jsonl"
    path.write_bytes(path.read_bytes()[:-9])
    assert "dev_matched.jsonl, line 31" in refusal("multinli", tmp_path)
    path.unlink()
    assert "holds only labels" in refusal("multinli", tmp_path)
    (tmp_path / "metadata_random.csv").rename(tmp_path / "metadata_preset.csv")
    assert "another split" in refusal("multinli", tmp_path)


class TouchesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("zipped", [False, True])
def test_caches_are_read_as_saved_and_run_no_code(zipped, tmp_path):
    path, shared = tmp_path / "cache", [1, 1, 0]
    rows = [copies.InputFeatures([101, 30521 - n, 0], shared, [0, n, 0], n) for n in (0, 1)]
    copies.write_cache(path, rows, zipped)
    tokens, labels = read_caches([path])
    assert tokens.ids.tolist() == [[101, 30521, 0], [101, 30520, 0]]
    assert tokens.mask.tolist() == [shared, shared]
    assert tokens.segments.tolist() == [[0, 0, 0], [0, 1, 0]]
    assert labels.tolist() == [0, 1]

    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(BenchError, match="truncated"):
        read_caches([path])
    copies.write_cache(path, [*rows, TouchesAFile(tmp_path / "ran")], zipped)
    with pytest.raises(BenchError, match="never run"):
        read_caches([path])
    assert not (tmp_path / "ran").exists()


def test_awkward_comments_keep_their_rows_and_groups_overlap(tmp_path):
    table = copies.civilcomments(tmp_path, "")
    data = dataset("civilcomments", tmp_path).load()
    assert data.group_names[:3] == ("non-toxic, male", "toxic, male", "non-toxic, female")
    for name, split in data.splits.items():
        own = table[table.split == name]
        assert list(split.inputs.columns[0]) == list(own.comment_text)
        for place, identity in enumerate(copies.IDENTITIES):
            mentioned, toxic = own[identity] >= 0.5, own.toxicity >= 0.5
            assert list(split.groups[:, 2 * place]) == list(mentioned & ~toxic)
            assert list(split.groups[:, 2 * place + 1]) == list(mentioned & toxic)
    assert {0, 2} <= set(data.val.groups.sum(axis=1))


def test_other_civilcomments_files_are_refused(tmp_path):
    table = copies.civilcomments(tmp_path, "")
    path = tmp_path / "all_data_with_identities.csv"
    path.write_bytes(path.read_bytes().replace("é".encode(), b"\xe9"))
    assert re.search(r"not utf-8 text.* CSV UTF-8\. Or copy", refusal("civilcomments", tmp_path))
    table.drop(columns=["LGBTQ", "other_religions"]).to_csv(path)  # as on Kaggle
    assert "no column 'LGBTQ', 'other_religions'" in refusal("civilcomments", tmp_path)
    path.rename(tmp_path / "civilcomments_fine.csv")
    assert "another benchmark" in refusal("civilcomments", tmp_path)
