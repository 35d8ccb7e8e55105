import re
from pathlib import Path


def toml_example(page):
    text = (Path(__file__).resolve().parents[2] / "docs" / page).read_text()
    return re.search(r"```toml\n(.*?)```", text, re.DOTALL)[1]
