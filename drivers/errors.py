"""Faults of the bench."""


class DeviceError(Exception):
    """A radio or positioner failed. The message names it, what was found and what to do."""


class MuteError(DeviceError):
    """The transmitter could not be confirmed silent, and may still be radiating."""
