"""The sheet, the page and the copy of `label`, and the manual's worked example."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageDraw

from bench import worst_group_score
from bench.cli.app import main
from tests.conftest import ROOT
from tests.helpers.media import picture_table, sentence_table
from tests.test_docs import commands
from tests.tiny_models import tiny_bert, tiny_timm, tiny_vision


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fill(path, truth):
    sheet = pd.read_csv(path, dtype=str, keep_default_na=False)
    rows = sheet.key.str.extract(r"r(\d+)")[0].astype(int)
    sheet.assign(a=np.asarray(truth)[rows]).to_csv(path, index=False)
    return rows


def people(n=400):
    rng = np.random.default_rng(0)
    y, a = rng.integers(2, size=(2, n))
    town = np.array(["=1+1", "<b>x</b>"])[a]
    pd.DataFrame({"town": town, "u": y + rng.normal(size=n), "y": y}).to_csv("t.csv", index=False)
    return np.array(["north", "south"])[a]


def test_rounds_of_labels_lead_to_a_table_that_runs(bench, tmp_path):
    truth = people()
    bench("label", "t.csv", "-n", "12")
    first = (tmp_path / "t-labels.csv").read_bytes()
    assert "12 rows wait" in bench("label", "t.csv").stderr
    assert (tmp_path / "t-labels.csv").read_bytes() == first
    page = (tmp_path / "t-labels.html").read_text()
    assert "&lt;b&gt;x" in page and "<b>" not in page
    fill("t-labels.csv", truth)
    # As a spreadsheet might save it: sorted, with semicolons and a column of remarks.
    sheet = pd.read_csv("t-labels.csv", dtype=str).sort_values("a").assign(remark="dark")
    sheet.loc[sheet.index[0], "a"] = "?"
    sheet.to_csv("t-labels.csv", index=False, sep=";")
    assert "north" in bench("label", "t.csv").stdout
    assert list(pd.read_csv("t-labels.csv").remark.notna()) == [True] * 12 + [False] * 20
    learning = fill("t-labels.csv", truth)
    assert "--test" in bench.refuses("label", "t.csv", "--write", "copy.parquet")
    bench("label", "t.csv", "--test", "-n", "30")
    every = fill("t-labels.csv", truth)
    assert every.is_unique and len(every) == 62
    bench("label", "t.csv", "--write", "copy.parquet")
    copy = pd.read_parquet("copy.parquet")
    assert set(copy.index[copy.a != ""]) == set(every) and (copy.a == truth)[every].all()
    assert set(copy.split[learning]) == {"val"} and set(copy.split[every[32:]]) == {"test"}
    bench("run", "--datasets", "copy.parquet", "--methods", "cmr")
    (result,) = bench.results()
    assert (sum(result["val"]["sizes"]), sum(result["test"]["sizes"])) == (32, 30)
    assert "already exists" in bench.refuses("label", "t.csv", "--write", "copy.parquet")


def test_a_sheet_of_other_rows_is_refused_and_kept(bench, tmp_path):
    truth = people()
    bench("label", "t.csv")
    fill("t-labels.csv", truth)
    answers = (tmp_path / "t-labels.csv").read_bytes()
    pd.read_csv("t.csv")[::-1].to_csv("t.csv", index=False)
    assert "fits no row" in " ".join(bench.refuses("label", "t.csv").split())
    assert "not the table itself" in bench.refuses("label", "t.csv", "--sheet", "t.csv")
    assert "for images" in bench.refuses("label", "t.csv", "--sheet", "s.csv", "--pattern", "x")
    assert (tmp_path / "t-labels.csv").read_bytes() == answers


def test_units_stay_whole_when_asked_rows_move_to_validation(bench):
    truth = people()
    pd.read_csv("t.csv").assign(home=np.arange(400) // 4).to_csv("t.csv", index=False)
    for flags in ([], ["--test"], ["--write", "copy.parquet"]):
        bench("label", "t.csv", *flags, "--set", "data.unit=home")
        fill("t-labels.csv", truth)
    assert pd.read_parquet("copy.parquet").groupby("home").split.nunique().max() == 1


def test_a_pattern_labels_validation_and_never_test(bench, tmp_path):
    rows = pd.read_csv(file := sentence_table(tmp_path, 96))
    rows.assign(text="=" + rows.text).drop(columns="a").to_csv(file, index=False)
    label = "label", file, "--set", "data.text=text"
    bench(*label, "--test", "-n", "10")
    assert pd.read_csv("sentences-labels.csv").content.str.startswith("'=").all()
    tested = fill("sentences-labels.csv", np.array(["no", "yes"])[rows.a])
    assert "regular expression" in bench.refuses(*label, "--pattern", "(")
    bench(*label, "--pattern", r"\bGreen", "--write", "copy.parquet")
    copy, val = pd.read_parquet("copy.parquet"), rows.split == "val"
    assert ((copy.model_labelled == "yes") == val).all()
    assert ((copy.a == "yes") == rows.a)[val].all()
    assert set(copy.index[(copy.a != "") & ~val]) == set(tested)
    assert "yes: 16 rows" in (tmp_path / "sentences-labels.html").read_text()
    bench(*label, "--model", tiny_bert(tmp_path / "bert"), "-n", "4")
    assert len(pd.read_csv("sentences-labels.csv")) == 14


def test_phrases_rank_images_as_the_models_own_scores_do(tmp_path):
    import torch
    import transformers

    from bench import embed
    from bench.api.applying.by_words import phrase_directions

    _, processor = tiny_vision(folder := tmp_path / "clip", "CLIP")
    config = transformers.AutoConfig.from_pretrained(folder)
    config.text_config.vocab_size, config.text_config.eos_token_id = 30_522, 102
    tokenizer = transformers.AutoTokenizer.from_pretrained(tiny_bert(tmp_path / "bert"))
    torch.manual_seed(0)
    for part in (model := transformers.CLIPModel(config).eval(), tokenizer):
        part.save_pretrained(folder)
    paths = sorted(picture_table(tmp_path / "p", 8).parent.glob("*.png"))
    phrases = ["a red cat", "the dog is green"]
    pixels = processor([Image.open(path) for path in paths], return_tensors="pt")["pixel_values"]
    tokens = tokenizer(phrases, padding=True, return_tensors="pt")["input_ids"]
    theirs = model(input_ids=tokens, pixel_values=pixels).logits_per_image.detach().numpy()
    ours = embed(paths, folder) @ phrase_directions(phrases, str(folder)).T
    for own in (ours, theirs):
        own /= np.linalg.norm(own, axis=1, keepdims=True)
    np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.slow
def test_the_worked_example_goes_from_photographs_to_a_model(tmp_path, capsys):
    rng, photos = np.random.default_rng(0), tmp_path / "photos"
    photos.mkdir()
    y = rng.integers(2, size=300)
    a = np.where(rng.random(300) < 0.8, y, 1 - y)
    for row in range(300):
        picture = Image.new(
            "RGB", (40, 40), (0, *rng.integers(60, size=2) + [[150, 0], [0, 150]][a[row]])
        )
        ImageDraw.Draw(picture).ellipse((8, 8, 32, 32), ("white", "red")[y[row]])
        picture.save(photos / f"{row}.png")
    names = np.array(["landbird", "waterbird"])
    rows = {"filename": [f"photos/{row}.png" for row in range(300)], "y": names[y]}
    pd.DataFrame(rows | {"guess": names[a]}).to_csv("photos.csv", index=False)
    backbone = tiny_timm(tmp_path / "timm")
    for line in commands(ROOT / "docs/repair.md"):
        line = line.replace("timm/resnet50.a1_in1k", str(backbone))
        capsys.readouterr()
        assert main(shlex.split(line, comments=True)) == 0, (line, capsys.readouterr().err)
        if line.startswith("label"):
            fill("photos-labels.csv", np.array(["land", "water"])[a])
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    order = predicted.id.str.removesuffix(".png").astype(int)
    assert worst_group_score(names[y][order], predicted.predicted.to_numpy(), a[order]) > 0.9
    assert (tmp_path / "repaired/model.onnx").is_file()


def test_rows_keep_their_use_when_the_split_is_drawn_anew(bench):
    truth = people()
    pd.read_csv("t.csv").assign(a="NA").to_csv("t.csv", index=False)
    for flags in (["-n", "40"], ["--test", "-n", "40"]):
        bench("label", "t.csv", *flags)
        rows = fill("t-labels.csv", truth)
    pd.concat([pd.read_csv("t.csv")] * 2).to_csv("t.csv", index=False)
    bench("label", "t.csv", "--write", "copy.parquet")
    assert list(pd.read_parquet("copy.parquet").split[rows]) == ["val"] * 40 + ["test"] * 40


def test_the_copy_of_an_image_folders_table_still_names_the_images(bench, tmp_path):
    rows = pd.read_csv(file := picture_table(tmp_path / "p"))
    file.unlink()
    rows.rename(columns={"filename": "file_name"}).to_csv("p/metadata.csv", index=False)
    bench("label", "p", "--write", "p/copy.parquet")
    assert list(pd.read_parquet("p/copy.parquet").filename) == list(rows.filename)
