"""Faults of the bench."""


class DeviceError(Exception):
    """A radio or positioner failed. The message names it, what was found and what to do."""


class MuteError(DeviceError):
    """The transmitter could not be confirmed silent, and may still be radiating."""


class StopError(DeviceError):
    """A motor could not be confirmed stopped, and may still be turning."""


def unconfirmed(faults: list[str]) -> MuteError:
    return MuteError(
        "THE TRANSMITTER MAY STILL BE ON. Switch it off by hand, or mend the link and run "
        f"`testbed mute`. Muting was not confirmed: {'; '.join(faults)}"
    )
