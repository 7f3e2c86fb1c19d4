"""The echo that a signature predicts for one waveform, with its bound and its own errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibration.signature import Signature
from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.subspaces import energy, without_look
from design.units import TINY

_NEAREST = 4  # directions that are left out in turn: two on each side decide a spline's error
# Neighbours' errors are mostly one draw of the noise, whose square passes this once in 100.
_BEYOND_NOISE = 6.63


@dataclass(frozen=True)
class Accuracy:
    """At one direction, for an echo as strong as the signature has it.

    With noise n in each of M looks, the bound is n / (2 M `information`) in rad^2. `noise_rad2`
    and `interpolation_rad2` are the expected squares of the signature's own errors of direction,
    which no number of looks averages out. `noise_energy` is what its noise adds to the echo, and
    `left_out_energy` is the most that interpolation is expected to miss of it.
    """

    information: float
    noise_rad2: float
    interpolation_rad2: float
    noise_energy: float
    left_out_energy: float


@dataclass(frozen=True, eq=False)
class SignatureEcho:
    """`sent` is the (tx, bins) spectrum of what the channels are given.

    The echo is that in the receive `channels`, times any correction by (channels, bins) `factors`.
    """

    signature: Signature
    sent: ComplexArray
    channels: BoolArray
    factors: ComplexArray

    @classmethod
    def raw(cls, signature: Signature, sent: ComplexArray) -> "SignatureEcho":
        """In every receive channel, uncorrected."""
        shape = (len(signature.rx_positions_m), sent.shape[1])
        return cls(signature, sent, np.ones(shape[0], bool), np.ones(shape, complex))

    @cached_property
    def cycles(self) -> RealArray:
        return self.signature.frequencies_hz / self.signature.sample_rate_hz

    @cached_property
    def _waves(self) -> ComplexArray:
        """(shapes x tx, bins)."""
        return (self.signature.basis[:, None] * self.sent).reshape(-1, self.sent.shape[1])

    def _of(self, shapes: ComplexArray) -> ComplexArray:
        """(n, channels, bins) from (n, shapes, rx, tx)."""
        rows = shapes.swapaxes(1, 2)[:, self.channels].reshape(-1, len(self._waves))
        return np.asarray((rows @ self._waves).reshape(-1, *self.factors.shape) * self.factors)

    def at(self, direction_rad: float) -> ComplexArray:
        """(2, channels, bins): the echo and its derivative by direction."""
        return self._of(self.signature.shapes(direction_rad))

    def by_element(self, direction_rad: float) -> ComplexArray:
        """(tx, channels, bins): what each transmit element adds to the echo."""
        shapes = self.signature.shapes(direction_rad)[0][:, self.channels].T
        return np.asarray(shapes @ self.signature.basis * self.sent[:, None] * self.factors)

    def accuracy(
        self, direction_rad: float, background: ComplexArray | None = None, timed: bool = False
    ) -> Accuracy:
        """With `background` projected out, and a complex gain in each look unknown.

        Unless the echo is `timed`, one delay is unknown too.
        The information is the energy of the derivative, less the part that those could make
        (Kay, Estimation Theory, 1993, section 15.7). To first order, an error e in the echo moves
        the estimate by the real part of that derivative's product with e, over the information.
        """
        signature = self.signature
        echo, slope = self.at(direction_rad)
        rows = without_look(np.array([echo, slope, 1j * self.cycles * echo]), background)
        slope, by_delay = without_look(rows[1:], rows[0] if rows[0].any() else None)
        if not timed:
            slope -= by_delay * np.vdot(by_delay, slope).real / (energy(by_delay) + TINY)
        information = energy(slope)

        point = signature.point(direction_rad)[0]
        responses, noise = signature.responses, signature.noise[:, self.channels]
        shifts = (slope.conj() * self.factors) @ self._waves.T / (information + TINY)
        shifts = shifts.reshape(len(slope), len(signature.basis), -1) * point[self.channels, None]
        turns_rad = np.einsum("rst,dsrt->d", shifts, responses[:, :, self.channels]).real
        variances = noise @ (np.abs(shifts) ** 2).sum(axis=(1, 2)) / 2
        squares = signature.weights(direction_rad) ** 2
        noise_rad2 = float(squares @ variances)

        nearest = np.argsort(np.abs(signature.directions_rad[1:-1] - direction_rad))[:_NEAREST]
        left_out = signature.left_out[nearest]
        # The wider gap magnifies any error as it does the noise, so that factor is taken out.
        over_noise = np.mean((left_out @ turns_rad) ** 2 / (left_out**2 @ variances + TINY))
        powers = np.abs(self.factors) ** 2 @ (np.abs(self._waves) ** 2).sum(axis=0)
        return Accuracy(
            information,
            noise_rad2,
            float(over_noise - 1) * noise_rad2 if over_noise > _BEYOND_NOISE else 0.0,
            float(squares @ noise @ powers),
            energy(self._of(np.tensordot(left_out, responses, 1) * point)) / len(left_out),
        )
