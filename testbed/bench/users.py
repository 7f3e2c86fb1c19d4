"""Where the users' radios are, and opening them. A rehearsal never opens a real one."""

from collections.abc import Sequence
from contextlib import ExitStack

from design.errors import InputError
from drivers.addresses import is_loopback
from drivers.backend import Backend
from drivers.errors import DeviceError
from drivers.interfaces import Receiver, VirtualOperator
from drivers.settings import RadioSettings
from testbed.config.bench import user_settings
from testbed.config.seams import BACKEND
from testbed.config.tables import Config

USUAL_BACKEND = "ad9361"


def user_backend(config: Config, name: str) -> Backend:
    """One of the radar's own kind has the keys that it adds to `[radio]` too."""
    if name == config.radio.backend:
        return BACKEND.part(config.radio)
    try:
        return BACKEND.kind(name)()
    except (InputError, TypeError) as error:
        raise InputError(f'users.backend = "{name}": {error}') from None


def user_radios(
    config: Config, virtual: VirtualOperator | None = None
) -> list[tuple[Backend, RadioSettings]]:
    """Those that an emulator serves if there is one, and otherwise those at users.uris."""
    users = config.users
    if users is None or not config.has_receivers:
        return []
    uris: Sequence[str] = users.uris or ()
    name = users.backend or USUAL_BACKEND
    if virtual is not None:
        name, uris = virtual.user_addresses() or (name, ())
        if len(uris) < users.number:
            raise InputError(
                f"the emulator at {config.radio.uri} serves {len(uris)} of the {users.number} "
                "users' radios: start it with this configuration, and the same --set"
            )
    elif users.is_sounded and not uris:
        raise InputError(
            'users.channel = "sounded" needs a radio at each user: give their addresses in '
            "users.uris, such as ['ip:192.168.3.1', 'ip:192.168.4.1']"
        )
    return [
        (user_backend(config, name), user_settings(config, name, number, uri))
        for number, uri in enumerate(uris[: users.number], 1)
    ]


def open_receivers(
    config: Config, source: str, virtual: VirtualOperator | None, stack: ExitStack
) -> tuple[Receiver, ...]:
    """Each is closed with the `stack`. All are tried, so that one message names all that fail."""
    if not config.has_receivers:
        return ()
    if virtual is not None and (simulated := virtual.receivers()):
        return simulated
    radios = user_radios(config, virtual)
    for _, settings in radios:
        if source != "hardware" and not is_loopback(settings.uri or ""):
            raise InputError(
                f"the radio is {source}, so the real user at {settings.uri} would hear nothing: "
                "remove users.uris, or give those that `testbed emulate` prints"
            )
    receivers, faults = [], []
    for backend, settings in radios:
        try:
            receivers.append(stack.enter_context(backend.receiver(settings)))
        except DeviceError as error:
            faults.append(error)
    if faults:
        raise type(faults[0])("\n".join(map(str, faults)))
    return tuple(receivers)
