"""Searching for the target with a wide beam, so that a campaign designs for what was found."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.model import Calibration
from design.arraytypes import ComplexArray
from design.errors import InfeasibleError, InputError
from design.precoding.result import Design
from design.scene import Users
from testbed.acquisition import calibrating
from testbed.bench.opening import Bench
from testbed.config.scene import array_of, scene_of
from testbed.config.seams import BACKEND
from testbed.config.tables import Config
from testbed.config.user_channels import modelled_users
from testbed.estimation.looks import Conditions, Looks
from testbed.estimation.step import StepEstimate, StepEstimator
from testbed.planning.designs import Precoder, design_at, design_options, is_sounded
from testbed.planning.refusal import refusals
from testbed.planning.track_designs import TrackDesigner
from testbed.progress import Progress, Watcher
from testbed.store.acquisition_file import store_acquisition, with_acquisition
from testbed.store.plan import Acquired, Plan

_SEARCHING = 2**24  # what the simulated bench is told that it is doing; above the users' steps
_MOST_TRIALS = 5  # a fade of the echo seldom lasts longer, and each try risks a false alarm
_COVERED_DEVIATIONS = 2.0  # of the direction that was found, which hold the true one 19 times in 20
_ANALOG = "analog weights, which cannot see a whole sector at once"


def require_acquirable(config: Config) -> None:
    if not config.campaign.acquire:
        return
    is_combined = BACKEND.stored_part(config.radio).combined_rx_channels
    if not config.waveform_kind.transmits:
        _refuse(f'waveform.kind = "{config.waveform.kind}", which has no design to aim')
    if config.waveform.file is not None:
        _refuse("waveform.file, which leaves no signal to search with")
    if config.campaign.hold_precoder:
        _refuse("campaign.hold_precoder, which keeps one design for every direction")
    if config.signature.is_used:
        _refuse("a signature, which holds only where its object was surveyed")
    if is_combined or design_options(config).analog is not None:
        _refuse(_ANALOG)


def _refuse(other: str) -> None:
    raise InputError(f"campaign.acquire does not go with {other}: leave campaign.acquire out")


def as_found(config: Config, acquired: Acquired) -> Config:
    """For a design alone: with the target where it was found, and coverage for the doubt."""
    pose = acquired.pose
    assert pose is not None
    where = {
        "range_m": pose.range_m,
        "direction_deg": math.degrees(pose.direction_rad),
        "orientation_deg": math.degrees(pose.orientation_rad),
    }
    doubt_deg = _COVERED_DEVIATIONS * math.degrees(acquired.deviation_rad)
    covered = {"direction_uncertainty_deg": max(config.design.direction_uncertainty_deg, doubt_deg)}
    tables = {
        "target": config.target.model_copy(update=where),
        "design": config.design.model_copy(update=covered),
    }
    return config.model_copy(update=tables)


class Acquirer:
    """Searches once at each direction, so that all its trials have one design, resumed or not.

    `is_stale` says that the link was reopened since the calibration, which spoils a search.
    """

    def __init__(
        self,
        bench: Bench,
        folder: Path | None,
        watch: Watcher,
        precoder: Precoder | None,
        is_stale: Callable[[], bool],
    ) -> None:
        if bench.radio.info.rx_channels < bench.radio.info.rx_elements:
            _refuse(_ANALOG)
        self._bench, self._folder, self._watch = bench, folder, watch
        self._precoder, self._is_stale = precoder, is_stale

    def acquired(
        self, plan: Plan, point: int, calibration: Calibration | None, users: Users | None = None
    ) -> Plan:
        """The plan with that point's outcome, and the design for it unless the users are sounded.

        Those are given as `users`. A search that was spoilt leaves the plan as it is.
        """
        if plan.points[point].acquired is None and self._folder is not None:
            plan = with_acquisition(plan, self._folder, point)
        if plan.points[point].acquired is not None:
            return plan
        live = None if calibration is None else calibration.tx.live
        conditions = self._illuminate(plan, point, calibration, users)
        acquired, looks = self._search(plan, point, conditions)
        self._bench.radio.pause()
        if self._is_stale():
            return plan
        self._watch(Progress(_outcome(plan, point, acquired)))
        plan = plan.with_acquired(point, acquired)
        if acquired.pose is not None and not is_sounded(plan.config):
            config, turn_rad = plan.config, calibrating.turn_rad_at(plan, point)
            users = modelled_users(config, array_of(config), turn_rad)
            try:
                with refusals():
                    found = as_found(config, acquired)
                    design = design_at(found, None, None, live, self._precoder, None, users)
            except InfeasibleError as error:
                at_deg = math.degrees(acquired.pose.direction_rad)
                message = f"with the target found at {at_deg:.1f} deg, {error}"
                raise InfeasibleError(message, error.constraint, error.best_sinr) from None
            plan = _with_design(plan, point, design)
        if self._folder is not None:
            store_acquisition(self._folder, plan, point, looks, conditions)
        return plan

    def _illuminate(
        self, plan: Plan, point: int, calibration: Calibration | None, users: Users | None
    ) -> Conditions:
        """Leave the wide beam playing, with the target in the room."""
        bench, config, setup = self._bench, plan.config, plan.setup(point)
        turn_rad, info = calibrating.turn_rad_at(plan, point), bench.radio.info
        bench.radio.pause()
        live = None if calibration is None else calibration.tx.live
        designer = TrackDesigner(config, live, users)
        wide = designer.search(setup.expected.pose.direction_rad, setup.sector_rad, turn_rad)
        plan = _with_design(plan, point, replace(wide.design, transmit=wide.transmit))
        if calibration is not None:
            # A look after the visit's first, so that the next background has other noise.
            look = _first_look(config, point) + 1
            calibration = calibrating.with_backgrounds(bench, plan, [point], calibration, look)
        bench.place_target(config.directions_deg[point])
        bench.turn_array_for(config.directions_deg[point])
        bench.turn_target(0.0)
        played = bench.radio.load(calibrating.to_send(plan, point, calibration)).transmit
        return Conditions(
            transmit=played,
            synchronous=info.synchronous,
            redraws_phases=info.redraws_phases,
            settings={"backend": info.backend, **info.settings},
            calibration=calibration,
            background=_background(plan, point, calibration, played),
        )

    def _search(self, plan: Plan, point: int, conditions: Conditions) -> tuple[Acquired, Looks]:
        """A trial at a time, until one shows a pose that no other rivals."""
        radio, setup, count = self._bench.radio, plan.setup(point), plan.config.campaign.looks
        estimator, taken = StepEstimator(setup), []
        candidates: list[StepEstimate] = []
        for trial in range(_MOST_TRIALS):
            radio.begin(_first_look(plan.config, point), _SEARCHING + trial)
            taken.append(Looks.of(radio.capture_many(count), np.zeros(count)))
            if found := estimator.measure(taken[-1], conditions, setup.expected.pose, None):
                candidates.append(found)
                if found.is_sure:
                    break
        looks = Looks.joined(taken)
        if not candidates:
            return Acquired(None, math.nan, False, len(taken)), looks
        best = max(candidates, key=lambda each: (each.is_sure, each.snr))
        deviation_rad = math.sqrt(np.linalg.pinv(best.fisher, hermitian=True)[1, 1])
        return Acquired(best.pose, deviation_rad, best.is_sure, len(taken)), looks


def _first_look(config: Config, point: int) -> int:
    return point * config.campaign.trials * config.campaign.looks


def _with_design(plan: Plan, point: int, design: Design) -> Plan:
    streams = scene_of(plan.config).waveform.streams(design.precoder.shape[1])
    return plan.with_design(point, design, streams)


def _background(
    plan: Plan, point: int, calibration: Calibration | None, played: ComplexArray
) -> ComplexArray | None:
    if calibration is None:
        return None
    if (measured := calibrating.known_background(plan, point, calibration)) is not None:
        return measured.samples
    room = calibrating.known_room(plan, point, calibration)
    return None if room is None else room.anchored().received(played)


def _outcome(plan: Plan, point: int, acquired: Acquired) -> str:
    expected = f"{plan.points[point].direction_deg:g} deg"
    if (pose := acquired.pose) is None:
        return f"The search about {expected} found no target. Going on as configured."
    found = f"{math.degrees(pose.direction_rad):.2f} deg and {pose.range_m:.4g} m"
    return f"Found the target at {found}; it was expected at {expected}."
