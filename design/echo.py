"""The echo of a known waveform from each piece of a target.

The echo of one piece is a receive vector times a delayed waveform. Inner products of echoes are
therefore products of two small Gram matrices, and nothing of size (channels x samples)^2 is built.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from design.aperture_delay import series
from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.scatterers import Scatterers
from design.steering import near_field_derivatives
from design.subspaces import without_look, without_waveforms
from design.units import LIGHT_M_PER_S

_MOST_VALUES = 2**22  # 64 MiB to hold at once; past it, the work goes look by look


@dataclass(frozen=True, eq=False)
class EchoModel:
    """How a scatterer becomes (channels, bins) of data in white noise.

    `radiated` is (tx elements, bins): the spectrum of one period, at `frequencies_hz`. `mixing` is
    (channels, rx elements), for gains, coupling, analog weights and whitening. A nuisance
    subspace is projected out, of data and model alike: `nuisance_waveforms` (count, bins),
    orthonormal rows removed from every channel, and `nuisance_look` (channels, bins), of unit norm.
    The scatterers lie `height_m` above the array. With more than one of `aperture_terms`, each
    element has its own envelope delay, and not that of its aperture's centre.
    """

    array: AntennaArray
    radiated: ComplexArray
    frequencies_hz: RealArray
    mixing: ComplexArray | None = None
    nuisance_waveforms: ComplexArray | None = None
    nuisance_look: ComplexArray | None = None
    height_m: float = 0.0
    aperture_terms: int = 1

    @property
    def channels(self) -> int:
        return self.array.rx_elements if self.mixing is None else len(self.mixing)

    @property
    def bandwidth_hz(self) -> float:
        return float(np.ptp(self.frequencies_hz))

    @cached_property
    def digest(self) -> bytes:
        """The same for the same model, in whichever process it was made."""
        array = self.array
        parts = (array.tx_positions_m, array.rx_positions_m, self.radiated, self.frequencies_hz)
        values = (array.carrier_hz, array.pattern, self.height_m, self.aperture_terms)
        digest = hashlib.sha256(repr(values).encode())
        for part in (*parts, self.mixing, self.nuisance_waveforms, self.nuisance_look):
            digest.update(b"none" if part is None else part.tobytes())
        return digest.digest()

    def cleaned(self, looks: ComplexArray) -> ComplexArray:
        """(looks, channels, bins) without the nuisance subspace."""
        return without_look(without_waveforms(looks, self.nuisance_waveforms), self.nuisance_look)

    def echoes(self, pieces: Scatterers) -> "Echoes":
        """Each piece's echo at unit gain, with its derivatives along `pieces.moves_m`."""
        if self.aperture_terms > 1:
            return self._with_aperture_delay(pieces)
        paths = Propagation.of(self.array, pieces, self.frequencies_hz, self.mixing, self.height_m)
        waves = without_waveforms(paths.waves(self.radiated), self.nuisance_waveforms)
        return Echoes(paths.receive, waves, self.nuisance_look)

    def _with_aperture_delay(self, pieces: Scatterers) -> "Echoes":
        offsets_hz, to_terms, by_bin = series(self.frequencies_hz, self.aperture_terms)
        arrays = (replace(self.array, carrier_hz=self.array.carrier_hz + f) for f in offsets_hz)
        sampled = [
            Propagation.of(array, pieces, self.frequencies_hz, self.mixing, self.height_m)
            for array in arrays
        ]
        transmit = np.tensordot(to_terms, [paths.transmit for paths in sampled], 1)
        receive = np.tensordot(to_terms, [paths.receive for paths in sampled], 1)
        # On the way out the terms add up at the piece, as further elements would.
        paths = replace(sampled[0], transmit=np.concatenate(list(transmit), axis=1))
        waves = paths.waves(np.concatenate([self.radiated * term for term in by_bin]))
        first, *others = (
            Echoes(vectors, without_waveforms(waves * term, self.nuisance_waveforms))
            for vectors, term in zip(receive, by_bin, strict=True)
        )
        return Echoes(first.receive, first.waves, self.nuisance_look, tuple(others))


@dataclass(frozen=True, eq=False)
class Propagation:
    """The part of each piece's echo that does not depend on what is sent.

    Along axis 0 each value is followed by its derivatives. `transmit` is (.., tx elements, pieces)
    and `receive` (.., pieces, channels). The round trip multiplies (.., pieces, bins) of a
    spectrum by exp(`exponents`).
    """

    transmit: ComplexArray
    receive: ComplexArray
    exponents: ComplexArray

    @staticmethod
    def of(
        array: AntennaArray,
        pieces: Scatterers,
        frequencies_hz: RealArray,
        mixing: ComplexArray | None = None,
        height_m: float = 0.0,
    ) -> "Propagation":
        where = (array.wavenumber, pieces.places_m, pieces.moves_m, height_m)
        transmit, out_m = near_field_derivatives(array.tx_positions_m, *where)
        receive, back_m = transmit, out_m
        if not np.array_equal(array.rx_positions_m, array.tx_positions_m):
            receive, back_m = near_field_derivatives(array.rx_positions_m, *where)
        if mixing is not None:
            receive = mixing @ receive
        amplitudes, growths = _amplitudes(array, pieces, height_m)
        receive = receive * amplitudes
        receive[1:] += receive[0] * growths[:, None]
        delays_s = (out_m + back_m)[..., None] / LIGHT_M_PER_S
        exponents = delays_s * (-2j * np.pi * frequencies_hz)
        return Propagation(transmit, receive.transpose(0, 2, 1), exponents)

    def waves(self, radiated: ComplexArray) -> ComplexArray:
        """(.., pieces, bins): what each piece returns of a (tx elements, bins) spectrum."""
        waves: ComplexArray = self.transmit.transpose(0, 2, 1) @ radiated
        waves[1:] += waves[0] * self.exponents[1:]
        waves *= np.exp(self.exponents[0])
        return waves


@dataclass(frozen=True, eq=False)
class Echoes:
    """The factors of V, whose column p is receive[0, p] x waves[0, p].

    `receive` is (1 + derivatives, pieces, channels) and `waves` is (1 + derivatives, pieces, bins).
    Entry i > 0 of each is a derivative, so V_i = receive[i] x waves[0] + receive[0] x waves[i].
    The delay across the aperture adds smaller products of the same kind, the `corrections`.
    """

    receive: ComplexArray
    waves: ComplexArray
    nuisance_look: ComplexArray | None = None
    corrections: tuple["Echoes", ...] = ()

    def with_derivative(self, factors: ComplexArray) -> "Echoes":
        """With one more derivative, which is each echo times the (bins,) `factors`."""
        return Echoes(
            np.concatenate([self.receive, np.zeros_like(self.receive[:1])]),
            np.concatenate([self.waves, self.waves[:1] * factors]),
            self.nuisance_look,
            tuple(term.with_derivative(factors) for term in self.corrections),
        )

    def weighted(self, amplitudes: ComplexArray) -> ComplexArray:
        """(looks, channels, bins): V times (pieces, looks), with no nuisance look projected out."""
        own = (amplitudes.T[:, None] * self.receive[0].T) @ self.waves[0]
        return np.asarray(sum((term.weighted(amplitudes) for term in self.corrections), own))

    def gram(self) -> ComplexArray:
        """(1 + derivatives, 1 + derivatives, pieces, pieces): block i, j is V_i^H V_j."""
        gram = _products(self, self)
        if self.corrections:
            crossed = np.zeros_like(gram)
            for left, right in combinations((self, *self.corrections), 2):
                crossed += _products(left, right)
            gram += crossed + crossed.conj().transpose(1, 0, 3, 2)
            for term in self.corrections:
                gram += _products(term, term)
        if self.nuisance_look is not None:
            own = self.correlate(self.nuisance_look[None]).T
            nuisance = np.concatenate([own, self._correlate_derivatives(self.nuisance_look)])[
                ..., None
            ]
            gram -= nuisance[:, None] * nuisance.conj().transpose(0, 2, 1)
        return np.asarray(gram)

    def correlate(self, looks: ComplexArray) -> ComplexArray:
        """(pieces, looks): V^H y for each cleaned look of (looks, channels, bins)."""
        count, channels, bins = looks.shape
        matched = self.waves[0].conj() @ looks.reshape(-1, bins).T
        products = matched.reshape(-1, count, channels) @ self.receive[0].conj()[..., None]
        own = products[..., 0]
        return np.asarray(sum((term.correlate(looks) for term in self.corrections), own))

    def correlate_by_bin(self, looks: ComplexArray) -> ComplexArray:
        """(looks, pieces, bins): what each bin adds to `correlate`."""
        own = (self.receive[0].conj() @ looks) * self.waves[0].conj()
        return np.asarray(sum((term.correlate_by_bin(looks) for term in self.corrections), own))

    def gradient_terms(self, looks: ComplexArray, amplitudes: ComplexArray) -> ComplexArray:
        """(derivatives, pieces): the sum over looks of V_i^H y x conjugate (pieces, looks)."""
        if len(amplitudes) * looks[0].size > _MOST_VALUES:
            return np.asarray(
                sum(
                    self._correlate_derivatives(y) * a.conj()
                    for y, a in zip(looks, amplitudes.T, strict=True)
                )
            )
        return self._correlate_derivatives(np.tensordot(amplitudes.conj(), looks, 1))

    def _correlate_derivatives(self, data: ComplexArray) -> ComplexArray:
        """(derivatives, pieces): V_i^H y, for one (channels, bins) or for one per piece."""
        receive, waves = self.receive.conj(), self.waves.conj()
        by_channel = (data @ waves[0][..., None])[..., 0]
        by_bin = (receive[0][:, None] @ data)[:, 0]
        own = (receive[1:] * by_channel).sum(axis=2) + (waves[1:] * by_bin).sum(axis=2)
        others = (term._correlate_derivatives(data) for term in self.corrections)
        return np.asarray(sum(others, own))


def _amplitudes(
    array: AntennaArray, pieces: Scatterers, height_m: float
) -> tuple[RealArray, RealArray]:
    """Each piece's, by its length and the elements' pattern; and its logarithm's derivatives."""
    amplitudes, growths = np.sqrt(pieces.lengths_m), pieces.growths / 2
    if array.pattern is not None:
        for positions_m in (array.tx_positions_m, array.rx_positions_m):
            rays_m = pieces.places_m - complex(*positions_m.mean(axis=0))
            logarithm, gradient = array.pattern.logarithm(rays_m, height_m)
            amplitudes = amplitudes * np.exp(logarithm)
            growths = growths + (gradient.conj() * pieces.moves_m).real
    return amplitudes, growths


def _products(left: Echoes, right: Echoes) -> ComplexArray:
    """As `Echoes.gram`, between the two's own factors."""
    b, z = _blocks(left.receive, right.receive), _blocks(left.waves, right.waves)
    gram = np.multiply(b, z[0, 0], order="C")
    gram[:, 1:] += b[:, :1] * z[:1, 1:]
    gram[1:] += b[:1] * z[1:, :1]
    gram[1:, 1:] += b[0, 0] * z[1:, 1:]
    return np.asarray(gram)


def _blocks(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    sets, pieces, length = left.shape
    products = left.reshape(-1, length).conj() @ right.reshape(-1, length).T
    return np.asarray(products).reshape(sets, pieces, sets, pieces).swapaxes(1, 2)
