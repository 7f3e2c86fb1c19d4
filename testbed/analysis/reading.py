"""Applying corrections to raw looks as they are read, and estimating from them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.model import Chain
from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.echo import EchoModel
from design.targets import Pose
from testbed.analysis.health import Screen
from testbed.config.scene import array_of, target_of
from testbed.config.tables import Config
from testbed.estimation.estimator import Estimate, Estimator
from testbed.estimation.sector import Search, ambiguity_period
from testbed.store.batch import Conditions, Looks

_SECTOR_DEG = {"streams": 30.0, "fmcw": 90.0, "beacon": 90.0}


@dataclass(frozen=True, eq=False)
class Reading:
    """A block of trials: the corrected data that each was estimated from, and its estimate.

    A trial with no usable look has no data. `range_m` overrides the estimates' own where the
    waveform gives it, and is NaN where it cannot be known. A look makes `snapshots` rows of data.
    """

    estimator: Estimator | None
    data: Sequence[ComplexArray | None]
    estimates: Sequence[Estimate]
    range_m: float | None = None
    noise_is_known: bool = True
    snapshots: int = 1
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_nothing(cls, trials: int, warnings: tuple[str, ...] = ()) -> "Reading":
        return cls(None, [None] * trials, [Estimate(np.nan)] * trials, warnings=warnings)


def sector_rad(config: Config) -> float:
    """How far either side of the expected direction is searched."""
    return float(np.radians(config.estimator.sector_deg or _SECTOR_DEG[config.waveform.kind]))


def sign_words(parts: RealArray) -> None:
    """Read unsigned 16-bit words as signed, in place."""
    parts[parts >= 2**15] -= 2**16


def as_samples(config: Config, iq: ComplexArray) -> ComplexArray:
    """Raw values in the model's convention, with several periods of streams folded into one."""
    recording, kind = config.recording, config.waveform.kind
    samples = np.array(iq, dtype=complex, order="C")
    if recording.unsigned_words:
        sign_words(samples.view(float))
    if kind == "fmcw" if recording.conjugate is None else recording.conjugate:
        samples = samples.conj()
    if kind == "streams" and samples.shape[2] != config.waveform.samples:
        periods = samples.reshape(*samples.shape[:2], -1, config.waveform.samples or 1)
        samples = periods.sum(axis=2) / np.sqrt(periods.shape[2])
    return samples


class Reader(ABC):
    """Reads the looks that were taken under one set of conditions, around one expected pose."""

    def __init__(self, config: Config, conditions: Conditions, expected: Pose) -> None:
        self._config, self._conditions = config, conditions
        self._array = array = array_of(config)
        if conditions.beam_rad is not None:
            expected = replace(expected, direction_rad=conditions.beam_rad)
        self._expected = target_of(config).at(expected)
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

        self._scales: RealArray = np.ones(len(weights))  # which make the noise white
        self._dc_offset: ComplexArray = np.zeros(len(weights), complex)
        self._mismatch = 0.0
        if calibration is not None:
            self._dc_offset = calibration.dc_offset
            self._mismatch = float(np.hypot(calibration.tx_residual, calibration.rx_residual))
            if (calibration.noise[self._alive] > 0).all():
                self._scales[self._alive] = calibration.noise[self._alive] ** -0.5
        self._mixing = self._scales[:, None] * weights @ (rx.gains[:, None] * rx.coupling)

    def read(self, looks: Looks, trials: int, screen: Screen) -> Reading:
        """Estimate each of `trials` equal runs of `looks`."""
        looks = replace(looks, iq=as_samples(self._config, looks.iq))
        good, channels = screen.admit(looks, self._alive)
        counts = good.reshape(trials, -1).sum(axis=1)
        if not good.any() or channels.sum() < min(2, len(channels)):
            return Reading.of_nothing(trials)
        looks = looks[good]
        looks = replace(
            looks, iq=looks.iq.compress(channels, axis=1) - self._dc_offset[channels, None]
        )
        reading = self._read(looks, channels, np.cumsum(counts[counts > 0])[:-1].tolist())
        warnings = [*reading.warnings, *(e.warning for e in reading.estimates if e.warning)]
        if reading.estimator is not None:
            warnings[:0] = reading.estimator.search.warnings
        data, estimates = iter(reading.data), iter(reading.estimates)
        return replace(
            reading,
            data=[next(data) if count else None for count in counts],
            estimates=[next(estimates) if count else Estimate(np.nan) for count in counts],
            warnings=tuple(warnings),
        )

    @abstractmethod
    def _read(self, looks: Looks, channels: BoolArray, cuts: list[int]) -> Reading:
        """`looks` hold only those `channels`, less their offset. Trials begin at `cuts`."""

    @abstractmethod
    def _search(self, period: float, turn_rad: float) -> Search:
        """Given the array's ambiguity period, and how far the target was turned."""

    def _estimator(self, model: EchoModel, channels: BoolArray, turn_rad: float = 0.0) -> Estimator:
        """Building one costs more than a trial, and most blocks can use the last one's."""
        blind = None if model.blind_look is None else model.blind_look.tobytes()
        carrier_hz = model.array.carrier_hz
        key = (channels.tobytes(), turn_rad, carrier_hz, model.blind_waveforms is None, blind)
        if key not in self._estimators:
            array, method = self._array, self._config.estimator.method
            centres_m = self._centres_m[channels] if channels.sum() > 1 else array.tx_positions_m
            search = self._search(ambiguity_period(centres_m, array.wavenumber), turn_rad)
            if len(self._estimators) >= 4:
                self._estimators.clear()
            self._estimators[key] = Estimator(model, search, method, self._mismatch)
        return self._estimators[key]
