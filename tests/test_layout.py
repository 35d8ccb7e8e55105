"""What import-linter cannot hold of the layout."""

from collections import Counter

import pytest

from tests.conftest import ROOT

MOST_FILES = 16


@pytest.mark.parametrize("top", ["bench", "methods", "datasets", "tests"])
def test_no_folder_is_crowded(top):
    sizes = Counter(path.parent for path in (ROOT / top).rglob("*.py"))
    folder, size = sizes.most_common(1)[0]
    assert size <= MOST_FILES, f"split {folder}"
