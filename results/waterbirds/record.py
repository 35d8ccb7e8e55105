"""Prints, as CSV, the winners of the searches on Waterbirds under the shared protocol.

python results/waterbirds/record.py OUT > results/waterbirds/runs.csv
"""

import json
import sys
from pathlib import Path

import pandas as pd

from bench.report.scope import Scope
from bench.store.results import Store

GROUPS = ("landbird_land", "landbird_water", "waterbird_land", "waterbird_water")


def main(out: Path) -> None:
    rows = []
    for entry in Scope(datasets=["waterbirds"]).entries(Store(out)):
        config, stage1 = entry.config, entry.config.stage1 or {}
        if config.protocol != "shared":
            continue
        for seed, result in entry.results.items():
            test, val = result.content["test"], result.content["val"]
            rows.append(
                {
                    "method": config.method,
                    "backbone": stage1["model"],
                    "epochs": 0 if stage1.get("frozen") else stage1["epochs"],
                    "seed": seed,
                    "worst_group": test["worst_group"],
                    "mean": test["mean"],
                    **dict(zip(GROUPS, test["groups"], strict=True)),
                    "val_worst_group": val["worst_group"],
                    "trials": entry.trials,
                    "flags": "; ".join(result.content["flags"]),
                    "params": json.dumps({k: v for k, v in config.params.items() if v is not None}),
                }
            )
    table = pd.DataFrame(rows).sort_values(["epochs", "backbone", "method", "seed"])
    table.to_csv(sys.stdout, index=False, float_format="%.4f", lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
