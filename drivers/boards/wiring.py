"""How the configured array is wired to its board: all that can be checked without connecting."""

import math
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from design.units import from_dbm
from drivers.backend import BACKENDS
from drivers.boards.tuning import Request
from drivers.channel_map import require_spare
from drivers.power import require_under_ceiling
from drivers.retries import require_valid_waits
from drivers.settings import RadioSettings

if TYPE_CHECKING:
    from drivers.boards.board import Board


@dataclass(frozen=True, eq=False)
class Wiring:
    """`tx_channels` and `rx_channels` are the board's, one for each digital signal.

    The board works at `request.frequency_hz`, which is `converter_lo_hz` away from the carrier.
    With that oscillator above the carrier, the mixers conjugate the signal and it is `mirrored`.
    """

    board: "Board"
    tx_channels: tuple[int, ...]
    rx_channels: tuple[int, ...]
    reference_channel: int | None
    converter_lo_hz: float
    mirrored: bool
    request: Request
    full_scale_dbm: float

    @property
    def captured_channels(self) -> tuple[int, ...]:
        spare = () if self.reference_channel is None else (self.reference_channel,)
        return self.rx_channels + spare

    @property
    def buffered_channels(self) -> tuple[int, ...]:
        """Those, or all of the board's where its kernel would refuse their number."""
        counts, wanted = self.board.rx_counts, self.captured_channels
        return wanted if not counts or len(wanted) in counts else tuple(range(self.board.channels))

    @property
    def full_scale(self) -> float:
        """The amplitude of a full-scale tone at the chosen gain, in square-root watts."""
        return math.sqrt(from_dbm(self.full_scale_dbm + self.request.tx_gain_db))


def board_for(backend: str) -> "Board":
    board: Board = resolve_name(BACKENDS[backend])()
    return board


def wiring_for(settings: RadioSettings) -> Wiring:
    board = board_for(settings.backend)
    tx_channels, rx_channels = board.signal_channels(settings)
    require_spare(settings.reference_channel, rx_channels, board.channels)
    require_valid_waits(settings)
    require_under_ceiling(settings)

    lo_hz = board.converter_lo_hz(settings)
    full_scale_dbm = settings.full_scale_dbm
    if full_scale_dbm is None:
        full_scale_dbm = board.full_scale_dbm
    if settings.tx_gain_db is not None:
        tx_gain_db = board.tx_gains.nearest(settings.tx_gain_db, "tx_gain_db")
    elif settings.beacon or settings.power_w <= 0:
        tx_gain_db = board.tx_gains.least
    else:
        tx_gain_db = board.tx_gains.for_power(settings.power_w, full_scale_dbm)
    rx_gain_db = board.rx_gain_db if settings.rx_gain_db is None else settings.rx_gain_db
    request = Request(
        float(abs(settings.carrier_hz - lo_hz)),
        float(settings.sample_rate_hz),
        float(board.rx_gains.nearest(rx_gain_db, "rx_gain_db")),
        float(tx_gain_db),
    )
    return Wiring(
        board,
        tx_channels,
        rx_channels,
        None if settings.reference_channel is None else int(settings.reference_channel),
        lo_hz,
        lo_hz > settings.carrier_hz,
        request,
        full_scale_dbm,
    )
