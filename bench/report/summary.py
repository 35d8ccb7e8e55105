"""The table that `run` ends with."""

from collections.abc import Sequence

from bench.report.entries import requested, widest
from bench.report.experiment import Experiment
from bench.report.layout import arrange
from bench.report.tables.plain import as_text
from bench.report.tables.results_table import results_table
from bench.report.tables.table import Detail
from bench.store.config import Request
from bench.store.results import Store


def summary(
    store: Store,
    requests: Sequence[Request],
    notes: Detail = "short",
    experiment: Experiment | None = None,
) -> str:
    """A text table of these requests alone."""
    entries = experiment.entries(store) if experiment else requested(store, widest(requests))
    return as_text(results_table(arrange(entries), mean=True, notes=notes))
