"""Measuring a signature at the bench, and keeping it true while a campaign runs."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from calibration.channel import Channel, at_turn
from calibration.channel_sounding import ChannelSounder, unsoundable
from calibration.model import Calibration
from calibration.renewal import ChangedError, Renewal, renewed
from calibration.room import measure_noise
from calibration.still_object import MeasuredSignature
from calibration.subtraction import object_response, require_still
from design.errors import InputError
from drivers.errors import DeviceError
from testbed.acquisition.settling import settle
from testbed.acquisition.signature_plan import (
    CAMPAIGN_ROOM_TIMES,
    require_within,
    sounded_directions_deg,
    sounding_looks,
    sounding_power_w,
    with_turntable,
)
from testbed.bench.opening import Bench, Confirm, bench_with
from testbed.bench.own import OwnDevices
from testbed.config.loading import with_overrides
from testbed.config.scene import array_of, array_turn_rad, target_of, waveform_of
from testbed.config.settled import as_settled
from testbed.config.tables import Config
from testbed.progress import Progress, Watcher
from testbed.store.configured import as_calibrated, signature_file
from testbed.store.folder import UNFINISHED_SIGNATURE
from testbed.store.signature_file import load_unfinished, save_unfinished
from testbed.store.writer import store_calibration, store_signature

# The simulated bench draws each sounding's noise from its purpose and its millidegree of turn, so
# that an interruption changes nothing. These lie above the steps of a calibration.
_EMPTY, _OCCUPIED, _RECHECKING, _SILENCE = (number * 2**20 for number in range(1, 5))
_OFFSET_LOOKS = 256  # the offset's noise then adds about as much to 0 Hz as a sounding's own
_SAVE_EVERY_S = 5.0  # the most that a crash loses beyond one sounding; each save writes them all
_ENOUGH_LOOKS = 0.75  # of those asked for: a sounding leaves out the captures that clipped
_AS_IT_STOOD = "The object must stand exactly as it did when its signature was measured."
_AFTER_CALIBRATING = f"{_AS_IT_STOOD} If it was out for the calibration, put it back on its marks."
_PUT_BACK = (
    "The signature has no empty room at {:g} deg, so the object must be taken out, and then put "
    "back exactly as it stood. It is rechecked afterwards."
)


def as_unfinished(config: Config, unfinished: Path | None) -> Config:
    """With the gain that an interrupted signature was settled at."""
    begun = None if unfinished is None else load_unfinished(unfinished)
    return config if begun is None else as_settled(config, begun.state)


def sign_bench(
    config: Config, unfinished: Path | None, own: OwnDevices, confirm: Confirm, watch: Watcher
) -> MeasuredSignature:
    """Open the bench, and measure what the file `unfinished` lacks."""
    config = as_calibrated(with_overrides(config, {"signature.file": None}))
    config = as_unfinished(with_turntable(own.configured(config), bool(own.radio)), unfinished)
    with bench_with(own, config, confirm, users=False) as bench:
        require_signable(bench, campaign=False)
        bench.announce()
        settle(bench, watch)
        return Signer(bench, watch).measure(unfinished)


def require_signable(bench: Bench, campaign: bool) -> None:
    """Before anything is sent. A `campaign`'s directions must lie within the signature's."""
    config = bench.config
    assert bench.positioner is not None
    if reason := unsoundable(bench.radio.info, waveform_of(config)):
        raise InputError(f"no signature can be used: {reason}")
    if config.signature.file is None:
        directions_deg = sounded_directions_deg(config, bench.positioner)
        if campaign:
            require_within(config, directions_deg)


def first_signature(
    bench: Bench, folder: Path, calibrated: bool, watch: Watcher
) -> MeasuredSignature:
    """The one that a campaign starts with. A `calibrated` bench may have had its object out."""
    config, signer = bench.config, Signer(bench, watch)
    if (measured := signature_file(config, "radio" in bench.parts)) is None:
        return signer.measure(folder / UNFINISHED_SIGNATURE)
    watch(Progress(_AFTER_CALIBRATING if calibrated else _AS_IT_STOOD))
    return signer.adopt(measured)


def renew_stored(
    bench: Bench,
    folder: Path | None,
    measured: MeasuredSignature,
    calibration: Calibration | None,
    watch: Watcher,
) -> tuple[MeasuredSignature, Calibration | None]:
    """Recheck a campaign's signature. New gains go into its calibration too, with no reflector.

    What has changed is stored, unless there is no `folder` yet.
    """
    signer = Signer(bench, watch)
    signer.require_fitting(measured)
    renewal = signer.recheck(measured)
    if calibration is not None and renewal.phase_change_rad:
        calibration = renewal.applied(calibration)
        if folder is not None:
            store_calibration(folder, calibration, 0)
    if folder is not None and renewal.measured is not measured:
        store_signature(folder, renewal.measured)
    return renewal.measured, calibration


class Signer:
    """The radio is paused for every move and prompt, and after every sounding."""

    def __init__(self, bench: Bench, watch: Watcher) -> None:
        self._bench, self._config, self._watch = bench, bench.config, watch
        self._band, self._looks = waveform_of(bench.config), sounding_looks(bench.config)
        self._sounder: ChannelSounder | None = None
        self._reconnections = bench.radio.reconnections
        info, config = bench.radio.info, bench.config
        self._state = {"backend": info.backend, **info.settings}
        self._measured = MeasuredSignature(
            array_of(config), self._band, target_of(config).pose, time.time(), self._state
        )

    def measure(self, unfinished: Path | None) -> MeasuredSignature:
        """The empty room everywhere, and then the object, which is thus placed only once."""
        config, bench = self._config, self._bench
        assert bench.positioner is not None
        own_deg = sounded_directions_deg(config, bench.positioner)
        campaign_deg = [each for each in config.directions_deg if own_deg[0] < each < own_deg[-1]]
        looks = dict.fromkeys(own_deg, self._looks)
        looks |= dict.fromkeys(campaign_deg, CAMPAIGN_ROOM_TIMES * self._looks)
        if unfinished is not None:
            self._go_on_from(unfinished, looks, own_deg)
        with self._saving(unfinished) as steps:
            lacking = self._lacking(self._measured.rooms, list(looks))
            if lacking:
                bench.clear_room()
            for direction_deg in steps("Sounding the empty room", lacking):
                room = self._sound(direction_deg, looks[direction_deg], _EMPTY)
                self._measured = replace(self._measured, rooms=(*self._measured.rooms, room))
            lacking = self._lacking(self._measured.responses, own_deg)
            if not self._measured.responses:
                bench.place_target(own_deg[0])
            for direction_deg in steps("Sounding the object", lacking):
                self._add_response(direction_deg)
        if self._sounder is not None and (back_off_db := self._sounder.back_off_db):
            warning = f"The signature was sounded {back_off_db:g} dB down, as the receiver clipped."
            self._measured = replace(self._measured, warnings=(*self._measured.warnings, warning))
        _ = self._measured.model  # which refuses soundings that show no object
        return self._measured

    def require_fitting(self, measured: MeasuredSignature) -> None:
        here = self._measured
        measured.require_valid(here.array, here.band, self._state, here.pose)

    def adopt(self, measured: MeasuredSignature) -> MeasuredSignature:
        """A stored signature, rechecked, with the empty room at each direction of the campaign."""
        config, bench = self._config, self._bench
        self.require_fitting(measured)
        lacking = [
            each
            for each in config.directions_deg
            if measured.room_at(array_turn_rad(config, each)) is None
        ]
        if not lacking:
            return self.recheck(measured).measured
        checked_deg = self._checked_deg(measured)
        if measured.rooms:
            measured = self.recheck(measured).measured
        else:
            lacking = list(dict.fromkeys([*lacking, checked_deg]))
        self._watch(Progress(_PUT_BACK.format(lacking[0])))
        bench.clear_room()
        rooms: list[Channel] = []
        for direction_deg in sorted(lacking, reverse=True):
            self._watch(Progress("Sounding the empty room", len(rooms), len(lacking)))
            rooms.append(self._sound(direction_deg, CAMPAIGN_ROOM_TIMES * self._looks, _EMPTY))
        if measured.rooms:
            return self.recheck(replace(measured, rooms=(*measured.rooms, *rooms))).measured
        # These rooms have the channels' phases of today, and the object's responses may not.
        renewal = self.recheck(measured, at_turn(rooms, array_turn_rad(config, checked_deg)))
        return replace(renewal.measured, rooms=tuple(rooms))

    def recheck(self, measured: MeasuredSignature, less: Channel | None = None) -> Renewal:
        """One sounding with the object where it stands, `less` an empty room if one is given."""
        direction_deg = self._checked_deg(measured)
        self._bench.place_target(direction_deg)
        return self._compared(measured, direction_deg, less)

    def _compared(
        self, measured: MeasuredSignature, direction_deg: float, less: Channel | None = None
    ) -> Renewal:
        self._reconnections = self._bench.radio.reconnections
        fresh = self._sound(direction_deg, self._looks, _RECHECKING)
        fresh = fresh if less is None else object_response(fresh, less)
        renewal = renewed(measured, fresh, self._bench.radio.info.redraws_phases)
        change_deg = math.degrees(renewal.phase_change_rad)
        moved = f"had moved by {change_deg:.2g} deg RMS, and were renewed"
        outcome = f"the channels' phases {moved}" if change_deg else "it still holds"
        self._watch(Progress(f"Rechecked the signature: {outcome}."))
        return renewal

    def _direction_deg(self, channel: Channel) -> float:
        return self._config.target.direction_deg - math.degrees(channel.array_turn_rad)

    def _checked_deg(self, measured: MeasuredSignature) -> float:
        """The sounded direction that is nearest to the campaign's first."""
        first_deg = self._config.directions_deg[0]
        sounded_deg = map(self._direction_deg, measured.responses)
        return min(sounded_deg, key=lambda each: abs(each - first_deg))

    def _lacking(self, channels: Sequence[Channel], directions_deg: list[float]) -> list[float]:
        """In the order of rising turn, in which a positioner needs no run-up."""
        turns = ((each, array_turn_rad(self._config, each)) for each in directions_deg)
        return sorted((each for each, turn in turns if not at_turn(channels, turn)), reverse=True)

    def _go_on_from(self, path: Path, looks: dict[float, int], own_deg: list[float]) -> None:
        """Keep an interrupted signature's soundings, if the bench still gives the last of them."""
        config, here = self._config, self._measured
        if (begun := load_unfinished(path)) is None:
            return
        if found := begun.differences(here.array, here.band, self._state, here.pose):
            raise InputError(
                f"{path} holds the start of a signature for another bench: {'; '.join(found)}. "
                "Restore that, or delete the file to start again."
            )

        def kept(channels: Sequence[Channel], direction_deg: float) -> Channel | None:
            found = at_turn(channels, array_turn_rad(config, direction_deg))
            return found if found and found.looks >= _ENOUGH_LOOKS * looks[direction_deg] else None

        rooms = tuple(filter(None, (kept(begun.rooms, each) for each in sorted(looks)[::-1])))
        so_far = replace(here, rooms=rooms, warnings=begun.warnings)
        # If the room must be emptied again, the object will not stand as it did.
        for direction_deg in own_deg[::-1] if len(rooms) == len(looks) else ():
            if response := kept(begun.responses, direction_deg):
                label_rad = begun.directions_rad[begun.responses.index(response)]
                so_far = so_far.with_response(label_rad, response)
        if not rooms:
            return
        try:
            if so_far.responses:
                self._measured = self.recheck(so_far).measured
            else:
                self._bench.clear_room()
                self._measured = self._compared(so_far, self._direction_deg(rooms[-1])).measured
        except ChangedError:
            self._watch(Progress(f"The bench has changed since {path} was begun: starting again."))

    @contextmanager
    def _saving(self, path: Path | None) -> Iterator[Callable[[str, list[float]], Iterator[float]]]:
        """Gives a loop over directions that saves what is measured, as does every way out."""
        saved_s = time.monotonic()

        def steps(stage: str, directions_deg: list[float]) -> Iterator[float]:
            nonlocal saved_s
            for done, direction_deg in enumerate(directions_deg):
                if not done:
                    self._watch(Progress(stage, 0, len(directions_deg)))
                yield direction_deg
                self._watch(Progress(stage, done + 1, len(directions_deg)))
                if path is not None and time.monotonic() - saved_s > _SAVE_EVERY_S:
                    save_unfinished(path, self._measured)
                    saved_s = time.monotonic()

        try:
            yield steps
        finally:
            if path is not None and self._measured.rooms:
                with suppress(OSError):  # it must not hide the fault that led here
                    save_unfinished(path, self._measured)

    def _add_response(self, direction_deg: float) -> None:
        occupied = self._sound(direction_deg, self._looks, _OCCUPIED)
        room = at_turn(self._measured.rooms, occupied.array_turn_rad)
        assert room is not None
        assert self._sounder is not None
        response = object_response(occupied, room)
        require_still(response, float(room.noise.mean()), self._sounder.power_w)
        # A direction is labelled as a trial's truth is, so that the survey's error is in both.
        label_rad = self._bench.truth(direction_deg).direction_rad
        self._measured = self._measured.with_response(label_rad, response)

    def _sound(self, direction_deg: float, looks: int, purpose: int) -> Channel:
        bench, config, radio = self._bench, self._config, self._bench.radio
        turn_rad = array_turn_rad(config, direction_deg)
        bench.turn_array_for(direction_deg)
        if self._sounder is None or purpose == _RECHECKING:  # tuning changes the offset too
            radio.begin(0, _SILENCE)
            _, dc_offset = measure_noise(radio, self._band.samples, self._offset_looks)
            self._sounder = ChannelSounder(radio, self._band, sounding_power_w(config), dc_offset)
        radio.begin(0, purpose + round(1000 * math.degrees(turn_rad)))
        channel = self._sounder.sound(looks, turn_rad)
        if radio.info.redraws_phases and radio.reconnections != self._reconnections:
            raise DeviceError(
                f"the {bench.radio_name} was reopened during a sounding, because "
                f"{radio.reconnected_because}. That may have changed its phases: check its cables"
            )
        return channel

    @property
    def _offset_looks(self) -> int:
        """The offset matters only to a band that holds 0 Hz."""
        return _OFFSET_LOOKS if 0 in self._band.bins else 2
