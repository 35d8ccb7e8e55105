"""Splits and groups, the kinds of input, and accuracy by group."""

from bench.data.splits import Data, Outline, Split

__all__ = ["Data", "Outline", "Split"]
