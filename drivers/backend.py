"""A kind of radio, and the table of those that are built in."""

from dataclasses import dataclass
from typing import ClassVar

BACKENDS = {
    "simulated": "drivers.backend:Simulated",
    **dict.fromkeys(
        ("ad9361", "pluto", "fmcomms5", "ad9081", "adrv9009-zu11eg", "quad-mxfe", "phaser"),
        "drivers.backend:Backend",
    ),
}


@dataclass(frozen=True)
class Backend:
    """A subclass's fields are its own keys in `[radio]`."""

    simulated: ClassVar[bool] = False
    occupied_fraction: ClassVar[float] = 0.8


@dataclass(frozen=True)
class Simulated(Backend):
    simulated = True
    occupied_fraction = 1.0
