"""Three of this distribution's packages have names that a lab's own files may have too."""

import sys
from importlib.util import find_spec
from pathlib import Path


def require_own_packages() -> None:
    """Raise `ImportError`, in plain words, if something else answers to one of those names."""
    beside = Path(__file__).resolve().parents[1]
    for name in ("design", "drivers", "calibration"):
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            spec = find_spec(name)
            found = None if spec is None else spec.origin
        if found is None:
            # A plain folder hides nothing, unless Python has already taken it for the package.
            found = next(iter(getattr(sys.modules.get(name), "__path__", ())), None)
        if found is not None and Path(found).resolve() != beside / name / "__init__.py":
            own = Path(found).parent if Path(found).name == "__init__.py" else Path(found)
            raise ImportError(
                f"Your own {own} hides isac-testbed's package `{name}`, which Python looks for "
                f"under the same name. Rename yours, for example to my_{own.name}."
            )
