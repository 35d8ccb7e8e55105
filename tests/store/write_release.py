"""Freezes what a release makes of images, text and its manual's plug-in.

Run it at a release: python -m tests.store.write_release tests/store/release-VERSION
The folders of earlier releases are never edited.
"""

import csv
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import bench
from bench.cli.app import main
from tests.helpers.plugin import install_example

N_ROWS = 48
IMAGE_PATHS = [f"images/{row}.png" for row in range(N_ROWS)]
TEXTS = ["a bad sad dog", "the good happy cat", "The Dog is not HAPPY!", "cats"]
WORDS = "the a is not good bad cat dog happy sad ##s"

ON_IMAGES = [
    *("--datasets", "images.csv", "--out", "out", "--set", "stage1.model=tiny-cnn"),
    *("stage1.image_size=16", "stage1.epochs=4", "stage1.heldout=0.25", "stage1.workers=0"),
]
IMAGE_RUNS = ["run", "--methods", "dfr,gsr", *ON_IMAGES, "gsr.steps=3"]
PLUGIN_RUNS = ["run", "--methods", "nearest-mean,focal", "--datasets", "blobs", "--search", "2"]


def write_table(name, column, cells):
    with Path(name).open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([column, "y", "a", "split"])
        for row, cell in enumerate(cells):
            writer.writerow([cell, row % 2, row // 2 % 2, ("train", "val", "test")[row // 4 % 3]])


def write_images():
    Path("images").mkdir()
    rng = np.random.default_rng(0)
    for row, path in enumerate(IMAGE_PATHS):
        # Four flat patches, since the previews that GSR stores of noise would not compress.
        patches = rng.integers(0, 200, (2, 2, 3), np.uint8) + np.uint8(50 * (row % 2))
        pixels = patches.repeat(32, axis=0).repeat(48, axis=1)
        Image.fromarray(pixels).save(path)
    write_table("images.csv", "filename", IMAGE_PATHS)
    assert main(IMAGE_RUNS) == 0
    assert main(["export", "model", "image-model", "--method", "dfr", "--out", "out"]) == 0


def write_text_model():
    import torch
    from transformers import BertConfig, BertModel

    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS.split()]
    sizes = {"hidden_size": 8, "intermediate_size": 16, "max_position_embeddings": 16}
    # Wide initial weights, so that the logits depend on every token.
    shape = {"num_hidden_layers": 1, "num_attention_heads": 2, "initializer_range": 0.5}
    torch.manual_seed(0)
    BertModel(BertConfig(vocab_size=len(tokens), **sizes, **shape)).save_pretrained("bert")
    Path("bert/vocab.txt").write_text("\n".join(tokens) + "\n")
    write_table("text.csv", "text", [TEXTS[row % 2] for row in range(N_ROWS)])
    settings = ["data.text=text", "stage1.model=bert", "stage1.epochs=1", "stage1.max_length=16"]
    run = ["run", "--methods", "dfr", "--datasets", "text.csv", "--set", *settings]
    assert main([*run, "--out", "text-out"]) == 0
    assert main(["export", "model", "text-model", "--method", "dfr", "--out", "text-out"]) == 0
    shutil.rmtree("bert")
    shutil.rmtree("text-out")
    Path("text.csv").unlink()


def write(destination):
    manual = Path(bench.__file__).parents[1] / "docs"
    sys.dont_write_bytecode = True
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        install_example((manual / "extending.md").read_text(), Path("site"))
        sys.path.insert(0, str(Path("site").resolve()))
        assert main([*PLUGIN_RUNS, "--out", "out"]) == 0
        write_images()
        write_text_model()
        logits = {
            "image-model": bench.load_model("image-model").logits(IMAGE_PATHS).tolist(),
            "text-model": bench.load_model("text-model").logits(TEXTS).tolist(),
        }
        Path("logits.json").write_text(json.dumps(logits) + "\n")
        shutil.rmtree("out/_cache/locks")
        for path in [*Path().rglob("*.json"), *Path().rglob("*.toml")]:
            path.write_text(path.read_text().replace(str(Path.cwd()), "/data"))
        shutil.copytree(folder, destination)


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
