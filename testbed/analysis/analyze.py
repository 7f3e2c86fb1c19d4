"""Analysing a stored campaign, a block at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from calibration.model import Calibration
from calibration.validity import require_valid
from design.targets import Pose
from testbed.analysis.blocks import Block, blocks
from testbed.analysis.clipping import ClippingRecord
from testbed.analysis.comparison import Comparison
from testbed.analysis.health import Screen
from testbed.analysis.reading import Reader
from testbed.analysis.results import PointResult, Results, placed
from testbed.analysis.snapshot_reader import SnapshotReader
from testbed.analysis.stream_reader import StreamReader
from testbed.config.rules import remarks
from testbed.config.scene import array_of, expected_pose, target_of
from testbed.config.tables import Config
from testbed.progress import Progress, Watcher, unwatched
from testbed.store.batch import Batch, Conditions
from testbed.store.campaign import BatchFile, Campaign
from testbed.store.plan import Plan

UNCALIBRATED = (
    "This bench is uncalibrated: errors in its channels bias the directions, and the users' SINR "
    "may not be as designed. Set calibration.auto = true, or use `testbed calibrate`."
)
_REDRAWS = "This board takes new phases whenever it is tuned."


def expected_at(plan: Plan, point: int) -> Pose:
    """Where the estimator starts. A recording's labels are its truth, so they play no part."""
    direction_deg = plan.points[point].direction_deg
    if plan.source == "recording" or direction_deg is None:
        return target_of(plan.config).pose
    return expected_pose(plan.config, direction_deg)


def reader_for(config: Config, conditions: Conditions, expected: Pose) -> Reader:
    kind = StreamReader if config.waveform.kind == "streams" else SnapshotReader
    return kind(config, conditions, expected)


class PointAnalysis:
    """Estimates one direction's blocks, and hands the estimates and the truth to `comparison`."""

    def __init__(self, plan: Plan, point: int, screen: Screen) -> None:
        self._config, self._screen = plan.config, screen
        self._expected = expected_at(plan, point)
        self._reader: tuple[bytes, Reader] | None = None
        self.comparison = Comparison(plan, point)
        self.warnings: dict[str, None] = {}

    def add(self, block: Block) -> None:
        if self._reader is None or self._reader[0] != block.conditions.digest:
            self._reader = (
                block.conditions.digest,
                reader_for(self._config, block.conditions, self._expected),
            )
        trials, record = len(block.truths), ClippingRecord(self._screen, len(block.looks))
        reading = self._reader[1].read(block.looks, trials, record)
        self.comparison.add(
            reading, block.conditions, block.truths, block.uncertainty_rad, record.used_in(trials)
        )
        calibration = block.conditions.calibration
        self.warnings |= dict.fromkeys(
            (
                *reading.warnings,
                *block.conditions.warnings,
                *(calibration.warnings if calibration else ()),
            )
        )
        if reading.estimator is not None:
            low, high = reading.estimator.search.directions_rad
            if any(truth < low or truth > high for truth in block.truths[:, 1]):
                self.warnings[
                    f"The true direction is outside the {math.degrees(low):.1f} to "
                    f"{math.degrees(high):.1f} deg that were searched: see target.direction_deg "
                    "and estimator.sector_deg."
                ] = None


def analyze_campaign(
    campaign: Campaign, newer: Calibration | None = None, watch: Watcher = unwatched
) -> Results:
    """`newer` replaces the receive side of the calibration that each batch was taken with."""
    plan, screen = campaign.plan, Screen()
    warnings = [*remarks(plan.config), *plan.warnings]
    local: dict[str, list[PointResult]] = {}
    points, calibrated, done = [], [], 0
    for index, files in groupby(campaign.files, key=lambda file: file.point):
        analysis = PointAnalysis(plan, index, screen)
        before = done
        for block in blocks(plan.config, _whole(files, warnings.append, plan, newer)):
            analysis.add(block)
            calibrated.append(block.conditions.calibration is not None)
            done += len(block.truths)
            watch(Progress("Estimating", done, campaign.trials))
        if done == before:
            continue
        points.append(analysis.comparison.result())
        design = plan.points[index].design
        found = (*analysis.warnings, *analysis.comparison.warnings(points[-1]))
        for warning in (*(design.warnings if design else ()), *found):
            local.setdefault(warning, []).append(points[-1])

    warnings += _mirror_warning(points)
    warnings += [placed(warning, where, len(points)) for warning, where in local.items()]
    warnings += screen.warnings()
    if plan.source in ("hardware", "emulated") and not all(calibrated):
        warnings.insert(0, UNCALIBRATED)
    if done < plan.trials:
        remedy = (
            "import it again" if plan.source == "recording" else "`testbed run --resume` goes on"
        )
        warnings.insert(0, f"The campaign holds {done} of its {plan.trials} trials: {remedy}.")
    judged = [(p.rmse_deg**2, p.detected) for p in points if p.rmse_deg is not None]
    count = sum(trials for _, trials in judged)
    return Results(
        complete=done == plan.trials,
        captures=done * plan.config.campaign.looks,
        calibrated=bool(calibrated) and all(calibrated),
        rmse_deg=math.sqrt(sum(square * n for square, n in judged) / count) if count else None,
        points=tuple(points),
        warnings=tuple(dict.fromkeys(warnings)),
        source=plan.source,
    )


def _whole(
    files: Iterable[BatchFile], warn: Callable[[str], None], plan: Plan, newer: Calibration | None
) -> Iterator[Batch]:
    for file in files:
        if (batch := file.read_if_whole(warn)) is None:
            continue
        if newer is not None:
            state = {"carrier_hz": plan.config.array.carrier_hz, **batch.conditions.settings}
            require_valid(newer, array_of(plan.config), state)
            batch = replace(batch, conditions=_with_newer(batch.conditions, newer))
        yield batch


def _with_newer(conditions: Conditions, newer: Calibration) -> Conditions:
    older, warnings = conditions.calibration, conditions.warnings
    if older is not None:
        # What was radiated, and the offset that the empty room lacks, belong to that day.
        newer = replace(
            newer, tx=older.tx, tx_residual=older.tx_residual, dc_offset=older.dc_offset
        )
    if conditions.redraws_phases and older is not None:
        gains = np.abs(newer.rx.gains) * np.exp(1j * np.angle(older.rx.gains)) * older.rx.live
        residual = max(newer.rx_residual, older.rx_residual)
        rx = replace(newer.rx, gains=gains, delays_s=older.rx.delays_s)
        newer = replace(newer, rx=rx, rx_residual=residual, latency_s=older.latency_s)
        warnings += (
            f"{_REDRAWS} The phases and delays of the campaign's own calibration were kept.",
        )
    elif conditions.redraws_phases:
        warnings += (f"{_REDRAWS} The calibration holds only if it was not tuned in between.",)
    return replace(conditions, calibration=newer, warnings=warnings)


def _mirror_warning(points: list[PointResult]) -> list[str]:
    aside = [
        abs(point.mean_deg + point.direction_deg) < 0.25 * abs(point.direction_deg)
        for point in points
        if point.mean_deg is not None and point.direction_deg and abs(point.direction_deg) > 3
    ]
    if not aside or not all(aside):
        return []
    return [
        "The estimates mirror the true directions. Check the order of the channels, "
        "recording.conjugate, and the sense of the labels or the positioner."
    ]
