"""Prints how a table's loading time and memory grow with its rows. A measurement, not a test."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet  # noqa: F401 (so that no measurement pays for the import)
from PIL import Image

from bench import registry
from tests.tables import labels


def mixed(n_rows):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n_rows, 8)).round(5)).add_prefix("f")
    days = pd.to_datetime(rng.integers(0, 20_000, n_rows), unit="D").strftime("%F")
    return table.assign(town=rng.choice(list("abcde"), n_rows), day=days, **labels(n_rows))


def sentences(n_rows, path):
    text = [f'Comment {row}, which is "quoted"\nand runs on. ' * 4 for row in range(n_rows)]
    pd.DataFrame({"text": text} | labels(n_rows)).to_csv(path)


def postcodes(n_rows, path):
    codes = np.random.default_rng(0).integers(0, 1900, n_rows)
    pd.DataFrame({"zip": [f"z{code}" for code in codes]} | labels(n_rows)).to_csv(path)


def embeddings(n_rows, path):
    np.save(path, np.random.default_rng(0).random((n_rows, 256), np.float32))
    pd.DataFrame(labels(n_rows)).to_csv(path.with_name("labels.csv"))


def images(n_rows, path):
    for row, (y, a, split) in enumerate(zip(*labels(n_rows).values(), strict=True)):
        (path / split / y / a).mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8), row % 256).save(path / split / y / a / f"{row}.png")


# The file's name, the smaller number of rows, its writer and its settings.
CASES = {
    "CSV": ("t.csv", 20_000, lambda n, path: mixed(n).to_csv(path), {}),
    "CSV in gzip": ("t.gz", 20_000, lambda n, path: mixed(n).to_csv(path), {}),
    "Parquet": ("t.parquet", 20_000, lambda n, path: mixed(n).to_parquet(path), {}),
    "Arrow": ("t.arrow", 20_000, lambda n, path: mixed(n).to_feather(path), {}),
    "JSON lines": (
        "t.jsonl",
        20_000,
        lambda n, path: mixed(n).to_json(path, orient="records", lines=True),
        {},
    ),
    "Excel": ("t.xlsx", 4000, lambda n, path: mixed(n).to_excel(path), {}),
    "CSV of text": ("t.csv", 20_000, sentences, {"text": "text"}),
    "CSV, 1,900 categories": ("t.csv", 20_000, postcodes, {}),
    "`.npy`, 256 features": ("t.npy", 20_000, embeddings, {"table": "labels.csv"}),
    "Image folders": ("t", 1000, images, {}),
}


def megabytes(key):
    return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) / 1024


def measure(path, settings):
    before, start = megabytes("VmRSS"), time.process_time()
    registry.find_dataset(str(path))(str(path), path.parent, settings).load()
    return time.process_time() - start, megabytes("VmHWM") - before


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def write(case, n_rows, path):
    CASES[case][2](n_rows, path)


def cost(case, n_rows):
    name, _, _, settings = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(write, case, n_rows, path := Path(folder) / name)
        return np.min([in_new_process(measure, path, settings) for _ in range(5)], axis=0)


if __name__ == "__main__":
    registry.datasets()
    print("| Format | Rows | Seconds | Ratio | MB | Ratio |\n|---|---|---|---|---|---|")
    for case, (_, n_rows, _, _) in CASES.items():
        (t, m), (t10, m10) = cost(case, n_rows), cost(case, 10 * n_rows)
        print(
            f"| {case} | {n_rows:,} → {10 * n_rows:,} | {t:.2f} → {t10:.2f} | {t10 / t:.1f} "
            f"| {m:.0f} → {m10:.0f} | {m10 / m:.1f} |"
        )
