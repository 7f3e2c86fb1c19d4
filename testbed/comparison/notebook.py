"""Results as a table in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape

from testbed.digits import significant

_MOST_ROWS = 60  # as pandas shows


def html_table(caption: str, rows: Sequence[Mapping[str, object]], warnings: Sequence[str]) -> str:
    """The rows' keys head the columns. All text is escaped."""
    columns = list(rows[0]) if rows else []
    lines = ["".join(f"<th>{escape(name)}</th>" for name in columns)]
    lines += [
        "".join(f"<td>{_cell(row[name])}</td>" for name in columns) for row in rows[:_MOST_ROWS]
    ]
    notes = [f"{len(rows) - _MOST_ROWS} more rows are not shown."] * (len(rows) > _MOST_ROWS)
    return (
        f"<table><caption>{escape(caption)}</caption>"
        + "".join(f"<tr>{line}</tr>" for line in lines)
        + "</table>"
        + "".join(f"<p>{escape(note)}</p>" for note in (*notes, *warnings))
    )


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _cell(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    return (
        significant(value, 4) if value is None or isinstance(value, float) else escape(str(value))
    )
