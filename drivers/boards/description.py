"""A board's devices and their settings, for a bug report: nothing that says whose it is."""

import re
from functools import partial
from typing import Any

from drivers.boards.link import libiio, open_context, with_retries
from drivers.interrupts import interrupts_held
from drivers.settings import RadioSettings

# Only these of a context's attributes are known to hold no serial number or address.
_IDENTITY = (
    "hw_model", "hw_model_variant", "hw_carrier", "hw_mezzanine", "hw_name", "hw_vendor",
    "fw_version", "local,kernel", "hdl_system_id", "ad9361-phy,model", "dtoverlay",
)  # fmt: skip
# Those that could name one board, and tables that are too long to read.
_LEFT_OUT = re.compile(r"serial|unique|uuid|(^|_)(mac|ip|uri|host|addr(ess)?)($|_)|_config$")


def describe(uris: tuple[str, ...], settings: RadioSettings) -> dict[str, Any]:
    """Debug attributes are only named, since reading some of them starts a test."""

    def at(uri: str) -> dict[str, Any]:
        context = open_context(uri, settings.timeout_s)
        return {
            "iiod": "{}.{}".format(*context.version),
            "attributes": {key: context.attrs[key] for key in _IDENTITY if key in context.attrs},
            "devices": [_device(device) for device in context.devices],
        }

    with interrupts_held():
        return {
            "libiio": "{}.{}".format(*libiio().version),
            "contexts": [
                with_retries(partial(at, uri), uri, settings.retries) for uri in dict.fromkeys(uris)
            ],
        }


def _device(device: Any) -> dict[str, Any]:
    return {
        "name": device.name,
        "label": device.label,
        "attributes": _values(device.attrs),
        "debug_attributes": sorted(device.debug_attrs),
        "channels": {
            f"{'output' if channel.output else 'input'} {channel.id}": _values(channel.attrs)
            for channel in device.channels
        },
    }


def _values(attrs: dict[str, Any]) -> dict[str, str | None]:
    """None for one that the board will not read."""
    values: dict[str, str | None] = {}
    for name in (name for name in attrs if not _LEFT_OUT.search(name)):
        try:
            values[name] = attrs[name].value
        except (TimeoutError, ConnectionError):
            raise
        except OSError:
            values[name] = None
    return values
