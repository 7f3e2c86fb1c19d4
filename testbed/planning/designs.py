"""From a configuration to its designs, before anything is connected."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from design.arraytypes import BoolArray
from design.errors import InfeasibleError, InputError
from design.precoding.options import DesignOptions
from design.precoding.result import Design
from design.precoding.solve import design_precoder
from design.scene import Scene
from design.units import LIGHT_M_PER_S, from_dbm
from drivers.boards.connect import analog_weights, stream_limit
from testbed.config.bench import radio_settings
from testbed.config.scene import scene_of
from testbed.config.tables import Config
from testbed.progress import Progress, Watcher, unwatched
from testbed.store.plan import Plan, PlannedPoint

#: From a configuration, its bench's source, its live transmit elements and a watcher, to a plan.
Planner: TypeAlias = Callable[[Config, str, BoolArray | None, Watcher], Plan]


def design_options(config: Config) -> DesignOptions:
    table, settings = config.design, radio_settings(config)
    element_dbm = config.transmit.element_power_dbm
    return DesignOptions(
        method=table.method,
        solver=table.solver,
        element_power_w=None if element_dbm is None else from_dbm(element_dbm),
        radar_streams=table.radar_streams,
        direction_uncertainty_rad=math.radians(table.direction_uncertainty_deg),
        analog=analog_weights(settings),
        max_streams=stream_limit(settings),
        known=tuple(config.estimator.known),
        draws=table.draws or DesignOptions.draws,
        seed=config.seed,
    )


def design_at(
    config: Config,
    direction_deg: float | None = None,
    warm_start: Design | None = None,
    live: BoolArray | None = None,
) -> Design:
    """The precoder for one direction. Transmit elements that are not `live` are left silent."""
    if not config.waveform_kind.transmits:
        raise InputError(f'waveform.kind = "{config.waveform.kind}" has no precoder to design')
    scene, options = scene_of(config, direction_deg), design_options(config)
    if live is None or live.all():
        design = design_precoder(scene, options, warm_start)
    else:
        design = _design_without_dead(scene, options, live)
    scene.waveform.streams(design.precoder.shape[1])  # refuses a period too short for them
    return replace(design, warnings=design.warnings + _aperture_warning(scene))


def _design_without_dead(scene: Scene, options: DesignOptions, live: BoolArray) -> Design:
    users, analog = scene.users, options.analog
    if analog is not None and analog.amplitudes.ndim == 2:
        analog = replace(analog, amplitudes=analog.amplitudes[live])
    smaller = replace(
        scene,
        array=replace(scene.array, tx_positions_m=scene.array.tx_positions_m[live]),
        users=users and replace(users, channels=users.channels[live]),
    )
    design = design_precoder(smaller, replace(options, analog=analog))
    precoder = np.zeros((len(live), design.precoder.shape[1]), complex)
    precoder[live] = design.precoder
    return replace(design, precoder=precoder)


def _aperture_warning(scene: Scene) -> tuple[str, ...]:
    """The model delays an echo's envelope once, and not element by element."""
    array, pose, contour = scene.array, scene.target.pose, scene.target.contour
    half_width = 0.0 if contour is None else contour.width_m / 2 / pose.range_m
    sine = min(1.0, abs(math.sin(pose.direction_rad)) + half_width)
    aperture_m = max(array.tx_aperture_m, array.rx_aperture_m)
    cells = aperture_m * sine * scene.waveform.bandwidth_hz / LIGHT_M_PER_S
    if cells < 0.1:
        return ()
    return (
        "The echo's envelope takes over a tenth of the band's time resolution to cross the "
        "aperture. The bounds and estimators leave that out: simulation.aperture_delay = true "
        "shows what it costs.",
    )


def make_plan(
    config: Config, source: str, live: BoolArray | None = None, watch: Watcher = unwatched
) -> Plan:
    """A design for each of the campaign's directions, each started from the one before."""
    directions, trials = config.directions_deg, config.campaign.trials
    if not config.waveform_kind.live:
        kind = config.waveform.kind
        raise InputError(f'waveform.kind = "{kind}" is for recordings: use `testbed import`')
    if not config.waveform_kind.transmits:
        return Plan(config, source, tuple(PlannedPoint(each, trials) for each in directions))

    held = design_at(config, live=live) if config.campaign.hold_precoder else None
    points: list[PlannedPoint] = []
    for direction_deg in directions:
        watch(Progress("Designing", len(points), len(directions)))
        scene_of(config, direction_deg)  # refuses a target that is not in front
        try:
            before = points[-1].design if points else None
            design = held or design_at(config, direction_deg, before, live)
        except InfeasibleError as error:
            if len(directions) == 1:
                raise
            where = f"with the target at {direction_deg:g} deg, {error}"
            raise InfeasibleError(where, error.constraint, error.best_sinr) from None
        points.append(PlannedPoint(direction_deg, trials, design))
    return plan_with(config, source, points)


def plan_with(config: Config, source: str, points: list[PlannedPoint]) -> Plan:
    """The plan for points that have their designs."""
    scene = scene_of(config)
    counts = {point.design.precoder.shape[1] for point in points if point.design is not None}
    streams = {count: scene.waveform.streams(count) for count in counts}
    channels = None if scene.users is None else scene.users.channels
    return Plan(config, source, tuple(points), streams, channels)
