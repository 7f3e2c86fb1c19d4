"""Scenes that could have made the echo of a contour, where the configured one did not.

Each is the configured contour, in any pose and at any strength, with one thing changed. The first
four parameters of each are that pose and strength, and all count in deviations of their prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from calibration.precision import LEAST_BANDWIDTH_HZ
from design.arraytypes import ComplexArray, RealArray
from design.echo import EchoModel
from design.errors import InputError
from design.scatterers import Scatterers, nodes_needed, nodes_spared, scatterers
from design.steering import near_field
from design.subspaces import energy, row_space, without_look, without_waveforms
from design.targets import Contour, Pose, Target
from design.units import LIGHT_M_PER_S, ROUNDING, TINY
from testbed.estimation.evidence import Covariance, Fitted, Model

OWN = 4  # parameters that every scene has
# The priors' deviations. They are wide, and say only what a bench is likely to be off by.
_PLACE_SPREAD = 0.3  # of the contour's width, in range and across
_TURN_SPREAD_RAD = 0.3
_STRENGTH_SPREAD = 1.5  # of the logarithm of an amplitude
_SCALE_SPREAD = 0.15
_DEPTH_SPREAD = 0.05  # of the width, for each term of the outline's change
_GAIN_SPREAD, _DELAY_SPREAD = 0.3, 0.3  # of a channel's complex logarithm; in range cells
_HEIGHT_SPREAD = 0.5  # of the logarithm of the array's height over the floor
_DEPTH_TERMS = 6  # enough to square an ellipse off
_SPARE_PIECES = 6  # enough for a box's second side
# Where the fits start: a usual reflection coefficient, and heights of the array over the floor.
_REFLECTION, _HEIGHT_M, _HEIGHTS = 0.35, 1.0, np.linspace(-2, 2, 9)
_SECOND_AMPLITUDE = 0.3  # of the target's
# The map in which a second echo is sought: its ranges in cells from the target, and its limits.
_MAP_CELLS, _MOST_SINES, _WIDEST_SINE = np.arange(-2, 4.1, 0.5), 96, 0.95
_SAME_TURN_RAD = 0.1  # a start that is turned by less ends on the same peak
_NEAREST = 0.3  # of the target's range: nearer than that is leakage
_MOST_BINS = 128  # which leave more range cells than any contour and its images fill
_MOST_WAVEFORMS = 24  # of the model's and of the looks': these bound the time
_FAINTEST_WAVEFORM = 0.3  # of the noise in one dimension
_ABOVE_EDGE = 1.2  # the largest eigenvalue of noise scatters about the Marchenko-Pastur edge


def _spectra(model: EchoModel, places_m: ComplexArray, lengths_m: RealArray) -> ComplexArray:
    """(pieces, channels, bins), before the background is projected out."""
    still = np.empty((0, len(places_m)))
    echoes = model.echoes(Scatterers(places_m, lengths_m, still.astype(complex), still))
    terms = (echoes, *echoes.corrections)
    return np.asarray(sum(term.receive[0][..., None] * term.waves[0][:, None] for term in terms))


def thinned(model: EchoModel, looks: ComplexArray) -> tuple[EchoModel, ComplexArray]:
    """A long period's bins, but only some from all over the band. Each costs as much time."""
    step = -(-looks.shape[2] // _MOST_BINS)
    if step == 1:
        return model, looks
    rows, look = model.nuisance_waveforms, model.nuisance_look
    model = replace(
        model,
        radiated=model.radiated[:, ::step],
        frequencies_hz=model.frequencies_hz[::step],
        nuisance_waveforms=None if rows is None else row_space(rows[:, ::step], ROUNDING)[1],
        nuisance_look=None if look is None else look[:, ::step] / np.linalg.norm(look[:, ::step]),
    )
    return model, model.cleaned(looks[..., ::step])


def _strongest_rows(rows: ComplexArray, least: float) -> ComplexArray:
    """Orthonormal rows along which `rows` have more than `least` energy."""
    if len(rows) > rows.shape[1]:
        strengths, vectors = np.linalg.eigh(rows.conj().T @ rows)
        return np.asarray(vectors[:, strengths > least][:, -_MOST_WAVEFORMS:].conj().T)
    strengths, vectors = np.linalg.eigh(rows @ rows.conj().T)
    kept = np.flatnonzero(strengths > least)[-_MOST_WAVEFORMS:]
    return np.asarray((vectors[:, kept] / np.sqrt(strengths[kept])).conj().T @ rows)


@lru_cache(maxsize=8)
def _pieces(contour: Contour, pose: Pose, count: int) -> tuple[ComplexArray, RealArray]:
    """Most finite differences leave the pose alone."""
    if pose.range_m <= 0:
        raise InputError("the target has no range")
    found = scatterers(contour, pose, count)
    return found.places_m, found.lengths_m


@dataclass(frozen=True, eq=False)
class Rivals:
    """For cleaned (looks, channels, bins) `data` of the `expected` target, fitted at `pose`.

    `least` is the lowest noise that any fit will assume.
    """

    model: EchoModel
    expected: Target
    pose: Pose
    data: ComplexArray
    strength: float
    noise: float
    least: float

    @property
    def contour(self) -> Contour:
        assert self.expected.contour is not None
        return self.expected.contour

    @property
    def _bandwidth_hz(self) -> float:
        return max(self.model.bandwidth_hz, LEAST_BANDWIDTH_HZ)

    @cached_property
    def _nodes(self) -> int:
        needed = nodes_needed(self.expected, self.model.array, self.model.bandwidth_hz)
        return needed - nodes_spared(self.strength / self.least)

    @cached_property
    def _first(self) -> ComplexArray:
        return _spectra(self.model, *self.pieces(np.zeros(OWN)))

    @cached_property
    def _amplitude(self) -> float:
        return float(np.sqrt(self.strength / max(energy(self._first), TINY)))

    @cached_property
    def _waveforms(self) -> ComplexArray:
        """Those in which the configured contour or the looks have energy. The rest is noise."""
        bins = self.data.shape[2]
        own = self._amplitude * self._first.reshape(-1, bins)
        basis = _strongest_rows(own, _FAINTEST_WAVEFORM * self.least)
        rest = without_waveforms(self.data.reshape(-1, bins), basis)
        edge = _ABOVE_EDGE * (np.sqrt(len(rest)) + np.sqrt(bins)) ** 2
        return np.concatenate([basis, _strongest_rows(rest, edge * self.least)])

    @cached_property
    def looks(self) -> ComplexArray:
        """(looks, dimensions)."""
        return self._reduced(self.data)

    def _reduced(self, spectra: ComplexArray) -> ComplexArray:
        spectra = without_look(spectra, self.model.nuisance_look)
        rows = spectra.reshape(-1, spectra.shape[2]) @ self._waveforms.conj().T
        return rows.reshape(len(spectra), -1)

    def _echoes(self, values: RealArray, spectra: ComplexArray) -> ComplexArray:
        amplitude = self._amplitude * np.exp(_STRENGTH_SPREAD * values[3])
        return np.asarray(amplitude * self._reduced(spectra))

    @cached_property
    def _spreads(self) -> RealArray:
        place_m = _PLACE_SPREAD * self.contour.width_m
        return np.array([place_m, place_m / self.pose.range_m, _TURN_SPREAD_RAD])

    def pose_of(self, values: RealArray) -> Pose:
        first = (self.pose.range_m, self.pose.direction_rad, self.pose.orientation_rad)
        return Pose(*(first + self._spreads * values[:3]).tolist())

    def pieces(self, values: RealArray, scale: float = 1.0) -> tuple[ComplexArray, RealArray]:
        """A larger contour looks as the configured one does from nearer by."""
        pose = self.pose_of(values)
        nearer = replace(pose, range_m=pose.range_m / scale)
        places_m, lengths_m = _pieces(self.contour, nearer, self._nodes)
        return scale * places_m, lengths_m

    def _starts(self, *others: RealArray) -> list[RealArray]:
        """At the estimate, and with the configured orientation: a misfit turns a fit most."""
        turned = self.expected.pose.orientation_rad - self.pose.orientation_rad
        turns = (0.0, turned) if abs(turned) > _SAME_TURN_RAD else (0.0,)
        return [
            np.r_[0, 0, turn / _TURN_SPREAD_RAD, 0, other] for other in others for turn in turns
        ]

    def configured(self) -> Model:
        return Model(
            lambda values: self._echoes(values, _spectra(self.model, *self.pieces(values))),
            [np.zeros(OWN)],
        )

    @staticmethod
    def scale_of(values: RealArray) -> float:
        return float(np.exp(_SCALE_SPREAD * values[OWN]))

    def resized(self, configured: Fitted) -> Model:
        def echoes(values: RealArray) -> ComplexArray:
            pieces = self.pieces(values, self.scale_of(values))
            return self._echoes(values, _spectra(self.model, *pieces))

        return Model(echoes, [np.r_[configured.values, 0], *self._starts(np.zeros(1))[1:]])

    def _padded(self, values: RealArray) -> tuple[ComplexArray, RealArray]:
        """The same number of pieces in any pose, though arcs come into view."""
        places_m, lengths_m = self.pieces(values, self.scale_of(values))
        if (spare := len(self._first) + _SPARE_PIECES - len(places_m)) < 0:
            raise InputError("too much more of the contour came into view")
        return np.pad(places_m, (0, spare), "edge"), np.pad(lengths_m, (0, spare))

    def reshaped(self) -> Model:
        """Any size, a smooth change of each piece's range, and any power in each piece."""

        def echoes(values: RealArray) -> ComplexArray:
            places_m, lengths_m = self._padded(values)
            along = np.cumsum(lengths_m) - lengths_m / 2
            terms = np.cos(np.pi * np.outer(along / lengths_m.sum(), 1 + np.arange(_DEPTH_TERMS)))
            depths_m = _DEPTH_SPREAD * self.contour.width_m * terms @ values[OWN + 1 :]
            places_m = places_m * (1 + depths_m / np.abs(places_m))
            return self._echoes(values, _spectra(self.model, places_m, lengths_m))

        return Model(echoes, self._starts(np.zeros(1 + _DEPTH_TERMS)), uneven=True)

    @cached_property
    def _cell(self) -> tuple[float, float]:
        """The resolution in range and in the sine of direction."""
        array = self.model.array
        aperture = max(1.0, (array.tx_aperture_m + array.rx_aperture_m) / array.wavelength_m)
        return min(LIGHT_M_PER_S / 2 / self._bandwidth_hz, self.pose.range_m / 2), 1 / aperture

    def place_of(self, values: RealArray) -> complex:
        """A second point's, or the centre's image in a wall."""
        range_m = self.pose.range_m + 2 * self._cell[0] * values[OWN]
        return Pose(range_m, self.pose.direction_rad + values[OWN + 1] / 2).centre_m

    def _brightest(self, here: Covariance, mirrored: bool) -> RealArray:
        """Where the looks have most that the configured contour lacks, as `place_of` takes it."""
        count = min(_MOST_SINES, int(4 / self._cell[1]) + 1)
        turns = np.arcsin(np.linspace(-_WIDEST_SINE, _WIDEST_SINE, count)) - self.pose.direction_rad
        best, where = -np.inf, np.zeros(2)
        # An image is further away than its object, and half of that detour shows as range.
        for cells in 2 * _MAP_CELLS[_MAP_CELLS > 0] if mirrored else _MAP_CELLS:
            if cells * self._cell[0] < (_NEAREST - 1) * self.pose.range_m:
                continue
            grid = np.array([[0] * OWN + [cells / 2, 2 * turn] for turn in turns])
            places_m, ones = np.array([self.place_of(values) for values in grid]), np.ones(count)
            if mirrored:
                spectra = self._by_two_paths(self.pose.centre_m * ones, places_m, ones)
            else:
                spectra = _spectra(self.model, places_m, ones)
            surprises = here.surprises(self._reduced(spectra))
            if surprises.max() > best:
                best, where = surprises.max(), grid[surprises.argmax(), OWN:]
        return where

    @staticmethod
    def _second_power(values: RealArray) -> float:
        return float(_SECOND_AMPLITUDE * np.exp(_STRENGTH_SPREAD * values[OWN + 2])) ** 2

    def second_point(self, with_point: Fitted) -> tuple[float, float]:
        """How many of the contour's widths it lies from the contour, and its share of the power."""
        values = with_point.values
        apart_m = float(np.abs(self.pieces(values)[0] - self.place_of(values)).min())
        power = self._second_power(values)
        return apart_m / self.contour.width_m, power / (1 + power)

    def with_point(self, here: Covariance) -> Model:
        """And one more scatterer, on the contour or apart from it. Its echo is the last."""

        def echoes(values: RealArray) -> ComplexArray:
            places_m, lengths_m = self.pieces(values)
            places_m = np.append(places_m, self.place_of(values))
            lengths_m = np.append(lengths_m, self._second_power(values) * lengths_m.sum())
            return self._echoes(values, _spectra(self.model, places_m, lengths_m))

        return Model(echoes, self._starts(np.r_[self._brightest(here, False), 0]))

    def _lifted(self, places_m: ComplexArray, height_m: float) -> ComplexArray:
        """The places in the plane that a line of elements cannot tell from those at a height."""
        return np.asarray(places_m.real + 1j * np.hypot(places_m.imag, height_m))

    def _by_two_paths(
        self, places_m: ComplexArray, images_m: ComplexArray, lengths_m: RealArray
    ) -> ComplexArray:
        """Out directly and back by the image, and the other way round, which is as long."""
        model, array = self.model, self.model.array
        total = np.zeros((len(places_m), *self.data.shape[1:]), complex)
        for there_m, back_m in ((places_m, images_m), (images_m, places_m)):
            sent, out_m = near_field(array.tx_positions_m, array.wavenumber, there_m)
            received, home_m = near_field(array.rx_positions_m, array.wavenumber, back_m)
            received = received if model.mixing is None else model.mixing @ received
            cycles = np.outer(out_m + home_m, model.frequencies_hz) / LIGHT_M_PER_S
            delayed = np.asarray(sent.T @ model.radiated * np.exp(-2j * np.pi * cycles), complex)
            waves = without_waveforms(delayed, model.nuisance_waveforms)
            total += (received * np.sqrt(lengths_m)).T[..., None] * waves[:, None]
        return total

    def _paths(
        self, values: RealArray, images_m: ComplexArray, coefficients: ComplexArray | float
    ) -> ComplexArray:
        """(3, pieces, dimensions): with no reflection, with one, and with one each way."""
        places_m, lengths_m = self.pieces(values)
        lifted_m = self._lifted(places_m, self.model.height_m)
        once, twice = (
            self._echoes(values, self._by_two_paths(first_m, images_m, lengths_m))
            for first_m in (lifted_m, images_m)
        )
        direct = self._echoes(values, _spectra(self.model, places_m, lengths_m))
        factors = np.reshape(coefficients, (-1, 1))
        return np.array([direct, factors * once, factors**2 * twice / 2])

    def with_wall(self, here: Covariance) -> Model:
        """A wall's detour changes by many wavelengths along a contour: its echoes add in power."""

        def echoes(values: RealArray) -> ComplexArray:
            centre_m, image_m = self.pose_of(values).centre_m, self.place_of(values)
            normal = np.exp(1j * np.angle(image_m - centre_m))
            images_m = image_m - normal**2 * (self.pieces(values)[0] - centre_m).conj()
            coefficient = _REFLECTION * np.exp(values[OWN + 2])
            images_m = self._lifted(images_m, self.model.height_m)
            return np.concatenate(list(self._paths(values, images_m, coefficient)))

        return Model(echoes, self._starts(np.r_[self._brightest(here, True), 0]))

    def with_floor(self, coherent: bool) -> Model:
        """The echoes of a low object add in amplitude, and those of a tall one in power."""

        def echoes(values: RealArray) -> ComplexArray:
            places_m, height_m = self.pieces(values)[0], self.model.height_m
            below_m = 2 * _HEIGHT_M * np.exp(_HEIGHT_SPREAD * values[OWN]) + height_m
            images_m = self._lifted(places_m, below_m)
            coefficient = _REFLECTION * np.exp(values[OWN + 1])
            if not coherent:
                return np.concatenate(list(self._paths(values, images_m, coefficient)))
            # The phase at the middle is free, so that the height acts only on how it changes.
            detours_m = np.abs(images_m) - np.abs(self._lifted(places_m, height_m))
            phases = self.model.array.wavenumber * (detours_m.mean() - detours_m)
            coefficients = coefficient * np.exp(1j * (phases + np.pi * values[OWN + 2]))
            return np.asarray(self._paths(values, images_m, coefficients).sum(axis=0))

        phases = [[phase] for phase in (-0.75, -0.25, 0.25, 0.75)] if coherent else [[]]
        others = [np.array([height, 0, *phase]) for height in _HEIGHTS for phase in phases]
        return Model(echoes, [self._starts(other)[-1] for other in others])

    def with_channel_errors(self) -> Model:
        """A complex gain in each channel of both sides, and a delay in each receive channel."""
        model, channels, senders = self.model, self.model.channels, len(self.model.radiated)
        centred_hz = model.frequencies_hz - model.frequencies_hz.mean()
        per_delay = -2j * np.pi * _DELAY_SPREAD * centred_hz / self._bandwidth_hz
        cuts = OWN + np.cumsum([0, channels, channels, channels, senders])

        def spectra(values: RealArray, sending: RealArray) -> ComplexArray:
            _, rx_level, rx_phase, delays, tx_level, tx_phase = np.split(values, cuts)
            tx = sending * np.exp(_GAIN_SPREAD * (tx_level + 1j * tx_phase))
            rx = _GAIN_SPREAD * (rx_level + 1j * rx_phase)[:, None] + np.outer(delays, per_delay)
            other = replace(model, radiated=tx[:, None] * model.radiated)
            return np.asarray(_spectra(other, *self.pieces(values)) * np.exp(rx))

        def jacobian(values: RealArray) -> ComplexArray:
            whole, masks = spectra(values, np.ones(senders)), np.eye(channels)[..., None]
            by_rx = _GAIN_SPREAD * np.array([self._echoes(values, whole * m) for m in masks])
            by_delay = [self._echoes(values, whole * (m * per_delay)) for m in masks]
            by_tx = [self._echoes(values, spectra(values, one)) for one in np.eye(senders)]
            tx = _GAIN_SPREAD * np.array(by_tx)
            return np.concatenate([by_rx, 1j * by_rx, by_delay, tx, 1j * tx])

        return Model(
            lambda values: self._echoes(values, spectra(values, np.ones(senders))),
            [np.zeros(cuts[-1] + senders)],
            jacobian=jacobian,
        )

    def channel_errors(self, with_errors: Fitted) -> tuple[float, float]:
        """The RMS relative errors of the transmit and the receive gains, each about their mean."""
        channels, values = self.model.channels, with_errors.values[OWN:]
        sides = (values[3 * channels :], values[: 2 * channels])
        tx, rx = (_GAIN_SPREAD * np.sqrt(each.reshape(2, -1).var(axis=1).sum()) for each in sides)
        return float(tx), float(rx)

    def bright_share(self, reshaped: Fitted, within: float) -> float:
        """The most of the power that lies `within` a share of the contour's width of one piece."""
        places_m, lengths_m = self._padded(reshaped.values)
        near = np.abs(places_m[:, None] - places_m) < within * self.contour.width_m
        powers = reshaped.powers * lengths_m
        return float((near @ powers).max() / powers.sum())
