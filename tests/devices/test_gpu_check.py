"""The steps of `make gpu-check`, on the simulated device."""

from functools import partial

import pytest
import torch

from tests import gpu_check


def test_its_steps_run_and_a_failure_is_kept(gpu, tmp_path, monkeypatch):
    monkeypatch.setattr("bench.speed.checks.REPEAT_FOR_SECONDS", 0)
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda device: None)
    monkeypatch.setattr(torch.cuda, "max_memory_allocated", lambda device: 2**30)
    steps = {
        "Broken": lambda *_: 1 / 0,
        "Methods": partial(gpu_check.every_method, names=["erm", "gsr", "cmr"]),
        "Engine": partial(gpu_check.engine, sizes="waterbirds"),
        "Training": partial(gpu_check.training, model="tiny-cnn"),
        "Resume": partial(gpu_check.resume, model="tiny-cnn"),
    }
    assert gpu_check.check(torch.device(gpu), tmp_path / "page.md", steps, 0.004) == 1
    page = (tmp_path / "page.md").read_text()
    for line in (
        "FAILED.** ZeroDivisionError",
        "Of 3 methods",
        "One step, ms",
        "1.0 GiB",
        "0.0e+00",
    ):
        assert line in page


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_without_a_gpu_it_says_so():
    assert "no GPU" in gpu_check.main()
