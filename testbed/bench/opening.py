"""A configuration's radio, operator, positioners and users, opened together and closed muted."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeAlias, TypeVar

from design.errors import InputError
from design.targets import Pose
from drivers.interfaces import Operator, Positioner, Radio, Receiver, VirtualOperator
from drivers.person import Person
from drivers.positioners.connect import open_positioners
from drivers.positioners.settings import PositionerSettings, by_controller
from drivers.positioners.simulated import SimulatedPositioner
from drivers.simulated.moving_bench import simulated_bench
from testbed.bench.own import OwnDevices, owning
from testbed.bench.served import mismatches
from testbed.bench.users import open_receivers
from testbed.config.bench import bench_setup, positioner_settings, radio_settings
from testbed.config.loading import as_config
from testbed.config.scene import array_turn_rad, room_pose
from testbed.config.seams import BACKEND
from testbed.config.tables import Config
from testbed.signals import stops_as_interrupts

T = TypeVar("T")
Confirm: TypeAlias = Callable[[str], None]
# What turns a virtual target where the configuration names no positioner for it.
_FINE_TURNTABLE = PositionerSettings("grbl", min_deg=-180, max_deg=180, table="target_positioner")


def ask_at_terminal(request: str) -> None:
    """Wait for Enter. With no terminal there is nobody to ask."""
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError(
            f'this step needs a person, and there is no terminal: "{request}" Run it in a '
            "terminal, or pass --yes (in a script, confirm=...) if the room is already so."
        )
    print(f"\n{request} Then press Enter.", end=" ", file=sys.stderr, flush=True)
    if not sys.stdin.readline():
        raise KeyboardInterrupt


@dataclass(eq=False)
class Bench:
    """`source` is "simulated", "emulated" or "hardware". The radio is paused for every move.

    `replays` says that any look comes out the same when it is taken again, so that nothing drifts
    between runs. `real_axes` are the positioners that take time to move, by role. `parts` names
    the researcher's own devices. `receivers` are the users', if they have any.
    `look_interval_s` is set where a simulator's or an emulator's target moves or vanishes.
    """

    config: Config
    source: str
    radio: Radio
    operator: Operator
    positioner: Positioner | None = None
    target_positioner: Positioner | None = None
    replays: bool = False
    real_axes: dict[str, PositionerSettings] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    receivers: tuple[Receiver, ...] = ()
    look_interval_s: float | None = None
    _virtual: VirtualOperator | None = None
    _array_turn_rad: float = 0.0
    _target_turn_rad: float = 0.0

    @property
    def is_attended(self) -> bool:
        return isinstance(self.operator, Person)

    @property
    def needs_calibration(self) -> bool:
        """A simulator's channels are as good as its configuration says."""
        return self.source != "simulated"

    @property
    def radio_name(self) -> str:
        table = self.config.radio
        name = self.parts.get("radio", table.backend)
        return f"{name} at {table.uri}" if table.uri and name == table.backend else name

    def mismatches(self) -> tuple[str, ...]:
        """Warnings, if an emulator was started with other keys than this bench has."""
        found = mismatches(self.config, self._virtual)
        return tuple(f"{each.detail.capitalize()}: {each.remedy}." for each in found)

    def announce(self) -> None:
        """At a real bench, have the person agree before anything is sent or stored."""
        if not isinstance(self.operator, Person):
            return
        self.radio.mute()  # even the oscillator's leakage waits for the answer
        config, does = self.config, "listen"
        if config.waveform_kind.transmits:
            does = f"transmit {config.transmit.power_dbm:g} dBm"
        self.operator.ask(
            f"The {self.radio_name} will {does} at {config.array.carrier_hz / 1e9:g} GHz"
        )

    def turn_array_for(self, direction_deg: float) -> None:
        """Turn the array, if it can turn, so that it sees the target in that direction."""
        self.radio.pause()
        if self.positioner is not None:
            turn_rad = array_turn_rad(self.config, direction_deg)
            self._array_turn_rad = self.positioner.move_to(turn_rad)

    def step_array_to(self, turn_rad: float) -> float:
        """Turn the array straight to that angle, with no run-up or settling; give the reading.

        It stands still by then, and the radio is paused until the next `load`.
        """
        assert self.positioner is not None
        self.radio.pause()
        self._array_turn_rad = self.positioner.step_to(turn_rad)
        return self._array_turn_rad

    def set_time(self, time_s: float) -> None:
        """Take the next look that long after the target was placed, if it moves on a clock."""
        if self._virtual is not None and self.look_interval_s is not None:
            self._virtual.set_time(time_s)

    def turn_target(self, turn_rad: float) -> None:
        self.radio.pause()
        if self.target_positioner is not None:
            self._target_turn_rad = self.target_positioner.move_to(turn_rad)

    def place_target(self, direction_deg: float) -> None:
        self.radio.pause()
        self.operator.place_target(room_pose(self.config, direction_deg))

    def clear_room(self) -> None:
        self.radio.pause()
        self.operator.clear_room()

    def measure_users(self, ask: Callable[[Operator], T]) -> T | None:
        """What the operator says of the users while the loaded waveform repeats, if it can say."""
        if not self.operator.measures_users:
            return None
        return self.radio.while_repeating(partial(ask, self.operator))

    def truth(self, direction_deg: float) -> Pose:
        """What the operator knows, or else the survey with the positioners' readings.

        A moving target's is that of the next look.
        """
        surveyed = room_pose(self.config, direction_deg).after_target_turn(self._target_turn_rad)
        return self.operator.true_pose() or surveyed.after_array_turn(self._array_turn_rad)

    @property
    def truth_uncertainty_rad(self) -> float:
        """How far the true direction can be from `truth`: the survey's limit, and half a step."""
        step_rad = 0.0 if self.positioner is None else self.positioner.resolution_rad
        return math.radians(self.config.campaign.truth_uncertainty_deg) + step_rad / 2


@contextmanager
def open_bench(
    config: Config | str | Path,
    confirm: Confirm = ask_at_terminal,
    *,
    radio: Radio | None = None,
    positioner: Positioner | None = None,
    operator: Operator | None = None,
) -> Iterator[Bench]:
    """Connect, muted. However the block is left, SIGTERM included, the radio is muted first.

    `confirm` asks the person at a real bench to do something, and returns when it is done. A given
    `radio`, `positioner` or `operator` replaces the configured one, and is closed with the rest.
    """
    with (
        owning(radio, positioner, operator) as own,
        bench_with(own, own.configured(as_config(config)), confirm) as bench,
    ):
        yield bench


@contextmanager
def bench_with(
    own: OwnDevices, config: Config, confirm: Confirm, users: bool = True
) -> Iterator[Bench]:
    """The same, for a configuration that `own` has `configured`. `users` opens their radios."""
    settings, axes, parts = radio_settings(config), positioner_settings(config), own.names
    # The radio is muted before anything else is tried, and again before a positioner parks.
    # Each has a stack of its own, since one stack forgets a fault in closing when another follows.
    with stops_as_interrupts(), ExitStack() as others, ExitStack() as motors, ExitStack() as first:
        radio: Radio
        virtual, replays = None, False
        if own.radio is not None:
            radio = first.enter_context(own.radio)
            own.radio.fit(settings)
        else:
            backend = BACKEND.part(config.radio)
            radio = first.enter_context(
                backend.connect(settings, lambda: simulated_bench(bench_setup(config)))
            )
            virtual, replays = backend.operator(settings, radio), backend.simulated
            if BACKEND.is_plug_in(config.radio):
                parts["radio"] = settings.backend

        operator: Operator = Person(confirm, settings.beacon)
        turning: dict[str, Positioner] = {}
        if virtual is not None:
            operator = others.enter_context(virtual)
            turning, axes = _virtual_axes(config, axes, virtual)
        elif radio.source != "hardware" and (motorised := by_controller(axes)):
            raise InputError(
                f"the radio {parts.get('radio', settings.backend)} is {radio.source}, and its room "
                f"would not follow the real [{next(iter(motorised[0].values())).table}]: remove "
                "that table, or pass a positioner=... that turns the radio's own array"
            )
        source = (virtual or radio).source
        receivers = open_receivers(config, source, virtual, others) if users else ()
        turning |= motors.enter_context(open_positioners(axes, confirm))
        if own.positioner is not None:
            own.positioner.fit(virtual)
            turning["array"] = own.positioner
        if own.operator is not None:
            operator, own.operator.virtual = own.operator, virtual
        yield Bench(
            config,
            source,
            radio,
            operator,
            turning.get("array"),
            turning.get("target"),
            replays=replays,
            real_axes={} if virtual else axes,
            parts=parts,
            receivers=receivers,
            look_interval_s=None if virtual is None else virtual.look_interval_s(),
            _virtual=virtual,
        )


def _virtual_axes(
    config: Config, axes: dict[str, PositionerSettings], virtual: VirtualOperator
) -> tuple[dict[str, Positioner], dict[str, PositionerSettings]]:
    """The axes that are simulated, and the settings of those that an emulator serves.

    A rehearsal must never move the real positioner that the file names.
    """
    addresses, served = virtual.positioner_addresses(), {}
    for role, axis in axes.items():
        if addresses is None or axis.kind == "manual":
            continue
        if role not in addresses:
            raise InputError(
                f"the emulator at {config.radio.uri} has no [{axis.table}]: start it with this "
                "configuration"
            )
        served[role] = replace(axis, port=addresses[role])
    if config.campaign.turn_target_deg:
        axes = {"target": _FINE_TURNTABLE, **axes}
    simulated: dict[str, Positioner] = {
        role: SimulatedPositioner(axis, partial(virtual.turn, role))
        for role, axis in axes.items()
        if role not in served
    }
    return simulated, served
