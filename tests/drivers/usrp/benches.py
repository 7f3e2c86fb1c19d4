"""Small emulated benches of each model of USRP. A test that opens one needs the `uhd` fixture."""

from contextlib import contextmanager
from dataclasses import dataclass, fields, replace

from drivers.settings import RadioSettings
from drivers.usrp.backend import Usrp
from drivers.usrp.emulator.usrp import UsrpEmulator
from drivers.usrp.request import Keys
from tests.drivers.benches import POWER_W, bench_for, match, noiseless_echo, waveform

# elements each way, carrier, sample rate
KINDS = {
    "b210": (2, 2.4e9, 7.68e6),
    "x310": (4, 5.8e9, 25e6),
    "n310": (4, 3.5e9, 30.72e6),
    "n320": (6, 3.5e9, 50e6),
    "x410": (4, 7e9, 61.44e6),
    "x440": (8, 1.3e9, 125e6),
}


def settings_for(kind, **changes):
    elements, carrier_hz, rate_hz = KINDS[kind]
    settings = RadioSettings("usrp", None, carrier_hz, rate_hz, 128, elements, elements, POWER_W)
    return replace(settings, **changes)


@dataclass
class Served:
    emulator: UsrpEmulator
    backend: Usrp
    settings: RadioSettings

    def open(self, **changes):
        """Changes are the driver's alone: the bench stays as it was built."""
        keys, changes = _apart(changes)
        return replace(self.backend, **keys).open(replace(self.settings, **changes))

    def is_echo(self, capture, loaded):
        """Whether it is the bench's echo of that waveform, from the start of the period."""
        share, lag = match(capture.samples, noiseless_echo(self.settings, loaded.transmit))
        return share > 0.997 and lag == 0


def _apart(changes):
    own = {key.name for key in fields(Keys)}
    return [{k: v for k, v in changes.items() if (k in own) == is_own} for is_own in (True, False)]


@contextmanager
def emulated(kind="x310", phase_redraw=False, **changes):
    """`changes` are the backend's own keys, and fields of the settings."""
    keys, changes = _apart(changes)
    backend, settings = Usrp(**{"model": kind, **keys}), settings_for(kind, **changes)
    with backend.emulator(settings, bench_for(settings), phase_redraw=phase_redraw) as emulator:
        yield Served(emulator, backend, replace(settings, uri=emulator.uri))


@contextmanager
def playing(kind="x310", **changes):
    """The bench, its open radio, and what that has loaded."""
    with emulated(kind, **changes) as served, served.open() as radio:
        yield served, radio, radio.load(waveform(served.settings))
