"""What was sounded of a still object and of its room, and the bench that it holds for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibration.channel import Channel, at_turn
from calibration.signature import Signature, fit_signature
from calibration.validity import differences
from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.targets import Pose
from design.waveforms import Waveform

_SAME_DIRECTION_RAD = 1e-9  # what a trip through degrees can change
_SAME_POSITION_RAD = 1e-5  # under any positioner's step
_SEEN_BEFORE = (
    "The signature was measured at this very direction, so this says nothing of the directions "
    "between. If it was fitted to this campaign, it has seen the answers."
)


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredSignature:
    """The object stood at `pose`, as surveyed with the array at rest.

    `responses` are its own at each of `directions_rad`, and `rooms` the empty room's: at the same
    positions of the array, and at those of a campaign. `state` is the radio's backend and settings,
    and `time_s` is Unix time.
    """

    array: AntennaArray
    band: Waveform
    pose: Pose
    time_s: float
    state: Mapping[str, float | str] = field(default_factory=dict)
    directions_rad: tuple[float, ...] = ()
    responses: tuple[Channel, ...] = ()
    rooms: tuple[Channel, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"MeasuredSignature({self.array.tx_elements} x {self.array.rx_elements} at "
            f"{self.array.carrier_hz / 1e9:.6g} GHz, directions: {len(self.responses)}, "
            f"empty rooms: {len(self.rooms)}, warnings: {len(self.warnings)})"
        )

    @cached_property
    def model(self) -> Signature:
        """What the estimator is given."""
        return fit_signature(
            self.array,
            self.band,
            self.pose,
            np.array(self.directions_rad),
            np.array([each.response for each in self.responses]),
            np.array([each.variance for each in self.responses]),
            all(each.timed and not each.between_samples for each in self.responses),
        )

    @property
    def directions_deg(self) -> list[float]:
        return sorted(np.degrees(self.directions_rad).tolist())

    def left_out_shares(self) -> tuple[RealArray, RealArray]:
        """For each inner direction, the error of its prediction, and what noise alone would give.

        Both are shares of the echo's energy.
        """
        model = self.model
        responses = model.responses.reshape(len(model.responses), -1)
        echoes = (np.abs(responses[1:-1]) ** 2).sum(axis=1)
        errors = (np.abs(model.left_out @ responses) ** 2).sum(axis=1)
        noises = model.left_out**2 @ model.noise.mean(axis=1) * responses.shape[1]
        return errors / echoes, noises / echoes

    def warnings_at(self, direction_rad: float) -> tuple[str, ...]:
        """For trials with the object in that direction."""
        apart_rad = np.abs(np.array(self.directions_rad) - direction_rad)
        return self.warnings + (_SEEN_BEFORE,) * bool((apart_rad < _SAME_POSITION_RAD).any())

    def room_at(self, array_turn_rad: float) -> Channel | None:
        """A room that showed nothing wherever the array stood shows nothing here either."""
        if self.rooms and not any(room.response.any() for room in self.rooms):
            return replace(self.rooms[0], array_turn_rad=array_turn_rad)
        return at_turn(self.rooms, array_turn_rad)

    def background(self, array_turn_rad: float, transmit: ComplexArray) -> ComplexArray | None:
        """(rx elements, samples): the empty room under any waveform, if it was sounded there."""
        room = self.room_at(array_turn_rad)
        return None if room is None else room.anchored().received(transmit)

    def background_noise(self, array_turn_rad: float, transmit: ComplexArray) -> float:
        """The mean power of the noise in an occupied bin of `background`."""
        room, powers = self.room_at(array_turn_rad), np.abs(self.band.spectrum(transmit)) ** 2
        return 0.0 if room is None else float(room.variance.mean() * powers.sum(axis=0).mean())

    def with_response(self, direction_rad: float, response: Channel) -> "MeasuredSignature":
        directions_rad = (*self.directions_rad, direction_rad)
        return replace(self, directions_rad=directions_rad, responses=(*self.responses, response))

    def scaled(self, gains: ComplexArray) -> "MeasuredSignature":
        """With every sounding through (rx elements, tx elements) more gains."""
        responses = tuple(each.scaled(gains) for each in self.responses)
        rooms = tuple(each.scaled(gains) for each in self.rooms)
        return replace(self, responses=responses, rooms=rooms)

    def differences(
        self,
        array: AntennaArray,
        band: Waveform,
        state: Mapping[str, float | str],
        pose: Pose | None = None,
    ) -> list[str]:
        """Each key in which a bench differs from this one. Without `pose`, that is not compared."""
        then = {**self.state, "sample_rate_hz": self.band.sample_rate_hz}
        now = {**state, "sample_rate_hz": band.sample_rate_hz}
        found = differences(self.array, then, array, now)
        if band.samples != self.band.samples:
            found.append(f"waveform.samples is {band.samples} but was {self.band.samples}")
        elif not np.array_equal(band.bins, self.band.bins):
            now_share, then_share = band.occupied_fraction, self.band.occupied_fraction
            found.append(f"waveform.occupied_fraction is {now_share:g} but was {then_share:g}")
        if pose and abs(pose.direction_rad - self.pose.direction_rad) > _SAME_DIRECTION_RAD:
            now_deg, then_deg = np.degrees([pose.direction_rad, self.pose.direction_rad])
            found.append(f"target.direction_deg is {now_deg:g} but was {then_deg:g}")
        return found

    def require_valid(
        self,
        array: AntennaArray,
        band: Waveform,
        state: Mapping[str, float | str],
        pose: Pose | None = None,
    ) -> None:
        if found := self.differences(array, band, state, pose):
            raise InputError(
                f"the signature does not hold for this bench: {'; '.join(found)}. Restore what it "
                "was measured with, or measure a new signature."
            )
