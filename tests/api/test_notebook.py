"""docs/python.md, in a real Jupyter kernel and with a real pretrained model."""

import re

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from PIL import Image

from tests.conftest import ROOT
from tests.helpers.media import picture_table

pytestmark = pytest.mark.slow

WATCH_PROGRESS = """
shown, publish = [], get_ipython().display_pub.publish
watch = lambda data, *a, **k: (shown.append(data), publish(data, *a, **k))
get_ipython().display_pub.publish = watch
"""


def test_the_page_runs_and_displays(tmp_path, real_hub, monkeypatch):
    table = pd.read_csv(picture_table(tmp_path / "photos", rows=96))
    table["a"] = np.where(table.split == "train", None, table.a.map({0: "land", 1: "water"}))
    table.to_csv(tmp_path / "photos" / "labels.csv", index=False)
    monkeypatch.setenv("HF_HUB_CACHE", str(real_hub))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("HF_HUB_OFFLINE")

    page = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "docs/python.md").read_text("utf-8"), re.S | re.M
    )
    displays = ["bench.table('runs')", "bench.plot('worst-mean', 'runs')", "print(shown)"]
    cells = list(map(nbformat.v4.new_code_cell, [WATCH_PROGRESS, *page, *displays]))
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    printed = [out.text for out in notebook.cells[1].outputs if out.get("name") == "stdout"]
    assert float(printed[0]) > 0.7
    assert Image.open(tmp_path / "groups.png").width > 300
    table, figure, progress = (cell.outputs[-1] for cell in notebook.cells[-3:])
    assert "<td>GSR</td>" in table.data["text/html"]
    assert "data:image/png" in figure.data["text/html"]
    assert re.search(r"█░+ \d+/96 features", progress.text)
