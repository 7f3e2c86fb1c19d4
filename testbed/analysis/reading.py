"""Applying corrections to raw looks as they are read, and estimating from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calibration.apply import radiated
from calibration.model import Chain
from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.echo import EchoModel
from design.scatterers import sections
from design.targets import Pose
from design.units import LIGHT_M_PER_S
from testbed.analysis.health import Screen
from testbed.analysis.timing import ON_ECHO, Clock, slips
from testbed.config.scene import array_of, target_of, waveform_of
from testbed.config.tables import Config
from testbed.estimation.estimator import Estimate, Estimator
from testbed.estimation.noise import Noise, energy
from testbed.estimation.sector import Search, ambiguity_period, search_around
from testbed.estimation.snapshots import (
    noise_about_common_shape,
    snapshot_model,
    strongest_beat,
    without_offset,
)
from testbed.store.batch import Conditions, Looks

_SECTOR_DEG = {"streams": 30.0, "fmcw": 90.0, "beacon": 90.0}


@dataclass(frozen=True, eq=False)
class Reading:
    """A block of trials: the corrected data that each was estimated from, and its estimate.

    A trial with no usable look has no data. `range_m` overrides the estimates' own where the
    waveform gives it, and is NaN where it cannot be known.
    """

    estimator: Estimator | None
    data: Sequence[ComplexArray | None]
    estimates: Sequence[Estimate]
    range_m: float | None = None
    noise_is_known: bool = True
    warnings: tuple[str, ...] = field(default_factory=tuple)


def sector_rad(config: Config) -> float:
    """How far either side of the expected direction is searched."""
    return float(np.radians(config.estimator.sector_deg or _SECTOR_DEG[config.waveform.kind]))


def as_samples(config: Config, iq: ComplexArray) -> ComplexArray:
    """Raw values in the model's convention, with several periods of streams folded into one."""
    recording, kind = config.recording, config.waveform.kind
    samples = np.array(iq, dtype=complex, order="C")
    if recording.unsigned_words:
        parts = samples.view(float)
        parts[parts >= 2**15] -= 2**16
    if kind == "fmcw" if recording.conjugate is None else recording.conjugate:
        samples = samples.conj()
    if kind == "streams" and samples.shape[2] != config.waveform.samples:
        periods = samples.reshape(*samples.shape[:2], -1, config.waveform.samples or 1)
        samples = periods.sum(axis=2) / np.sqrt(periods.shape[2])
    return samples


def beats(config: Config, chirps: ComplexArray) -> tuple[ComplexArray, float, bool]:
    """`strongest_beat` about the configured range: within 5 %, unless a window is given."""
    table, range_m = config.waveform, target_of(config).pose.range_m
    assert table.sample_rate_hz is not None
    assert table.slope_hz_per_s is not None
    window_m = config.estimator.range_window_m or 0.05 * range_m
    ranges_m = (range_m - window_m, range_m + window_m)
    return strongest_beat(chirps, table.sample_rate_hz, table.slope_hz_per_s, ranges_m)


class Reader:
    """Reads the looks that were taken under one set of conditions, around one expected pose."""

    def __init__(self, config: Config, conditions: Conditions, expected: Pose) -> None:
        self._config, self._conditions = config, conditions
        self._array = array = array_of(config)
        self._expected = target_of(config).at(expected)
        if conditions.beam_rad is not None:
            self._expected = self._expected.at(replace(expected, direction_rad=conditions.beam_rad))
        self._rate_hz = config.waveform.sample_rate_hz or 1.0
        self._estimators: dict[object, Estimator] = {}

        calibration = conditions.calibration
        rx = Chain.perfect(array.rx_elements) if calibration is None else calibration.rx
        weights = conditions.rx_weights
        weights = np.eye(array.rx_elements, dtype=complex) if weights is None else weights
        shares = np.abs(weights) ** 2 * rx.live
        self._alive = np.asarray(shares.any(axis=1))
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        self._centres_m = shares @ array.rx_positions_m
        self._delays_s = shares @ rx.delays_s

        self._latency_s = config.radio.latency_samples / self._rate_hz
        self._scales: RealArray = np.ones(len(weights))
        self._dc_offset: ComplexArray = np.zeros(len(weights), complex)
        self.errors = (0.0, 0.0)  # the RMS relative errors left in the transmit and receive sides
        if calibration is not None:
            self._latency_s = calibration.latency_s or self._latency_s
            self._dc_offset = calibration.dc_offset
            self.errors = (calibration.tx_residual, calibration.rx_residual)
            if (calibration.noise[self._alive] > 0).all():
                self._scales[self._alive] = calibration.noise[self._alive] ** -0.5
        self._mixing = self._scales[:, None] * weights @ (rx.gains[:, None] * rx.coupling)

        if config.waveform.kind == "streams":
            assert conditions.transmit is not None
            self._waveform = waveform_of(config)
            self._radiated = conditions.transmit
            if calibration is not None:
                self._radiated = radiated(calibration.tx, conditions.transmit, self._rate_hz)
            reach_m = np.abs(sections(self._expected, 16).places_m) - expected.range_m
            first_m, last_m = self._search(self._alive, 0.0).ranges_m
            ranges_m = np.array([first_m, expected.range_m, last_m])
            ranges_m += [reach_m.min(), reach_m.mean(), reach_m.max()]
            first, middle, last = 2 * ranges_m / LIGHT_M_PER_S * self._rate_hz
            latency = self._latency_s * self._rate_hz
            self._clock = Clock(self._waveform, self._radiated, (first, middle, last), latency)

    def read(self, looks: Looks, trials: int, screen: Screen) -> Reading:
        """Estimate each of `trials` equal runs of `looks`."""
        looks = replace(looks, iq=as_samples(self._config, looks.iq))
        good, channels = screen.admit(looks, self._alive)
        counts = good.reshape(trials, -1).sum(axis=1)
        if not good.any() or channels.sum() < min(2, len(channels)):
            return Reading(None, [None] * trials, [Estimate(np.nan)] * trials)
        looks = looks[good]
        samples = looks.iq[:, channels] - self._dc_offset[channels, None]
        cuts = np.cumsum(counts[counts > 0])[:-1].tolist()
        if self._config.waveform.kind == "streams":
            reading = self._streams(samples, looks, channels, cuts)
        else:
            reading = self._snapshots(samples, channels, cuts)
        data, estimates = iter(reading.data), iter(reading.estimates)
        return replace(
            reading,
            data=[next(data) if count else None for count in counts],
            estimates=[next(estimates) if count else Estimate(np.nan) for count in counts],
        )

    def _search(self, channels: BoolArray, turn_rad: float) -> Search:
        table, kind = self._config.estimator, self._config.waveform.kind
        centres_m = self._centres_m[channels] if channels.sum() > 1 else self._array.tx_positions_m
        return search_around(
            self._expected.at(self._expected.pose.after_target_turn(turn_rad)),
            sector_rad=sector_rad(self._config),
            period=ambiguity_period(centres_m, self._array.wavenumber),
            bandwidth_hz=self._waveform.bandwidth_hz if kind == "streams" else 0.0,
            range_window_m=table.range_window_m,
            known=tuple(table.known) if kind == "streams" else ("range",),
        )

    def _estimator(self, model: EchoModel, channels: BoolArray, turn_rad: float = 0.0) -> Estimator:
        """Building one costs more than a trial, and most blocks can use the last one's."""
        blind = None if model.blind_look is None else model.blind_look.tobytes()
        key = (channels.tobytes(), turn_rad, model.blind_waveforms is None, blind)
        if key not in self._estimators:
            search = self._search(channels, turn_rad)
            mismatch = float(np.hypot(*self.errors))
            if len(self._estimators) >= 4:
                self._estimators.clear()
            self._estimators[key] = Estimator(
                model, search, self._config.estimator.method, mismatch
            )
        return self._estimators[key]

    def _corrected(self, samples: ComplexArray, channels: BoolArray) -> ComplexArray:
        """The occupied bins, with the channels' delays taken out and their noise made white."""
        delays_s = self._delays_s[channels] + self._latency_s
        undo = np.exp(2j * np.pi * np.outer(delays_s, self._waveform.frequencies_hz))
        return np.asarray(self._waveform.spectrum(samples) * (undo * self._scales[channels, None]))

    def _streams(
        self, samples: ComplexArray, looks: Looks, channels: BoolArray, cuts: list[int]
    ) -> Reading:
        conditions, waveform = self._conditions, self._waveform
        background = None if conditions.background is None else conditions.background[channels]
        timed = self._clock.time(samples, conditions.synchronous, looks.reference, background)
        blind_look = None
        if timed.background is not None:
            # Projecting the empty room out subtracts it at whatever phase each look has.
            blind_look = self._corrected(timed.background, channels)
            blind_look /= np.sqrt(energy(blind_look))
        model = EchoModel(
            self._array,
            waveform.spectrum(self._radiated),
            waveform.frequencies_hz,
            self._mixing[channels],
            timed.leakage,
            blind_look,
        )
        estimator = self._estimator(model, channels, float(looks.target_turn_rad.mean()))
        data = np.split(self._corrected(timed.looks, channels), cuts)
        estimates = estimator.estimate(data)
        if not timed.on_echo:
            return Reading(estimator, data, estimates, warnings=estimator.search.warnings)
        for _ in range(4 if timed.background is None else 0):
            late = [self._slips(*trial) for trial in zip(data, estimates, strict=True)]
            if not np.concatenate(late).any():
                break
            cycles = waveform.frequencies_hz / waveform.sample_rate_hz
            data = [
                trial * np.exp(2j * np.pi * cycles * by[:, None, None])
                for trial, by in zip(data, late, strict=True)
            ]
            estimates = estimator.estimate(data)
        warnings = (*estimator.search.warnings, ON_ECHO)
        return Reading(estimator, data, estimates, np.nan, warnings=warnings)

    def _slips(self, data: ComplexArray, estimate: Estimate) -> RealArray:
        """How late each look is: against the others, and all against the expected range."""
        if estimate.fit is None:
            return np.zeros(len(data))
        beyond_m = estimate.fit.pose.range_m - self._expected.pose.range_m
        beyond = 2 * beyond_m / LIGHT_M_PER_S * self._rate_hz
        together = np.sign(beyond) * np.floor(abs(beyond) + 0.45)
        return np.asarray(slips(estimate.fit, data, self._waveform) + together)

    def _snapshots(self, samples: ComplexArray, channels: BoolArray, cuts: list[int]) -> Reading:
        estimator = self._estimator(snapshot_model(self._array, self._mixing[channels]), channels)
        samples = samples * self._scales[channels, None]
        range_m = np.nan
        if self._config.waveform.kind == "fmcw":
            samples, range_m, is_peak = beats(self._config, samples)
            if not is_peak:
                return Reading(None, [None] * (len(cuts) + 1), [Estimate(np.nan)] * (len(cuts) + 1))
        else:
            samples = without_offset(samples)
        noise = noise_about_common_shape(samples)
        data = [
            trial.transpose(0, 2, 1).reshape(-1, trial.shape[1], 1)
            for trial in np.split(samples, cuts)
        ]
        estimates = estimator.estimate(data, noise or Noise(0.0, 1e9))
        return Reading(
            estimator, data, estimates, range_m, noise is not None, estimator.search.warnings
        )
