"""A sweep's report.html: its curves and its rows."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.config.tables import Config
from testbed.report.page import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    embedded,
    new_figure,
    significant,
    write_page,
)
from testbed.report.settings import settings_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = Sequence[dict[str, Any]]
_MOST_CURVES, _MOST_ROWS = 14, 500
_HEADINGS = {
    "status": "status",
    "feasible_draws": "feasible draws",
    "crb_rad2": "paper's bound, one sample (rad²)",
    "paper_bound_deg": "paper's bound (deg)",
    "attainable_bound_deg": "attainable bound (deg)",
    "rmse_deg": "RMSE (deg)",
    "verdict": "verdict",
    "lowest_sinr_db": "lowest SINR (dB)",
    "contour_ripple_db": "ripple (dB)",
}


def _plain(text: object) -> str:
    """Text that matplotlib will not take for a formula."""
    return str(text).replace("$", r"\$")


def _is_numeric(values: list[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def curves_figure(config: Config, rows: Rows, columns: Sequence[str]) -> "Figure":
    """`columns` against the longest list of numbers, a curve for each set of the other keys."""
    lists = config.sweep.lists
    along = max(reversed(lists), key=lambda key: (_is_numeric(lists[key]), len(lists[key])))
    others = [key for key in lists if key != along]
    curves: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in rows:
        curves.setdefault(tuple(str(row[key]) for key in others), []).append(row)

    figure, (axes,) = new_figure(size=(9.0, 5.2))
    # Alone in a figure, the first other key sets the colour and the rest the line.
    split = 1 if len(columns) == 1 else len(others)
    hues = dict(
        zip(
            dict.fromkeys(n[:split] for n in curves),
            cycle((BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)),
        )
    )
    lines = dict(zip(dict.fromkeys(n[split:] for n in curves), cycle(("o-", "s--", "^:", "d-."))))
    styles = {"rmse_deg": "o", "attainable_bound_deg": "-", "paper_bound_deg": "--"}
    for names, members in list(curves.items())[:_MOST_CURVES]:
        x = [row[along] if _is_numeric(lists[along]) else _plain(row[along]) for row in members]
        label = ", ".join(
            f"{k.rpartition('.')[2]} = {name}" for k, name in zip(others, names, strict=True)
        )
        for column in columns:
            y = np.array([row[column] for row in members], dtype=float)
            style, text = lines[names[split:]], label
            if len(columns) > 1:
                style, text = (
                    styles[column],
                    ": ".join(filter(None, [label, _HEADINGS[column].removesuffix(" (deg)")])),
                )
            axes.plot(x, y, style, color=hues[names[:split]], markersize=5, label=_plain(text))
            partly = np.array([row["status"] == "partly-infeasible" for row in members])
            axes.plot(np.array(x)[partly], y[partly], "x", color="black", markersize=9)
    axes.set(xlabel=along, ylabel=_HEADINGS[columns[0]] if len(columns) == 1 else "error (deg)")
    axes.set_yscale("log")
    axes.grid(which="minor", alpha=0.1)
    if (
        _is_numeric(lists[along])
        and min(lists[along]) > 0
        and max(lists[along]) >= 50 * min(lists[along])
    ):
        axes.set_xscale("log")
    elif _is_numeric(lists[along]) and len(lists[along]) <= 12:
        axes.set_xticks(lists[along])
    if others or len(columns) > 1:
        figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def _answer(config: Config, rows: Rows) -> str:
    good = [row for row in rows if row["attainable_bound_deg"] is not None]
    sentence = f"{sum(row['feasible'] for row in rows)} of {len(rows)} combinations are feasible."
    if not good:
        return sentence
    best = min(good, key=lambda row: row["attainable_bound_deg"])
    where = ", ".join(f"{key} = {best[key]}" for key in config.sweep.lists)
    bound = significant(best["attainable_bound_deg"])
    return f"{sentence} The lowest attainable bound is {bound} deg, at {where}."


def write_sweep_report(folder: Path, config: Config, rows: Rows) -> Path:
    plots = [["crb_rad2"], ["attainable_bound_deg"]]
    if "rmse_deg" in rows[0]:
        plots = [["rmse_deg", "attainable_bound_deg", "paper_bound_deg"]]
    plots = [plot for plot in plots if any(row[column] for row in rows for column in plot)]
    notes: dict[str, list[int]] = {}
    for number, row in enumerate(rows[:_MOST_ROWS], 1):
        if row["note"]:
            notes.setdefault(row["note"], []).append(number)
    path = folder / "report.html"
    write_page(
        path,
        "sweep.html",
        name=folder.resolve().name,
        answer=_answer(config, rows),
        draws=config.sweep.channel_draws,
        figures=[embedded(curves_figure(config, rows, plot)) for plot in plots],
        most_curves=_MOST_CURVES,
        keys=list(config.sweep.lists),
        headings={name: text for name, text in _HEADINGS.items() if name in rows[0]},
        rows=rows[:_MOST_ROWS],
        hidden=max(0, len(rows) - _MOST_ROWS),
        notes=notes,
        settings=settings_tables(config),
    )
    return path
