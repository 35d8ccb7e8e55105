"""Weighted ℓ2 heads, one for each fold, fitted together. Start reading at `heads.py`."""

from bench.engine.crossfit.heads import NO_FOLD, PENALTIES, FoldHeads
from bench.engine.crossfit.standardised import HalfFeatures, Standardised

__all__ = ["NO_FOLD", "PENALTIES", "FoldHeads", "HalfFeatures", "Standardised"]
