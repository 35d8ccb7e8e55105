"""The leaderboard as one static page."""

from contextlib import suppress

from bench.errors import BenchError
from bench.report.layout import Layout
from bench.report.templates import template
from bench.suite.definition import KINDS, VERSION
from bench.suite.standings import Standings, worth_table


def leaderboard_page(suite: str, layout: Layout) -> str:
    tables = {"all": Standings.of(layout).table(by_task=True)}
    for kind in dict.fromkeys(KINDS[column.dataset] for column in layout.columns):
        with suppress(BenchError):
            tables[kind] = Standings.of(layout, kind).table(by_task=True)
    return template("leaderboard.html").render(
        title=f"Group-robustness leaderboard: {suite}, version {VERSION}",
        tables=tables,
        budgets=dict.fromkeys(row.budget_name for row in layout.rows),
        worth=worth_table(layout),
    )
