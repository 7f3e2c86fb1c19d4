"""What a campaign or a calibration may ask of a bench, real or not."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from design.analog import AnalogWeights
from design.arraytypes import BoolArray, ComplexArray, RealArray
from design.errors import InputError
from design.targets import Pose
from design.waveforms import Waveform

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class RadioInfo:
    """What a connected radio is and can do.

    `rx_channels` is below `rx_elements` where analog weights combine elements. `synchronous` says
    that every capture starts at the same point of the period. `redraws_phases` says that tuning or
    reconnecting may change the channels' phases. `tx_weights` is set where one stream feeds an
    analog array. `settings` holds what was read back: it always has `carrier_hz` and
    `sample_rate_hz`, and on a board `rx_gain_db` and `tx_gain_db`. A radio whose gain can be
    adjusted gives the steps of `rx_gains_db`, ascending, and the `adc_limit` at which I or Q clips.
    A calibration holds only under the same `library` and `connectors`, if `settings` has those.
    """

    backend: str
    tx_elements: int
    rx_elements: int
    rx_channels: int
    max_streams: int
    max_samples: int
    synchronous: bool
    redraws_phases: bool = False
    tx_weights: AnalogWeights | None = None
    settings: Mapping[str, float | str] = field(default_factory=dict)
    rx_gains_db: tuple[float, ...] = ()
    adc_limit: float | None = None


@dataclass(frozen=True, eq=False)
class Loaded:
    """What the transmitter really plays: (tx elements, samples) in square-root watts.

    It is what was asked for, rounded to the hardware's steps and scaled down where that cannot
    deliver the power.
    """

    transmit: ComplexArray
    warnings: tuple[str, ...] = ()

    @property
    def power_w(self) -> float:
        return float((abs(self.transmit) ** 2).sum(axis=0).mean())


@dataclass(frozen=True, eq=False)
class Capture:
    """One period as received: complex64 (rx channels, samples), untouched, in the radio's units.

    `time_s` is Unix time. `clipped` marks each channel that reached the converter's limit, and
    `overflow` that the board lost samples. `reference` is (samples,) from a spare channel that is
    cabled to the transmitter, where there is one. `discarded` has the cause of each try that the
    driver threw away before this one.
    """

    samples: ComplexArray
    time_s: float
    clipped: BoolArray
    overflow: bool = False
    reference: ComplexArray | None = None
    discarded: tuple[str, ...] = ()


class Device(ABC):
    """Something that must be closed. It is connected once constructed."""

    @abstractmethod
    def close(self) -> None:
        """Leave the device safe and let go of it. A second call does nothing."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Radio(Device):
    """A transmitter that repeats one period, and a receiver. It starts muted and closes muted."""

    info: RadioInfo

    #: What its results are labelled as: "hardware", "emulated" or "simulated".
    source: str = "hardware"

    #: How often a failed link was reopened. Each time may have redrawn the channels' phases.
    reconnections: int = 0

    #: What led to the last of them.
    reconnected_because: str = "its link failed"

    @abstractmethod
    def load(self, transmit: ComplexArray) -> Loaded:
        """Play (tx elements, samples), in square-root watts, until told otherwise.

        Zeros set the length of the captures and send nothing.
        """

    @abstractmethod
    def capture(self) -> Capture:
        """One period, taken wholly after this call began."""

    def capture_many(self, count: int) -> list[Capture]:
        """So many in a row. A radio may then make a costly check once for all of them."""
        return [self.capture() for _ in range(count)]

    @abstractmethod
    def pause(self) -> None:
        """Send zeros until the next `load`. No gain changes, so a calibration still holds."""

    @abstractmethod
    def mute(self) -> None:
        """Silence the transmitter by every means it has, or raise `MuteError`."""

    def steer(self, weights: ComplexArray) -> ComplexArray:
        """Set (rx elements,) analog receive weights, of modulus 1 or less.

        Returns the (rx channels, rx elements) matrix really loaded: channels = matrix @ elements.
        """
        raise InputError(f"radio.backend = {self.info.backend!r} has no analog receive weights")

    def adjust(self, *, rx_gain_db: float | None = None, carrier_hz: float | None = None) -> None:
        """Change the receive gain or the carrier, and `info` with it. No calibration survives."""
        raise InputError(f"radio.backend = {self.info.backend!r} cannot be adjusted once open")

    def while_repeating(self, listen: Callable[[], T]) -> T:
        """Call `listen` while the period is on the air with no gap, for a receiver elsewhere.

        Only a radio that sends a burst for each capture needs to do more. After a gap it calls
        `listen` again.
        """
        return listen()

    def begin(self, look: int, step: int = 0) -> None:
        """Say which look of a campaign comes next, and which step before it (0 for the look).

        The simulated bench draws its noise from these, so that the order of work changes nothing.
        """
        return


class Receiver(Device):
    """A user's radio: one channel that only listens, on a clock of its own."""

    #: What a message calls it, such as "the ad9361 at ip:pluto.local".
    name: str

    @abstractmethod
    def capture(self, samples: int) -> Capture:
        """(1, samples) with no gap, from any moment after this call began; or `DeviceError`."""

    def settle(self) -> None:
        """Choose a gain for what is on the air now, and hold it until the next call."""
        return


class Positioner(Device):
    """One axis. Positive turns the array's boresight towards +x, or a target anticlockwise."""

    #: The step of the position read back. Half of it counts towards the uncertainty of the truth.
    resolution_rad: float = 0.0

    @abstractmethod
    def require_reachable(self, angle_rad: float) -> None:
        """Raise `InputError` if the angle is outside the soft limits."""

    @abstractmethod
    def move_to(self, angle_rad: float) -> float:
        """Move, wait until settled, and return the position read back."""

    def step_to(self, angle_rad: float) -> float:
        """The same for one of many small moves, which need not take up backlash or settle."""
        return self.move_to(angle_rad)

    @abstractmethod
    def position_rad(self) -> float:
        """The position read back."""


#: The attenuator in a loopback cable. It takes a board's full scale, some 7 dBm, to -23 dBm.
CABLE_PAD_DB = 30.0


class Operator(ABC):
    """Whoever arranges the room and knows the truth.

    Poses given to it are in the room: as the array sees them with its positioner at zero. Placing
    one thing takes away the other.
    """

    @abstractmethod
    def place_target(self, pose: Pose) -> None:
        """Put the target where it is expected."""

    @abstractmethod
    def place_reflector(self, pose: Pose) -> None:
        """Put a point reflector (or for a beacon waveform, the beacon) at a surveyed place."""

    @abstractmethod
    def clear_room(self) -> None:
        """Take away the target or reflector."""

    def cable(self, links: Sequence[tuple[int, int]]) -> None:
        """Join each (transmit, receive) pair of elements through a pad. No pairs: the antennas."""
        raise InputError("this bench's operator cannot connect cables")

    def true_pose(self) -> Pose | None:
        """The target's exact pose as the array now sees it, or None if only the survey is known."""
        return None

    @property
    def measures_users(self) -> bool:
        """Whether it answers either of the next two, and so needs the waveform on the air."""
        kind = type(self)
        return (kind.user_sinr, kind.true_sinr) != (Operator.user_sinr, Operator.true_sinr)

    def user_sinr(self, streams: ComplexArray) -> RealArray | None:
        """Each user's SINR, measured while (users, samples) `streams` are on the air; or None."""
        return None

    def true_sinr(
        self, waveform: Waveform, sent: ComplexArray, shares: ComplexArray
    ) -> RealArray | None:
        """Each user's exact SINR, while (tx elements, samples) `sent` is loaded; or None.

        `shares` is (users, tx elements, samples): the part of it that carries each user's stream.
        The SINR is all signal over all interference and noise, where the waveform has its data.
        """
        return None


class VirtualOperator(Operator, Device):
    """The operator of a room that a simulator or an emulator holds. `source` says which."""

    source: str

    @abstractmethod
    def turn(self, axis: str, angle_rad: float) -> None:
        """Set where the "array" or the "target" axis stands."""

    def look_interval_s(self) -> float | None:
        """From one look to the next on its own clock, or None if nothing in it changes in time."""
        return None

    def set_time(self, time_s: float) -> None:
        """Have the next look taken that long after the target was placed."""
        return

    def started_with(self) -> dict[str, Any] | None:
        """What its emulator was told in `note_start`, if anything."""
        return None

    def positioner_addresses(self) -> dict[str, str] | None:
        """Where it serves each axis's controller, or None if the axes are only simulated."""
        return None

    def receivers(self) -> tuple[Receiver, ...]:
        """The users' receivers, where they are simulated and have no address."""
        return ()

    def user_addresses(self) -> tuple[str, tuple[str, ...]] | None:
        """The backend of the users' radios and where it serves them, or None if it serves none."""
        return None

    def close(self) -> None:
        return


class EmulatedRadio(Device):
    """A radio served at `uri`. It holds `lock` whenever it touches its simulated bench."""

    uri: str
    sdr_uri: str | None = None
    lock: AbstractContextManager[object]

    @property
    @abstractmethod
    def radiating(self) -> bool:
        """Whether anything leaves its transmitter now."""

    @abstractmethod
    def inject(self, fault: str, after: int = 0) -> None:
        """Let `after` more captures pass, then fail in the way named."""

    def illuminate(self) -> None:
        """Have its bench play what it sends now, for the users. Call it under `lock`."""
        return

    def note_start(self, started_with: Mapping[str, Any]) -> None:
        """Have its operator answer with that, which is under a kilobyte as JSON."""
        return

    def offer_users(self, addresses: Callable[[], tuple[str, Sequence[str]]]) -> None:
        """Have its operator answer with the backend and the addresses of the users' radios."""
        return
