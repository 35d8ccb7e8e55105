from bench.cli.options import DEFAULT_OUT, Out
from bench.jobs.cancel import cancel_all
from bench.store.results import Store


def cancel(out: Out = DEFAULT_OUT) -> None:
    """Stop every running and pending run under --out. Results and checkpoints are kept."""
    count = cancel_all(Store(out.expanduser().absolute()))
    print(f"Cancelled {count:,} run(s)." if count else f"Nothing is running or pending in {out}.")
