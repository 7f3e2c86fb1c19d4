"""The gains that a radio offers, and the transmit gain that a power needs."""

import math
from dataclasses import dataclass

from design.errors import InputError
from design.units import to_dbm

_CREST_DB = 12.0  # headroom for the peaks of a noise-like stream that has all the power to itself
_GAIN_DECIMALS = 6  # as the kernel prints a gain


@dataclass(frozen=True)
class Gains:
    """A gain's range and step, in decibels."""

    least: float
    most: float
    step: float

    def nearest(self, gain_db: float, key: str) -> float:
        if not self.least <= gain_db <= self.most:
            raise InputError(
                f"radio.{key} = {gain_db:g}, but this board offers {self.least:g} to {self.most:g}"
            )
        return round(round(gain_db / self.step) * self.step, _GAIN_DECIMALS)

    def steps(self, least_db: float, most_db: float) -> tuple[float, ...]:
        """Those between two limits, ascending."""
        count = round((self.most - self.least) / self.step) + 1
        every = (round(self.least + n * self.step, _GAIN_DECIMALS) for n in range(count))
        return tuple(gain_db for gain_db in every if least_db <= gain_db <= most_db)

    def at_least(self, gain_db: float) -> float:
        """The next step up, or the most. The least is kept for muting."""
        stepped_db = math.ceil(gain_db / self.step) * self.step
        return round(min(max(stepped_db, self.least + self.step), self.most), _GAIN_DECIMALS)

    def for_power(self, power_w: float, full_scale_dbm: float) -> float:
        """The lowest at which one channel can send it all. Full scale is that at 0 dB of gain."""
        return self.at_least(to_dbm(power_w) + _CREST_DB - full_scale_dbm)
