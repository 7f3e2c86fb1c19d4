"""Taking the trials that a campaign lacks."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from datetime import timedelta
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import TypeAlias

import numpy as np

from calibration.gain import require_unclipped
from calibration.model import Background, Calibration
from calibration.still_object import MeasuredSignature
from design.arraytypes import ComplexArray, RealArray
from design.scene import Users
from design.units import to_dbm
from drivers.errors import DeviceError
from drivers.interfaces import Loaded
from testbed.acquisition import calibrating
from testbed.acquisition.acquiring import Acquirer
from testbed.acquisition.beam import find_beam
from testbed.acquisition.faults import log_retakes, note_reopening
from testbed.acquisition.feed import NO_FEED, Feed
from testbed.acquisition.pending import Pending
from testbed.acquisition.serving import ARRANGED, FELL, RECONNECTED, Serving
from testbed.acquisition.signing import renew_stored
from testbed.bench.opening import Bench
from testbed.config.tables import Config
from testbed.estimation.looks import Conditions, Looks
from testbed.planning.designs import Precoder
from testbed.progress import Progress, Watcher, unwatched
from testbed.store.batch import Batch
from testbed.store.folder import log_event
from testbed.store.plan import Acquired, Plan
from testbed.store.writer import sounded_trials, store_calibration, stored_calibration

#: Given each batch as it is stored, it returns a line on the running error.
Previewer: TypeAlias = Callable[[Plan, Batch], str]
_TIMED_CAPTURES = 4  # the fewest whose intervals have a median that ignores one slow capture
_LEAST_BATCHES = 10  # so that the running error moves, however short the campaign
_ROUNDING_DB = 1e-6  # a waveform that was scaled to the power limit is this near to it


def target_turns_rad(config: Config, trial: int) -> RealArray:
    """Each look's turn of the target. A trial goes one way, and the next goes on from there."""
    table = config.campaign
    trial_deg = table.looks * table.turn_target_deg
    slack_deg = table.turn_span_deg - trial_deg
    start_deg = (trial * table.looks * table.turn_target_deg) % slack_deg if slack_deg > 0 else 0.0
    start_deg -= table.turn_span_deg / 2
    turns_deg = start_deg + table.turn_target_deg * np.arange(table.looks)
    return np.asarray(np.radians(turns_deg) * bool(table.turn_target_deg))


def expected_duration(bench: Bench, plan: Plan, trials: int) -> timedelta:
    """From a few silent captures and the positioners' speeds. Calibration comes on top."""
    config, axes = bench.config, bench.real_axes
    bench.radio.load(np.zeros_like(calibrating.to_send(plan, 0, None)))
    times_s = []
    for _ in range(_TIMED_CAPTURES):
        bench.radio.capture()
        times_s.append(time.monotonic())
    looks = trials * config.campaign.looks
    seconds = looks * float(np.median(np.diff(times_s)))
    if axis := axes.get("array"):
        travel_deg = np.abs(np.diff([config.target.direction_deg, *config.directions_deg]))
        seconds += float((travel_deg / axis.speed_deg_per_s + axis.settle_s).sum())
    if config.campaign.turn_target_deg and "target" in axes:
        seconds += looks * axes["target"].settle_s
    return timedelta(seconds=math.ceil(seconds))


class Capturer:
    """Visits directions, keeps the calibration fresh, and hands whole trials to `pending`.

    With a `signature`, the object is in place already and is never touched. A `precoder` is the
    one that the plan was given: a function is called again for users that are sounded. With no
    `folder`, nothing is stored.
    """

    def __init__(
        self,
        bench: Bench,
        plan: Plan,
        folder: Path | None,
        calibration: Calibration | None,
        watch: Watcher = unwatched,
        preview: Previewer | None = None,
        signature: MeasuredSignature | None = None,
        precoder: Precoder | None = None,
        feed: Feed = NO_FEED,
    ) -> None:
        self._bench, self._plan, self._folder, self._watch = bench, plan, folder, watch
        self._config, self._calibration = plan.config, calibration
        self._signature, self._feed = signature, feed
        self._preview, self._running_error = preview, ""
        most_trials = max(1, plan.trials // _LEAST_BATCHES)
        self.pending = Pending(folder, most_trials, self._stored, beside=not bench.replays)
        self._reconnections = bench.radio.reconnections
        self._done = self._clipped = self._retakes = 0
        self._began = False
        self._users = Serving(bench, plan, folder, watch, precoder) if bench.receivers else None
        self._acquirer = None
        if plan.config.campaign.acquire:
            self._acquirer = Acquirer(bench, folder, watch, precoder, self._is_stale)

    def _is_stale(self) -> bool:
        """Whether the next trial will be taken again, after a recheck of the calibration."""
        radio = self._bench.radio
        has_reconnected = radio.reconnections != self._reconnections
        return has_reconnected and radio.info.redraws_phases and self._calibration is not None

    def _acquire(self, point: int, users: Users | None = None) -> Acquired | None:
        if self._acquirer is not None:
            self._plan = self._acquirer.acquired(self._plan, point, self._calibration, users)
        return self._plan.points[point].acquired

    def _stored(self, batch: Batch) -> None:
        if self._preview is not None:
            self._running_error = self._preview(self._plan, batch)

    def take(self, runs: Sequence[tuple[int, range]], stale: bool) -> None:
        """Capture each run of a point's trials. With `stale` the calibration is rechecked first."""
        self._done = self._plan.trials - sum(len(trials) for _, trials in runs)
        interval = self._config.calibration.recheck_trials or self._plan.trials
        for epoch, group in groupby(self._cut(runs, interval), key=lambda piece: piece[0]):
            pieces = [(point, trials) for _, point, trials in group]
            self._calibrate(epoch, interval, [point for point, _ in pieces], stale)
            stale = False
            for point, trials in pieces:
                self._visit(point, trials, epoch, interval)
        self._bench.radio.pause()
        self.pending.store()

    def _cut(
        self, runs: Sequence[tuple[int, range]], interval: int
    ) -> list[tuple[int, int, range]]:
        """The runs, cut where a recheck is due, each piece with its epoch."""
        pieces = []
        for point, trials in runs:
            offset, start = point * self._config.campaign.trials, trials.start
            while start < trials.stop:
                epoch = (offset + start) // interval
                stop = min(trials.stop, (epoch + 1) * interval - offset)
                pieces.append((epoch, point, range(start, stop)))
                start = stop
        return pieces

    def _calibrate(self, epoch: int, interval: int, points: list[int], stale: bool) -> None:
        if self._calibration is None or self._signature is not None:
            return
        bench, look = self._bench, epoch * interval * self._config.campaign.looks
        bench.radio.pause()
        self.pending.store()
        stored, calibration = None, self._calibration
        if bench.replays and self._folder is not None:
            # What was stored for an epoch still holds.
            stored = stored_calibration(self._folder, epoch)
            calibration = stored or stored_calibration(self._folder, epoch - 1) or calibration
        if stored is None and (stale or epoch):
            calibration = calibrating.rechecked(bench, calibration, look, self._watch)
            calibration = replace(calibration, backgrounds=(), rooms=())
        calibration = calibrating.with_empty_room(
            bench, self._plan, points, calibration, look, self._watch
        )
        if calibration is not stored and self._folder is not None:
            store_calibration(self._folder, calibration, epoch)
        self._calibration = calibration

    def _visit(self, point: int, trials: range, epoch: int, interval: int) -> None:
        radio, users = self._bench.radio, self._users
        first = max(0, epoch * interval - point * self._config.campaign.trials)
        conditions = self._arrive(point, first, trials.start)
        if not self._began:
            require_unclipped(radio)
            self._began = True
        for trial in trials:
            for _ in range(self._config.radio.retries + 2):
                batch = self._trial(point, trial, conditions)
                if radio.reconnections == self._reconnections:
                    break
                # The link was reopened, and the phases may have changed within the trial.
                self._reconnections = radio.reconnections
                is_calibrated = self._signature is not None or self._calibration is not None
                note = note_reopening(self._folder, radio, is_calibrated, point=point, trial=trial)
                if self._signature is not None and radio.info.redraws_phases:
                    self._renew_signature(self._signature)
                elif self._calibration is not None and radio.info.redraws_phases:
                    self._calibrate(epoch, interval, [point], stale=True)
                if radio.info.redraws_phases or (users is not None and users.is_sounded):
                    conditions = self._arrange(point, trial, RECONNECTED)
                conditions = replace(conditions, warnings=(*conditions.warnings, note))
            else:
                raise DeviceError(
                    f"the {self._bench.radio_name} was reopened in every try at one trial, because "
                    f"{radio.reconnected_because}: check its cables, then go on with --resume"
                )
            self._feed.offer_trial(self._plan, batch)
            self.pending.add(batch)
            self._done += 1
            self._clipped += int(batch.looks.clipped.any(axis=1).sum())
            self._retakes += batch.looks.retaken
            counts = f"{self._clipped} looks clipped, {radio.reconnections} retries"
            counts += f", {self._retakes} looks taken again" * bool(self._retakes)
            detail = "; ".join(filter(None, [self._running_error, counts]))
            self._watch(Progress("Capturing", self._done, self._plan.trials, detail))
            if users and batch.users and trial + 1 < trials.stop and users.has_fallen(batch.users):
                conditions = self._arrange(point, trial + 1, FELL)

    def _arrive(self, point: int, first: int, start: int) -> Conditions:
        """Arrange a point for the trial `start`, of a visit that began with the trial `first`.

        A bench that replays goes through the visit's soundings again, to the same design.
        """
        users = self._users
        if users is None:
            return self._arrange(point, start)
        users.stored_from = start
        if not self._bench.replays or start == first or self._folder is None:
            return self._arrange(point, start)
        conditions = self._arrange(point, first)
        for trial in sounded_trials(self._folder, point):
            if first < trial < start:
                conditions = self._arrange(point, trial, FELL)
        if users.has_fallen(users.listen(point, start - 1)):
            conditions = self._arrange(point, start, FELL)
        return conditions

    def _renew_signature(self, signature: MeasuredSignature) -> None:
        self._bench.radio.pause()
        self.pending.store()
        self._signature, self._calibration = renew_stored(
            self._bench, self._folder, signature, self._calibration, self._watch
        )

    def _design_for_users(self, users: Serving, point: int, trial: int, reason: str) -> None:
        """Sound them with the target in the room, and put their design into the plan."""
        bench, table = self._bench, self._config.campaign
        if self._calibration is not None and self._signature is None:
            look = point * table.trials * table.looks
            self._calibration = calibrating.with_empty_room(
                bench, self._plan, [point], self._calibration, look
            )
        if (direction_deg := users.direction_to_sound_deg(point)) is not None:
            self._face(direction_deg)
            acquire = partial(self._acquire, point)
            users.sound(point, trial, reason, self._calibration, self._signature, acquire)
        self._plan = self._plan.with_design(point, users.downlink.design, users.downlink.streams)

    def _face(self, direction_deg: float) -> None:
        if self._signature is None:
            self._bench.place_target(direction_deg)
        self._bench.turn_array_for(direction_deg)
        self._bench.turn_target(0.0)

    def _arrange(self, point: int, trial: int, reason: str = ARRANGED) -> Conditions:
        """Set the room up for a point's trial, and leave its waveform playing."""
        if self._users is not None and self._users.is_sounded:
            self._design_for_users(self._users, point, trial, reason)
        else:
            self._acquire(point)
        bench, plan, calibration = self._bench, self._plan, self._calibration
        radio, direction_deg = bench.radio, plan.points[point].direction_deg
        assert direction_deg is not None
        first_look = point * self._config.campaign.trials * self._config.campaign.looks
        transmits, background = self._config.waveform_kind.transmits, None
        is_analog = radio.info.rx_channels < radio.info.rx_elements
        signature = self._signature
        if calibration is not None and transmits and not is_analog and signature is None:
            calibration = calibrating.with_backgrounds(
                bench, plan, [point], calibration, first_look
            )
            background = calibrating.known_background(plan, point, calibration)
            self._calibration = calibration

        self._sent = calibrating.to_send(plan, point, calibration)
        self._face(direction_deg)
        loaded = radio.load(self._sent)
        conditions = Conditions(
            transmit=loaded.transmit if transmits else None,
            synchronous=radio.info.synchronous,
            redraws_phases=radio.info.redraws_phases,
            settings={"backend": radio.info.backend, **radio.info.settings},
            calibration=calibration,
            warnings=loaded.warnings + self._power_limit_warning(),
        )
        if signature is not None:
            truth_rad = bench.truth(direction_deg).direction_rad
            warnings = conditions.warnings + signature.warnings_at(truth_rad)
            noise = signature.background_noise(
                calibrating.turn_rad_at(plan, point), loaded.transmit
            )
            conditions = replace(
                conditions, signature=signature.model, background_noise=noise, warnings=warnings
            )
        if is_analog:
            conditions, background = self._steer(point, conditions, first_look)

        if self._users is not None:
            conditions = self._users.on_air(plan, point, trial, conditions)
        elif (design := plan.points[point].design) is not None and len(design.sinr):
            radio.begin(first_look, calibrating.MEASURING_USERS)
            streams = plan.streams[design.precoder.shape[1]][: len(design.sinr)]
            if len(streams) == len(design.sinr):
                sinr = bench.measure_users(lambda operator: operator.user_sinr(streams))
                conditions = replace(conditions, user_sinr=sinr)
        self._truth = astuple(bench.truth(direction_deg))
        log_event(self._folder, "arranged", point=point, direction_deg=direction_deg)
        samples = background.samples if background else self._from_sounding(point, loaded.transmit)
        return replace(conditions, background=samples)

    def _from_sounding(self, point: int, played: ComplexArray) -> ComplexArray | None:
        """The background of what is played, if the empty room's whole channel is known there."""
        if self._signature is not None:
            return self._signature.background(calibrating.turn_rad_at(self._plan, point), played)
        if self._calibration is None:
            return None
        room = calibrating.known_room(self._plan, point, self._calibration)
        return None if room is None else room.anchored().received(played)

    def _steer(
        self, point: int, conditions: Conditions, look: int
    ) -> tuple[Conditions, Background | None]:
        """Put an analog receive beam on the target, and measure the background through it."""
        bench, plan, calibration = self._bench, self._plan, conditions.calibration
        kind, setup = self._config.waveform_kind, plan.setup(point)
        if calibration is None or not kind.transmits:
            return find_beam(bench.radio, kind, setup, conditions), None

        def clear_room() -> None:
            bench.clear_room()
            bench.radio.load(self._sent)

        conditions = find_beam(bench.radio, kind, setup, conditions, clear_room)
        background = calibrating.new_background(bench, plan, point, calibration, look)
        bench.place_target(plan.points[point].direction_deg or 0.0)
        bench.radio.load(self._sent)
        return conditions, background

    def _power_limit_warning(self) -> tuple[str, ...]:
        limit_dbm = self._config.radio.max_power_dbm
        if self._calibration is None or limit_dbm is None:
            return ()
        if to_dbm(Loaded(self._sent).power_w) < limit_dbm - _ROUNDING_DB:
            return ()
        return ("With its corrections the waveform was held down to radio.max_power_dbm.",)

    def _trial(self, point: int, trial: int, conditions: Conditions) -> Batch:
        bench, table = self._bench, self._config.campaign
        bench.radio.begin((point * table.trials + trial) * table.looks)
        bench.set_time(trial * table.looks * (bench.look_interval_s or 0.0))
        turns_rad, captures, truths = target_turns_rad(self._config, trial), [], []
        moves = table.turn_target_deg or bench.look_interval_s is not None
        at_once = 1 if moves else table.looks
        for turn_rad in turns_rad[::at_once]:
            if table.turn_target_deg:
                bench.turn_target(float(turn_rad))
                bench.radio.load(self._sent)
            if moves:
                self._truth = astuple(bench.truth(self._plan.points[point].direction_deg or 0.0))
            captures += bench.radio.capture_many(at_once)
            truths += [self._truth] * at_once
        log_retakes(self._folder, captures, point=point, trial=trial)
        looks = Looks.of(captures, turns_rad)
        users = None if self._users is None else self._users.listen(point, trial)
        uncertainty_rad = bench.truth_uncertainty_rad
        return Batch(point, trial, 1, looks, conditions, np.array(truths), uncertainty_rad, users)
