"""Numbers for a reader."""

import math


def significant(value: float | None, digits: int = 3) -> str:
    """A number for a reader, or a dash where it is not known."""
    if value is None or not math.isfinite(value):
        return "-"
    if value == 0 or not 1e-6 <= abs(value) < 1e6:
        return f"{value:.{digits}g}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
