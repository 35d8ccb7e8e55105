"""Prints, as CSV, the validation scores of every search under a folder. It reads no test score.

python results/tuning/record.py OUT > results/tuning/trials.csv
"""

import csv
import json
import sys
from pathlib import Path
from statistics import fmean

from bench.store.results import Store
from bench.store.selection import rule, winner

COLUMNS = ("dataset", "method", "trial", "chosen", "rule", "val", "val_by_seed", "flags", "params")


def main(out: Path) -> None:
    store, writer = Store(out), csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(COLUMNS)
    searches = [request for request in store.requests() if request.searched]
    for request in sorted(searches, key=lambda r: (r.trials[0].dataset, r.trials[0].method)):
        chosen = winner(store, request)
        for trial, config in enumerate(request.trials, start=1):
            found = [store.result(config, seed) for seed in request.seeds]
            if None in found:
                sys.exit(f"The search of {config.method} on {config.dataset} is unfinished.")
            results = [result.content for result in found if result]
            scores = [result["val"][rule(config)] for result in results]
            flags = {flag for result in results for flag in result["flags"]}
            params = {key: value for key, value in config.params.items() if value is not None}
            row = [config.dataset, config.method, trial, int(config == chosen), rule(config)]
            row += [f"{fmean(scores):.4f}", " ".join(f"{score:.4f}" for score in scores)]
            writer.writerow([*row, "; ".join(sorted(flags)), json.dumps(params)])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
