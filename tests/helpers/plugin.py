"""The plug-in of docs/extending.md, as another installed package."""

import re
import sys
import tomllib
from contextlib import contextmanager
from unittest.mock import patch

from bench import registry


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def install_example(page, site):
    """Lays the example of docs/extending.md out as pip would; returns its file of entry points."""
    metadata = site / "my_robustness-0.1.dist-info"
    metadata.mkdir(parents=True)
    (site / "my_robustness.py").write_text("\n\n".join(blocks(page, "python")))
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: my-robustness\nVersion: 0.1\n")
    lines = []
    for group, entries in tomllib.loads(blocks(page, "toml")[0])["project"]["entry-points"].items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines) + "\n")
    return metadata / "entry_points.txt"


@contextmanager
def installed(site):
    def forget_plugins():
        registry._discover.cache_clear()
        sys.modules.pop("my_robustness", None)

    forget_plugins()
    try:
        with patch.object(sys, "path", [str(site), *sys.path]):
            yield
    finally:
        forget_plugins()
