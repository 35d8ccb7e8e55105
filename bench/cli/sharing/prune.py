import sys
from typing import Annotated

import typer

from bench.cli.options import DEFAULT_OUT, Out
from bench.report.wording import count
from bench.store.results import Store


def prune(
    yes: Annotated[bool, typer.Option("--yes", help="Remove them without asking.")] = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Remove the networks of trials that lost a search. Their scores and predictions stay."""
    from bench.api.sharing.prune import losers_networks

    files = losers_networks(Store(out))
    megabytes = sum(file.stat().st_size for file in files) / 1e6
    print(f"{count(len(files), 'network')} of trials that lost a search: {megabytes:,.1f} MB.")
    if not files:
        return
    if not (yes or (sys.stdin.isatty() and typer.confirm("Remove them?"))):
        print("Nothing was removed. Add --yes to remove them.")
        return
    for file in files:
        file.unlink(missing_ok=True)
    print("Removed.")
