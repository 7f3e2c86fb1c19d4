"""Rearranging (looks, channels, samples)."""

from design.arraytypes import ComplexArray


def by_channel(looks: ComplexArray) -> ComplexArray:
    """(channels, looks x samples): all that each channel received, in one row."""
    return looks.transpose(1, 0, 2).reshape(looks.shape[1], -1)
