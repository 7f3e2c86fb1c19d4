"""Calibrating a bench through its radio, its operator and, if it has one, its positioner."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibration.beacon import BEACON_OFFSET, beacon_responses
from calibration.choice import HOPELESS_RESIDUAL, Coupling, choose, may_couple
from calibration.model import Calibration
from calibration.reflector import CHECK_GEOMETRY, reflections
from calibration.refresh import refreshed
from calibration.responses import Responses
from calibration.room import measure_noise
from calibration.sounding import Received, Sounder, sounding_waveform
from design.array import AntennaArray
from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from design.targets import Pose
from design.waveforms import Waveform
from drivers.errors import DeviceError
from drivers.interfaces import Operator, Positioner, Radio

_LOOKS_PER_NOISE_LOOK = 4  # noise needs fewer, as each of a look's samples measures it
# One background's noise goes into every direction, so it is measured for longer; it then adds 1 dB.
_MOST_BACKGROUND_REPEATS = 4


@dataclass(frozen=True)
class CalibrationPlan:
    """Where the reflector is measured: `directions_rad` are as the array sees them.

    With a positioner the reflector stands at `reflector_direction_rad` in the room and the array
    turns; without one the operator moves the reflector. `looks` is the captures at each direction.
    With `beacon` a transmitter stands in for the reflector, and only receive gains, phases and
    coupling are measured, at the beacon's frequency.
    """

    reflector_range_m: float
    directions_rad: tuple[float, ...]
    looks: int = 64
    reflector_direction_rad: float = 0.0
    coupling: Coupling = "auto"
    beacon: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.reflector_range_m < np.inf:
            raise InputError(
                f"the calibration's reflector is at {self.reflector_range_m:g} m: give its "
                "surveyed range, which is positive"
            )
        if not len(self.directions_rad) or not np.all(np.abs(self.directions_rad) < np.pi / 2):
            raise InputError(
                f"the calibration's directions are {np.degrees(self.directions_rad).round(2)} deg: "
                "give at least one, and all between -90 and 90"
            )
        if self.looks < 2:
            raise InputError(f"calibration.looks = {self.looks}: at least 2 are needed")
        may_couple(self.coupling, self.directions_rad)


@dataclass(frozen=True, eq=False)
class Recheck:
    """`phase_change_rad` is the RMS over the elements of both sides."""

    calibration: Calibration
    phase_change_rad: float
    changed: bool


@dataclass(frozen=True, eq=False)
class _Survey:
    tx: Responses | None
    rx: Responses
    latency_s: float
    noise: RealArray
    dc_offset: ComplexArray
    warnings: tuple[str, ...]
    beacon_offset_hz: float | None = None

    @property
    def state(self) -> dict[str, float | str]:
        return {} if self.beacon_offset_hz is None else {BEACON_OFFSET: self.beacon_offset_hz}


def calibrate(
    radio: Radio,
    operator: Operator,
    array: AntennaArray,
    waveform: Waveform,
    power_w: float,
    plan: CalibrationPlan,
    positioner: Positioner | None = None,
    progress: Callable[[str], None] | None = None,
) -> Calibration:
    """Measure the noise, the empty room and the reflector, and fit both sides.

    `waveform` gives the band, and `power_w` the most that is sent. Afterwards the radio is paused,
    the reflector is in the room, and any positioner or analog weights are as last used. The result
    has no `backgrounds`: they belong to a campaign's own waveforms.
    """
    survey = _survey(radio, operator, array, waveform, power_w, plan, positioner, progress)
    spread_hz = waveform.bandwidth_hz / np.sqrt(12)  # the RMS of a uniform distribution
    chosen = choose(array, survey.tx, survey.rx, plan.coupling, spread_hz)
    if (worst := max(chosen.tx_residual, chosen.rx_residual)) > HOPELESS_RESIDUAL:
        raise InputError(
            f"the calibration misses held-out directions by {worst:.0%}, so what was received does "
            f"not follow the directions. {CHECK_GEOMETRY}"
        )
    return replace(
        chosen,
        latency_s=survey.latency_s,
        noise=survey.noise,
        dc_offset=survey.dc_offset,
        state={"backend": radio.info.backend, **radio.info.settings, **survey.state},
        warnings=survey.warnings + chosen.warnings,
    )


def recheck(
    calibration: Calibration,
    radio: Radio,
    operator: Operator,
    waveform: Waveform,
    power_w: float,
    plan: CalibrationPlan,
    positioner: Positioner | None = None,
) -> Recheck:
    """Measure the plan's direction nearest boresight again, the empty room first.

    If a side has moved by more than the calibration and this measurement can account for, its
    gains are refreshed. Its coupling is kept, and so are its delays unless they moved too. The
    `backgrounds` and `rooms` then no longer hold, and are dropped. Otherwise the same calibration
    is returned; one from a beacon notes the frequency at which it now holds.
    """
    once = replace(plan, directions_rad=(min(plan.directions_rad, key=abs),), coupling="off")
    survey = _survey(radio, operator, calibration.array, waveform, power_w, once, positioner, None)
    # Gains are those at the carrier, so any known delays come off what a beacon shows.
    undo = np.exp(2j * np.pi * calibration.rx.delays_s * (survey.beacon_offset_hz or 0.0))
    rx = replace(survey.rx, measured=survey.rx.measured * undo)
    fresh, change_rad = refreshed(calibration, survey.tx, rx, waveform.sample_rate_hz)
    if changed := fresh is not calibration:
        fresh = replace(fresh, noise=survey.noise, dc_offset=survey.dc_offset)
    if BEACON_OFFSET in calibration.state:
        fresh = replace(fresh, state={**fresh.state, **survey.state})
    return Recheck(fresh, change_rad, changed)


def _survey(
    radio: Radio,
    operator: Operator,
    array: AntennaArray,
    waveform: Waveform,
    power_w: float,
    plan: CalibrationPlan,
    positioner: Positioner | None,
    progress: Callable[[str], None] | None,
) -> _Survey:
    info, say = radio.info, progress or (lambda step: None)
    if (array.tx_elements, array.rx_elements) != (info.tx_elements, info.rx_elements):
        raise InputError(
            f"the array has {array.tx_elements} transmit and {array.rx_elements} receive elements, "
            f"but this {info.backend} bench has {info.tx_elements} and {info.rx_elements}"
        )
    longer = sounding_waveform(info, waveform)
    turns_rad = [plan.reflector_direction_rad - each for each in plan.directions_rad]
    if positioner:
        for turn_rad in turns_rad:
            positioner.require_reachable(turn_rad)

    radio.pause()
    operator.clear_room()
    reconnections = radio.reconnections
    say("Measuring the noise floor")
    if info.rx_channels < info.rx_elements:
        # Each element adds its noise, and whatever ran before may have left some switched off.
        radio.steer(np.ones(info.rx_elements, complex))
    noise_looks = max(2, plan.looks // _LOOKS_PER_NOISE_LOOK)
    noise, dc_offset = measure_noise(radio, longer.samples, noise_looks)
    sounder = Sounder(radio, longer, power_w, plan.looks, dc_offset)

    def require_same_phases() -> None:
        if info.redraws_phases and radio.reconnections != reconnections:
            raise DeviceError(
                f"the {info.backend} radio was reopened during the calibration, because "
                f"{radio.reconnected_because}. That may have changed its phases: check its "
                "cables, and calibrate again"
            )

    if plan.beacon:
        visits = _visits(operator, plan, positioner, turns_rad, say)
        poses, arrivals = zip(*((pose, sounder.listen(noise)) for pose in visits), strict=True)
        require_same_phases()
        noise = noise if noise.all() else np.ones(len(noise))
        offsets_hz = [each.offset_hz for each in arrivals if each.offset_hz is not None]
        offset_hz = float(np.mean(offsets_hz)) if offsets_hz else None
        responses = beacon_responses(array, poses, arrivals)
        return _Survey(None, responses, 0.0, noise, dc_offset, (), offset_hz)

    backgrounds, shared_noise = _backgrounds(sounder, positioner, turns_rad, say)
    visits = _visits(operator, plan, positioner, turns_rad, say)
    poses, received = zip(*((pose, sounder.sound()) for pose in visits), strict=True)
    require_same_phases()

    say("Fitting")
    soundings = [sounder.paired(*pair) for pair in zip(received, backgrounds, strict=True)]
    coupled = may_couple(plan.coupling, [pose.direction_rad for pose in poses])
    seen = reflections(array, poses, soundings, waveform.sample_rate_hz, coupled)
    anchored = all(background.timed or background.above_noise for background in backgrounds)
    one_channel = None if info.tx_weights is None else np.zeros(info.tx_elements, int)
    return _Survey(
        replace(seen.tx, channels=one_channel, shared_noise=shared_noise),
        replace(seen.rx, channels=sounder.rx_channels, shared_noise=shared_noise),
        seen.latency_s(waveform.sample_rate_hz, anchored),
        noise if noise.all() else np.full(len(noise), seen.noise * plan.looks),
        dc_offset,
        seen.warnings + _back_off_warnings(sounder.back_off_db),
    )


def _backgrounds(
    sounder: Sounder,
    positioner: Positioner | None,
    turns_rad: Sequence[float],
    say: Callable[[str], None],
) -> tuple[list[Received], float]:
    """The room for each direction, and the part of a sounding's noise that all of them share."""
    if positioner is None:
        say("Measuring the empty room")
        times = min(len(turns_rad), _MOST_BACKGROUND_REPEATS)
        background = sounder.sound(times)
        return [background] * len(turns_rad), background.above_noise / (1 + times)
    backgrounds = []
    for number, turn_rad in enumerate(turns_rad, 1):
        say(f"Measuring the empty room ({number} of {len(turns_rad)})")
        positioner.move_to(turn_rad)
        backgrounds.append(sounder.sound())
    return backgrounds, 0.0


def _visits(
    operator: Operator,
    plan: CalibrationPlan,
    positioner: Positioner | None,
    turns_rad: Sequence[float],
    say: Callable[[str], None],
) -> Iterator[Pose]:
    """Bring the reflector to each direction in turn, and give its pose as the array sees it."""
    in_room = Pose(plan.reflector_range_m, plan.reflector_direction_rad)
    if positioner:
        operator.place_reflector(in_room)
    for number, direction_rad in enumerate(plan.directions_rad):
        if positioner:
            pose = in_room.after_array_turn(positioner.move_to(turns_rad[number]))
        else:
            pose = Pose(plan.reflector_range_m, direction_rad)
            operator.place_reflector(pose)
        say(
            f"Measuring the {'beacon' if plan.beacon else 'reflector'} at "
            f"{np.degrees(direction_rad):.4g} deg ({number + 1} of {len(turns_rad)})"
        )
        yield pose


def _back_off_warnings(back_off_db: float) -> tuple[str, ...]:
    if not back_off_db:
        return ()
    return (f"The calibration sent {back_off_db:g} dB less than asked, as the receiver clipped.",)
