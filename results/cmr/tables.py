"""Writes seven public tables with the columns y, a and split. README.md names their sources.

python results/cmr/tables.py SOURCES DESTINATION
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

COMPAS = "sex age juv_fel_count juv_misd_count juv_other_count priors_count c_charge_degree"
# What is known on admission. The other columns are outcomes or prognoses.
SUPPORT = (
    "age sex dzgroup num.co edu income scoma hday diabetes dementia ca meanbp wblc hrt resp temp "
    "pafi alb bili crea sod ph"
)


def tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    def read(name: str, label: str, attribute: str) -> pd.DataFrame:
        return pd.read_csv(folder / f"{name}.csv").rename(columns={label: "y", attribute: "a"})

    yield "bank", read("bank-full", "y", "marital")
    rows = read("compas-scores-two-years_clean", "two_year_recid", "race")
    yield "compas", rows[rows.a.isin(["African-American", "Caucasian"])][[*COMPAS.split(), *"ya"]]
    yield "credit", read("credit-card-clients", "default payment", "SEX")
    yield "dutch", "c" + read("dutch", "occupation", "sex").astype(str)  # all are codes
    yield "law", read("law_school_clean", "pass_bar", "race").astype({"y": int})
    rows = read("oulad_clean", "final_result", "disability")
    yield "oulad", rows.drop_duplicates("id_student").drop(columns="id_student")
    rows = read("support2", "death", "race")
    rows["y"] *= rows["d.time"] <= 180
    yield "support", rows[rows.a.isin(["white", "black"])][[*SUPPORT.split(), *"ya"]]


def main(sources: Path, destination: Path) -> None:
    destination.mkdir(parents=True, exist_ok=True)
    for name, rows in tables(sources):
        place = np.random.default_rng(0).permutation(len(rows)) / len(rows)
        split = np.select([place < 0.5, place < 0.7], ["train", "val"], "test")
        rows.assign(split=split).to_csv(destination / f"{name}.csv", index=False)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
