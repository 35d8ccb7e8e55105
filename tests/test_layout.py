"""What import-linter cannot hold of the layout."""

from collections import Counter

from tests.conftest import ROOT

MOST_FILES = 16


def test_no_folder_of_the_harness_is_crowded():
    files = (path for path in (ROOT / "bench").rglob("*") if path.is_file())
    sizes = Counter(path.parent for path in files if path.parent.name != "__pycache__")
    folder, size = sizes.most_common(1)[0]
    assert size <= MOST_FILES, f"split {folder}"
