from pathlib import Path
from typing import Annotated, Literal

import typer

from bench.cli.options import (
    DATASETS_HELP,
    DEFAULT_OUT,
    METHODS_HELP,
    PROTOCOL_HELP,
    SEEDS_HELP,
    Cluster,
    Device,
    DryRun,
    Jobs,
    MoreSettings,
    NoWait,
    Out,
    Select,
    Settings,
    Suite,
    split_names,
)
from bench.cli.reports.options import Notes


def run(
    # So that one --set can take several.
    more_settings: MoreSettings = None,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES",
            help=METHODS_HELP,
            show_default="erm,dfr,gsr",
        ),
    ] = None,
    datasets: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES",
            help=DATASETS_HELP,
            show_default="cmnist-mini",
        ),
    ] = None,
    seeds: Annotated[
        str | None,
        typer.Option(metavar="1-5,9", help=SEEDS_HELP, show_default="1"),
    ] = None,
    settings: Settings = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,C",
            help="Run each of these values of a setting. Repeat it to run every combination.",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml",
            help="Read the experiment from this file. Other options override it.",
        ),
    ] = None,
    suite: Suite = None,
    protocol: Annotated[
        Literal["shared", "published"] | None,
        typer.Option(
            help=PROTOCOL_HELP,
            show_default="shared",
        ),
    ] = None,
    search: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="Try N sets of hyperparameters for each method, and choose one on validation.",
        ),
    ] = None,
    select: Select = None,
    dry_run: DryRun = False,
    out: Out = DEFAULT_OUT,
    data_root: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The folder that holds the datasets.", show_default="data"
        ),
    ] = None,
    device: Device = "auto",
    jobs: Jobs = 1,
    cluster: Cluster = None,
    no_wait: NoWait = False,
    force: Annotated[
        bool,
        typer.Option(
            "--force",
            help="Make finished runs again. Each old result stays until the new one replaces it.",
        ),
    ] = False,
    track: Annotated[
        list[str] | None,
        typer.Option(metavar="TOOL", help="Log finished runs to tensorboard, wandb or mlflow."),
    ] = None,
    notes: Notes = "short",
) -> None:
    """Run a seed × method × dataset grid and print its table. Finished runs are skipped."""
    from bench.api.experiments import described, grids_of
    from bench.api.reports import table
    from bench.execution.execute import execute
    from bench.plan.grid import parse_assignments, parse_seeds, parse_variations
    from bench.plan.grid_file import Layer
    from bench.report.summary import summary

    flags = Layer(
        None if methods is None else split_names(methods, "--methods"),
        None if datasets is None else split_names(datasets, "--datasets"),
        None if seeds is None else parse_seeds(seeds),
        protocol,
        search,
        data_root,
        parse_assignments([*(settings or []), *(more_settings or [])]),
        select=select,
        vary=parse_variations(vary or []),
    )
    grids = grids_of(flags, config, suite)
    outcome = execute(
        grids,
        out=out,
        device=device,
        jobs=jobs,
        cluster=cluster,
        no_wait=no_wait,
        dry_run=dry_run,
        force=force,
        track=[tool for tools in track or [] for tool in split_names(tools, "--track")],
    )
    if outcome.waited and suite:
        tasks = [task for grid in grids for task in grid.datasets]
        print(table(out, suite=suite, methods=grids[0].methods, datasets=tasks, notes=notes))
    elif outcome.waited:
        experiment = described(config, grids, outcome.plans) if config else None
        print(summary(outcome.store, outcome.requests, notes, experiment))
    outcome.check()
