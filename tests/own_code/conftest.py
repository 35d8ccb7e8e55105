import pytest

from tests.helpers.own_code import tilt_file
from tests.synthetic import feature_file


@pytest.fixture
def tilt(tmp_path):
    return tilt_file(tmp_path / "my c++ work")


@pytest.fixture
def data(tmp_path):
    return feature_file(tmp_path / "birds.npz")


@pytest.fixture
def run(bench, tilt, data):
    return lambda *more, methods=tilt: bench("run", "--methods", methods, "--datasets", data, *more)
