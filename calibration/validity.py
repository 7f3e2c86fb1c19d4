"""Whether a calibration holds for the bench as it now is."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from calibration.model import Calibration
from design.array import AntennaArray
from design.errors import InputError

# Each setting that moves a channel's gain, phase or delay, with the (relative, absolute) change
# that is only rounding in a read-back.
_SETTINGS = {
    "backend": (0.0, 0.0),
    "library": (0.0, 0.0),
    "connectors": (0.0, 0.0),
    "carrier_hz": (1e-8, 0.0),
    "sample_rate_hz": (1e-6, 0.0),
    "rx_gain_db": (0.0, 0.01),
    "tx_gain_db": (0.0, 0.01),
}
_SAME_PLACE_WAVELENGTHS = 1e-4  # 0.04 deg of phase, which allows for rounded positions


def require_valid(
    calibration: Calibration, array: AntennaArray, state: Mapping[str, float | str]
) -> None:
    """Refuse a calibration from another array, backend, library, wiring, tuning or gain.

    `state` is the radio's backend and settings. A setting that either lacks is not compared.
    """
    if found := differences(calibration.array, calibration.state, array, state):
        raise InputError(
            f"the calibration does not hold for this bench: {'; '.join(found)}. "
            "Restore what it was measured with, or calibrate again."
        )


def differences(
    old_array: AntennaArray,
    then: Mapping[str, float | str],
    array: AntennaArray,
    now: Mapping[str, float | str],
) -> list[str]:
    """Each setting and element that is not as it was, with both values."""
    found = [
        f"{key} is {_shown(now[key])} but was {_shown(then[key])}"
        for key, tolerances in _SETTINGS.items()
        if key in now and key in then and not _same(now[key], then[key], *tolerances)
    ]
    return [*found, *_array_differences(old_array, array)]


def _same(now: float | str, then: float | str, relative: float, absolute: float) -> bool:
    if isinstance(now, str) or isinstance(then, str):
        return now == then
    return math.isclose(now, then, rel_tol=relative, abs_tol=absolute)


def _shown(value: float | str) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.12g}"


def _array_differences(then: AntennaArray, now: AntennaArray) -> Iterator[str]:
    if not _same(now.carrier_hz, then.carrier_hz, *_SETTINGS["carrier_hz"]):
        # Spacing is usually given in wavelengths, so the positions would differ only by this.
        yield f"array.carrier_hz is {_shown(now.carrier_hz)} but was {_shown(then.carrier_hz)}"
        return
    for side, old_m, new_m in (
        ("tx", then.tx_positions_m, now.tx_positions_m),
        ("rx", then.rx_positions_m, now.rx_positions_m),
    ):
        if len(old_m) != len(new_m):
            yield f"array.{side}_elements is {len(new_m)} but was {len(old_m)}"
            continue
        moves_m = np.linalg.norm(new_m - old_m, axis=1)
        if moves_m.max() > _SAME_PLACE_WAVELENGTHS * now.wavelength_m:
            worst = int(moves_m.argmax())
            new, old = ("({:.6g}, {:.6g}) m".format(*places[worst]) for places in (new_m, old_m))
            yield f"the array's {side} element {worst} is at {new} but was at {old}"
