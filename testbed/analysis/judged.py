"""The estimator whose error is measured, which may be anybody's code."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from design.errors import InputError
from testbed.config.seams import ESTIMATOR
from testbed.config.tables import Config
from testbed.estimation.trial import Trial

#: It returns the direction in degrees, or None if there is no echo.
EstimatorFunction: TypeAlias = Callable[[Trial], float | None]

_FULL_TURN_DEG = 360.0
_NOTHING_LOST = "The captures are stored: mend it, and analyse them again."


@dataclass(frozen=True)
class Judged:
    """One that is not `shareable` runs in the caller's process, on each trial in order."""

    name: str
    estimator: EstimatorFunction
    warnings: tuple[str, ...] = ()
    shareable: bool = True

    def direction_deg(self, trial: Trial) -> float | None:
        try:
            found = self.estimator(trial)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            raise InputError(
                f"the estimator {self.name} raised {type(error).__name__} ({error}) at line "
                f"{frame.lineno} of {Path(frame.filename).name}. {_NOTHING_LOST}"
            ) from error
        if found is None:
            return None
        is_real = isinstance(found, int | float | np.generic | np.ndarray) and (
            np.size(found) == 1 and np.asarray(found).dtype.kind in "iuf"
        )
        direction_deg = float(np.ravel(found)[0]) if is_real else math.nan
        if not abs(direction_deg) <= _FULL_TURN_DEG:
            raise InputError(
                f"the estimator {self.name} returned {found!r:.60}, and must return one direction "
                f"in degrees, or None for no echo. {_NOTHING_LOST}"
            )
        return direction_deg


def judged_by(config: Config, function: EstimatorFunction | None, *, stored: bool) -> Judged:
    """That function, or else the configuration's. A `stored` one never has a plug-in run."""
    if function is not None:
        if not callable(function):
            raise InputError(f"the estimator {function!r:.60} is not a function of a Trial")
        name = getattr(function, "__name__", type(function).__name__)
        return Judged(name, function, shareable=False)
    table = config.estimator
    if not (stored and ESTIMATOR.is_plug_in(table)):
        return Judged(table.method, ESTIMATOR.part(table))
    default = type(table)().method
    warning = (
        f'The campaign names the plug-in estimator "{table.method}", and a stored campaign never '
        f"runs one by itself. These results are by {default}: to use the plug-in, install it and "
        f"add --set estimator.method={table.method}."
    )
    return Judged(default, ESTIMATOR.stored_part(table), (warning,))
