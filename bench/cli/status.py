import json
from collections import Counter
from typing import Annotated, Literal, get_args

import typer

from bench.cli.options import DEFAULT_OUT, Out
from bench.jobs.job_states import Name
from bench.jobs.status import RunStatus, count_states, explain, survey_store
from bench.store.results import Store
from bench.support.columns import align
from bench.support.files import FORMAT

_MOST_REASONS_SHOWN = 20


def status(
    out: Out = DEFAULT_OUT,
    format: Annotated[
        Literal["text", "json"], typer.Option(help="The output format. json lists every run.")
    ] = "text",
) -> None:
    """Show which runs are done, running, pending, failed, cancelled or lost, and why."""
    statuses = survey_store(Store(out.expanduser().absolute()))
    if format == "json":
        print(_json(statuses))
    elif statuses:
        print("\n".join(_lines(statuses)))
    else:
        print(f"There are no runs under {out}.")


def _lines(statuses: list[RunStatus]) -> list[str]:
    counts = Counter((each.dataset, each.config.method, each.state.name) for each in statuses)
    names = [name for name in get_args(Name) if any(key[2] == name for key in counts)]
    rows = [
        [dataset, method, *(f"{counts[dataset, method, name]:,}" for name in names)]
        for dataset, method in sorted({key[:2] for key in counts})
    ]
    lines = [*align([["dataset", "method", *names], *rows]), ""]
    if reasons := explain(statuses, _MOST_REASONS_SHOWN):
        lines += [*reasons, ""]
    lines.append(f"Runs: {count_states(statuses)}.")
    if {"failed", "cancelled", "lost"} & set(names):
        lines.append("Repeating a command runs only what is neither done nor queued.")
    return lines


def _json(statuses: list[RunStatus]) -> str:
    runs = [
        {
            "dataset": each.config.dataset,
            "label": each.dataset,
            "fingerprint": each.config.fingerprint,
            "method": each.config.method,
            "config": each.config.id,
            "seed": each.seed,
            "state": each.state.name,
            "reason": each.state.reason or None,
            "log": each.state.log,
        }
        for each in statuses
    ]
    counts = dict.fromkeys(get_args(Name), 0) | Counter(each.state.name for each in statuses)
    return json.dumps({"format": FORMAT, "counts": counts, "runs": runs})
