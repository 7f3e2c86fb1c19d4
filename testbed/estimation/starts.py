"""Each look's own start, to a fraction of a sample, against the echoes of one pose.

A look's likelihood is a trigonometric polynomial in its start. The peak is found on a grid, and
then by Newton's method. A Gaussian prior holds the starts about zero, as they would otherwise trade
freely against the range.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from design.arraytypes import ComplexArray, RealArray
from design.bounds.attainable import cholesky_factor
from design.echo import Echoes, EchoModel
from design.subspaces import energy
from design.waveforms import Waveform
from testbed.estimation.synchronisation import advanced_spectra

_STEP = 1 / 8  # of a sample: the best point of the grid is then well within the peak's parabola
_GRID = np.arange(-24, 25) * _STEP  # as far as a deep target's strongest arrival wanders
_NEWTON_STEPS = 20  # at most: three do for a parabola, but a deep target's peak is flat on top
_CONVERGED = 1e-3  # a step's squared length in standard deviations
_MOST_VALUES = 2**21  # to hold at once, or 32 MiB
# The prior's standard deviation in samples: that of a start anywhere within one sample, and that of
# the strongest arrival from a target a few samples deep.
_TRIGGERED_SPREAD, _ON_ECHO_SPREAD = 12**-0.5, 1.0


@dataclass(frozen=True, eq=False)
class Starts:
    """For looks that were timed to a sample: `on_echo`, each by its own, or else by the bench."""

    waveform: Waveform
    on_echo: bool

    @property
    def spread(self) -> float:
        return _ON_ECHO_SPREAD if self.on_echo else _TRIGGERED_SPREAD

    @property
    def exponents(self) -> ComplexArray:
        """A look that is one sample late has each bin multiplied by exp(-this)."""
        return np.asarray(2j * np.pi * self.waveform.frequencies_hz / self.waveform.sample_rate_hz)

    def aligned(self, looks: ComplexArray, late: RealArray) -> ComplexArray:
        return advanced_spectra(looks, late, self.waveform)

    def on_one_clock(self, late: RealArray) -> RealArray:
        """The nearest starts that need no fit: all alike, or on the echo whole samples apart."""
        if not self.on_echo:
            return np.full(len(late), late.mean())
        common = np.angle(np.exp(2j * np.pi * late).sum()) / (2 * np.pi)
        return np.asarray(common + np.round(late - common))

    def information(self, looks: ComplexArray, late: RealArray, background: ComplexArray) -> float:
        """What a `background` of unit norm tells of the starts, over all looks, at unit noise."""
        strength = energy(np.tensordot(self.aligned(looks, late), background.conj(), 2))
        shares, radians = (np.abs(background) ** 2).sum(axis=0), self.exponents.imag
        return 2 * strength * float(shares @ (radians - shares @ radians) ** 2)

    def best(
        self,
        model: EchoModel,
        echoes: Echoes,
        gram: ComplexArray,
        looks: ComplexArray,
        gain_to_noise: float,
        noise: float,
    ) -> tuple[RealArray, float]:
        """How many samples late each of (looks, channels, bins) is, before it is cleaned.

        Also the log-likelihood that this gains over `on_one_clock`. `gram` is V^H V of `echoes`.
        """
        factor = cholesky_factor(gram, gain_to_noise)
        whitener = solve_triangular(factor, np.sqrt(gain_to_noise) * np.eye(len(gram)), lower=True)
        chunks = min(len(looks), 1 + len(looks) * echoes.waves[0].size // _MOST_VALUES)

        def rows_of(chunk: ComplexArray) -> ComplexArray:
            return np.asarray(_explaining(model, echoes, whitener, chunk) / np.sqrt(noise))

        if chunks == 1:
            late = self._peaks(rows := rows_of(looks))
            return late, self._value(rows, late) - self._value(rows, self.on_one_clock(late))
        parts = np.array_split(np.arange(len(looks)), chunks)
        late = np.concatenate([self._peaks(rows_of(looks[part])) for part in parts])
        plain, gained = self.on_one_clock(late), 0.0
        for part in parts:
            rows = rows_of(looks[part])
            gained += self._value(rows, late[part]) - self._value(rows, plain[part])
        return late, gained

    def _value(self, rows: ComplexArray, late: RealArray) -> float:
        return float((np.abs(rows @ np.exp(np.outer(late, self.exponents))[..., None]) ** 2).sum())

    def _peaks(self, rows: ComplexArray) -> RealArray:
        exponents, precision = self.exponents, self.spread**-2
        on_grid = (np.abs(rows @ np.exp(np.outer(exponents, _GRID))) ** 2).sum(axis=1)
        late = _GRID[(on_grid - precision * _GRID**2 / 2).argmax(axis=1)]
        orders = exponents[:, None] ** np.arange(3)
        for _ in range(_NEWTON_STEPS):
            sums = rows @ (np.exp(np.outer(late, exponents))[..., None] * orders)
            value, first, second = np.moveaxis(sums, -1, 0)
            gradient = 2 * np.vecdot(value, first).real - precision * late
            curvature = precision - 2 * (np.vecdot(first, first) + np.vecdot(value, second)).real
            step = gradient / np.maximum(curvature, precision)
            late = late + np.clip(step, -_STEP / 2, _STEP / 2)
            if (step * gradient).max() < _CONVERGED:
                break
        return np.asarray(late)


def _explaining(
    model: EchoModel, echoes: Echoes, whitener: ComplexArray, looks: ComplexArray
) -> ComplexArray:
    """(looks, rows, bins). Summed over the bins, their energy is what echo and nuisance explain."""
    by_bin, nuisances = echoes.correlate_by_bin(looks), []
    if (background := model.nuisance_look) is not None:
        nuisances.append((looks * background.conj()).sum(axis=1, keepdims=True))
        by_bin = by_bin - echoes.correlate(background[None]) * nuisances[0]
    if model.nuisance_waveforms is not None:
        nuisances += [looks * waveform.conj() for waveform in model.nuisance_waveforms]
    return np.concatenate([whitener @ by_bin, *nuisances], axis=1)
