from typing import Annotated, Literal

import typer

from bench.cli.options import (
    DATASETS_HELP,
    DEFAULT_DATA_ROOT,
    DEFAULT_OUT,
    METHODS_HELP,
    PROTOCOL_HELP,
    SEEDS_HELP,
    Cluster,
    DataRoot,
    Device,
    DryRun,
    Jobs,
    MoreSettings,
    NoWait,
    Out,
    Select,
    Settings,
    split_names,
)
from bench.cli.reports.options import FigureFolder, Form, figure_folder
from bench.errors import unknown
from bench.report.tables.formats import render
from bench.store.results import Store
from bench.store.study_log import STUDIES, record_series
from bench.support import progress


def study(
    name: Annotated[
        str, typer.Argument(metavar="STUDY", help=f"The study to run: {', '.join(STUDIES)}.")
    ],
    more_settings: MoreSettings = None,
    methods: Annotated[
        str,
        typer.Option(
            metavar="NAMES",
            help=METHODS_HELP,
        ),
    ] = "erm,dfr,gsr",
    datasets: Annotated[
        str,
        typer.Option(
            metavar="NAMES",
            help=DATASETS_HELP,
        ),
    ] = "cmnist-mini",
    seeds: Annotated[str, typer.Option(metavar="1-5,9", help=SEEDS_HELP)] = "1",
    levels: Annotated[
        str | None,
        typer.Option(
            metavar="VALUES",
            help="The values to try instead of the study's own, as in 0,0.2 or 10,50,all.",
        ),
    ] = None,
    settings: Settings = None,
    protocol: Annotated[
        Literal["shared", "published"],
        typer.Option(help=PROTOCOL_HELP),
    ] = "shared",
    search: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Search N sets of hyperparameters again at each level."
        ),
    ] = None,
    select: Select = None,
    form: Form = "text",
    to: FigureFolder = None,
    dry_run: DryRun = False,
    out: Out = DEFAULT_OUT,
    data_root: DataRoot = DEFAULT_DATA_ROOT,
    device: Device = "auto",
    jobs: Jobs = 1,
    cluster: Cluster = None,
    no_wait: NoWait = False,
) -> None:
    """Vary one condition, print its table and draw its figure. Finished runs are skipped."""
    from bench import registry
    from bench.execution.execute import execute
    from bench.plan.grid import Grid, check_grids, parse_assignments, parse_seeds
    from bench.plan.studies import parse_levels, plan_study

    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    chosen, folder = STUDIES[name], figure_folder(to, out)
    values = (
        chosen.levels if levels is None else parse_levels(chosen, split_names(levels, "--levels"))
    )
    grid = Grid(
        registry.method_names(split_names(methods, "--methods")),
        registry.dataset_names(split_names(datasets, "--datasets")),
        parse_seeds(seeds),
        parse_assignments([*(settings or []), *(more_settings or [])]),
        protocol,
        search,
        data_root,
        select=select,
    )
    check_grids([grid])
    from bench.plan.workspace import Workspace

    store = Store(out.expanduser().absolute())
    grids, every = plan_study(chosen, values, grid, Workspace(store))
    if not dry_run:
        # First, so that an interrupted study's runs stay out of the main table too.
        for series in every:
            record_series(store, series)
    outcome = execute(
        grids,
        out=out,
        device=device,
        jobs=jobs,
        cluster=cluster,
        no_wait=no_wait,
        dry_run=dry_run,
        for_study=True,
    )
    if outcome.waited:
        from bench.report.figures.gallery import study_drawings
        from bench.report.study_results import study_results

        found = list(study_results(store, every))
        records = [record for each in found for record in each.records()]
        print(render(form, [each.table() for each in found], records))
        for drawing in study_drawings(found):
            progress.note(f"Drew {' and '.join(map(str, drawing.save(folder)))}")
    outcome.check()
