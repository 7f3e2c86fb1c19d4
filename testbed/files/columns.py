"""What a table's header says of its columns: row numbers, complex parts, axes and units."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from design.arraytypes import RealArray
from design.errors import InputError
from testbed.files.delimited import Table

_COUNTING = re.compile(
    r"((gain )?code|element|antenna|channel|point|row|index|idx|id|unnamed 0)?"
    r" ?(n|no|nr|number|index|id)?"
)
_PARTS = (({"re", "real"}, {"im", "imag", "imaginary"}), ({"i"}, {"q"}), ({"r"}, {"i"}))
_UNITS = {
    "m": "m metre metres meter meters",
    "cm": "cm centimetre centimetres centimeter centimeters",
    "mm": "mm millimetre millimetres millimeter millimeters",
    "um": "um \xb5m \u03bcm micron microns",
    "km": "km",
    "inch": "inch inches",
    "ft": "ft foot feet",
    "mil": "mil mils",
    "wavelengths": "wavelength wavelengths lambda wl \u03bb",
    "deg": "deg degs degree degrees \xb0",
    "rad": "rad rads radian radians",
    "mrad": "mrad",
    "dB": "db dbm dbi dbfs",
    "linear": "linear lin ratio volt volts mv mw",
}
_UNIT_OF = {word: unit for unit, spellings in _UNITS.items() for word in spellings.split()}


def words(name: str) -> list[str]:
    """A name's words and numbers in lower case: `posX_mm` gives pos, x, mm."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace("dB", " db"))
    return re.findall(r"[^\W\d_]+|\d+|\xb0", parted.lower())


def only_columns(table: Table, columns: list[int]) -> Table:
    names = tuple(table.names[column] for column in columns) if table.names else ()
    return replace(table, values=table.values[:, columns], names=names)


def without_row_numbers(table: Table) -> Table:
    """Drop the columns that are headed as a count of the rows, once seen to count in order."""
    kept = []
    for column, name in enumerate(table.names):
        if not _COUNTING.fullmatch(" ".join(words(name))) or len(table.names) == 1:
            kept.append(column)
            continue
        counts = table.values[:, column]
        if counts.imag.any():
            kept.append(column)
        elif counts[0] not in (0, 1) or (np.diff(counts) != 1).any():
            raise InputError(
                f"{table.subject}: column {column + 1} ({name or 'unnamed'}) seems to number the "
                "rows, but does not count up from 0 or 1. Sort the rows, or remove the column."
            )
    return only_columns(table, kept) if kept else table


def _stems(named: list[list[str]], part: set[str]) -> list[tuple[int, list[str]]]:
    """The columns whose names have a word for this part, and the rest of those names."""
    return [
        (column, [word for word in name if word not in part])
        for column, name in enumerate(named)
        if part & {*name}
    ]


def with_parts_joined(table: Table) -> Table:
    """Make one complex column of each pair that is headed as real and imaginary parts."""
    named = [words(name) for name in table.names]
    for real_words, imaginary_words in _PARTS:
        real, imaginary = _stems(named, real_words), _stems(named, imaginary_words)
        if real and imaginary:
            break
    else:
        return table
    unpaired = InputError(
        f"{table.subject} has the columns {', '.join(table.names)}, which do not pair into real "
        "and imaginary parts. Name them like re_1, im_1, re_2, im_2, and remove any others."
    )
    columns = sorted(column for column, _ in real + imaginary)
    if columns != list(range(len(named))) or len(real) != len(imaginary) or table.values.imag.any():
        raise unpaired
    joined = []
    for column, stem in real:
        partner = next((entry for entry in imaginary if entry[1] == stem), None)
        if partner is None:
            raise unpaired
        imaginary.remove(partner)
        joined.append(table.values[:, column] + 1j * table.values[:, partner[0]])
    names = tuple(" ".join(stem) for _, stem in real)
    return replace(table, values=np.column_stack(joined), names=names)


def in_numbered_order(table: Table) -> Table:
    """Sort columns whose names differ only in a number, such as user_2 and user_1."""
    parts = [re.fullmatch(r"(\D*)(\d{1,6})(\D*)", name) for name in table.names]
    numbered = [part for part in parts if part]
    if len(numbered) != len(parts) or len({(part[1], part[3]) for part in numbered}) != 1:
        return table
    return only_columns(table, sorted(range(len(parts)), key=lambda n: int(numbered[n][2])))


def in_units(table: Table, factors: Mapping[str, float]) -> RealArray:
    """The values in the first unit of `factors`, converted from any other of them that is named.

    A unit in a title is too weak a sign to convert by, but too strong to ignore.
    """
    ours = next(iter(factors))
    # A one-letter variable, such as MATLAB's customary M, names no unit.
    names = table.names or (table.variable,) * (len(table.variable) > 1)
    units = [_unit(name, table.subject, factors) for name in names]
    stated = {*units} - {None}
    if units and None not in units:
        return np.asarray(table.values * [factors[unit or ours] for unit in units])
    stated |= {_UNIT_OF.get(word) for word in words(table.title)} & _rivals(ours)
    if others := stated - {ours}:
        raise InputError(
            f"{table.subject} mentions {', '.join(sorted(map(str, others)))} in its heading, but "
            f"not every column says its unit. Put it in each column's name, as in 'x ({ours})'."
        )
    return table.values


def _rivals(unit: str) -> set[str]:
    """The units that the same quantity might be given in."""
    families = ({"deg", "rad", "mrad"}, {"dB", "linear"})
    lengths = {*_UNITS}.difference(*families)
    return next((family for family in families if unit in family), lengths)


def _unit(name: str, subject: str, factors: Mapping[str, float]) -> str | None:
    spelt = words(name)
    if spelt[-1:] == ["in"]:
        spelt[-1] = "inch"
    units = {_UNIT_OF[word] for word in spelt if word in _UNIT_OF}
    bracketed = re.search(r"[(\[]\s*([^\W\d]+)\s*[)\]]", name)
    if not units and bracketed:
        units = {bracketed[1]}
    if len(units) > 1 or units - {*factors}:
        raise InputError(
            f"{subject}: {name!r} is in {' and '.join(sorted(units))}. "
            f"Give it in {' or '.join(factors)}, and name that unit alone."
        )
    return units.pop() if units else None
