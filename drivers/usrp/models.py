"""What each model of USRP can do. The figures are from UHD's manual and sources."""

import math
from dataclasses import dataclass

from design.errors import InputError
from drivers.gains import Gains

#: Relative. At this a period of a million samples slips by one.
SAME_RATE = 1e-6
_LEAST_FREE_CLOCK_HZ = 5e6  # UHD's manual advises against a slower AD9361
_MOST_DECIMATION = 512  # the B210's limit, and the least of any model's


@dataclass(frozen=True)
class Model:
    """`channels` is each way, in one device. `most_dbm` is a full-scale tone at the highest gain.

    The sample rate must divide one of `clocks_hz`, or be one of `undivided_hz`, whose FPGA images
    cannot decimate. A model with a `free_clock_hz` instead takes any master clock up to that,
    which its channels share. The gains are the emulator's, as a real radio is asked for its own.
    An X310's figures are those of its usual daughterboard, the UBX.
    """

    name: str
    channels: int
    band_hz: tuple[float, float]
    most_dbm: float
    tx_gains: Gains
    rx_gains: Gains
    clocks_hz: tuple[float, ...] = ()
    undivided_hz: tuple[float, ...] = ()
    free_clock_hz: float | None = None
    timed_tuning: bool = False
    #: Whether several can be made coherent. Two AD9361 chips have no way to align.
    combines: bool = True
    #: Whether it must use as many channels one way as the other.
    symmetric: bool = False
    #: Whether its time must be set on a PPS edge, as it has more than one timekeeper.
    needs_pps: bool = False

    def clock_for(self, rate_hz: float, channels: int) -> float | None:
        """A master clock for that rate, or None for an unlisted model.

        An odd decimation leaves out the half-band filters, and so is the last choice.
        """
        if self.free_clock_hz is not None:
            return self._free_clock(rate_hz, self.free_clock_hz / channels, channels)
        if not self.clocks_hz:
            return None
        steps = [
            (clock_hz, min(max(rounded(clock_hz / rate_hz), 1), _MOST_DECIMATION))
            for clock_hz in self.clocks_hz
            for rounded in (math.floor, math.ceil)
        ]
        steps += [(clock_hz, 1) for clock_hz in self.undivided_hz]
        fitting = [(hz, n) for hz, n in steps if math.isclose(hz / n, rate_hz, rel_tol=SAME_RATE)]
        if not fitting:
            rates_hz = sorted({hz / n for hz, n in steps}, key=lambda hz: abs(hz - rate_hz))
            clocks = " or ".join(f"{clock_hz / 1e6:g}" for clock_hz in self.clocks_hz)
            raise InputError(
                f"waveform.sample_rate_hz = {rate_hz:.10g}, but the {self.name} does not offer "
                f"that, and divides only {clocks} MHz by a whole number: take "
                + " or ".join(f"{near_hz:.10g}" for near_hz in sorted(rates_hz[:2]))
            )
        return min(fitting, key=lambda step: (step[1] > 1, step[1] % 2))[0]

    def _free_clock(self, rate_hz: float, most_hz: float, channels: int) -> float:
        least_hz = _LEAST_FREE_CLOCK_HZ / _MOST_DECIMATION
        if not least_hz <= rate_hz <= most_hz:
            raise InputError(
                f"waveform.sample_rate_hz = {rate_hz:g}, but with {channels} channel(s) the "
                f"{self.name} samples at {least_hz / 1e3:.0f} kS/s to {most_hz / 1e6:g} MS/s: "
                "change that key"
            )
        return rate_hz * min(2.0 ** math.floor(math.log2(most_hz / rate_hz)), _MOST_DECIMATION)


MODELS = {
    model.name.lower(): model
    for model in (
        Model(
            "B210", 2, (70e6, 6e9), 20, Gains(0, 89.75, 0.25), Gains(0, 76, 1),
            free_clock_hz=61.44e6, combines=False, symmetric=True,
        ),
        Model(
            "X310", 2, (10e6, 6e9), 20, Gains(0, 31.5, 0.5), Gains(0, 31.5, 0.5),
            (200e6, 184.32e6), timed_tuning=True,
        ),
        Model(
            "N310", 4, (10e6, 6e9), 20, Gains(0, 65, 0.5), Gains(0, 75, 0.5),
            (125e6, 122.88e6, 153.6e6),
        ),
        Model(
            "N320", 2, (3e6, 6e9), 20, Gains(0, 60, 1), Gains(0, 60, 1),
            (245.76e6, 250e6, 200e6), timed_tuning=True,
        ),
        # On its other clocks, 250 and 500 MHz, an X410's oscillators land 1/3 Hz apart.
        Model(
            "X410", 4, (1e6, 8e9), 23, Gains(0, 60, 1), Gains(0, 60, 1),
            (245.76e6,), (491.52e6,),
        ),
        Model(
            "X440", 8, (30e6, 4e9), 1, Gains(0, 0, 0), Gains(0, 0, 0),
            (245.76e6, 250e6, 125e6),
            (307.2e6, 327.68e6, 360e6, 368.64e6, 400e6, 491.52e6, 500e6, 1000e6, 2000e6),
            needs_pps=True,
        ),
    )
}  # fmt: skip
#: Any other. It is taken to be as strong as the strongest, so that it sends no more than is asked.
UNLISTED = Model("USRP", 1, (0, math.inf), 23, Gains(0, 60, 0.5), Gains(0, 60, 0.5))
# The same radio with a smaller FPGA, a computer in its case, or half the channels.
_ALIKE = {"x300": "x310", "ni-2974": "x310", "n300": "n310", "b200": "b210"}
#: UHD's types that have only one listed model.
OF_TYPE = {"b200": MODELS["b210"], "x300": MODELS["x310"]}


def model_named(name: str) -> Model | None:
    name = name.strip().lower()
    return MODELS.get(_ALIKE.get(name, name))
