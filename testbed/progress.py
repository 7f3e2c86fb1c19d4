"""What long jobs tell whoever is watching."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Progress:
    """`done` of `total` in some stage. With no total it is a remark, and `stage` is its text."""

    stage: str
    done: int = 0
    total: int = 0
    detail: str = ""


Watcher: TypeAlias = Callable[[Progress], None]


def unwatched(progress: Progress) -> None:
    """The watcher that shows nothing."""
