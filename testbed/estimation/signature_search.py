"""Maximum likelihood of direction, where a signature gives the echo.

Each look is the echo and the empty room, each times a complex gain of its own. Those gains are
solved for, and the direction and both delays are found by variable projection (Golub and Pereyra,
1973), from the best cell of a grid. It is told a sector to search, and nothing else of the truth.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibration.alignment import delay_powers, delayed, peak_delays, wrapped
from calibration.precision import DOUBLE_ROUNDING
from calibration.signature_echo import SignatureEcho
from design.arraytypes import ComplexArray, RealArray
from design.subspaces import energy, without_look
from design.units import TINY
from testbed.estimation.fit import scoring_step

_CELLS_PER_BEAM, _CELLS_PER_SAMPLE = 3, 2  # a peak between two cells loses under 1 dB in each
_LEAST_KEPT = 1e-4  # of a cell's echo: one that loses 40 dB with the empty room is not searched
_GRID_LOOKS = 64  # at most, which bounds its time and memory
_ONE_SHAPE = 2.0  # looks whose first principal component has twice the second's power are that one
# A triggered look is given a start of its own from this SNR, where its error is 0.04 of a sample.
_OWN_START_SNR = 100.0
_LONGEST_DELAY_STEP = 0.5  # samples, which stays on the peak
_OFF_TIME = 4.0  # standard deviations, which a delay that is as due passes once in 16,000
_MOST_STEPS, _HALVINGS = 30, 6  # these bound the time spent on looks that fit no signature
_CONVERGED = 1e-4  # of the noise: a step of a hundredth of a standard deviation


@dataclass(frozen=True, eq=False)
class Located:
    """(looks, channels, bins) that start together, and what was fitted to them.

    `parts` is (2, channels, bins), the echo and the empty room at their delays, and `gains` is
    (2, looks). The echo is `late` samples after the signature's own, and is `timed` if it
    was held where the signature has it.
    """

    direction_rad: float
    late: float
    looks: ComplexArray
    parts: ComplexArray
    gains: ComplexArray
    residuals: ComplexArray
    timed: bool = False

    @property
    def room(self) -> ComplexArray | None:
        return self.parts[1] if self.parts[1].any() else None

    @property
    def kept_energy(self) -> float:
        """The echo's at unit gain, once the empty room is projected out."""
        return energy(without_look(self.parts[:1], self.room))

    @property
    def power_gain(self) -> float:
        """The echo's strength over the signature's, with the noise still in it."""
        return energy(self.gains[0]) / len(self.looks)


class SignatureSearch:
    """Between two `limits_rad`, for one waveform's echo and its (channels, bins) `background`."""

    def __init__(
        self, model: SignatureEcho, limits_rad: tuple[float, float], background: ComplexArray | None
    ) -> None:
        self.model, self.limits_rad, self._background = model, limits_rad, background
        signature = model.signature
        array, self._cycles, self._period = signature.array, model.cycles, signature.samples
        beam_rad = 1 / max(1.0, (array.tx_aperture_m + array.rx_aperture_m) / array.wavelength_m)
        step_rad = min(beam_rad / _CELLS_PER_BEAM, float(np.diff(signature.directions_rad).mean()))
        self._grid_rad = np.linspace(*limits_rad, 2 + int(np.ptp(limits_rad) / step_rad))
        echoes = np.array([model.at(each)[0] for each in self._grid_rad])
        energies = (np.abs(echoes) ** 2).sum(axis=(1, 2))
        self.strongest = float(energies.max())
        self.on_room = background is not None and energy(background) > self.strongest
        echoes /= np.sqrt(energies + TINY)[:, None, None]
        self._grid = np.ascontiguousarray(echoes.conj().transpose(2, 0, 1))

    @property
    def cells(self) -> int:
        return len(self._grid_rad) * _CELLS_PER_SAMPLE * self._period

    def locate(self, looks: ComplexArray, timed: bool) -> Located:
        """Unless the looks are `timed`, each starts anywhere in the period."""
        background = self._background
        if self.on_room:
            assert background is not None
            looks, late = self._together(looks, background, timed)
            return self._best(looks, delayed(background, self._cycles, late), late)
        if timed:
            direction_rad = self._best_cell(looks, None)[0]
        else:
            each = sum(self._powers(look[None]).max(axis=1) for look in looks[:_GRID_LOOKS])
            direction_rad = float(self._grid_rad[np.argmax(each)])
        looks, _ = self._together(looks, self.model.at(direction_rad)[0], timed)
        if background is not None:
            cross = (self._best(looks, None, None).residuals * background.conj()).sum(axis=1)
            background = delayed(background, self._cycles, self._peaks(cross[None])[0])
        return self._best(looks, background, 0.0 if timed else None)

    def _peaks(self, cross: ComplexArray) -> RealArray:
        return peak_delays(cross, self._cycles, self._period, timed=False, between_samples=True)

    def _together(
        self, looks: ComplexArray, template: ComplexArray, timed: bool
    ) -> tuple[ComplexArray, float]:
        """The looks at one start, by the stronger of their two parts, and how late that then is."""
        cross = (looks * template.conj()).sum(axis=1)
        late = self._peaks(cross[:, None])
        if not timed:
            return delayed(looks, self._cycles, -late), 0.0
        common = float(self._peaks(cross[None])[0])
        late = wrapped(late - common, self._period)
        matched = energy(delayed(cross, self._cycles, -late - common).sum(axis=1))
        matched /= energy(template) + TINY
        noise = (energy(looks) - matched) / template.size
        if matched > _OWN_START_SNR * noise and np.abs(late).max() <= 1:
            looks = delayed(looks, self._cycles, -late)
        return looks, common

    def _powers(self, looks: ComplexArray) -> RealArray:
        """(directions, delays): the matched filter's power, summed over the looks."""
        cross = (self._grid @ looks.T).transpose(1, 2, 0)
        return delay_powers(cross, self._cycles, self._period, _CELLS_PER_SAMPLE)

    def _best_cell(self, looks: ComplexArray, room: ComplexArray | None) -> tuple[float, float]:
        looks = without_look(looks[:_GRID_LOOKS], room)
        rows = looks.reshape(len(looks), -1)
        strengths, shares = np.linalg.eigh(rows @ rows.conj().T)
        if len(looks) > 1 and strengths[-1] > _ONE_SHAPE * strengths[-2]:
            looks = np.tensordot(shares[:, -1].conj(), looks, 1)[None]
        powers = np.asarray(sum(self._powers(look[None]) for look in looks))
        if room is not None:
            kept = 1 - self._powers(room[None]) / energy(room)
            powers /= np.where(kept > _LEAST_KEPT, kept, np.inf)
        row, column = np.unravel_index(powers.argmax(), powers.shape)
        return float(self._grid_rad[row]), float(column) / _CELLS_PER_SAMPLE

    def _best(self, looks: ComplexArray, room: ComplexArray | None, due: float | None) -> Located:
        """The echo is `due` so many samples late, by the room's start or else by the trigger."""
        direction_rad, late = self._best_cell(looks, room)
        room = np.zeros_like(looks[0]) if room is None else room
        values = np.array([late, direction_rad, 0.0])
        best, score, fisher = self._at(looks, room, values)
        for _ in range(_MOST_STEPS):
            left = energy(best.residuals)
            low, high = (
                np.array([reach, limit_rad - values[1], reach])
                for reach, limit_rad in zip(
                    (-_LONGEST_DELAY_STEP, _LONGEST_DELAY_STEP), self.limits_rad, strict=True
                )
            )
            step = scoring_step(fisher, score, (low, high), np.ones(3, bool))
            if step @ score <= max(_CONVERGED * left / looks.size, DOUBLE_ROUNDING * left):
                break
            for _ in range(_HALVINGS):
                tried = self._at(looks, room, values + step)
                if energy(tried[0].residuals) < left:
                    break
                step /= 2
            else:
                break
            values, (best, score, fisher) = values + step, tried
        if due is None or not self.model.signature.timed:
            return best

        # One more step holds the echo where it is due (Kay, Estimation Theory, 1993, section 8.8),
        # unless it clearly is not: then the radio's timing or the object's range has changed.
        by_delays = np.array([1.0, 0.0, -1.0 * self.on_room])
        off = float(wrapped(np.asarray(by_delays @ values - due), self._period))
        scales = np.sqrt(fisher.diagonal()) + TINY**0.25
        along = np.linalg.pinv(fisher / np.outer(scales, scales)) @ (by_delays / scales) / scales
        variance = float(by_delays @ along)
        if off**2 >= _OFF_TIME**2 * variance * energy(best.residuals) / looks.size:
            return best
        values = values - along * off / variance
        values[1] = np.clip(values[1], *self.limits_rad)
        was_stopped = not self.limits_rad[0] < best.direction_rad < self.limits_rad[1]
        return best if was_stopped else replace(self._at(looks, room, values)[0], timed=True)

    def _at(
        self, looks: ComplexArray, room: ComplexArray, values: RealArray
    ) -> tuple[Located, RealArray, RealArray]:
        """The fit, its score and its Fisher matrix: by echo's delay, direction and room's delay."""
        late, direction_rad, room_late = values.tolist()
        echo, slope = delayed(self.model.at(direction_rad), self._cycles, late)
        parts = np.array([echo, delayed(room, self._cycles, room_late)])
        by_delay = -2j * np.pi * self._cycles * parts
        slopes = np.array([by_delay[0], slope, by_delay[1]]).reshape(3, -1)
        rows, data = parts.reshape(2, -1), looks.reshape(len(looks), -1)
        solver = np.linalg.pinv(rows.conj() @ rows.T, hermitian=True) @ rows.conj()
        gains = solver @ data.T
        residuals = data - gains.T @ rows
        slopes -= slopes @ solver.T @ rows
        weights = gains[[0, 0, 1]]
        score = 2 * (weights.conj() * (slopes.conj() @ residuals.T)).sum(axis=1).real
        fisher = 2 * ((slopes.conj() @ slopes.T) * (weights.conj() @ weights.T)).real
        found = Located(direction_rad, late, looks, parts, gains, residuals.reshape(looks.shape))
        return found, score, fisher
