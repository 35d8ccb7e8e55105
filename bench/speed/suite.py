"""Runs the chosen checks on the chosen sizes, and lays the figures out."""

import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from bench.errors import BenchError, unknown
from bench.inputs import ArrayInputs
from bench.plan.grid import Grid, expand_all
from bench.plan.workspace import Workspace
from bench.report.tables.formats import Format, render
from bench.report.tables.table import ABSENT, Cell, Heading, Table
from bench.speed.checks import CHECKS, OWN_SIZES, Figure, Trial
from bench.speed.stage1 import measure_stage1
from bench.speed.workloads import PAPER_SHAPES
from bench.store.results import Store
from bench.support import progress
from bench.training.devices import describe_device

Figures = dict[str, list[Figure]]  # by size
_FORMER_NAMES = {"sweeps": "passes"}


def measure(
    sizes: Sequence[str], checks: Sequence[str], scale: float, device: torch.device
) -> Figures:
    checks = [_FORMER_NAMES.get(check, check) for check in checks]
    sizes, checks = (
        _choose("size", sizes, list(PAPER_SHAPES)),
        _choose("check", checks, list(CHECKS)),
    )
    plan = {size: [check for check in checks if check not in OWN_SIZES] for size in sizes}
    plan |= {size: [check] for check, size in OWN_SIZES.items() if check in checks}
    figures: Figures = {}
    for size, names in plan.items():
        trial = Trial(size, scale, device)
        for name in names:
            progress.note(f"Measuring {name}: {size}")
            figures.setdefault(size, []).extend(CHECKS[name](trial))
    return figures


def measure_backbones(grid: Grid, scale: float, device: torch.device) -> Figures:
    """Each dataset's stage 1, with the grid's `stage1.*` and `data.*` settings."""
    workspace, figures = Workspace(Store(Path(os.devnull))), {}
    for run in expand_all([grid], workspace)[0].runs:
        setup = workspace.set_up(run)
        data = setup.allocation.data
        if setup.recipe is None or setup.frozen or isinstance(data.train.inputs, ArrayInputs):
            raise BenchError(
                f"--datasets times a backbone that trains on image files or text, and "
                f"{run.config.dataset} has none. Give such data, without stage1.frozen."
            )
        found = measure_stage1(data.train, data.n_classes, setup.recipe, scale, device)
        figures[f"{run.config.dataset}, {Path(setup.recipe.model).name}"] = list(found)
    return figures


def describe(
    caption: str, figures: Figures, scale: float, device: torch.device, form: Format
) -> str:
    hardware = _hardware(device)
    context = {"scale": scale, "hardware": hardware}
    records = [
        {"size": size, "name": f.name, "value": f.value, "limit": f.limit, **context}
        for size in figures
        for f in figures[size]
    ]

    table = Table(caption)
    table.headings = [Heading("Figure", numeric=False), *map(Heading, figures), Heading("Target")]
    by_name: dict[str, dict[str, Figure]] = {}
    for size, measured in figures.items():
        for figure in measured:
            by_name.setdefault(figure.title or figure.name, {})[size] = figure
    table.sections.append([])
    for name, by_size in by_name.items():
        cells = [_cell(by_size.get(size), table, judged=scale == 1) for size in figures]
        limits = dict.fromkeys(_number(f.limit) for f in by_size.values() if f.limit is not None)
        target = f"≤ {' / '.join(limits)}" if limits else ""
        table.sections[0].append([Cell(name), *cells, Cell(target)])
    table.notes.append(f"{hardware}.")
    if scale != 1:
        table.notes.append(f"Rows are scaled by {scale:g}. The targets are for --scale 1.")
    return render(form, [table], records)


def _choose(what: str, names: Sequence[str], known: list[str]) -> list[str]:
    for name in names:
        if name not in (*known, "all"):
            raise unknown(what, name, [*known, "all"])
    return [name for name in known if name in names or "all" in names]


def _cell(figure: Figure | None, table: Table, judged: bool) -> Cell:
    if figure is None:
        return Cell(ABSENT)
    missed = judged and figure.limit is not None and figure.value > figure.limit
    return Cell(_number(figure.value), marks=table.mark(["Misses the target."] if missed else []))


def _number(value: float) -> str:
    if 0 < value < 0.01:
        return f"{value:.0e}"
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def _hardware(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.+)", info.read_text()) if info.exists() else []
    processor = models[0] if models else platform.machine()
    return (
        f"Device {describe_device(device)}; {processor}, {torch.get_num_threads()} thread(s); "
        f"torch {torch.__version__}"
    )
