"""FMCW chirps and beacons as snapshots: one complex number per channel, of unknown amplitude."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv

from calibration.precision import DOUBLE_ROUNDING
from design.array import AntennaArray
from design.arraytypes import BoolArray, ComplexArray
from design.echo import EchoModel
from design.looks import by_channel
from design.subspaces import channel_covariance
from design.units import TINY
from testbed.estimation.noise import KNOWN_DOF, Noise
from testbed.estimation.reading import Reader, Reading
from testbed.estimation.sector import Search, search_around

_FALSE_COHERENCE = 1e-3  # how often noise passes this test; it must then pass the matched filter's
_CLEARLY_LESS = 4  # standard deviations of a measured noise power
# Noise alone, with this many snapshots a channel, has eigenvalues within (1 + 8^-0.5)^2 = 1.8 of
# their mean, and within 4.4 of each other (Marchenko and Pastur).
_SNAPSHOTS_FOR_A_PATTERN, _SECOND_PATTERN = 8, 5.0
# With fewer, a beacon that stands clear of its spectrum's floor could still fail a test of its
# coherence, or of a noise that was measured from these snapshots alone.
_FEWEST_DOF = 20
_SECOND_SOURCE = (
    "What changes from look to look has a pattern across the channels, as from a second source or "
    "a faulty channel. It counts as noise, so the bounds are above those of the receiver's own."
)


class SnapshotReader(Reader):
    """For a waveform that a subclass cuts down to the few bins that hold its signal."""

    def _search(self, period: float, turn_rad: float) -> Search:
        setup = self.setup
        return search_around(
            setup.expected,
            sector_rad=setup.sector_rad,
            period=period,
            bandwidth_hz=0.0,
            known=("range",),
        )

    def _as_looks(self, data: ComplexArray, looks: int) -> ComplexArray:
        return data.reshape(looks, -1, data.shape[1]).transpose(0, 2, 1)

    def _measured(
        self,
        snapshots: ComplexArray,
        channels: BoolArray,
        cuts: list[int],
        *,
        range_m: float = np.nan,
        floor: Noise | None = None,
        carrier_hz: float | None = None,
    ) -> Reading:
        """From whitened (looks, channels, snapshots). `floor` is the noise in the other bins."""
        noise, is_patterned = noise_about_common_shape(snapshots)
        if floor is not None and (noise is None or noise.dof < _FEWEST_DOF):
            noise = floor
        elif not share_a_signal(snapshots):
            return Reading.of_nothing(len(cuts) + 1)
        array = replace(self.setup.array, carrier_hz=carrier_hz or self.setup.array.carrier_hz)
        model = snapshot_model(array, self._mixing[channels])
        fitter = self._fitter(replace(model, height_m=self.setup.expected.height_m), channels)
        data = [
            trial.transpose(0, 2, 1).reshape(-1, trial.shape[1], 1)
            for trial in np.split(snapshots, cuts)
        ]
        measured = fitter.measure(data, noise or Noise(0.0, KNOWN_DOF))
        known, warnings = noise is not None, (_SECOND_SOURCE,) * is_patterned
        return Reading(fitter, data, measured, range_m, known, snapshots.shape[2], warnings)


def snapshot_model(array: AntennaArray, mixing: ComplexArray | None) -> EchoModel:
    """A point as the receiver alone sees it."""
    centre_m = array.rx_positions_m.mean(axis=0, keepdims=True)
    receiver = AntennaArray(array.carrier_hz, centre_m, array.rx_positions_m)
    return EchoModel(receiver, np.ones((1, 1), complex), np.zeros(1), mixing)


def share_a_signal(looks: ComplexArray) -> bool:
    """Whether the channels are coherent beyond chance, whatever their levels.

    Over n snapshots of independent noise, a pair's squared coherence c is Beta(1, n - 1) (Carter,
    Knapp and Nuttall, 1973). So -(n - 1) log(1 - c) is exponential, and its sum over the pairs is
    close to a gamma variable. A signal raises it without limit. One snapshot or channel passes.
    """
    count, channels, samples = looks.shape
    if count * samples < 2 or channels < 2:
        return True
    covariance = channel_covariance(looks)
    scales = np.sqrt(np.maximum(covariance.diagonal().real, TINY))
    coherences = np.abs(covariance / np.outer(scales, scales))[np.triu_indices(channels, 1)] ** 2
    evidence = -(count * samples - 1) * np.log(np.maximum(1 - coherences, TINY)).sum()
    return bool(evidence > gammaincinv(len(coherences), 1 - _FALSE_COHERENCE))


def noise_about_common_shape(looks: ComplexArray) -> tuple[Noise | None, bool]:
    """How (looks, channels, samples) vary about their common shape; None from a single snapshot.

    The shape is the channels' pattern, whatever the model would make of it. The flag says that
    most of the variation has one pattern of its own.
    """
    count, _, samples = looks.shape
    noise, is_patterned = _beside_strongest(looks)
    if noise is not None and count > 1 and samples > 1:
        # An offset or a spur beside the beacon is a second pattern, but the same in each look.
        steady, steady_is_patterned = _beside_strongest(looks - looks.mean(axis=0))
        assert steady is not None
        changing = Noise(steady.power * count / (count - 1), steady.dof * (count - 1) / count)
        if changing.power < noise.power * (1 - _CLEARLY_LESS / np.sqrt(noise.dof)):
            return changing, steady_is_patterned
    return noise, is_patterned


def _beside_strongest(looks: ComplexArray) -> tuple[Noise | None, bool]:
    rows = by_channel(looks)
    dof = (rows.shape[0] - 1) * (rows.shape[1] - 1)
    if not dof:
        return None, False
    strongest, *lesser = np.linalg.svd(rows, compute_uv=False) ** 2
    noise = Noise(float(sum(lesser)) / dof, dof)
    if rows.shape[1] < _SNAPSHOTS_FOR_A_PATTERN * len(rows) or len(lesser) < 2:
        return noise, False
    rounding = DOUBLE_ROUNDING * strongest
    return noise, bool(lesser[0] > max(_SECOND_PATTERN * np.mean(lesser[1:]), rounding))
