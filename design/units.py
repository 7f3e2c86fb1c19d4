"""Decibels at the edges, watts and ratios inside."""

import math

LIGHT_M_PER_S = 299_792_458.0
ROUNDING = 1e-9  # two ways to compute a value near 1 agree to well within this
TINY = 1e-300  # near the least float: added to a divisor, it makes 0 / 0 come out as 0


def from_db(level_db: float) -> float:
    """A power ratio."""
    return float(10 ** (level_db / 10))


def to_db(ratio: float) -> float:
    """A power ratio in decibels; minus infinity for zero."""
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def from_dbm(power_dbm: float) -> float:
    """Watts."""
    return from_db(power_dbm - 30)


def to_dbm(power_w: float) -> float:
    """Decibels above a milliwatt."""
    return to_db(power_w) + 30
