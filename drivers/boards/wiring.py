"""How the configured array is wired to its board: all that can be checked without connecting."""

import math
from dataclasses import dataclass

import numpy as np

from design.analog import AnalogWeights
from design.errors import InputError
from design.units import from_dbm, to_dbm
from drivers.boards.catalogue import Board, board_for
from drivers.boards.tuning import Request
from drivers.settings import RadioSettings

PHASER_IF_HZ = 2.2e9
PHASER_ELEMENTS = 8
_ADAR1000_STATES = 128
_CREST_DB = 12.0  # room for the peaks of a noise-like stream that has all the power to itself


@dataclass(frozen=True, eq=False)
class Wiring:
    """`tx_channels` and `rx_channels` are the board's, one for each digital signal.

    The board works at `request.frequency_hz`, which is `converter_lo_hz` away from the carrier.
    With that oscillator above the carrier, the mixers conjugate the signal and it is `mirrored`.
    """

    board: Board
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


def adar1000_weights(settings: RadioSettings, elements: int) -> AnalogWeights:
    """Without a measured table, amplitude is taken as proportional to the gain code."""
    if settings.gain_table is None:
        return AnalogWeights(_ADAR1000_STATES, np.linspace(0, 1, _ADAR1000_STATES))
    table = np.asarray(settings.gain_table, dtype=float)
    if table.shape not in ((_ADAR1000_STATES,), (elements, _ADAR1000_STATES)):
        raise InputError(
            f"radio.gain_table has shape {table.shape}: give an amplitude for each of the "
            f"{_ADAR1000_STATES} gain codes, once or for each of the {elements} elements"
        )
    if not (np.isfinite(table).all() and table.min() >= 0 and table.max(axis=-1).min() > 0):
        raise InputError("radio.gain_table must hold amplitudes from 0 upwards, not decibels")
    return AnalogWeights(_ADAR1000_STATES, table / table.max())


def has_beamformer(settings: RadioSettings) -> bool:
    if settings.beamformer not in (None, "adar1000"):
        raise InputError(f"radio.beamformer = {settings.beamformer!r}: only 'adar1000' is known")
    if settings.beamformer and settings.backend == "phaser":
        raise InputError("the Phaser steers on receive only: remove radio.beamformer")
    return settings.beamformer is not None


def channel_map(given: tuple[int, ...] | None, count: int, most: int, key: str) -> tuple[int, ...]:
    channels = tuple(range(count)) if given is None else tuple(int(entry) for entry in given)
    if len(channels) != count or len(set(channels)) != count:
        raise InputError(f"radio.{key} = {list(channels)} must name {count} different channel(s)")
    if not all(0 <= channel < most for channel in channels):
        raise InputError(f"radio.{key} = {list(channels)}, but the channels are 0 to {most - 1}")
    return channels


def _signal_channels(settings: RadioSettings) -> tuple[tuple[int, ...], tuple[int, ...]]:
    most = board_for(settings.backend).channels
    tx_count = 1 if has_beamformer(settings) else settings.tx_elements
    if settings.backend == "phaser":
        if (settings.tx_elements, settings.rx_elements) != (1, PHASER_ELEMENTS):
            raise InputError(
                f"the array is {settings.tx_elements} x {settings.rx_elements}, but the Phaser has "
                f"array.tx_elements = 1 and array.rx_elements = {PHASER_ELEMENTS}"
            )
        # It transmits from the Pluto's second channel, which also hears the first four elements.
        return (
            channel_map(settings.tx_channels or (1,), 1, most, "tx_channels"),
            channel_map(settings.rx_channels or (1, 0), 2, most, "rx_channels"),
        )
    for side, count in (("tx", tx_count), ("rx", settings.rx_elements)):
        if count > most:
            raise InputError(
                f"array.{side}_elements = {count}, but radio.backend = {settings.backend!r} has "
                f"at most {most} channels each way: use fewer elements or a larger board"
            )
    return (
        channel_map(settings.tx_channels, tx_count, most, "tx_channels"),
        channel_map(settings.rx_channels, settings.rx_elements, most, "rx_channels"),
    )


def wiring_for(settings: RadioSettings) -> Wiring:
    board = board_for(settings.backend)
    tx_channels, rx_channels = _signal_channels(settings)
    spare = [channel for channel in range(board.channels) if channel not in rx_channels]
    if settings.reference_channel not in (None, *spare):
        raise InputError(
            f"radio.reference_channel = {settings.reference_channel} must be a receive channel "
            f"that no element uses: {spare or 'this bench has none'}"
        )
    if not (0 < settings.timeout_s < math.inf and settings.retries >= 0):
        raise InputError("radio.timeout_s must be above 0, and radio.retries 0 or more")
    ceiling_w = settings.max_power_w
    if ceiling_w is not None and not settings.beacon and settings.power_w > ceiling_w * (1 + 1e-9):
        raise InputError(
            f"transmit.power_dbm = {to_dbm(settings.power_w):.2f} is above radio.max_power_dbm = "
            f"{to_dbm(ceiling_w):.2f}, and nothing was sent: lower it"
        )

    lo_hz = settings.converter_lo_hz or 0.0
    if settings.backend == "phaser":
        lo_hz = lo_hz or settings.carrier_hz + PHASER_IF_HZ
    full_scale_dbm = settings.full_scale_dbm
    if full_scale_dbm is None:
        full_scale_dbm = board.full_scale_dbm
    if settings.tx_gain_db is not None:
        tx_gain_db = board.tx_gains.nearest(settings.tx_gain_db, "tx_gain_db")
    elif settings.beacon or settings.power_w <= 0:
        tx_gain_db = board.tx_gains.least
    else:
        tx_gain_db = board.tx_gains.at_least(to_dbm(settings.power_w) + _CREST_DB - full_scale_dbm)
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
