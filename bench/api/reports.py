"""Tables, comparisons and figures of a store's runs. They display themselves in a notebook."""

import base64
import html
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from bench.api.arguments import (
    DEFAULT_OUT,
    Parts,
    PathName,
    as_names,
    as_parts,
    as_store,
    forget_own_code,
)
from bench.errors import BenchError, unknown
from bench.report.layout import Layout, arrange
from bench.report.metrics import MetricName, find_metric
from bench.report.notes import warn_of_caveats, warn_of_lacks
from bench.report.scope import Scope, check_named
from bench.report.tables.formats import Format, render
from bench.report.tables.ranks import NEEDS, mean_ranks
from bench.report.tables.records import result_records
from bench.report.tables.results_table import results_table
from bench.report.tables.settings import settings_records, settings_table
from bench.report.tables.table import Detail, Table
from bench.report.wording import spell
from bench.store.results import Result
from bench.suite.definition import Suite

if TYPE_CHECKING:
    import pandas as pd

    from bench.report.figures.drawing import Drawing

Where = Mapping[str, Any] | Iterable[str]


@dataclass(frozen=True, repr=False)
class Report:
    """A table with its notes."""

    _table: Callable[[], Table]
    _records: Callable[[], Sequence[Mapping[str, Any]]]

    def render(self, form: Format = "text") -> str:
        """As the command prints it: text, md, latex, csv or json."""
        if form in ("csv", "json"):
            return render(form, [], self._records())
        if form not in ("text", "md", "latex"):
            raise unknown("format", form, ("text", "md", "latex", "csv", "json"))
        return render(form, [self._table()], [])

    def to_frame(self) -> "pd.DataFrame":
        """The unrounded numbers, as fractions."""
        import pandas as pd

        return pd.DataFrame(self._records())

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        from bench.report.templates import template

        macros: Any = template("tables/table.html").module
        # The classes keep MathJax away from a $ in a name.
        return f'<div class="tex2jax_ignore mathjax_ignore">{macros.show(self._table())}</div>'


class Figures(dict[str, "Drawing"]):
    """By name. Each displays itself too."""

    def save(self, folder: PathName) -> list[Path]:
        """Writes each as PDF and PNG, and returns the paths."""
        return [path for each in self.values() for path in each.save(Path(folder).expanduser())]

    def __repr__(self) -> str:
        return f"Figures({', '.join(self)})"

    def _repr_html_(self) -> str:
        return "".join(
            f'<figure style="display: inline-block; width: 26em; vertical-align: top">'
            f'<img alt="{html.escape(each.title)}" '
            f'src="data:image/png;base64,{base64.b64encode(each.png()).decode()}">'
            f"<figcaption>{html.escape(each.caption)}</figcaption></figure>"
            for each in self.values()
        )


def table(
    out: PathName = DEFAULT_OUT,
    *,
    mean: bool = False,
    groups: bool = False,
    ranks: bool = False,
    published: bool = False,
    methods: Parts | None = None,
    datasets: Parts | None = None,
    where: Where | None = None,
    studies: bool = False,
    metric: MetricName = "worst-group",
    config: PathName | None = None,
    settings: bool = False,
    caption: str | None = None,
    label: str | None = None,
    notes: Detail = "short",
    suite: str | None = None,
    reference: bool = False,
) -> Report:
    """A test metric by method and dataset, as `python -m bench table` gives it."""
    store = as_store(out)
    wanted = scope(methods, datasets, where, studies, config, out, suite, reference)
    shown = find_metric(metric)
    if settings and (mean or groups or ranks or published):
        raise BenchError("--settings shows no scores. Drop --mean, --groups, --ranks, --published.")
    if (own := wanted.experiment) and not settings:
        caption, label = caption or own.caption, label or own.label
    entries, figures = (
        wanted.with_published(store, shown) if published else (wanted.entries(store), [])
    )
    layout = arrange(entries)
    dress = _dresser(layout, notes, caption, label)
    if settings:
        return Report(
            lambda: dress(settings_table(layout, store, notes)),
            lambda: settings_records(layout, store),
        )
    ranked = mean_ranks(layout, shown) if ranks else {}
    if ranks and not ranked:
        raise BenchError(
            f"--ranks needs {NEEDS}. See the table without it, and narrow the runs with "
            "--datasets or --where."
        )
    return Report(
        lambda: dress(
            results_table(
                layout, shown, mean=mean, groups=groups, figures=figures, ranks=ranked, notes=notes
            )
        ),
        lambda: result_records(layout, shown, groups, figures, ranked),
    )


def compare(
    first: str | None = None,
    second: str | None = None,
    out: PathName = DEFAULT_OUT,
    *,
    level: float = 0.95,
    methods: Parts | None = None,
    datasets: Parts | None = None,
    where: Where | None = None,
    studies: bool = False,
    metric: MetricName = "worst-group",
    config: PathName | None = None,
    baseline: str | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: Detail = "short",
    suite: str | None = None,
    reference: bool = False,
) -> Report:
    """One method's test metric minus another's, as `python -m bench compare` gives it."""
    from bench.report.statistics import comparison
    from bench.report.statistics.comparison_table import comparison_records, comparison_table

    if not 0.5 <= level <= 0.9999:
        raise BenchError(f"Invalid --level {level:g}. Give a share from 0.5 to 0.9999, as in 0.95.")
    if baseline and second:
        raise BenchError("--baseline names the second method, so give either that flag or B.")
    wanted = scope(methods, datasets, where, studies, config, out, suite, reference)
    first, second = (name and row_name(name) for name in (first, second or baseline))
    asked = wanted.experiment.asked if wanted.experiment else ()
    titles = {own.title: own.request.trials[0].method for own in asked}
    named = [name for name in (first, second) if name]
    if (first and second) or methods:
        wanted = replace(wanted, methods=[*(titles.get(n, n) for n in named), *wanted.methods])
    entries = wanted.entries(as_store(out))
    check_named("method", [name for name in named if name not in titles], entries)
    layout, shown = arrange(entries), find_metric(metric)
    dress = _dresser(layout, notes, caption, label)
    warn_of_lacks(layout, shown)
    pairs = comparison.find_pairs(layout, first, second, shown)
    if not pairs:
        raise BenchError(
            "There is nothing to compare: a pair needs finished runs that give the metric, with a "
            "seed in common, on the same data and under the same protocol. "
            f"See: python -m bench table --metric {metric}"
        )
    found = comparison.compare_pairs(pairs, shown, level)
    return Report(
        lambda: dress(comparison_table(layout, found, level, notes)),
        lambda: comparison_records(found, level),
    )


def plot(
    kinds: str | Iterable[str] | None = None,
    out: PathName = DEFAULT_OUT,
    *,
    methods: Parts | None = None,
    datasets: Parts | None = None,
    where: Where | None = None,
    studies: bool = False,
    metric: MetricName = "worst-group",
    config: PathName | None = None,
    suite: str | None = None,
    reference: bool = False,
) -> Figures:
    """The figures of `python -m bench plot`; by default every kind that the runs allow."""
    store, asked = as_store(out), as_names(kinds, "kinds") if kinds else []
    narrowed = scope(methods, datasets, where, studies, config, out, suite, reference)
    layout = arrange(narrowed.entries(store))
    from bench.report.figures.gallery import (
        KINDS,
        score_drawings,
        stored_weights,
        tuning_drawings,
        weight_drawings,
    )

    for kind in asked:
        if kind not in KINDS:
            raise unknown("figure", kind, KINDS)
    wanted, shown = asked or KINDS, find_metric(metric)
    warn_of_lacks(layout, shown)

    def weights(result: Result) -> dict[str, Any]:
        """Release 0.1.0 stored no examples of a frozen backbone's rows, so the data gives them."""
        stored = stored_weights(result)
        if "examples" in asked and "most" not in stored and result.content.get("frozen_backbone"):
            from bench.api.export.origins import load_data, run_of
            from bench.execution.run_folder import with_previews

            return with_previews(stored, load_data(run_of(result, None), store)[1].train.inputs)
        return stored

    drawings = score_drawings(store, layout, wanted, shown)
    drawings += tuning_drawings(store, layout, narrowed.every(store), wanted, shown)
    drawings += weight_drawings(layout, wanted, weights)
    for kind in asked or ["worst-mean"]:
        if not any(drawing.name.startswith(f"{kind}-") for drawing in drawings):
            raise BenchError(f"No run here can be drawn as {kind}. It needs {KINDS[kind]}.")
    return Figures({drawing.name: drawing for drawing in drawings})


def scope(
    methods: Parts | None,
    datasets: Parts | None,
    where: Where | None,
    studies: bool,
    config: PathName | None = None,
    out: PathName = DEFAULT_OUT,
    suite: str | None = None,
    reference: bool = False,
) -> Scope:
    forget_own_code()
    if isinstance(where, Mapping):
        where = [f"{key}={spell(value)}" for key, value in where.items()]
    wanted = Scope(
        () if methods is None else _names(as_parts(methods, "--methods"), "method"),
        () if datasets is None else _names(as_parts(datasets, "--datasets"), "dataset"),
        [where] if isinstance(where, str) else list(where or ()),
        studies,
    )
    if reference and suite is None:
        raise BenchError("--reference adds a suite's results. Name it, as in --suite core.")
    if suite is not None:
        from bench.suite.admission import suite_runs

        if config is not None:
            raise BenchError("--suite and --config each say which runs to show. Drop one.")
        tasks = Suite.named(suite).narrowed(wanted.datasets)
        runs = suite_runs(tasks, as_store(out), reference, wanted.methods)
        return replace(wanted, experiment=runs)
    if config is not None:
        from bench.api.experiments import read_experiment

        return replace(wanted, experiment=read_experiment(Path(config), as_store(out)))
    return wanted


def row_name(given: Any) -> str:
    """A method's name, also from its class or its file."""
    name, *others = _names([given], "method")
    if others:
        raise BenchError(f"{given} has several methods. Name one, as in FILE.py:CLASS.")
    return name


def _names(given: Sequence[Any], kind: str) -> list[str]:
    """Only a Python file needs the registry, which is slow to import."""
    names = [getattr(own, "name", "") if isinstance(own, type) else own for own in given]
    if not any(re.search(r"\.py(:\w+)?(\+|$)", name) for name in names):
        return names
    from bench import registry

    return registry.method_names(names) if kind == "method" else registry.dataset_names(names)


def _dresser(
    layout: Layout, notes: Detail, caption: str | None, label: str | None
) -> Callable[[Table], Table]:
    if notes not in get_args(Detail):
        raise unknown("--notes value", str(notes), get_args(Detail))
    if label and not re.fullmatch(r"[A-Za-z0-9:._/+-]+", label):
        raise BenchError(f"Invalid --label '{label}'. Use letters, digits and : . _ / + -")
    if notes == "none":
        warn_of_caveats(layout)
    return lambda own: replace(own, caption=caption or own.caption, label=label)
