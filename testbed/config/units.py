"""The unit that a key's name ends in, and the other units that its value may be written in."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache

# The signs that keyboards and word processors give for micro, degree, squared and wavelength.
_SIGNS = str.maketrans(
    {"\u00b5": "u", "\u03bc": "u", "\u00b2": "2", "\u03bb": "lambda", "^": "", " ": ""}
    | dict.fromkeys("\u00b0\u00ba\u02da", "deg")
)
# Letter case is otherwise free. In these SI says one thing, and the writer likely means 10^9 times
# more or less.
_MILLI_OR_MEGA = {"mHz", "mS", "mSa", "mSps", "MW", "Mw", "Mm", "Ms"}


@dataclass(frozen=True)
class Unit:
    """`scales` maps each spelling, in lower case, to its size in the key's own unit.

    Where that unit is a level in decibels, `powers` has the sizes of linear units over its
    reference.
    """

    name: str
    example: str
    scales: Mapping[str, Decimal]
    powers: Mapping[str, Decimal] = field(default_factory=dict)

    def convert(self, number: Decimal, written: str) -> Decimal:
        """`number` of the unit `written`, in this one. Raises `ValueError` if it cannot be."""
        spelling = written.translate(_SIGNS)
        lower = spelling.lower()
        if not spelling:
            return number
        if lower not in self.scales and lower not in self.powers:
            if lower == "dbw" and "w" in self.powers:
                return number + 30
            raise ValueError(f"it must be {self.name}, such as {self.example}, not in {written}")
        if _MILLI_OR_MEGA & set(spelling.split("/")):
            raise ValueError(
                f"in {written}, m is milli and M is mega: write it as in {self.example}"
            )
        if lower in self.scales:
            return number * self.scales[lower]
        if number <= 0:
            raise ValueError(f"a power in {written} must be above 0, such as {self.example}")
        return 10 * (number * self.powers[lower]).log10()


def _sizes(**spellings: float | str) -> dict[str, Decimal]:
    return {name: Decimal(str(size)) for name, size in spellings.items()}


def _per(above: Mapping[str, Decimal], below: Mapping[str, Decimal]) -> dict[str, Decimal]:
    return {f"{a}/{b}": size / per for a, size in above.items() for b, per in below.items()}


_HERTZ = _sizes(hz=1, hertz=1, khz=1e3, mhz=1e6, ghz=1e9, thz=1e12)
_SAMPLE_RATES = {
    prefix + name: size
    for prefix, size in (_sizes(k=1e3, m=1e6, g=1e9) | {"": Decimal(1)}).items()
    for name in ("s/s", "sa/s", "sps", "samples/s")
}
_METRES = _sizes(m=1, metre=1, metres=1, meter=1, meters=1, km=1e3, cm=1e-2, mm=1e-3, um=1e-6)
_METRES |= _sizes(inch=0.0254, inches=0.0254, ft=0.3048, feet=0.3048) | {"in": Decimal("0.0254")}
_SECONDS = _sizes(s=1, sec=1, second=1, seconds=1, ms=1e-3, us=1e-6, ns=1e-9, min=60, h=3600)
_RADIAN_DEG = 180 / math.pi
_DEGREES = _sizes(deg=1, degree=1, degrees=1, mrad=_RADIAN_DEG / 1000)
_DEGREES |= _sizes(rad=_RADIAN_DEG, radian=_RADIAN_DEG, radians=_RADIAN_DEG)
_MILLIWATTS = _sizes(kw=1e6, w=1e3, mw=1, uw=1e-3, nw=1e-6, pw=1e-9, fw=1e-12)

NO_UNIT = Unit("a number with no unit", "4", {})
_BY_SUFFIX = {
    "hz": Unit("a frequency", '"2400 MHz" or 2.4e9', _HERTZ),
    "rate_hz": Unit("a rate", '"30.72 MS/s", "30.72 MHz" or 30.72e6', _HERTZ | _SAMPLE_RATES),
    "hz_per_s": Unit("a chirp's slope", '"30 MHz/us" or 30e12', _per(_HERTZ, _SECONDS)),
    "hz_per_look": Unit(
        "a frequency for each look", '"2 kHz"', _HERTZ | _per(_HERTZ, _sizes(look=1))
    ),
    "m": Unit("a length", '"27 mm" or 0.027', _METRES),
    "m_per_s": Unit("a speed", '"5 km/h" or 1.4', _per(_METRES, _SECONDS)),
    "m_per_s2": Unit("an acceleration", '"2 m/s^2" or 2', _per(_METRES, _sizes(s2=1))),
    "s": Unit("a time", '"250 ms" or 0.25', _SECONDS),
    "deg": Unit("an angle", '"0.5 rad" or "30 deg"', _DEGREES),
    "deg_per_s": Unit("a rate of turn", '"0.1 rad/s" or "5 deg/s"', _per(_DEGREES, _SECONDS)),
    "deg_per_1000_looks": Unit(
        "an angle for each 1000 looks",
        '"2 deg"',
        _DEGREES | _per(_DEGREES, {"1000looks": Decimal(1), "look": Decimal("0.001")}),
    ),
    "db": Unit("a ratio in decibels", '"10 dB" or 10', _sizes(db=1)),
    "dbi": Unit("an antenna's gain", '"6 dBi" or 6', _sizes(dbi=1)),
    "dbsm": Unit("a radar cross-section", '"10 dBsm" or "10 m^2"', _sizes(dbsm=1), _sizes(m2=1)),
    "dbm": Unit("a power", '"100 mW" or "20 dBm"', _sizes(dbm=1), _MILLIWATTS),
    "wavelengths": Unit(
        "in wavelengths",
        '"0.5 wavelengths" or 0.5',
        _sizes(wavelength=1, wavelengths=1) | {"lambda": Decimal(1)},
    ),
    "samples": Unit("in samples", '"12 samples" or 12', _sizes(sample=1, samples=1)),
}


@cache
def split_unit(name: str) -> tuple[str, Unit]:
    """A key's name without the unit that it ends in, and that unit."""
    for boundary in re.finditer("_", name):
        stem, suffix = name[: boundary.start()], name[boundary.end() :]
        if suffix in _BY_SUFFIX and not stem.endswith("_per"):
            return stem, _BY_SUFFIX[suffix]
    return name, NO_UNIT
