"""Subsampling classes (Idrissi et al., CLeaR 2022): ERM on one subset with equal classes."""

from bench.data import Split
from bench.method import Budget
from bench.support.arrays import IntArray

from .._recipes import BALANCING_PRESETS
from ..given_groups.subg import SUBG


class SUBY(SUBG):
    name = "suby"
    title = "SUBY"
    budget = Budget(train=False, val="select")
    presets = BALANCING_PRESETS
    stratum = "class"

    def strata(self, rows: Split) -> IntArray:
        return rows.y
