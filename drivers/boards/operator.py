"""The operator of an emulated bench, reached through an IIO device that no real board has."""

from collections.abc import Callable
from typing import Any, TypeVar

from drivers.boards.link import open_context, with_retries
from drivers.emulator.operator import RemoteOperator
from drivers.settings import RadioSettings

T = TypeVar("T")

OPERATOR_DEVICE = "testbed-operator"


class EmulatorOperator(RemoteOperator):
    """Each step is an attribute of that device."""

    def __init__(self, uri: str, settings: RadioSettings) -> None:
        self._uri, self._settings = uri, settings
        self._context: Any = None

    def _use(self, action: Callable[[Any], T]) -> T:
        def once() -> T:
            context, self._context = self._context, None  # a link that fails is not kept
            context = context or open_context(self._uri, self._settings.timeout_s)
            result = action(context.find_device(OPERATOR_DEVICE))
            self._context = context
            return result

        return with_retries(once, self._uri, self._settings.retries)

    def _put(self, name: str, text: str) -> None:
        self._use(lambda device: setattr(device.attrs[name], "value", text))

    def _get(self, name: str) -> str:
        return str(self._use(lambda device: device.attrs[name].value))

    def is_present(self) -> bool:
        """Whether the address is an emulator's."""
        return self._use(lambda device: device is not None)

    def close(self) -> None:
        self._context = None
