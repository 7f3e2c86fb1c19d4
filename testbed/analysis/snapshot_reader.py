"""Reading FMCW chirps and beacons."""

from dataclasses import replace

import numpy as np

from calibration.beacon import BEACON_OFFSET
from design.arraytypes import BoolArray, ComplexArray
from testbed.analysis.reading import Reader, Reading, sector_rad
from testbed.config.scene import target_of
from testbed.config.tables import Config
from testbed.estimation.beacon import BeaconBins, beacon_bins
from testbed.estimation.noise import Noise
from testbed.estimation.sector import Search, search_around
from testbed.estimation.snapshots import (
    noise_about_common_shape,
    share_a_signal,
    snapshot_model,
    strongest_beat,
)
from testbed.store.batch import Looks

# With fewer, a beacon that stands clear of its spectrum's floor could still fail a test of its
# coherence, or of a noise that was measured from these snapshots alone.
_FEWEST_DOF = 20
_CARRIER_DIGITS = 7  # moves a direction of 45 deg by under 3e-5 deg, and lets blocks share a model
_FAR_DRIFT = 0.01  # of the sample rate: 1 deg of phase across a delay of 0.3 samples
_NO_PEAK = (
    "No echo peaks within the ranges that were searched: see target.range_m, "
    "estimator.range_window_m and recording.conjugate."
)
_AT_ZERO = (
    "The only signal is at 0 Hz, where a receiver's own offset is too. Make sure that it is the "
    "beacon, or tune a little off it."
)
_DRIFTED = (
    f"The beacon has drifted by over {_FAR_DRIFT:.0%} of the sample rate since the calibration. A "
    "beacon cannot calibrate the channels' delays, so any difference between them now biases the "
    "directions. Let the beacon warm up first, or set calibration.recheck_trials."
)
_SECOND_SOURCE = (
    "What changes from look to look has a pattern across the channels, as from a second source or "
    "a faulty channel. It counts as noise, so the bounds are above those of the receiver's own."
)


def beats(config: Config, chirps: ComplexArray) -> tuple[ComplexArray, float, bool]:
    """`strongest_beat` about the configured range: within 5 %, unless a window is given."""
    table, range_m = config.waveform, target_of(config).pose.range_m
    assert table.sample_rate_hz is not None
    assert table.slope_hz_per_s is not None
    window_m = config.estimator.range_window_m or 0.05 * range_m
    ranges_m = (range_m - window_m, range_m + window_m)
    return strongest_beat(chirps, table.sample_rate_hz, table.slope_hz_per_s, ranges_m)


class SnapshotReader(Reader):
    def _search(self, period: float, turn_rad: float) -> Search:
        return search_around(
            self._expected,
            sector_rad=sector_rad(self._config),
            period=period,
            bandwidth_hz=0.0,
            known=("range",),
        )

    def _read(self, looks: Looks, channels: BoolArray, cuts: list[int]) -> Reading:
        samples, array = looks.iq * self._scales[channels, None], self._array
        range_m, floor, warnings = np.nan, None, []
        if self._config.waveform.kind == "fmcw":
            samples, range_m, is_peak = beats(self._config, samples)
            if not is_peak:
                return Reading.of_nothing(len(cuts) + 1, (_NO_PEAK,))
        else:
            bins = beacon_bins(samples)
            samples, floor, warnings = bins.snapshots, bins.floor, [_AT_ZERO] * bins.at_zero
            # Only a radio's own settings say what frequency a bin has: a recording has none.
            if rate_hz := float(self._conditions.settings.get("sample_rate_hz", 0)):
                delays = self._delays_s[channels, None] * rate_hz
                samples = samples * np.exp(2j * np.pi * delays * bins.cycles[:, None])
                beacon_hz = array.carrier_hz + bins.mean_cycles * rate_hz
                array = replace(array, carrier_hz=float(f"{beacon_hz:.{_CARRIER_DIGITS}g}"))
                warnings += [_DRIFTED] * self._has_drifted(bins, rate_hz)
        noise, is_patterned = noise_about_common_shape(samples)
        if floor is not None and (noise is None or noise.dof < _FEWEST_DOF):
            noise = floor
        elif not share_a_signal(samples):
            return Reading.of_nothing(len(cuts) + 1)
        estimator = self._estimator(snapshot_model(array, self._mixing[channels]), channels)
        data = [
            trial.transpose(0, 2, 1).reshape(-1, trial.shape[1], 1)
            for trial in np.split(samples, cuts)
        ]
        estimates = estimator.estimate(data, noise or Noise(0.0, 1e9))
        warnings += [_SECOND_SOURCE] * is_patterned
        known, snapshots = noise is not None, samples.shape[2]
        return Reading(estimator, data, estimates, range_m, known, snapshots, tuple(warnings))

    def _has_drifted(self, bins: BeaconBins, rate_hz: float) -> bool:
        calibration = self._conditions.calibration
        if calibration is None or bins.floor is None or BEACON_OFFSET not in calibration.state:
            return False
        calibrated_cycles = float(calibration.state[BEACON_OFFSET]) / rate_hz
        return abs(bins.mean_cycles - calibrated_cycles) > _FAR_DRIFT
