"""Reading FMCW chirps and beacons."""

import numpy as np

from design.arraytypes import BoolArray, ComplexArray
from testbed.analysis.reading import Reader, Reading, sector_rad
from testbed.config.scene import target_of
from testbed.config.tables import Config
from testbed.estimation.noise import Noise
from testbed.estimation.sector import Search, search_around
from testbed.estimation.snapshots import (
    beacon_bins,
    noise_about_common_shape,
    share_a_signal,
    snapshot_model,
    strongest_beat,
)
from testbed.store.batch import Looks

_NO_PEAK = (
    "No echo peaks within the ranges that were searched: see target.range_m, "
    "estimator.range_window_m and recording.conjugate."
)
_AT_ZERO = (
    "The only signal is at 0 Hz, where a receiver's own offset is too. Make sure that it is the "
    "beacon, or tune a little off it."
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
        estimator = self._estimator(snapshot_model(self._array, self._mixing[channels]), channels)
        samples, range_m, at_zero, floor = (
            looks.iq * self._scales[channels, None],
            np.nan,
            False,
            None,
        )
        if self._config.waveform.kind == "fmcw":
            samples, range_m, is_peak = beats(self._config, samples)
            if not is_peak:
                return Reading.of_nothing(len(cuts) + 1, (_NO_PEAK,))
        else:
            samples, floor, at_zero = beacon_bins(samples)
        if not share_a_signal(samples):
            return Reading.of_nothing(len(cuts) + 1)
        noise, is_patterned = noise_about_common_shape(samples)
        if floor is not None and (noise is None or noise.dof < 20):
            noise = floor
        data = [
            trial.transpose(0, 2, 1).reshape(-1, trial.shape[1], 1)
            for trial in np.split(samples, cuts)
        ]
        estimates = estimator.estimate(data, noise or Noise(0.0, 1e9))
        warnings = (_AT_ZERO,) * at_zero + (_SECOND_SOURCE,) * is_patterned
        known = noise is not None
        return Reading(estimator, data, estimates, range_m, known, samples.shape[2], warnings)
