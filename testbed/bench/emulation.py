"""A configuration's board and positioners, emulated over its simulated bench."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import RLock

from drivers.interfaces import EmulatedRadio
from drivers.positioners.emulated import EmulatedPositioners, emulate_positioners
from drivers.simulated.bench import SimulatedBench
from testbed.config.bench import bench_setup, positioner_settings, radio_settings
from testbed.config.loading import as_config, with_overrides
from testbed.config.seams import BACKEND
from testbed.config.tables import Config


@dataclass(frozen=True, eq=False)
class Emulation:
    """`config` is the configuration, pointed at the emulator. `board.inject` makes it fail."""

    config: Config
    board: EmulatedRadio
    positioners: EmulatedPositioners
    bench: SimulatedBench

    @property
    def uri(self) -> str:
        return self.board.uri


@contextmanager
def emulate(
    config: Config | str | Path, port: int = 0, *, pty: bool = False
) -> Iterator[Emulation]:
    """Serve on 127.0.0.1 from background threads. Port 0 takes any free one.

    Positioners are served on loopback serial URLs, or with `pty` on pseudo-terminals.
    """
    config = as_config(config)
    bench, axes = SimulatedBench(bench_setup(config)), positioner_settings(config)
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
        addresses = {
            "radio.uri": board.uri,
            "radio.sdr_uri": board.sdr_uri,
            "radio.beamformer_uri": None,
        }
        yield Emulation(with_overrides(config, addresses), board, positioners, bench)
