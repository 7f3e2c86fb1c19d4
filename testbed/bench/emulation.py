"""A configuration's board, positioners and users, emulated over its simulated bench."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from threading import RLock

from design.errors import InputError
from drivers.addresses import host_and_port
from drivers.interfaces import EmulatedRadio
from drivers.positioners.emulated import EmulatedPositioners, emulate_positioners
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.moving_bench import simulated_bench
from testbed.bench.served import started_with
from testbed.bench.users import USUAL_BACKEND, user_backend
from testbed.config.bench import bench_setup, positioner_settings, radio_settings, user_settings
from testbed.config.loading import as_config, with_overrides
from testbed.config.seams import BACKEND
from testbed.config.tables import Config

_AD9361_MOST_HZ = 61.44e6, 6e9  # its sample rate and its carrier


@dataclass(frozen=True, eq=False)
class Emulation:
    """`config` is the configuration, pointed at the emulator. `board.inject` makes it fail.

    `users` are the users' radios, if they have any, and each has an `inject` of its own.
    """

    config: Config
    board: EmulatedRadio
    positioners: EmulatedPositioners
    bench: SimulatedBench
    users: tuple[EmulatedRadio, ...] = ()

    @property
    def uri(self) -> str:
        return self.board.uri

    def inject(self, written: str) -> None:
        """A fault of the board as the command line gives it: FAULT, or FAULT:CAPTURES."""
        fault, colon, after = written.partition(":")
        if colon and not after.isdecimal():
            raise InputError(f"--inject {written}: give a number of captures after the colon")
        self.board.inject(fault, int(after or 0))


@contextmanager
def emulate(
    config: Config | str | Path, port: int = 0, *, pty: bool = False
) -> Iterator[Emulation]:
    """Serve on 127.0.0.1 from background threads. Port 0 takes any free one.

    Positioners are served on loopback serial URLs, or with `pty` on pseudo-terminals.
    """
    config = as_config(config)
    bench, axes = simulated_bench(bench_setup(config)), positioner_settings(config)
    lock: AbstractContextManager[object] = RLock()

    def turn(role: str, angle_rad: float) -> None:
        with lock:
            bench.turn(role, angle_rad)

    with ExitStack() as stack:
        turns = {role: partial(turn, role) for role in axes}
        positioners = stack.enter_context(emulate_positioners(axes, turns, pty=pty))
        board = BACKEND.part(config.radio).emulator(
            radio_settings(config),
            bench,
            port=port,
            phase_redraw=config.simulation.phase_redraw,
            positioner_addresses=positioners.addresses,
            firmware=config.simulation.firmware or "current",
        )
        lock = stack.enter_context(board).lock
        board.note_start(started_with(config))
        addresses: dict[str, object] = {
            "radio.uri": board.uri,
            "radio.sdr_uri": board.sdr_uri,
            "radio.beamformer_uri": None,
        }

        @cache
        def serve_users() -> tuple[str, tuple[EmulatedRadio, ...]]:
            name, numbers = _users_board(config), range(bench.users.count)
            boards = (_serve_user(config, name, user, bench, board) for user in numbers)
            return name, tuple(map(stack.enter_context, boards))

        def user_addresses() -> tuple[str, list[str]]:
            name, boards = serve_users()
            return name, [each.uri for each in boards]

        users: tuple[EmulatedRadio, ...] = ()
        if config.users is not None and config.has_receivers:
            name, users = serve_users()
            addresses["users.uris"] = [user.uri for user in users]
            if name != (config.users.backend or USUAL_BACKEND):
                addresses["users.backend"] = name
        if bench.users.count:  # a run may want receivers that this configuration does not
            board.offer_users(user_addresses)
        yield Emulation(with_overrides(config, addresses), board, positioners, bench, users)


def _users_board(config: Config) -> str:
    """The one named, if it is built in. Else a Pluto, or the radar's own kind beyond its reach."""
    assert config.users is not None
    if config.users.backend is not None and config.users.backend in BACKEND.built_in:
        return config.users.backend
    settings = user_settings(config, USUAL_BACKEND, 1, None)
    needed_hz = settings.sample_rate_hz, abs(settings.carrier_hz - (settings.converter_lo_hz or 0))
    if all(needed <= most for needed, most in zip(needed_hz, _AD9361_MOST_HZ, strict=True)):
        return USUAL_BACKEND
    if BACKEND.part(config.radio).combined_rx_channels:
        raise InputError(
            f"a user's radio cannot tune to array.carrier_hz = {settings.carrier_hz:g}: give the "
            "oscillator of its mixer in users.converter_lo_hz"
        )
    return config.radio.backend


def _serve_user(
    config: Config, name: str, user: int, bench: SimulatedBench, radar: EmulatedRadio
) -> EmulatedRadio:
    """At the port that users.uris names, if that is on 127.0.0.1 and free."""
    from drivers.emulator.users import UserAntenna

    assert config.users is not None
    # A board that listens to a beacon hears wherever it is tuned, and this one must not.
    settings = replace(user_settings(config, name, user + 1, None), beacon=False, rx_gain_db=None)
    serve = partial(
        user_backend(config, name).emulator,
        settings,
        UserAntenna(bench, radar, user),
        phase_redraw=False,
        positioner_addresses={},
        firmware=config.simulation.firmware or "current",
    )
    host, port = host_and_port(config.users.uris[user]) if config.users.uris else ("", 0)
    try:
        return serve(port=port if host == "127.0.0.1" else 0)
    except InputError:
        return serve(port=0)
