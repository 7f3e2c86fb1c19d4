"""What differs from board to board."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from design.errors import InputError
from drivers.boards import mxfe, transceivers
from drivers.boards.tuning import Plan, Request


@dataclass(frozen=True)
class Gains:
    """A gain's range and step, in decibels."""

    least: float
    most: float
    step: float

    def nearest(self, gain_db: float, key: str) -> float:
        if not self.least <= gain_db <= self.most:
            raise InputError(
                f"radio.{key} = {gain_db:g}, but this board offers {self.least:g} to {self.most:g}"
            )
        return round(round(gain_db / self.step) * self.step, 6)

    def steps(self, least_db: float, most_db: float) -> tuple[float, ...]:
        """Those between two limits, ascending."""
        count = round((self.most - self.least) / self.step) + 1
        every = (round(self.least + n * self.step, 6) for n in range(count))
        return tuple(gain_db for gain_db in every if least_db <= gain_db <= most_db)

    def at_least(self, gain_db: float) -> float:
        """The next step up, or the most. The least is kept for muting."""
        stepped_db = math.ceil(gain_db / self.step) * self.step
        return round(min(max(stepped_db, self.least + self.step), self.most), 6)


@dataclass(frozen=True)
class Board:
    """`adi_class` needs the IIO `devices`; `extension` is a further device and the class for it.

    `channels` is the most each way, and `max_samples` a limit of the FPGA beside the kernel's.
    `dac_step` is the smallest change of a 16-bit sample that counts. `full_scale_dbm` is a round
    figure for a full-scale tone at 0 dB of gain. `tuning_s` is allowed for calibrations on board.
    `joint_trigger` says that the FPGA wires the transmit core's trigger to the receive core.
    `rx_counts` has the numbers of channels that the kernel captures at once, if not any.
    """

    adi_class: str
    devices: tuple[str, ...]
    plan: Callable[[Any, Request], Plan]
    channels: int
    full_scale_dbm: float
    tx_gains: Gains
    rx_gains: Gains
    rx_gain_db: float
    dac_step: int = 1
    max_samples: int = 2**22
    tuning_s: float = 0.0
    extension: tuple[str, str] | None = None
    joint_trigger: bool = False
    rx_counts: tuple[int, ...] | None = None


_AD9361 = Board(
    "ad9361",
    ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"),
    transceivers.ad9361,
    channels=2,
    full_scale_dbm=7.0,
    tx_gains=Gains(-89.75, 0.0, 0.25),
    rx_gains=Gains(-10.0, 73.0, 1.0),  # over all bands: the board refuses what its band lacks
    rx_gain_db=40.0,
    dac_step=16,
)
_HALVING_DB = 20 * math.log10(2)
_AD9081 = Board(
    "ad9081",
    ("axi-ad9081-rx-hpc", "axi-ad9081-tx-hpc"),
    mxfe.mxfe,
    channels=4,
    full_scale_dbm=0.0,
    tx_gains=Gains(-4 * _HALVING_DB, 0.0, _HALVING_DB),  # steps that its 12-bit gain can hit
    rx_gains=Gains(0.0, 0.0, 1.0),
    rx_gain_db=0.0,
    tuning_s=30.0,
    joint_trigger=True,
)

BOARDS = {
    "ad9361": _AD9361,
    "pluto": _AD9361,
    "fmcomms5": replace(
        _AD9361,
        adi_class="FMComms5",
        devices=("ad9361-phy", "ad9361-phy-B", "cf-ad9361-A", "cf-ad9361-dds-core-lpc"),
        channels=4,
        rx_counts=(1, 2, 4),
    ),
    "ad9081": _AD9081,
    "adrv9009-zu11eg": Board(
        "adrv9009_zu11eg",
        ("adrv9009-phy", "adrv9009-phy-b", "axi-adrv9009-rx-hpc", "axi-adrv9009-tx-hpc"),
        transceivers.adrv9009,
        channels=8,
        full_scale_dbm=6.0,
        tx_gains=Gains(-41.95, 0.0, 0.05),
        rx_gains=Gains(0.0, 30.0, 0.5),
        rx_gain_db=20.0,
        tuning_s=30.0,
        extension=("adrv9009-phy-c", "adrv9009_zu11eg_fmcomms8"),
    ),
    "quad-mxfe": replace(
        _AD9081,
        adi_class="QuadMxFE",
        devices=(*(f"axi-ad9081-rx-{chip}" for chip in range(4)), "one-bit-adc-dac"),
        channels=16,
        rx_gains=Gains(-31.5, 0.0, 0.5),
        max_samples=2**14,
    ),
    "phaser": _AD9361,
}


def board_for(backend: str) -> Board:
    if backend not in BOARDS:
        raise InputError(
            f"radio.backend = {backend!r} is no board: choose from {', '.join(BOARDS)}"
        )
    return BOARDS[backend]
