"""Flags and warnings that code can tell apart, however they come to be worded."""

from typing import Any, Self


class Coded(str):
    """A sentence for people, with a code and JSON facts for programs."""

    code: str
    facts: dict[str, Any]

    def __new__(cls, text: str, code: str = "", **facts: Any) -> Self:
        coded = super().__new__(cls, text)
        coded.code, coded.facts = code, facts
        return coded


def code_of(text: str) -> dict[str, Any] | None:
    """What is stored beside it. A plain sentence has nothing."""
    return {"code": text.code, **text.facts} if isinstance(text, Coded) else None


SPARSE_GROUPS = "sparse-groups"
CONSTANT_PREDICTIONS = Coded("every prediction is the same class", "constant-predictions")
EMPTY_TEST_GROUP = Coded("a group has no test rows", "empty-test-group")
AT_CHANCE = "at-chance"
# What scoring finds in a run's predictions, as against what a method finds in its training.
OF_PREDICTIONS = {CONSTANT_PREDICTIONS.code, EMPTY_TEST_GROUP.code, AT_CHANCE}
UNDERTRAINED = Coded(
    "training stopped early: logistic regression is clearly more accurate. Raise stage1.epochs",
    "undertrained",
)
