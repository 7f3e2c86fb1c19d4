"""Values as strict JSON has them."""

import math
from pathlib import Path
from typing import Any


def jsonable(value: Any) -> Any:
    """The same in JSON's types, with null for what is not finite."""
    if isinstance(value, dict):
        return {key: jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value
