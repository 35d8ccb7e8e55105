"""`check` passes a sound method, and each of its checks can fail."""

import re

import pytest

from bench.cli.app import main
from tests.helpers.own_code import edit

FIT = "        return task.train_network("
CONSTANT = """
from bench.predictor import Predictor

class Odd(Predictor):
    def logits(self, inputs):
        return {logits}

class TiltParams("""


def verdicts(tilt, capsys):
    code = main(["check", str(tilt)])
    found = dict(
        re.findall(r"^  (\S+(?: \S+)?) +(ok|FAILED|skipped)", capsys.readouterr().out, re.M)
    )
    assert len(found) == 5 and bool(code) == ("FAILED" in found.values())
    return found


def test_a_sound_method_passes(tilt, capsys):
    assert set(verdicts(tilt, capsys).values()) == {"ok"}


@pytest.mark.parametrize(
    ("edits", "failing"),
    [
        ([(FIT, f"        task.train.group_ids()\n{FIT}")], "shapes"),
        ([("self.tau = tau", "self.tau = tau + np.random.rand()")], "same seed"),
        ([("        losses =", "        self.tau *= 1.1\n        losses =")], "resume"),
        (
            [
                ("self.params.tau), task.by_worst_group", "self.params.tau + leak), None"),
                (FIT, f"        leak = task._worst_group.__self__.data.test.y[0]\n{FIT}"),
            ],
            "label budget",
        ),
        (
            [
                ("\nclass TiltParams(", CONSTANT.format(logits="inputs.array[:, :2]")),
                (FIT, f"        return __import__('bench.method').method.Fit(Odd())\n{FIT}"),
            ],
            "shapes",
        ),
        (
            [
                ("\nclass TiltParams(", CONSTANT.format(logits="self.f(inputs)")),
                (
                    ".as_fit()",
                    ".as_fit()\n        odd = Odd()\n        odd.f = fit.predictor.logits",
                ),
                ("logits\n", "logits\n        return type(fit)(odd)\n"),
                ("return task.train", "fit = task.train"),
            ],
            "export",
        ),
    ],
)
def test_a_fault_fails_its_check(tilt, capsys, edits, failing):
    for old, new in edits:
        edit(tilt, old, new)
    found = verdicts(tilt, capsys)
    assert found[failing] == "FAILED"
    if failing in ("resume", "export", "label budget"):
        assert list(found.values()).count("FAILED") == 1
