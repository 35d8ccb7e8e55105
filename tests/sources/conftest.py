import pytest

from bench.support import progress


@pytest.fixture
def warnings(monkeypatch):
    said = []
    monkeypatch.setattr(progress, "warn", said.append)
    return said
