"""A campaign's users: when they are sounded, what is designed for them, and their captures."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from calibration.model import Calibration
from calibration.still_object import MeasuredSignature
from design.errors import InfeasibleError
from design.precoding.result import Design
from design.scene import Users
from design.units import from_db, from_dbm, to_db
from testbed.acquisition.acquiring import as_found
from testbed.acquisition.listening import Listeners
from testbed.acquisition.playing import true_sinr
from testbed.acquisition.shortfall import Checked, Designer, checked, made_up
from testbed.acquisition.sounding import UserSounder
from testbed.bench.opening import Bench
from testbed.config.scene import scene_of
from testbed.estimation.downlink import Downlink, UserCaptures
from testbed.estimation.looks import Conditions
from testbed.estimation.user_sinr import SinrSums
from testbed.estimation.user_sync import capture_samples
from testbed.planning.designs import Precoder, design_at, is_fixed
from testbed.planning.measured_target import MeasuredTarget
from testbed.planning.refusal import refusals
from testbed.progress import Progress, Watcher
from testbed.store.campaign import open_campaign
from testbed.store.folder import log_event
from testbed.store.plan import Acquired, Plan
from testbed.store.writer import store_sounding

#: Why the users are sounded, as the log and the sounding's file give it.
ARRANGED, RECONNECTED, FELL = "arranged", "reconnected", "fell"
_BECAUSE = {ARRANGED: "", RECONNECTED: ", as the radio was reopened", FELL: ", as an SINR fell"}
# What the simulated bench is told that it is doing. These lie above the steps of a signature.
_SOUNDING, _SETTLING, _LISTENING, _CONFIRMING, _CHECKING = (2**23 + n for n in range(5))
# A fall counts from this size, which is the accuracy asked of a measured SINR. Noise must also pass
# this many standard errors, as it does once in 30,000 captures, and do so again in new captures.
_FALL_DB, _DEVIATIONS = 0.5, 4.0
# Each fall costs a sounding and a design, so a direction has these few, and one for so many trials.
_LEAST_FALLS, _TRIALS_PER_FALL = 3, 20
_WITHIN_REACH_DB = 1.0  # under the best SINR that all can have, which leaves the radar some power


class Serving:
    """The users' side of a run. Soundings before the trial `stored_from` are stored already."""

    def __init__(
        self,
        bench: Bench,
        plan: Plan,
        folder: Path | None,
        watch: Watcher,
        precoder: Precoder | None = None,
    ) -> None:
        config = self._config = plan.config
        assert config.users is not None
        self._bench, self._folder, self._watch, self._precoder = bench, folder, watch, precoder
        self.is_sounded, self.stored_from = config.users.is_sounded, 0
        self._noise_w = from_dbm(config.users.noise_dbm)
        self._min_sinr = from_db(config.users.min_sinr_db)
        self._waveform = scene_of(config).waveform
        self._listeners = Listeners(bench, self._changed)
        self._sounder = UserSounder(bench, self._listeners)
        self._is_held = config.campaign.hold_precoder
        self._adapts = self.is_sounded and not self._is_held and not is_fixed(config, precoder)
        self._in_force: Checked | None = None
        self._warnings: tuple[str, ...] = ()
        self._point = self._trial = self._falls = 0
        if self.is_sounded and self._is_held:
            self._in_force = self._stored_downlink()

    def direction_to_sound_deg(self, point: int) -> float | None:
        """Where the array must see the target for the sounding that serves a point, if any."""
        if not self.is_sounded or (self._is_held and self._in_force is not None):
            return None
        config = self._config
        return config.target.direction_deg if self._is_held else config.directions_deg[point]

    @property
    def downlink(self) -> Downlink:
        """The one for the last sounding."""
        assert self._in_force is not None
        return self._in_force.downlink

    def sound(
        self,
        point: int,
        trial: int,
        reason: str,
        calibration: Calibration | None,
        signature: MeasuredSignature | None,
        acquire: Callable[[Users], Acquired | None] = lambda _: None,
    ) -> None:
        """Sound the room as it stands, and find the `downlink`. The radio is left paused.

        `acquire` says where the target was found. If it must search, it serves those users.
        """
        bench, config = self._bench, self._config
        self._begin(point, trial, _SOUNDING)
        self._falls = 0 if reason == ARRANGED else self._falls + (reason == FELL)
        if trial >= self.stored_from:
            self._watch(Progress(f"Sounding the users{_BECAUSE[reason]}."))
        sounding = self._sounder.sound(calibration)
        if trial >= self.stored_from and self._folder is not None:
            store_sounding(self._folder, replace(sounding, point=point, trial=trial, reason=reason))
        self._warnings = ()
        for user in self._sounder.kept:
            self._warn(f"A sounding did not hear {self._name(user)}, so its last channel was kept.")

        direction_deg = None if self._is_held else config.directions_deg[point]
        live = None if calibration is None else calibration.tx.live
        target = None if signature is None else MeasuredTarget(signature.model, calibration)

        def designer(users: Users, start: Design | None) -> Design:
            acquired, designed, at_deg = acquire(users), config, direction_deg
            if acquired is not None and acquired.pose is not None:
                designed, at_deg = as_found(config, acquired), None
            bench.radio.pause()
            with refusals():
                return design_at(designed, at_deg, start, live, self._precoder, target, users)

        check = partial(checked, bench, self._listeners, self._waveform, calibration=calibration)
        users, design = self._feasible(
            designer, Users.of(sounding.channels, self._noise_w, self._min_sinr)
        )
        if config.campaign.acquire:  # the same noise then follows, with or without a search
            self._begin(point, trial, _CHECKING)
        found = check(Downlink.of(design, self._waveform, sounding.channels))
        if not is_fixed(config, self._precoder):
            found = made_up(found, users, self._waveform, designer, check)
        bench.radio.pause()
        self._in_force = found
        measured_db = [None if np.isnan(each) else round(to_db(each), 2) for each in found.measured]
        log_event(self._folder, "designed", point=point, trial=trial, measured_sinr_db=measured_db)
        for user in np.flatnonzero(found.short_of(users.min_sinr) > from_db(_FALL_DB)).tolist():
            self._warn(
                f"The SINR of {self._name(user)} stayed at {measured_db[user]:.1f} dB, and no "
                f"design brought it to {to_db(users.min_sinr):.3g} dB. The transmitter backs off "
                "or distorts, or the channel changes too quickly: lower users.min_sinr_db."
            )

    def on_air(self, plan: Plan, point: int, trial: int, conditions: Conditions) -> Conditions:
        """The conditions with the users' part, while that point's design is playing."""
        design, wanted = plan.points[point].design, plan.transmit(point)
        assert design is not None
        assert wanted is not None
        self._begin(point, trial, _SETTLING)
        self._listeners.settle()
        found, truth = self._in_force, None
        if len(design.sinr):
            truth = true_sinr(self._bench, self._waveform, design, wanted, conditions.calibration)
        return replace(
            conditions,
            downlink=Downlink.of(design, self._waveform) if found is None else found.downlink,
            user_sinr=truth,
            warnings=tuple(dict.fromkeys(conditions.warnings + self._warnings)),
        )

    def listen(self, point: int, trial: int) -> UserCaptures:
        """The trial's capture from each user."""
        self._begin(point, trial, _LISTENING)
        return self._listeners.capture(capture_samples(self._waveform.samples))

    def has_fallen(self, captures: UserCaptures) -> bool:
        """Whether the last trial's captures call for a new sounding, and new ones agree.

        The users take turns to be looked at, as a fit costs more than a trial's captures.
        """
        most = _LEAST_FALLS + self._config.campaign.trials // _TRIALS_PER_FALL
        if not self._adapts or self._falls > most:
            return False
        downlink, listeners = self.downlink, self._listeners
        user = self._trial % len(listeners)
        if not captures.taken[0, user] or captures.clipped[0, user]:
            return False
        now = listeners.sinr_in(captures, user, downlink, self._waveform)
        if not self._is_low(user, now):
            return False
        self._begin(self._point, self._trial, _CONFIRMING)
        sums = enumerate(listeners.measured_sinr(downlink, self._waveform))
        low = [
            user for user, now in sums if user not in listeners.faults and self._is_low(user, now)
        ]
        if not low:
            return False
        log_event(self._folder, "SINR fell", **self._where(), users=[user + 1 for user in low])
        if self._falls < most:
            return True
        self._falls += 1
        self._watch(Progress(f"The users' SINR fell {most} times here, and is no longer followed."))
        return False

    def _is_low(self, user: int, now: SinrSums) -> bool:
        """Against what was asked, or what the user had if that was less."""
        assert self._in_force is not None
        then = self._in_force.measured[user]
        if not now.captures:
            return not np.isnan(then)
        promised = np.fmin(then, min(self._min_sinr, self.downlink.design.sinr[user]))
        fall_db = max(_FALL_DB, _DEVIATIONS * now.standard_error_db)
        return bool(now.sinr * from_db(fall_db) < promised)

    def _feasible(self, designer: Designer, users: Users) -> tuple[Users, Design]:
        """Once there are trials, an SINR that is out of reach costs no radar data."""
        try:
            return users, designer(users, None)
        except InfeasibleError as error:
            if not error.best_sinr or not (self._point or self._trial):
                message = f"for the users' channels as they were sounded, {error}"
                raise InfeasibleError(message, error.constraint, error.best_sinr) from None
            reach = min(error.best_sinr, users.min_sinr) / from_db(_WITHIN_REACH_DB)
        self._warn(
            f"No design met users.min_sinr_db = {to_db(users.min_sinr):.4g} on the channels "
            f"sounded at {self._config.directions_deg[self._point]:g} deg, so the design is for "
            f"{to_db(reach):.1f} dB."
        )
        users = replace(users, min_sinr=reach)
        return users, designer(users, None)

    def _stored_downlink(self) -> Checked | None:
        """A held design outlives the run that made it."""
        if self._folder is None:
            return None
        for batch in open_campaign(self._folder).batches():
            if (downlink := batch.conditions.downlink) is not None:
                self._warnings = batch.conditions.warnings
                return Checked(downlink, np.full(len(downlink.design.sinr), np.nan))
        return None

    def _begin(self, point: int, trial: int, step: int) -> None:
        table, self._point, self._trial = self._config.campaign, point, trial
        self._bench.radio.begin((point * table.trials + trial) * table.looks, step)

    def _changed(self, user: int) -> None:
        if (fault := self._listeners.faults.get(user)) is None:
            log_event(self._folder, "user back", **self._where(), user=user + 1)
            self._watch(Progress(f"Reached {self._name(user)} again."))
        else:
            log_event(self._folder, "user lost", **self._where(), user=user + 1, message=fault)
            self._watch(Progress(f"Going on without {self._name(user)}: {fault}"))

    def _warn(self, warning: str) -> None:
        self._warnings += (warning,)
        self._watch(Progress(warning))

    def _name(self, user: int) -> str:
        return self._listeners.names[user]

    def _where(self) -> dict[str, int]:
        return {"point": self._point, "trial": self._trial}
