"""The operator of an emulated USRP's room, reached through settings that no real radio has."""

import socket
from typing import Any

from drivers.emulator.operator import RemoteOperator
from drivers.errors import DeviceError
from drivers.settings import RadioSettings
from drivers.usrp.address import parsed
from drivers.usrp.emulator.wire import Call, read_message, send_message

#: How the name of the emulator's server begins. A real SoapyRemote server gives another.
SERVER_NAME = "isac-testbed-emulator"


class UsrpOperator(RemoteOperator):
    """It has a connection of its own, which it opens again after a fault."""

    def __init__(self, settings: RadioSettings) -> None:
        self._settings = settings
        self._link: socket.socket | None = None

    def ask(self, call: Call, *arguments: str) -> Any:
        settings, fault = self._settings, None
        for _ in range(settings.retries + 2):  # the link that was kept may have been dropped
            try:
                if self._link is None:
                    place = parsed(settings.uri).server
                    self._link = socket.create_connection(place, settings.timeout_s)
                send_message(self._link, call, *arguments)
                answer = read_message(self._link)[0]
            except OSError as error:
                self.close()
                fault = error
                continue
            if isinstance(answer, ValueError):
                raise DeviceError(f"the emulator at {settings.uri} refused a step: {answer}")
            return answer
        raise DeviceError(
            f"the emulator at {settings.uri} does not answer ({fault}): start `testbed emulate`"
        )

    def _put(self, name: str, text: str) -> None:
        self.ask(Call.WRITE_SETTING, name, text)

    def _get(self, name: str) -> str:
        return str(self.ask(Call.READ_SETTING, name))

    def close(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()


def emulated_room(settings: RadioSettings) -> UsrpOperator | None:
    """None for a real radio. Only a SoapyRemote server is asked, wherever it is."""
    if not parsed(settings.uri).is_bridged:
        return None
    operator = UsrpOperator(settings)
    if str(operator.ask(Call.SERVER_ID)).startswith(SERVER_NAME):
        return operator
    operator.close()
    return None
