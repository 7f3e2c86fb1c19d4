"""The warnings of a track's steps, counted in memory that does not grow with the steps."""

import re
from collections import Counter
from collections.abc import Iterable

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


class StepWarnings:
    """Lines that differ only in their numbers count as one, and the first stands for them all."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[int, str]] = {}
        self._counts: Counter[str] = Counter()
        self._steps = 0

    def add(self, number: int, lines: Iterable[str]) -> None:
        kinds = {_NUMBER.sub("", line): line for line in lines}
        for kind, line in kinds.items():
            self._first.setdefault(kind, (number, line))
        self._counts.update(kinds.keys())
        self._steps += 1

    def lines(self) -> list[str]:
        """One that holds for only some steps says for how many."""

        def placed(count: int, first: int, line: str) -> str:
            if count == self._steps or (count == 1 and f"at step {first}" in line):
                return line
            if count == 1:
                return f"At step {first}: {line}"
            return f"In {count} of the {self._steps} steps, first at step {first}: {line}"

        return [placed(self._counts[kind], *first) for kind, first in self._first.items()]
