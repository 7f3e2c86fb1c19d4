"""A table of numbers in text, whatever its separator, decimal mark and heading."""

import csv
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from design.errors import InputError

_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{_UNSIGNED}(?:j|[-+](?:{_UNSIGNED})?j)?", re.ASCII)
_NUMERIC_LINE = re.compile(r"(?=.*\d)[-+\d\s.,;|()\"'eEdDiIjJ*]+")
# What stands where a number was meant: a slip of the finger, or a mark for a missing value.
_MEANT_AS_NUMBER = re.compile(
    r"\W*\d(?!.*[a-z]{2}).*|[-+]?(nan|inf)|n/?a|null|none|#(n/a|\w+(/0)?[!?])", re.I
)
_REMARKS = re.compile(r"(remark|note|comment|label|name|description)s?", re.I)
_AXIS_OR_PART = re.compile(r"(?=.{1,16}$)(.*[^a-z])?([xyz]|re|im|real|imag)([^a-z].*)?", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "}) | {
    code + 0xFEE0: chr(code)
    for code in range(0x21, 0x7F)  # the full-width forms
}
_MOST_SHOWN = 57  # characters of a cell, which leave room on a line for the message

_Line = tuple[int, str]
_Row = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Table:
    """(rows, columns) numbers, a name per column or none, and any other words about them.

    `variable` is its name in a binary file. Messages about the table begin with `subject`.
    """

    subject: str
    values: NDArray[Any]
    names: tuple[str, ...] = ()
    title: str = ""
    variable: str = ""


def parse_table(text: str, subject: str) -> Table:
    """The numbers are complex if any is written so."""
    # A lone "" is no empty row: it is how a single column's missing value is written.
    lines = [
        (number, "n/a" if line == '""' else line)
        for number, line in enumerate(text.translate(_TYPOGRAPHY).split("\n"), 1)
        if line == '""' or not re.fullmatch(r"""[\s,;|"']*|"?sep=."?\s*""", line)
    ]
    separator = _separator(lines, subject)
    comments = {number for number, line in lines if _is_comment(line)}
    every = _without_remarks(
        [
            (n, _cells(line.lstrip("#% ") if n in comments else line, separator, n, subject))
            for n, line in lines
        ]
    )
    body = _body([row for row in every if row[0] not in comments], subject)
    heading = [cells for number, cells in every if number < body[0][0] and cells]
    if any(re.fullmatch(r"[\d.]+e[-+]\d+ ?\*", " ".join(cells)) for cells in heading):
        raise InputError(
            f"{subject} has a common factor above its numbers, as MATLAB displays them. "
            "Save the matrix with writematrix or save."
        )
    used = _used_columns(body)
    values = _values(body, used, separator, subject)
    return Table(subject, values, *_names_and_title(heading, used, subject))


def _without_remarks(rows: list[_Row]) -> list[_Row]:
    """Blank the columns that are headed as remarks or labels."""
    kept: list[_Row] = []
    blanked: set[int] = set()
    # A title such as "Notes on the array" heads no column, and must not cost one of numbers.
    numbers = (
        {n for n, c in enumerate(cells) if _number(c) is not None} for _, cells in rows[::-1]
    )
    numeric = next(filter(None, numbers), set[int]())
    for number, cells in rows:
        if not blanked and not any(_MEANT_AS_NUMBER.fullmatch(cell) for cell in cells):
            named = {column for column, cell in enumerate(cells) if _REMARKS.fullmatch(cell)}
            blanked = named - numeric
        kept.append((number, _trimmed([c * (n not in blanked) for n, c in enumerate(cells)])))
        if not blanked and _is_data(cells):
            return kept + rows[len(kept) :]
    return kept


def _body(rows: list[_Row], subject: str) -> list[_Row]:
    """The rows under the heading."""
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        found = f" (line {rows[-1][0]} reads {_shown(' '.join(rows[-1][1]))})" if rows else ""
        raise InputError(
            f"{subject} has no row of numbers{found}. Cells must hold plain numbers, with no "
            "units; a column of text must be headed label or remarks."
        )
    # A faulty first row must not pass for a heading, and be lost.
    while first and _is_meant_as_data(rows[first - 1][1]):
        first -= 1
    return rows[first:]


def _shown(text: str) -> str:
    return repr(text if len(text) <= _MOST_SHOWN else text[:_MOST_SHOWN] + "...")


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not re.match(r"#(N/A|\w+(/0)?[!?])", line)


def _separator(lines: list[_Line], subject: str) -> str:
    """One character; a space for any white space; or a semicolon for a single column."""
    numeric = [(n, line.strip(" ")) for n, line in lines if _NUMERIC_LINE.fullmatch(line)]
    # With a column of text no line is numeric, and the header is the best guide.
    header = [line for _, line in lines if _REMARKS.search(line) and re.search("[,;|\t]", line)]
    texts = [line for _, line in numeric] or header[:1] or [line for _, line in lines[-1:]]
    for separator in ";|":
        if any(separator in line for line in texts):
            return separator
    if not any("," in line for line in texts):
        return "\t" if any("\t" in line.strip() for line in texts) else " "
    if any("\t" in line.strip() for line in texts) and not any(",\t" in line for line in texts):
        return "\t"
    if numeric and all(_could_be_one_number(line.strip()) for line in texts):
        return _comma_or_decimal(lines, numeric, subject)
    spaced = any(re.search(r"[\dij)] +[-+(]?\d", line) for line in texts)
    return " " if spaced and not any(re.search(r", |\.", line) for line in texts) else ","


def _could_be_one_number(line: str) -> bool:
    return not re.search(r"\.|(?<!\d),|,(?!\d)", line) and _number(line) is not None


def _comma_or_decimal(lines: list[_Line], numeric: list[_Line], subject: str) -> str:
    """Lines such as 12,5 are one number or two. Only a header can tell."""
    above = [line for number, line in lines if number < numeric[0][0]]
    if above and above[-1].count(",") == 1:
        return ","
    commas = {line.count(",") for _, line in numeric}
    if above and "," not in above[-1] and commas != {1}:
        return ";"
    number, line = next((number, line) for number, line in numeric if "," in line)
    raise InputError(
        f"{subject}, line {number}: {_shown(line)} could be two columns, or one number with a "
        "decimal comma. Write decimals with a point, or name the two columns in a header."
    )


def _cells(line: str, separator: str, number: int, subject: str) -> list[str]:
    if separator == " ":
        # MATLAB displays 1 + 2i with spaces, and a name's unit belongs with the name.
        line = re.sub(r"(?<=[\d.]) +([-+]) +(?=[\d.][-+\d.eE]*[ij])", r"\1", line.strip())
        line = re.sub(r"\s+(?=[\[(][^\d\s.+-])", "", line).replace("\t", " ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{subject}, line {number}, is not a row of a table: {error}.") from None
    return _trimmed([cell.strip().strip("'") for cell in cells])


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | float | None:
    text = cell.lower().replace(",", ".").replace("d", "e").replace("i", "j").replace("*j", "j")
    text = re.sub(r" *([-+]) *", r"\1", text).replace("+-", "-")
    # numpy brackets complex numbers, but a spreadsheet's (5) is an accountant's -5.
    if text.startswith("(") and text.endswith("j)"):
        text = text[1:-1]
    if not _NUMBER.fullmatch(text):
        return None
    return complex(text) if text.endswith("j") else float(text)


def _is_data(cells: list[str]) -> bool:
    return any(cells) and all(_number(cell) is not None for cell in cells if cell)


def _is_meant_as_data(cells: list[str]) -> bool:
    return {*cells} - {""} in ({"-"}, {"?"}) or any(map(_MEANT_AS_NUMBER.fullmatch, cells))


def _used_columns(body: list[_Row]) -> list[int]:
    return sorted({column for _, cells in body for column, cell in enumerate(cells) if cell})


def _names_and_title(
    heading: list[list[str]], used: list[int], subject: str
) -> tuple[tuple[str, ...], str]:
    """Lines with a cell over each column, such as names and then units, make the names."""
    width = used[-1] + 1
    if heading and len(heading[-1]) != width:
        # numpy.savetxt leaves a header's separator to its author.
        parted = re.split(r"[\s,;]+", " ".join(heading[-1]).strip())
        if len(parted) == width and all(map(_AXIS_OR_PART.fullmatch, parted)):
            heading = [*heading[:-1], parted]
        elif 2 * sum(bool(_AXIS_OR_PART.fullmatch(c)) for c in heading[-1]) >= len(heading[-1]):
            raise InputError(
                f"{subject} has the header {_shown(', '.join(heading[-1]))} over {len(used)} "
                "column(s) of numbers. Give each column one name, and each name its numbers."
            )
    header = [cells for cells in heading if len(cells) == width][-2:]
    # Only units follow the names. Above names, a line of the same width is a title.
    if header and any(_AXIS_OR_PART.fullmatch(c) or re.search(r"\d", c) for c in header[-1]):
        header = header[-1:]
    for column in sorted({*range(width)} - {*used}):
        if header and header[-1][column]:
            raise InputError(
                f"{subject}: the column {_shown(header[-1][column])} is empty. Fill or remove it."
            )
    names = tuple(" ".join(cells[column] for cells in header).strip() for column in used if header)
    return names, " ".join(" ".join(cells) for cells in heading if cells not in header)


def _values(body: list[_Row], used: list[int], separator: str, subject: str) -> NDArray[Any]:
    values = []
    for line, cells in body:
        for column in used:
            cell = cells[column] if column < len(cells) else ""
            if (value := _number(cell)) is None or not np.isfinite(value):
                fault = f"{_shown(cell)} is not a finite number" if cell else "the cell is empty"
                raise InputError(
                    f"{subject}, line {line}, column {column + 1}: {fault}. Every row needs "
                    f"{len(used)} plain number(s), such as -1.5 or 1+2j, with no unit or "
                    "thousands separator. Begin a line of text with #."
                )
            values.append(value)
    _require_one_decimal_mark(body, separator, subject)
    return np.array(values).reshape(len(body), len(used))


def _require_one_decimal_mark(body: list[_Row], separator: str, subject: str) -> None:
    # Before an exponent either mark can only be a decimal one.
    plain = [(line, cell) for line, cells in body for cell in cells if "e" not in cell.lower()]
    commas, points = ([(line, cell) for line, cell in plain if mark in cell] for mark in ",.")
    if commas and points:
        raise InputError(
            f"{subject} mixes commas ({_shown(commas[0][1])}, line {commas[0][0]}) and points "
            f"({_shown(points[0][1])}, line {points[0][0]}) in its numbers. Use one decimal mark, "
            "and no thousands separator."
        )
    unusual = points if separator == ";" else commas
    if unusual and all(_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        line, cell = unusual[0]
        raise InputError(
            f"{subject}, line {line}: {_shown(cell)} could have a decimal mark or a thousands "
            "separator. Save it with commas between cells, decimal points and no such separator."
        )
