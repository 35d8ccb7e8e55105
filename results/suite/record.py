"""Makes reference results, and writes them into the package. Run it in a clean clone.

python results/suite/record.py DATA_ROOT OUT [--tasks A,B] [--rows dfr,erm:logistic]

A row is METHOD or METHOD:LEARNER. It makes those that the package lacks, or has of an earlier
version of their method.
"""

import argparse
import subprocess
from pathlib import Path

import bench
from bench import registry
from bench.report.scope import Scope
from bench.store.results import Store
from bench.suite import reference
from bench.suite.admission import learner_of, suite_runs
from bench.suite.definition import KINDS, LEARNERS, TOO_SLOW, Suite

EMBEDDED = "cmnist-mini"
CONTROLS = ("erm", "erm+threshold", "erm+level", "rwg", "gla")
ROWS = (
    *(f"{method}:{learner}" for learner in LEARNERS[1:] for method in CONTROLS),
    *(method for method in registry.methods() if method not in TOO_SLOW),
    *("erm+threshold", "erm+level", "ssa+gla", "xrm+rwg"),
)


def record(task: str, row: str, data_root: Path, out: Path, commit: str) -> None:
    method, _, learner = row.partition(":")
    if learner == "trees" and KINDS[task] != "tables":
        return
    wanted = method, learner, registry.find_method(method).version
    configs = (own.config for own in reference.read(task))
    if any((own.method, learner_of(own), own.method_version) == wanted for own in configs):
        return
    settings = {"stage1.model": learner or LEARNERS[0]}
    try:
        bench.run(method, task, settings=settings, suite="core", data_root=data_root, out=out)
    except bench.BenchError as error:
        print(f"{row} on {task}: {error}")
    runs = suite_runs(Suite.named("core").narrowed([task]), Store(out), False, [method])
    for entry in runs.held:
        if entry.variant == learner and entry.results and entry.settled:
            reference.write(task, [(row, entry)], Store(out), commit)
            print(f"Recorded {row} on {task}.", flush=True)


def record_embedded(out: Path, commit: str) -> None:
    """The cells that the tests make again, on data that needs no download."""
    bench.run("erm,dfr,gsr,cmr", EMBEDDED, out=out)
    entries = Scope(datasets=[EMBEDDED]).entries(Store(out))
    reference.write(EMBEDDED, [(own.config.method, own) for own in entries], Store(out), commit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_root", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--tasks", default=",".join(KINDS))
    parser.add_argument("--rows", default=",".join(ROWS))
    given = parser.parse_args()
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], text=True).strip()
    if not reference.read(EMBEDDED):
        record_embedded(given.out / EMBEDDED, commit)
    for row in given.rows.split(","):
        for task in given.tasks.split(","):
            record(task, row, given.data_root, given.out / task, commit)


if __name__ == "__main__":
    main()
