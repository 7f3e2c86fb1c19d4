"""What a calibration knows about a bench."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from calibration.channel import Channel
from design.array import AntennaArray
from design.arraytypes import BoolArray, ComplexArray, RealArray

UNCALIBRATED = (
    "This bench is uncalibrated: errors in its channels bias the directions, and the users' SINR "
    "may not be as designed. Set calibration.auto = true, or use `testbed calibrate`."
)
UNCALIBRATED_WITH_SIGNATURE = (
    "This bench is uncalibrated. The signature keeps the directions right, but the elements do not "
    "radiate the design, so the beam and the users' SINR may not be as designed. To mend that, set "
    "calibration.auto = true with signature.auto."
)


@dataclass(frozen=True, eq=False)
class Chain:
    """One side's errors, per element. A dead element has a gain of zero.

    With D = diag(gains exp(-j 2 pi f delays)), the transmitter radiates coupling @ D @ sent, and
    the receiver gives D @ coupling @ arriving. `coupling` has a unit diagonal. What nothing can
    observe is fixed so: the live gains have a geometric mean modulus of 1, and the delays a mean
    of 0.
    """

    gains: ComplexArray
    delays_s: RealArray
    coupling: ComplexArray

    @classmethod
    def perfect(cls, elements: int) -> "Chain":
        return cls(np.ones(elements, complex), np.zeros(elements), np.eye(elements, dtype=complex))

    @property
    def live(self) -> BoolArray:
        return np.asarray(self.gains != 0)

    def __repr__(self) -> str:
        gains, dead = self.gains[self.live], np.flatnonzero(~self.live).tolist()
        parts = [f"{len(self.gains)} elements"]
        if len(gains):
            parts.append(f"gains span {np.ptp(20 * np.log10(np.abs(gains))):.2f} dB")
            parts.append(f"delays span {1e9 * np.ptp(self.delays_s[self.live]):.3g} ns")
        parts += ["coupled"] * bool(np.count_nonzero(self.coupling) > len(self.gains))
        parts += [f"dead {dead}"] * bool(dead)
        return f"Chain({', '.join(parts)})"


def waveform_digest(transmit: ComplexArray) -> str:
    """Names a waveform, so that an empty room is subtracted only from captures of the same one."""
    return hashlib.sha256(np.ascontiguousarray(transmit, dtype="<c16").tobytes()).hexdigest()


@dataclass(frozen=True, eq=False)
class Background:
    """The empty room at one array position, under one waveform: leakage and clutter.

    `samples` is (rx channels, samples): the mean of `looks` captures, less the DC offset, aligned
    in time and phase. From a radio that starts anywhere, its strongest arrival is at delay zero.
    """

    array_turn_rad: float
    waveform: str
    samples: ComplexArray
    looks: int

    def __repr__(self) -> str:
        channels, samples = self.samples.shape
        return (
            f"Background({channels} channels x {samples} samples from {self.looks} looks, "
            f"array turned {np.degrees(self.array_turn_rad):.4g} deg)"
        )


@dataclass(frozen=True, eq=False)
class Residuals:
    """What one side's correction left of each measurement, as (directions, elements).

    `responses` is the measured response over the predicted one, so 1 is perfect, and `delays_s`
    the measured delay less the fitted one. With enough directions, each response is predicted
    without its own. Both include the measurement's noise, and are NaN where nothing was measured.
    """

    directions_rad: RealArray
    responses: ComplexArray
    delays_s: RealArray

    def __repr__(self) -> str:
        return "Residuals({} directions x {} elements)".format(*self.responses.shape)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Corrections, and the state of the bench that they hold for.

    `latency_s` is the delay common to all channels. `noise` is each receive channel's noise power
    and `dc_offset` its mean, in the radio's units with the transmitter paused. `tx_residual` and
    `rx_residual` are the RMS relative errors expected of a corrected element's response (0.01 is
    0.6 deg or 0.09 dB), from held-out directions where there were enough. `model` is "channels",
    "coupling" or "none", and `scores` holds each candidate's held-out error. `state` is the
    radio's backend and settings, and `time_s` is Unix time. A side that was not measured is
    perfect, with a residual of 0 and None for its `tx_leftover` or `rx_leftover`. `rooms` are
    soundings of the empty room, from which the background of any other waveform follows.
    """

    array: AntennaArray
    tx: Chain
    rx: Chain
    latency_s: float
    noise: RealArray
    dc_offset: ComplexArray
    tx_residual: float
    rx_residual: float
    model: str
    time_s: float
    state: Mapping[str, float | str] = field(default_factory=dict)
    scores: Mapping[str, float] = field(default_factory=dict)
    backgrounds: tuple[Background, ...] = ()
    warnings: tuple[str, ...] = ()
    tx_leftover: Residuals | None = None
    rx_leftover: Residuals | None = None
    rooms: tuple[Channel, ...] = ()

    def __repr__(self) -> str:
        array = self.array
        # A side that was not measured has a residual of 0, which would read as a perfect one.
        tx, rx = (
            f"residual {residual:.2%}" if residual or measured else "not measured"
            for residual, measured in (
                (self.tx_residual, self.tx_leftover),
                (self.rx_residual, self.rx_leftover),
            )
        )
        return (
            f"Calibration({array.tx_elements} x {array.rx_elements} at "
            f"{array.carrier_hz / 1e9:.6g} GHz, model {self.model!r}, tx {tx}, rx {rx}, "
            f"backgrounds: {len(self.backgrounds)}, warnings: {len(self.warnings)})"
        )
