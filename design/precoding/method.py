"""A design method, and the table of those that are built in."""

from dataclasses import dataclass

from design.precoding.options import METHODS as _NAMES

METHODS = dict.fromkeys(_NAMES, "design.precoding.method:DesignMethod")


@dataclass(frozen=True)
class DesignMethod:
    """A subclass's fields are its own keys in `[design]`."""
