"""The backend of every board that pyadi-iio drives. A subclass says what differs."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from design.analog import AnalogWeights
from design.errors import InputError
from drivers.adar1000 import has_beamformer
from drivers.backend import Backend, Finding
from drivers.boards.arrays import AnalogArray, transmit_array
from drivers.boards.connection import BLOCK_SAMPLES
from drivers.boards.description import describe
from drivers.boards.doctor import examine_board
from drivers.boards.link import libiio, require_address
from drivers.boards.operator import EmulatorOperator
from drivers.boards.radio import BoardRadio
from drivers.boards.silence import silence_afresh
from drivers.boards.tuning import Plan, Request
from drivers.boards.wiring import wiring_for
from drivers.channel_map import channel_map
from drivers.emulator.board import Emulator
from drivers.emulator.layouts import Context
from drivers.errors import DeviceError, unconfirmed
from drivers.gains import Gains
from drivers.interfaces import Radio
from drivers.settings import RadioSettings
from drivers.simulated.bench import SimulatedBench


class Board(Backend):
    """`adi_class` needs the IIO `devices`; `extension` is a further device and the class for it.

    `channels` is the most each way, and `max_samples` a limit of the FPGA beside the kernel's.
    `dac_step` is the smallest change of a 16-bit sample that counts. `full_scale_dbm` is a round
    figure for a full-scale tone at 0 dB of gain. `tuning_s` is allowed for calibrations on board.
    `joint_trigger` says that the FPGA wires the transmit core's trigger to the receive core.
    `rx_counts` has the numbers of channels that the kernel captures at once, if not any.
    """

    adi_class: ClassVar[str]
    devices: ClassVar[tuple[str, ...]]
    channels: ClassVar[int]
    full_scale_dbm: ClassVar[float]
    tx_gains: ClassVar[Gains]
    rx_gains: ClassVar[Gains]
    rx_gain_db: ClassVar[float]
    dac_step: ClassVar[int] = 1
    max_samples: ClassVar[int] = BLOCK_SAMPLES
    tuning_s: ClassVar[float] = 0.0
    extension: ClassVar[tuple[str, str] | None] = None
    joint_trigger: ClassVar[bool] = False
    rx_counts: ClassVar[tuple[int, ...] | None] = None
    emulator_port = 30431  # iiod's

    @staticmethod
    def plan(sdr: Any, request: Request) -> Plan:
        """What must be written to pyadi-iio's object to tune it."""
        raise NotImplementedError

    def layout(self, settings: RadioSettings, current: bool) -> list[Context]:
        """What its emulator serves at each address, with `current` firmware or old."""
        raise NotImplementedError

    def addresses(self, settings: RadioSettings) -> tuple[str, str]:
        """Where the converters are, and where the analog array is. They may be the same."""
        uri = require_address(settings.uri, "uri")
        if settings.beamformer and settings.beamformer_uri is not None:
            return uri, require_address(settings.beamformer_uri, "beamformer_uri")
        return uri, uri

    def located(self, settings: RadioSettings) -> RadioSettings:
        """The settings, with any address filled in that the board itself must be asked for."""
        return settings

    def signal_channels(self, settings: RadioSettings) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The board's channel for each digital signal, on transmit and on receive."""
        most, tx_count = self.channels, 1 if has_beamformer(settings) else settings.tx_elements
        for side, count in (("tx", tx_count), ("rx", settings.rx_elements)):
            if count > most:
                raise InputError(
                    f"array.{side}_elements = {count}, but radio.backend = {settings.backend!r} "
                    f"has at most {most} channels each way: use fewer elements or a larger board"
                )
        return (
            channel_map(settings.tx_channels, tx_count, most, "tx_channels"),
            channel_map(settings.rx_channels, settings.rx_elements, most, "rx_channels"),
        )

    def converter_lo_hz(self, settings: RadioSettings) -> float:
        """The oscillator of the mixers before the antennas, or zero without any."""
        return settings.converter_lo_hz or 0.0

    def analog_array(self, context: Any, uri: str, settings: RadioSettings) -> AnalogArray | None:
        return transmit_array(context, uri, settings) if settings.beamformer else None

    def rx_weights(self, settings: RadioSettings) -> AnalogWeights | None:
        """The steps of the receive beamformer, where there is one."""
        return None

    def open(self, settings: RadioSettings) -> Radio:
        return BoardRadio(self.located(settings))

    def connect(self, settings: RadioSettings, simulate: Callable[[], SimulatedBench]) -> Radio:
        return self.open(settings)  # its driver makes its own checks

    def operator(
        self, settings: RadioSettings, radio: Radio | None = None
    ) -> EmulatorOperator | None:
        operator = EmulatorOperator(self.addresses(settings)[0], settings)
        if operator.is_present():
            return operator
        operator.close()
        return None

    def stream_limit(self, settings: RadioSettings) -> int:
        return len(wiring_for(settings).tx_channels)

    def unused_keys(self, keys: Sequence[str]) -> dict[str, list[str]]:
        reasons = {"radio.sdr_uri": 'it is for radio.backend = "phaser"'}
        if "radio.beamformer" not in keys:
            reasons["radio.beamformer_uri"] = "radio.beamformer is not set"
        return {reason: [key] for key, reason in reasons.items() if key in keys}

    def require_library(self) -> None:
        libiio()

    def examine(self, settings: RadioSettings) -> list[Finding]:
        return examine_board(self, settings)

    def mute(self, settings: RadioSettings) -> None:
        """Whatever board is at the address, without tuning it."""
        try:
            settings = self.located(settings)
        except DeviceError as error:
            raise unconfirmed([str(error)]) from None
        silence_afresh(self.addresses(settings), settings)

    def describe(self, settings: RadioSettings) -> dict[str, Any]:
        return describe(self.addresses(self.located(settings)), settings)

    def emulator(self, settings: RadioSettings, bench: SimulatedBench, **options: Any) -> Emulator:
        return Emulator(settings, bench, **options)
