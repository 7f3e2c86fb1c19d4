"""Rows of results as a CSV file that a spreadsheet opens safely."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.files.durable import publish

Column = Sequence[Any] | NDArray[Any]


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if isinstance(value, bool | list | tuple):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def write_csv(path: Path, columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """What is not known is an empty cell."""
    write_columns(path, {column: [row.get(column) for row in rows] for column in columns})


def write_columns(path: Path, columns: Mapping[str, Column]) -> None:
    """The same, from equally long columns."""
    cells = (c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values())
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(map(_cell, column) for column in cells), strict=True))
    publish(path, [text.getvalue().encode(errors="replace")], replace=True)
