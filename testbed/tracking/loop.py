"""One step of a track after another: predict, design, load, capture, estimate, update, store."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from calibration.channel_sounding import unsoundable
from calibration.gain import require_unclipped
from calibration.model import Calibration
from design.arraytypes import RealArray
from design.precoding.result import Design
from design.scene import Users
from drivers.errors import DeviceError
from testbed.acquisition import calibrating
from testbed.acquisition.faults import log_retakes, note_reopening
from testbed.acquisition.feed import Feed, TrackedStep
from testbed.acquisition.playing import as_sent, true_sinr
from testbed.acquisition.serving import RECONNECTED
from testbed.bench.opening import Bench
from testbed.config.scene import array_of, waveform_of
from testbed.estimation.looks import Conditions, Looks
from testbed.estimation.track_filter import Prediction
from testbed.planning.track_designs import StepDesign, TrackDesigner
from testbed.progress import Progress, Watcher
from testbed.store.folder import log_event
from testbed.store.plan import Plan
from testbed.store.step import Step
from testbed.store.track_writer import StepWriter
from testbed.store.writer import store_calibration
from testbed.tracking.analysis import TrackAnalysis
from testbed.tracking.audience import Audience
from testbed.tracking.pace import Pace, WallPace
from testbed.tracking.room import EmptyRoom, sounded_rooms, turns_to_sound_rad
from testbed.tracking.swing import Swing
from testbed.tracking.tracker import STATES, Record

_UNKNOWN = (math.nan,) * 3


class Loop:
    """The bench's side of a track. The tracker is given a step's time, looks and conditions only.

    The positioner's reading moves the users and the background, and is the truth that is stored.
    """

    def __init__(
        self,
        bench: Bench,
        plan: Plan,
        folder: Path,
        calibration: Calibration | None,
        analysis: TrackAnalysis,
        watch: Watcher,
    ) -> None:
        config = self._config = plan.config
        self.bench, self._folder, self._watch = bench, folder, watch
        self._calibration, self._analysis = calibration, analysis
        self._designer = TrackDesigner(config, None if calibration is None else calibration.tx.live)
        self._sector_rad, self._swing = plan.setup(0).sector_rad, Swing.of(config)
        pace = WallPace if bench.source == "hardware" else Pace
        self._pace = pace(config.track.interval_s, config.track.steps)
        self._audience = Audience(bench, folder, watch) if bench.receivers else None
        self._room: EmptyRoom | None = None
        self._reconnections = bench.radio.reconnections
        self._turn_rad = self._compute_s = 0.0
        self._has_played = self._has_turned_back = False
        self._remarks: list[str] = []  # for the next step's warnings

    def run(self, writer: StepWriter, feed: Feed) -> None:
        """Take every step, and leave the radio paused."""
        self._arrange(0)
        for number in range(self._config.track.steps):
            step = self._captured(number)
            try:
                with self._computing():
                    record = self._analysis.tracker.update(step.time_s, step.looks, step.conditions)
                step = self._with_outcome(step, record)
            finally:
                writer.add(step)  # also if a researcher's estimator has failed on it
            self._analysis.add(step, record)
            self._tell(step, record, feed)
        self.bench.radio.pause()

    def aim(self, time_s: float) -> Prediction:
        """What to design for."""
        return self._analysis.tracker.predict(time_s)

    def _designed(self, aim: Prediction) -> StepDesign:
        if aim.searching:
            return self._designer.search(aim.pose.direction_rad, self._sector_rad, self._turn_rad)
        return self._designer.follow(aim.pose, aim.direction_deviation_rad, self._turn_rad)

    @contextmanager
    def _computing(self) -> Iterator[None]:
        began_s = time.perf_counter()
        yield
        self._compute_s += time.perf_counter() - began_s

    def _arrange(self, number: int) -> None:
        """Sound the empty room wherever the array will turn, and have the target put in it."""
        bench, config, calibration = self.bench, self._config, self._calibration
        if calibration is not None:
            if reason := unsoundable(bench.radio.info, waveform_of(config)):
                self._remark(f"The empty room is not subtracted, as {reason}.")
            else:
                turns_rad = turns_to_sound_rad(array_of(config), *self._swing.limits_rad)
                look = number * config.campaign.looks
                rooms = sounded_rooms(bench, calibration, turns_rad, look, self._watch)
                self._room = EmptyRoom(rooms)
                calibration = self._calibration = replace(calibration, rooms=rooms)
            store_calibration(self._folder, calibration, 0)
        bench.turn_array_for(config.target.direction_deg)
        bench.turn_target(0.0)
        bench.place_target(config.target.direction_deg)

    def _captured(self, number: int) -> Step:
        """A step is taken again if the link was reopened within it."""
        radio = self.bench.radio
        for _ in range(self._config.radio.retries + 2):
            if radio.reconnections != self._reconnections:
                self._reconnected(number)
            self._turn(number)
            self._sound_users(number)
            step = self._taken(number)
            if radio.reconnections == self._reconnections:
                return step
        raise DeviceError(
            f"the {self.bench.radio_name} was reopened in every try at step {number}, because "
            f"{radio.reconnected_because}: check its cables"
        )

    def _reconnected(self, number: int) -> None:
        bench = self.bench
        self._reconnections = bench.radio.reconnections
        is_calibrated = self._calibration is not None
        self._remark(note_reopening(self._folder, bench.radio, is_calibrated, step=number))
        if self._audience is not None:
            self._audience.must_sound(RECONNECTED)
        if self._calibration is not None and bench.radio.info.redraws_phases:
            look = number * self._config.campaign.looks
            renewed = calibrating.rechecked(bench, self._calibration, look, self._watch)
            self._calibration = replace(renewed, backgrounds=(), rooms=())
            self._arrange(number)

    def _turn(self, number: int) -> None:
        swing = self._swing
        if not swing.turns:
            return
        goal_rad = swing.turn_rad(number)
        self._turn_rad = self.bench.step_array_to(goal_rad)
        is_falling = goal_rad < swing.turn_rad(number - 1)
        if is_falling and self.bench.source == "hardware" and not self._has_turned_back:
            self._has_turned_back = True
            self._remark(
                f"The array turns back at step {number}. While it does, the positioner's backlash "
                "is an error of the truth."
            )

    def _sound_users(self, number: int) -> None:
        if (audience := self._audience) is None:
            return
        audience.arrive(number, self._turn_rad)
        if audience.due is None:
            return
        aim = self.aim(self._pace.expected_s(number))

        def design(users: Users) -> Design:
            self._designer.users = users
            return self._designed(aim).design

        self._designer.users = audience.sound(self._turn_rad, self._calibration, design)

    def _taken(self, number: int) -> Step:
        bench, config, radio = self.bench, self._config, self.bench.radio
        self._compute_s = 0.0
        with self._computing():
            aim = self.aim(self._pace.expected_s(number))
            designed = self._designed(aim)
            sent = as_sent(config, designed.transmit, self._calibration)
        loaded = radio.load(sent)
        if not self._has_played:
            require_unclipped(radio)
            self._has_played = True
        time_s, looks, truth = self._looks(number)
        with self._computing():
            room = self._room
            background = None if room is None else room.background(loaded.transmit, self._turn_rad)

        design, downlink, users, sinr = designed.design, None, None, None
        warnings = loaded.warnings
        if (audience := self._audience) is not None:
            downlink = audience.downlink(design)
            users, warnings = audience.listen(downlink), warnings + audience.warnings
        if len(design.sinr) and not bench.is_attended:
            waveform = designed.scene.waveform
            sinr = true_sinr(bench, waveform, design, designed.transmit, self._calibration)
        if complaint := self._pace.complaint():
            self._remark(complaint)
        conditions = Conditions(
            transmit=loaded.transmit,
            synchronous=radio.info.synchronous,
            redraws_phases=radio.info.redraws_phases,
            settings={"backend": radio.info.backend, **radio.info.settings},
            calibration=self._calibration,
            background=background,
            user_sinr=sinr,
            warnings=(*warnings, *self._remarks),
            downlink=downlink,
        )
        return Step(
            number,
            time_s,
            looks,
            conditions,
            truth,
            design,
            searching=aim.searching,
            marked=not designed.feasible,
            users=users,
            truth_uncertainty_rad=bench.truth_uncertainty_rad,
            record={"array_turn_rad": self._turn_rad, "predicted": np.array(astuple(aim.pose))},
        )

    def _looks(self, number: int) -> tuple[float, Looks, RealArray]:
        """The step's time, its looks, and each one's true pose."""
        bench, count = self.bench, self._config.campaign.looks
        bench.radio.begin(number * count)
        bench.set_time(number * self._config.track.interval_s)
        self._pace.wait()
        at_once = count if bench.look_interval_s is None else 1  # a moving target has a truth each
        captures, truths = [], []
        for _ in range(count // at_once):
            truths += [self._truth()] * at_once
            captures += bench.radio.capture_many(at_once)
        log_retakes(self._folder, captures, step=number)
        return self._pace.taken_s(number), Looks.of(captures, np.zeros(count)), np.array(truths)

    def _truth(self) -> tuple[float, ...]:
        """The survey holds only for a target that stands still while the array turns."""
        bench = self.bench
        if self._swing.turns:
            return astuple(bench.truth(self._config.target.direction_deg))
        pose = bench.operator.true_pose()
        return _UNKNOWN if pose is None else astuple(pose)

    def _with_outcome(self, step: Step, record: Record) -> Step:
        self._remarks.clear()
        return replace(
            step,
            estimate=None if record.pose is None else np.array(astuple(record.pose)),
            compute_s=self._compute_s,
            record={**step.record, "state": STATES.index(record.state)},
        )

    def _remark(self, text: str) -> None:
        self._remarks.append(text)
        self._watch(Progress(text))

    def _tell(self, step: Step, record: Record, feed: Feed) -> None:
        detail, direction_deg, range_m, deviation_deg = str(record.state), None, None, None
        if record.pose is not None and record.covariance is not None:
            direction_deg, range_m = math.degrees(record.pose.direction_rad), record.pose.range_m
            deviation_deg = math.degrees(math.sqrt(record.covariance[1, 1]))
            detail += f" at {direction_deg:.2f} deg"
        if record.message:
            log_event(self._folder, record.state, step=step.number, message=record.message)
            self._watch(Progress(record.message))
        truth_deg = math.degrees(step.truth[:, 1].mean())
        seen = (record.state, direction_deg, range_m, deviation_deg, truth_deg, step.users)
        feed.offer_step(TrackedStep(step.looks, step.conditions, step.time_s, *seen))
        self._watch(Progress("Tracking", step.number + 1, self._config.track.steps, detail))
