"""Storing a recording as a campaign."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from design.arraytypes import BoolArray, ComplexArray
from design.errors import InputError
from design.precoding.result import Design
from testbed.config.given import factored
from testbed.config.loading import with_overrides
from testbed.config.rules import element_count
from testbed.config.scene import array_of, scene_of
from testbed.config.tables import Config
from testbed.estimation.looks import Conditions, Looks
from testbed.estimation.reading import sign_words
from testbed.planning.designs import (
    band_warning,
    design_at,
    design_options,
    given_name,
    signal_design,
)
from testbed.progress import Progress, Watcher
from testbed.recordings.opening import Recording
from testbed.store.batch import Batch
from testbed.store.configured import signature_file, stored_file
from testbed.store.plan import Plan, PlannedPoint
from testbed.store.writer import BATCH_BYTES, store_batch, store_plan


class Importer:
    """Checks a recording against its configuration, and cuts it into points, trials and batches."""

    def __init__(self, config: Config, recording: Recording, path: Path) -> None:
        self._recording, self._path = recording, path
        _require_axes(config, recording.shape, path)
        _require_tuning(config, recording, path)
        _require_geometry(config, recording, path)
        count, channels, samples = recording.shape
        self._chunk = max(1, BATCH_BYTES // (16 * channels * samples))
        _require_words(config, recording.read(0, self._chunk), path)
        if config.waveform.samples is None:
            config = with_overrides(config, {"waveform.samples": samples})

        labels = recording.direction_deg
        labels = np.full(count, np.nan) if labels is None else labels
        if (np.abs(labels) > 90).any():
            raise InputError(
                f"{path}: direction_deg reaches {labels[np.nanargmax(np.abs(labels))]:g}. "
                "Directions run from -90 to 90 deg, with 0 on boresight."
            )
        self._runs = _runs(labels, config.campaign.looks, path)
        design, streams, warnings = _what_was_sent(config, recording, path)
        points = tuple(
            PlannedPoint(label, sum(trials for _, trials in runs), design)
            for label, runs in self._runs.items()
        )
        plan = Plan(config, "recording", points)
        if design is not None and streams is not None:
            users = scene_of(config).users
            plan = replace(
                plan,
                streams={len(streams): streams},
                channels=None if users is None else users.channels,
            )
        warnings += recording.warnings
        if left := count - plan.trials * config.campaign.looks:
            warnings += (
                f"{left} of the {count} looks do not fill a trial of campaign.looks = "
                f"{config.campaign.looks} at one direction, and were left out.",
            )
        self.plan = replace(plan, warnings=warnings)
        measured = signature_file(config)
        self._conditions = Conditions(
            transmit=plan.transmit(0),
            synchronous=config.recording.synchronous,
            calibration=stored_file(config),
            signature=None if measured is None else measured.model,
            warnings=() if measured is None else measured.warnings,
        )

    def store(self, folder: Path, watch: Watcher) -> None:
        plan, done = self.plan, 0
        looks, uncertainty_deg = (
            plan.config.campaign.looks,
            plan.config.campaign.truth_uncertainty_deg,
        )
        store_plan(folder, plan)
        step = max(1, self._chunk // looks)
        for point, (label, runs) in enumerate(self._runs.items()):
            first = 0
            for start, trials in runs:
                for offset in range(0, trials, step):
                    count = min(step, trials - offset)
                    begin = start + offset * looks
                    truth = np.full((count * looks, 3), np.nan)
                    truth[:, 1] = np.nan if label is None else math.radians(label)
                    taken = self._looks(begin, begin + count * looks)
                    batch = Batch(
                        point,
                        first,
                        count,
                        taken,
                        self._conditions,
                        truth,
                        math.radians(uncertainty_deg),
                    )
                    store_batch(folder, batch)
                    first, done = first + count, done + count
                    watch(Progress("Importing", done, plan.trials))

    def _looks(self, start: int, stop: int) -> Looks:
        iq = self._recording.read(start, stop)
        parts = np.stack([iq.real, iq.imag], axis=-1)
        if self.plan.config.recording.unsigned_words:
            sign_words(parts)
        count = len(iq)
        return Looks(
            iq, np.full(count, np.nan), _at_rails(parts), np.zeros(count, bool), np.zeros(count)
        )


def _what_was_sent(
    config: Config, recording: Recording, path: Path
) -> tuple[Design | None, ComplexArray | None, tuple[str, ...]]:
    """The design, its streams, and any warning. A file that is configured comes first."""
    own = recording.transmit
    if not config.waveform_kind.transmits:
        unused = (
            f'{path} holds a transmit, which waveform.kind = "{config.waveform.kind}" does not use.'
        )
        return None, None, (unused,) * (own is not None)
    scene, name = scene_of(config), given_name(config, None)
    if own is None or name is not None:
        design = design_at(config)
        unused = f"{path} holds a transmit of its own, but {name} was used in its place."
        streams = scene.waveform.streams(design.precoder.shape[1])
        return design, streams, (unused,) * (own is not None)
    signal = factored(config, sent := own(), str(path))
    design = signal_design(scene, design_options(config), signal, path.name)
    # It may be in any unit, and was not designed for this scene, so its breaches mean nothing.
    return replace(design, warnings=band_warning(scene.waveform, sent)), signal.streams, ()


def _runs(labels: np.ndarray, looks: int, path: Path) -> dict[float | None, list[tuple[int, int]]]:
    """For each label, the first look and the number of trials in each of its stretches."""
    runs: dict[float | None, list[tuple[int, int]]] = {}
    start = 0
    for label, group in itertools.groupby(
        None if math.isnan(x) else x + 0.0 for x in labels.tolist()
    ):
        length = sum(1 for _ in group)
        if length >= looks:
            runs.setdefault(label, []).append((start, length // looks))
        start += length
    if not runs:
        raise InputError(
            f"{path} has {len(labels)} looks, and no campaign.looks = {looks} in a row at one "
            "direction: lower that key"
        )
    return runs


def _require_axes(config: Config, shape: tuple[int, int, int], path: Path) -> None:
    channels, period = element_count(config, "rx"), config.waveform.samples
    whole_periods = config.waveform_kind.transmits

    def fits(axes: tuple[int, ...]) -> bool:
        long_enough = period is None or (
            axes[2] % period == 0 if whole_periods else axes[2] == period
        )
        return axes[1] == channels and long_enough

    if fits(shape):
        return
    wanted = f"(looks, channels, samples) with array.rx_elements = {channels} channels"
    if period is not None:
        wanted += f" and {'whole periods of ' * whole_periods}waveform.samples = {period}"
    orders = [o for o in itertools.permutations(range(3)) if fits(tuple(shape[axis] for axis in o))]
    hint = (
        f" Its axes seem to be in another order: numpy's transpose{orders[0]} would fit."
        if orders
        else ""
    )
    raise InputError(f"{path} has the shape {shape}, and the configuration needs {wanted}.{hint}")


def _require_tuning(config: Config, recording: Recording, path: Path) -> None:
    for key, configured, stated in (
        ("array.carrier_hz", config.array.carrier_hz, recording.carrier_hz),
        ("waveform.sample_rate_hz", config.waveform.sample_rate_hz, recording.sample_rate_hz),
    ):
        if configured and stated and not math.isclose(configured, stated, rel_tol=1e-4):
            raise InputError(
                f"{path} was recorded at {stated:.9g} Hz, but {key} = {configured:.9g}"
            )


def _require_geometry(config: Config, recording: Recording, path: Path) -> None:
    """Elements in another order would mirror or scramble every direction."""
    array, stated_m = array_of(config), recording.positions_m
    if stated_m is None or stated_m.shape != array.rx_positions_m.shape:
        return
    apart_m = stated_m - array.rx_positions_m
    if np.isfinite(apart_m).all() and np.ptp(apart_m, axis=0).max() > 0.05 * array.wavelength_m:
        raise InputError(
            f"{path} places its elements otherwise than [array] does. In our axes it says "
            f"array.rx_positions_m = {(stated_m.round(6) + 0.0).tolist()}"
        )


def _require_words(config: Config, iq: ComplexArray, path: Path) -> None:
    parts = np.r_[iq.real.ravel(), iq.imag.ravel()]
    parts = parts[np.isfinite(parts)]
    are_words = bool(((parts >= 0) & (parts < 2**16) & (parts == np.round(parts))).all())
    if config.recording.unsigned_words and not are_words:
        raise InputError(
            f"recording.unsigned_words = true, but {path} holds values that are not whole numbers "
            "from 0 to 65535: remove that key"
        )
    if not config.recording.unsigned_words and are_words and (parts >= 2**15).any():
        raise InputError(
            f"the samples in {path} look like unsigned 16-bit words: none is negative, and they "
            f"reach {parts.max():.0f}. If 65535 means -1, set recording.unsigned_words = true; if "
            "32768 means 0, subtract that first."
        )


_SMALLEST_RAIL = 127  # of an 8-bit converter
_SINGLE_ROUNDING = 1e-6
# Noise has one largest value, and a tone passes through its top tenth more often than it peaks.
_FEWEST_PILED, _NEAR_TOP = 8, 0.9
_MOST_SYMBOL_LEVELS = 16  # a clean constellation piles up at its extremes too


def _at_rails(parts: np.ndarray) -> BoolArray:
    """(looks, channels): where I or Q of (looks, channels, samples, 2) sits at a converter's limit.

    A recording does not say what that is. It shows as values piled up at a channel's extremes.
    """
    clipped = np.zeros(parts.shape[:2], bool)
    for channel, values in enumerate(np.nan_to_num(parts, posinf=0, neginf=0).swapaxes(0, 1)):
        sizes = np.abs(values)
        top = sizes.max()
        is_code = top >= _SMALLEST_RAIL and top == round(float(top))
        at_top = sizes >= top * (1 - _SINGLE_ROUNDING) - is_code  # the two rails differ by one code
        near_top = (sizes > _NEAR_TOP * top).sum() - at_top.sum()
        varies = len(np.unique(sizes[:_FEWEST_PILED])) > _MOST_SYMBOL_LEVELS
        if at_top.sum() > max(_FEWEST_PILED, near_top / 2) and varies:
            clipped[:, channel] = at_top.any(axis=(1, 2))
    return clipped
