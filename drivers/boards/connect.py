"""Opening and silencing a board, and what it can do as far as is known without asking it."""

from design.analog import AnalogWeights
from drivers.boards.link import addresses, with_sdr_address
from drivers.boards.operator import EmulatorOperator
from drivers.boards.radio import BoardRadio
from drivers.boards.silence import silence_afresh, unconfirmed
from drivers.boards.wiring import adar1000_weights, has_beamformer, wiring_for
from drivers.errors import DeviceError
from drivers.interfaces import Radio
from drivers.settings import RadioSettings


def open_radio(settings: RadioSettings) -> Radio:
    """A tuned, silent radio. What does not fit the board is refused before anything is sent."""
    return BoardRadio(with_sdr_address(settings))


def mute_radio(settings: RadioSettings) -> None:
    """Silence whatever board is at the address without tuning it, or raise `MuteError`."""
    try:
        settings = with_sdr_address(settings)
    except DeviceError as error:
        raise unconfirmed([str(error)]) from None
    silence_afresh(addresses(settings), settings)


def open_operator(settings: RadioSettings) -> EmulatorOperator | None:
    """The emulator's operator, or None if a real board is at the address."""
    operator = EmulatorOperator(addresses(settings)[0], settings)
    if operator.is_present():
        return operator
    operator.close()
    return None


def stream_limit(settings: RadioSettings) -> int:
    """How many independent streams the bench can send. An array that cannot fit is refused."""
    if settings.backend == "simulated":
        return 1 if has_beamformer(settings) else settings.tx_elements
    return len(wiring_for(settings).tx_channels)


def analog_weights(settings: RadioSettings) -> AnalogWeights | None:
    """The steps of the transmit beamformer, where there is one."""
    return adar1000_weights(settings, settings.tx_elements) if has_beamformer(settings) else None
