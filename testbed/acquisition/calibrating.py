"""The calibration steps, as a configuration asks for them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from calibration.apply import predistort
from calibration.choice import Coupling
from calibration.measure import CalibrationPlan, calibrate, recheck
from calibration.model import Background, Calibration, waveform_digest
from calibration.room import measure_background
from calibration.validity import require_valid
from design.arraytypes import ComplexArray
from design.units import from_dbm
from drivers.interfaces import Loaded
from testbed.bench.opening import Bench
from testbed.config.bench import positioner_settings, radio_settings
from testbed.config.scene import array_of, array_turn_rad, target_of, waveform_of
from testbed.config.tables import Config
from testbed.progress import Progress, Watcher, unwatched
from testbed.store.configured import stored_file
from testbed.store.plan import Plan

# What the simulated bench is told that it is doing between looks, so that each has its own noise.
CALIBRATING, MEASURING_USERS, MEASURING_ROOM = 1, 2, 3
_USUAL_DIRECTIONS_DEG = np.linspace(-60, 60, 7)
_ROOM_VALUES = 2**23


def calibration_plan(config: Config) -> CalibrationPlan:
    table, target = config.calibration, config.target
    reflector_deg = table.reflector_direction_deg
    reflector_deg = target.direction_deg if reflector_deg is None else reflector_deg
    directions_deg = np.array(table.directions_deg or _USUAL_DIRECTIONS_DEG)
    if table.directions_deg is None and (axis := positioner_settings(config).get("array")):
        reach = np.clip([reflector_deg - axis.max_deg, reflector_deg - axis.min_deg], -60, 60)
        directions_deg = np.unique(np.linspace(reach[0], reach[1], len(directions_deg)))
    return CalibrationPlan(
        reflector_range_m=table.reflector_range_m or target_of(config).pose.range_m,
        directions_rad=tuple(np.radians(directions_deg).tolist()),
        looks=table.looks or CalibrationPlan.looks,
        reflector_direction_rad=math.radians(reflector_deg),
        coupling=cast(Coupling, table.coupling),
        beacon=not config.waveform_kind.transmits,
    )


def measure_channels(bench: Bench, watch: Watcher = unwatched) -> Calibration:
    """The noise floor, and both sides' gains, phases, delays and coupling."""
    config = bench.config
    bench.radio.begin(0, CALIBRATING)
    return calibrate(
        bench.radio,
        bench.operator,
        array_of(config),
        waveform_of(config),
        radio_settings(config).power_w,
        calibration_plan(config),
        bench.positioner,
        lambda step: watch(Progress(f"Calibrating: {step}")),
    )


def require_fitting(bench: Bench, calibration: Calibration) -> None:
    info = bench.radio.info
    require_valid(calibration, array_of(bench.config), {"backend": info.backend, **info.settings})


def rechecked(
    bench: Bench, calibration: Calibration, look: int = 0, watch: Watcher = unwatched
) -> Calibration:
    """The same calibration if the reference still agrees with it, and else one with new gains."""
    config = bench.config
    require_fitting(bench, calibration)
    bench.radio.begin(look, CALIBRATING)
    found = recheck(
        calibration,
        bench.radio,
        bench.operator,
        waveform_of(config),
        radio_settings(config).power_w,
        calibration_plan(config),
        bench.positioner,
    )
    change = f"the channels' phases had moved by {math.degrees(found.phase_change_rad):.2g} deg RMS"
    watch(Progress(f"Rechecked the calibration: {change}{', and were renewed' * found.changed}."))
    return found.calibration


def first_calibration(bench: Bench, watch: Watcher) -> Calibration | None:
    """The calibration that a campaign starts with, if it has one."""
    calibration = stored_file(bench.config)
    if calibration is None:
        return measure_channels(bench, watch) if bench.config.calibration.auto else None
    if bench.radio.info.redraws_phases:
        return rechecked(bench, calibration, watch=watch)
    require_fitting(bench, calibration)
    return calibration


def to_send(plan: Plan, point: int, calibration: Calibration | None) -> ComplexArray:
    """What the channels are given, so that the elements radiate the design."""
    config, wanted = plan.config, plan.transmit(point)
    waveform = waveform_of(config)
    if wanted is None:
        return np.zeros((array_of(config).tx_elements, waveform.samples), complex)
    if calibration is None:
        return wanted
    sent = predistort(calibration.tx, wanted, waveform.sample_rate_hz)
    if config.radio.max_power_dbm is not None:
        # Weak channels need more than the design's power, and the ceiling comes first.
        sent *= min(1.0, math.sqrt(from_dbm(config.radio.max_power_dbm) / Loaded(sent).power_w))
    return sent


def empty_room(
    bench: Bench, plan: Plan, point: int, calibration: Calibration, look: int
) -> Background | None:
    """The room, which is already empty, from one point's array position and under its waveform."""
    config, direction_deg = bench.config, plan.points[point].direction_deg
    assert direction_deg is not None
    sent = to_send(plan, point, calibration)
    # A point's looks add up coherently with the empty room's own noise, and a contour's do not.
    wanted = 128 if config.is_contour else max(128, 32 * config.campaign.looks)
    fitting = max(8, _ROOM_VALUES // (bench.radio.info.rx_channels * sent.shape[1]))
    bench.turn_array_for(direction_deg)
    bench.radio.begin(look, MEASURING_ROOM + point)
    return measure_background(
        bench.radio,
        sent,
        calibration.dc_offset,
        config.calibration.room_looks or min(wanted, fitting),
        array_turn_rad(config, direction_deg),
    )


def known_room(plan: Plan, point: int, calibration: Calibration) -> Background | None:
    direction_deg = plan.points[point].direction_deg
    assert direction_deg is not None
    turn_rad = array_turn_rad(plan.config, direction_deg)
    digest = waveform_digest(to_send(plan, point, calibration))
    rooms = calibration.backgrounds
    return next((r for r in rooms if (r.waveform, r.array_turn_rad) == (digest, turn_rad)), None)


def with_rooms(
    bench: Bench,
    plan: Plan,
    points: Iterable[int],
    calibration: Calibration,
    look: int = 0,
    watch: Watcher = unwatched,
) -> Calibration:
    """The calibration with the empty room for each of those points, all measured in one visit.

    Behind analog receive weights the room depends on them, and is measured once they are found.
    """
    info = bench.radio.info
    if not plan.config.waveform_kind.transmits or info.rx_channels < info.rx_elements:
        return calibration
    points = list(points)
    for done, point in enumerate(points):
        if known_room(plan, point, calibration) is None:
            watch(Progress("Measuring the empty room", done, len(points)))
            bench.clear_room()
            if (room := empty_room(bench, plan, point, calibration, look)) is not None:
                calibration = replace(calibration, backgrounds=(*calibration.backgrounds, room))
    return calibration
