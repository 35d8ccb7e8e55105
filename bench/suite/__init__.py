"""The benchmark: its tasks and rules, its reference results, and who may stand beside them."""
