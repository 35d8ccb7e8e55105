"""Finds the stored networks that no table stands on."""

from pathlib import Path

from bench.report.entries import collect
from bench.store.results import Store

_NETWORK = "model.safetensors"


def losers_networks(store: Store) -> list[Path]:
    """Of finished searches. A trial that wins another search, or was asked for alone, stays."""
    entries = collect(store)
    searches = [entry for entry in entries if entry.trials > 1]
    kept = {own for entry in searches for own in entry.winners}
    kept |= {own for entry in searches if not entry.complete for own in entry.request.trials}
    kept |= {request.trials[0] for request in store.requests() if not request.trials[1:]}
    files = (
        store.folder(config, seed) / _NETWORK
        for entry in searches
        for config in set(entry.request.trials) - kept
        for seed in entry.request.seeds
    )
    return sorted({file for file in files if file.is_file()})
