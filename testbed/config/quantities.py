"""Numbers as people write them: "5.8 GHz", "-40,0,40" and "-40:10:40"."""

import datetime
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, get_args, get_origin

from testbed.config.units import NO_UNIT, Unit, split_unit

MAX_WRITTEN_VALUES = 100_000  # no key takes more, and a range must not fill the memory

_MINUS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"))
_BEGINS_AS_A_NUMBER = re.compile(r"\[? ?[-+]?[.,]?[0-9]")
_QUANTITY = re.compile(
    r"([-+]?(?:[0-9]{1,40}(?:\.[0-9]{0,40})?|\.[0-9]{1,40})(?:[eE][-+]?[0-9]{1,3})?)"
    r" ?((?![-+.0-9]).*|)"
)
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?(?![0-9])[^,]*|.*,0[0-9].*")
_DECIMAL_COMMA = re.compile(r"[-+]?([0-9]+|[0-9]{1,3}(\.[0-9]{3})+),[0-9]+(?![.0-9])[^,]*")
_RANGE_FORM = 'write a range as start:step:stop, such as "-40:10:40"'

_Written = tuple[Decimal, str]  # a number, and the unit after it


@dataclass(frozen=True)
class Numbers:
    """What a key of numbers takes. `depth` is 0 for one number, 1 for a list, 2 for rows."""

    unit: Unit
    whole: bool
    depth: int

    def read(self, value: Any) -> Any:
        """`value` with each text that begins as a number turned into numbers in the key's unit.

        Anything else is left for the key's own check. Raises `ValueError` with the remedy.
        """
        if isinstance(value, list):
            if self.depth > 1:
                return [replace(self, depth=self.depth - 1).read(row) for row in value]
            return self._joined(value) if self.depth else value
        if isinstance(value, datetime.time):  # which is what TOML makes of 10:10:40
            value = value.isoformat()
        if not isinstance(value, str):
            return value
        text = " ".join(value.translate(_MINUS).split())
        if not _BEGINS_AS_A_NUMBER.match(text):
            return value
        bracketed = text.startswith("[") and text.endswith("]")
        numbers = self._numbers(text[1:-1].strip() if bracketed else text)
        if len(numbers) == 1 and not bracketed:
            return numbers[0]
        if not self.depth:
            raise ValueError(f"it takes one value, such as {self.unit.example}")
        return numbers

    def read_each(self, values: Any) -> Any:
        """The values that a sweep lists for the key."""
        found = replace(self, depth=self.depth + 1).read(values)
        return [found] if isinstance(values, str) and isinstance(found, int | float) else found

    def _joined(self, entries: list[Any]) -> list[Any]:
        """A range among a list's entries stands for its values."""
        joined = []
        for entry in entries:
            found = entry if isinstance(entry, list) else self.read(entry)
            joined += found if found is not entry and isinstance(found, list) else [found]
            if found is not entry:
                _require_few(len(joined))
        return joined

    def _numbers(self, text: str) -> list[float]:
        self._refuse_ambiguous_commas(text)
        entries = [list(map(self._written, part.split(":"))) for part in re.split("[,;]", text)]
        *earlier, last = [unit for entry in entries for _, unit in entry]
        if any(earlier) and not all([*earlier, last]):
            raise ValueError("give a unit after every number, or after the last alone")
        numbers: list[Decimal] = []
        for entry in entries:
            numbers += self._values([(number, unit or last) for number, unit in entry])
            _require_few(len(numbers))
        return [int(n) if self.whole and n == int(n) else float(n) for n in numbers]

    def _refuse_ambiguous_commas(self, text: str) -> None:
        """One comma between digits may be a decimal mark, and several may group thousands."""
        if not _TIGHT_COMMA.search(text):
            return
        # Beside another separator, as in "1,5; 2,5", a comma between digits is likely neither.
        parts = re.split(r", |;|:", text)
        if (
            _THOUSANDS.fullmatch(text)
            or (len(parts) > 1 and any(map(_DECIMAL_COMMA.fullmatch, parts)))
            or (_DECIMAL_COMMA.fullmatch(text) and not self.whole)
        ):
            as_list = ', and a list as "5, 8" or [5, 8]' if self.depth else ""
            raise ValueError(
                "the comma is ambiguous. Write a decimal as 5.8, a thousand as 1000" + as_list
            )

    def _written(self, text: str) -> _Written:
        if (match := _QUANTITY.fullmatch(text.strip())) is None:
            as_list = ', or a list such as "-40, 0, 40"' if self.depth else ""
            raise ValueError(f"it must be {self.unit.name}, such as {self.unit.example}{as_list}")
        return Decimal(match[1]), match[2]

    def _values(self, entry: list[_Written]) -> list[Decimal]:
        """One number, or those of a range."""
        if len(entry) == 1:
            return [self.unit.convert(*entry[0])]
        if len(entry) != 3:
            raise ValueError(_RANGE_FORM)
        units = {unit for _, unit in entry}
        if len(units) == 1:  # the steps are even in the unit written, as in "1:1:5 mW"
            return [self.unit.convert(n, *units) for n in _steps(*(n for n, _ in entry))]
        if self.unit.powers:
            raise ValueError('give a range of powers one unit, such as "0:5:20 dBm"')
        return _steps(*(self.unit.convert(*written) for written in entry))


def _steps(start: Decimal, step: Decimal, stop: Decimal) -> list[Decimal]:
    """Both ends count. Steps that miss the stop most likely mean Python's start:stop:step."""
    count = (stop - start) / step if step else Decimal(-1)
    if count < 0 or count != count.to_integral_value():
        raise ValueError(f"steps of {step} from {start} do not land on {stop}: {_RANGE_FORM}")
    _require_few(count + 1)
    return [start + number * step for number in range(int(count) + 1)]


def _require_few(count: int | Decimal) -> None:
    if count > MAX_WRITTEN_VALUES:
        raise ValueError(f"the limit is {MAX_WRITTEN_VALUES} entries")


def numbers_of(name: str, annotation: Any) -> Numbers | None:
    """What the key of that name and type takes, or None if it takes no numbers."""
    if annotation in (int, float):
        return Numbers(split_unit(name)[1], annotation is int, 0)
    for inner in get_args(annotation):
        if (found := numbers_of(name, inner)) is not None:
            return replace(found, depth=found.depth + (get_origin(annotation) is list))
    return None


def read_value(name: str, annotation: Any, value: Any) -> Any:
    """A key's value with its texts read. A lone count has no unit to write, so it is left."""
    numbers = numbers_of(name, annotation)
    if numbers is None or numbers == Numbers(NO_UNIT, whole=True, depth=0):
        return value
    return numbers.read(value)
