"""Results as the terminal shows them."""

from collections.abc import Sequence
from typing import Any

import typer
from rich import box
from rich.table import Table
from rich.text import Text

from testbed.analysis.results import Results
from testbed.cli.session import CHECK_FAILED, Session
from testbed.report.answer import answer, leading_budget
from testbed.report.page import significant

_MOST_ROWS = 40


def _short(value: Any, digits: int = 3) -> str:
    if isinstance(value, float) and 0 < abs(value) < 1e-3:
        return f"{value:.{digits - 1}e}"
    return significant(value, digits) if value is None or isinstance(value, float) else str(value)


def show_table(session: Session, headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(Text(heading), justify="right", no_wrap=True)
    for row in rows[:_MOST_ROWS]:
        cells = (_short(x) for x in row)
        table.add_row(*map(Text, cells))
    session.say("")
    session.console.print(table)
    if len(rows) > _MOST_ROWS:
        session.say(f"{len(rows) - _MOST_ROWS} more rows are in results.csv.")


def show_results(session: Session, results: Results, max_ratio: float | None) -> None:
    """Print them, and exit with 1 if they are above a threshold that was asked for."""
    if results.points:
        show_table(
            session,
            (
                "direction\n(deg)", "bias", "scatter", "RMSE", "paper's\nbound",
                "attainable\nbound", "verdict",
            ),
            [
                (
                    p.direction_deg, _short(p.bias_deg, 2), p.scatter_deg, p.rmse_deg,
                    p.paper_bound_deg, p.attainable_bound_deg, p.verdict,
                )
                for p in results.points
            ],
        )  # fmt: skip
    session.warn(results.warnings)
    session.say(answer(results), "bold")
    if (budget := leading_budget(results)) is not None and budget.cause != "bound":
        session.say(budget.advice)
    if results.report is not None:
        session.say(f"Report: {results.report}")
    passed = None if max_ratio is None else results.within(max_ratio)
    session.result(results.as_dict() | {"passed": passed})
    if passed is False:
        message = f"Check failed: not every direction is measured within {max_ratio:g} bounds."
        session.say(message, "bold red", aside=True)
        raise typer.Exit(CHECK_FAILED)
