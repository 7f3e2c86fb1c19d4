"""A beacon: a transmitter of its own, to which the bench only listens."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.beacon import BEACON_OFFSET
from design.arraytypes import BoolArray
from design.errors import InputError
from testbed.estimation.beacon import BeaconBins, beacon_bins
from testbed.estimation.looks import Conditions, Looks
from testbed.estimation.reading import Reader, Reading, Setup
from testbed.estimation.snapshots import SnapshotReader
from testbed.waveforms.kind import WaveformKind

_CARRIER_DIGITS = 7  # moves a direction of 45 deg by under 3e-5 deg, and lets blocks share a model
_FAR_DRIFT = 0.01  # of the sample rate: 1 deg of phase across a delay of 0.3 samples
_AT_ZERO = (
    "The only signal is at 0 Hz, where a receiver's own offset is too. Make sure that it is the "
    "beacon, or tune a little off it."
)
_DRIFTED = (
    f"The beacon has drifted by over {_FAR_DRIFT:.0%} of the sample rate since the calibration. A "
    "beacon cannot calibrate the channels' delays, so any difference between them now biases the "
    "directions. Let the beacon warm up first, or set calibration.recheck_trials."
)


@dataclass(frozen=True)
class Beacon(WaveformKind):
    beacon_search_hz: list[float] | None = None

    def __post_init__(self) -> None:
        span_hz = self.beacon_search_hz
        if span_hz is not None and (len(span_hz) != 2 or not 0 < span_hz[0] < span_hz[1]):
            raise InputError(
                f"waveform.beacon_search_hz = {span_hz}: give the lowest frequency and then the "
                "highest, such as [10.0e9, 10.7e9]."
            )

    @property
    def carrier_search_hz(self) -> tuple[float, float] | None:
        span_hz = self.beacon_search_hz
        return None if span_hz is None else (span_hz[0], span_hz[1])

    def reader(self, setup: Setup, conditions: Conditions) -> Reader:
        return BeaconReader(setup, conditions)


class BeaconReader(SnapshotReader):
    def _read(self, looks: Looks, channels: BoolArray, cuts: list[int]) -> Reading:
        bins = beacon_bins(looks.iq * self._scales[channels, None])
        snapshots, beacon_hz, warnings = bins.snapshots, None, [_AT_ZERO] * bins.at_zero
        # Only a radio's own settings say what frequency a bin has: a recording has none.
        if rate_hz := float(self._conditions.settings.get("sample_rate_hz", 0)):
            delays = self._delays_s[channels, None] * rate_hz
            snapshots = snapshots * np.exp(2j * np.pi * delays * bins.cycles[:, None])
            exact_hz = self.setup.array.carrier_hz + bins.mean_cycles * rate_hz
            beacon_hz = float(f"{exact_hz:.{_CARRIER_DIGITS}g}")
            warnings += [_DRIFTED] * self._has_drifted(bins, rate_hz)
        reading = self._measured(snapshots, channels, cuts, floor=bins.floor, carrier_hz=beacon_hz)
        if reading.fitter is None:
            return reading
        return replace(reading, warnings=(*warnings, *reading.warnings))

    def _has_drifted(self, bins: BeaconBins, rate_hz: float) -> bool:
        calibration = self._conditions.calibration
        if calibration is None or bins.floor is None or BEACON_OFFSET not in calibration.state:
            return False
        calibrated_cycles = float(calibration.state[BEACON_OFFSET]) / rate_hz
        return abs(bins.mean_cycles - calibrated_cycles) > _FAR_DRIFT
