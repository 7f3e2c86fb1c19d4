"""What the looks themselves add to the plain model of an echo.

An interferer is looked for in every block. Starts between samples and the envelope's delay across
the aperture belong to the bench, so a direction's first blocks decide on them. Each is a test of
the likelihood ratio, and a bench that shows none of them is fitted by the plain model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainccinv

from design.aperture_delay import MOST_TERMS, terms_needed
from design.arraytypes import ComplexArray
from design.echo import EchoModel
from design.subspaces import energy
from design.units import TINY
from testbed.estimation.contour import MISFIT_SHARE
from testbed.estimation.fit import Fit
from testbed.estimation.fitter import EchoFitter, Experience, Measurement, Separated
from testbed.estimation.interference import Interferer, find_interferer
from testbed.estimation.starts import Starts

TESTS = 3  # blocks that may fail to show either, after which the plain model stays
_DECISIVE = 7.0  # a log-likelihood ratio that the wrong model reaches once in 1,000 (Wald, 1945)
_FALSE_STARTS = 1e-6  # how often noise alone gains that much from starts of its own
_LEAST_SCATTER = 0.05  # samples RMS: a sixth of what free starts show, and more than misfits did
_START_ROUNDS = 3  # at most: looks that are out of line raise the noise that the next fit assumes
_BETWEEN_SAMPLES = (
    "The captures start between samples, so each look's start was fitted with the pose. The bounds "
    "take the starts as known, and the error can be above them for that reason."
)
_TOO_WIDE = (
    "The echo's envelope takes so long to cross the aperture that the model follows it only in "
    "part. Lower waveform.sample_rate_hz or waveform.occupied_fraction."
)


@dataclass(frozen=True, eq=False)
class Block:
    """Each trial's (looks, channels, bins) as `fitter` takes them, and what it measured."""

    fitter: EchoFitter
    data: list[ComplexArray]
    measured: list[Measurement]

    @property
    def found(self) -> tuple[ComplexArray, Measurement, Fit] | None:
        """The first trial with an echo."""
        trials = zip(self.data, self.measured, strict=True)
        return next(((y, m, m.fit) for y, m in trials if m.fit is not None), None)


class Adaptation:
    """Measures a block. `fitter_for` gives a model's fitter, and `experience` is kept up to date.

    `tries` is how many starts each look had to choose from.
    """

    def __init__(
        self,
        fitter_for: Callable[[EchoModel], EchoFitter],
        experience: Experience,
        starts: Starts,
        tries: int,
    ) -> None:
        self._fitter_for, self._experience = fitter_for, experience
        self._starts, self._tries = starts, tries

    @property
    def warnings(self) -> list[str]:
        known = self._experience
        lines = [] if known.interferer is None else [known.interferer.warning]
        lines += [_BETWEEN_SAMPLES] * known.starts_vary
        return lines + [_TOO_WIDE] * (known.aperture_terms > MOST_TERMS)

    def measure(self, model: EchoModel, data: list[ComplexArray]) -> Block:
        """By all that is known so far, and against any interferer."""
        known = self._experience
        model = replace(model, aperture_terms=min(known.aperture_terms, MOST_TERMS))
        fitter = self._fitter_for(model)
        separated = fitter.separate(data)
        known.interferer = self._interferer(model, data, separated)
        if known.interferer is not None:
            whitener = known.interferer.whitener
            fitter = self._fitter_for(_whitened(model, whitener))
            data = [whitener @ looks for looks in data]
            separated = fitter.separate(data)
        if known.starts_vary:
            data, separated, _ = self._retimed(fitter, data, separated)
        return Block(fitter, data, fitter.measure_separated(separated, self._tries))

    def learn(self, block: Block) -> Block:
        """Test what is still open, and measure the block again if that changes the model."""
        return self._with_aperture_delay(self._with_own_starts(block))

    def _interferer(
        self, model: EchoModel, data: list[ComplexArray], separated: Separated
    ) -> Interferer | None:
        if separated.outside is None:
            return None
        looks = data[0] if len(data) == 1 else np.concatenate(data)
        waveform, earlier = self._starts.waveform, self._experience.interferer
        return find_interferer(model, waveform, looks, separated.window, separated.outside, earlier)

    def _retimed(
        self, fitter: EchoFitter, data: list[ComplexArray], separated: Separated
    ) -> tuple[list[ComplexArray], Separated, Sequence[tuple[ComplexArray, Fit]]]:
        """The looks at their own starts; and the first round's fits, each with its looks."""
        first: list[tuple[ComplexArray, Fit]] = []
        for _ in range(_START_ROUNDS):
            fits = [fitter.fit_starts(looks, separated, self._starts) for looks in data]
            trials = list(zip(data, fits, strict=True))
            first = first or [(looks, fit) for looks, fit in trials if fit is not None]
            data = [
                looks if fit is None or fit.late is None else self._starts.aligned(looks, fit.late)
                for looks, fit in trials
            ]
            before, separated = separated, fitter.separate(data)
            if not separated.noise.power < before.noise.power / 2:
                break
        return data, separated, first

    def _with_own_starts(self, block: Block) -> Block:
        known, fitter, found = self._experience, block.fitter, block.found
        if known.starts_vary or known.start_tests >= TESTS or found is None:
            return block
        known.start_tests += 1
        looks, plain, fit = found
        if not self._starts_scatter(fitter.model, looks, fit, _level(plain)):
            return block
        data, separated, fits = self._retimed(fitter, block.data, fitter.separate(block.data))
        if not fits or not self._starts_scatter(fitter.model, *fits[0], separated.noise.power):
            return block
        # A wrong model gains something from any freedom, but leaves about as much as it did.
        restarts, known.fruitless_restarts = known.fruitless_restarts, 0
        retimed = Block(fitter, data, fitter.measure_separated(separated, self._tries))
        is_quieter = separated.noise.power < plain.noise / 2
        if retimed.found is None or not (is_quieter or _misfit(retimed) <= _misfit(block) / 2):
            known.fruitless_restarts = restarts
            return block
        known.starts_vary = True
        return retimed

    def _starts_scatter(
        self, model: EchoModel, looks: ComplexArray, fit: Fit, level: float
    ) -> bool:
        """Whether the looks' own starts differ, by more than a noise of that `level` explains."""
        if len(looks) < 2 or not fit.energy > 0:
            return False
        gram = fit.echoes.gram()[0, 0]
        gain_to_noise = fit.energy / max(float(np.trace(gram).real), TINY) / level
        late, gained = self._starts.best(model, fit.echoes, gram, looks, gain_to_noise, level)
        scatter = np.std(late - self._starts.on_one_clock(late))
        # Twice the gain is chi-squared, with a degree for each start but one (Wilks, 1938).
        by_chance = gammainccinv((len(looks) - 1) / 2, _FALSE_STARTS)
        return bool(scatter > _LEAST_SCATTER and gained > by_chance)

    def _with_aperture_delay(self, block: Block) -> Block:
        """Air always has this delay. A simulator, or a calibration at one direction, may not."""
        known, fitter, found = self._experience, block.fitter, block.found
        if known.aperture_tests >= TESTS or found is None:
            return block
        known.aperture_tests += 1
        (looks, plain, fit), model = found, fitter.model
        target = fitter.search.expected.at(fit.pose)

        def terms_at(level: float) -> int:
            snr = len(looks) * fit.energy / level
            return terms_needed(model.array, target, model.frequencies_hz, snr)

        if (terms := terms_at(plain.noise)) == 1:
            return block
        wide = replace(model, aperture_terms=min(terms, MOST_TERMS))
        other = fitter.fit_again(looks, plain, wide)
        # What neither model explains would favour one of them by chance, as more noise would.
        misfit = max(0.0, plain.misfit - max(0.0, other.energy - fit.energy))
        level = _level(replace(plain, misfit=misfit))
        ratio = (other.likelihood - fit.likelihood) * plain.noise / level
        if abs(ratio) > _DECISIVE:
            known.aperture_tests = TESTS
        if not ratio > _DECISIVE or (terms := terms_at(level)) == 1:
            return block
        known.aperture_terms, known.fruitless_restarts = terms, 0
        fitter = self._fitter_for(replace(model, aperture_terms=min(terms, MOST_TERMS)))
        data, separated = block.data, fitter.separate(block.data)
        if known.starts_vary:
            data, separated, _ = self._retimed(fitter, data, separated)
        return Block(fitter, data, fitter.measure_separated(separated, self._tries))


def _level(measurement: Measurement) -> float:
    """The noise that a contour's fit assumes."""
    return measurement.noise + MISFIT_SHARE * measurement.misfit


def _misfit(block: Block) -> float:
    return float(np.mean([each.misfit for each in block.measured if each.fit is not None]))


def _whitened(model: EchoModel, whitener: ComplexArray) -> EchoModel:
    background = model.nuisance_look
    if background is not None:
        background = whitener @ background
        background /= np.sqrt(energy(background))
    mixing = whitener if model.mixing is None else whitener @ model.mixing
    return replace(model, mixing=mixing, nuisance_look=background)
