"""Which of a radio's channels is cabled to which element."""

from design.errors import InputError


def channel_map(given: tuple[int, ...] | None, count: int, most: int, key: str) -> tuple[int, ...]:
    channels = tuple(range(count)) if given is None else tuple(int(entry) for entry in given)
    if len(channels) != count or len(set(channels)) != count:
        raise InputError(f"radio.{key} = {list(channels)} must name {count} different channel(s)")
    if not all(0 <= channel < most for channel in channels):
        raise InputError(f"radio.{key} = {list(channels)}, but the channels are 0 to {most - 1}")
    return channels


def require_spare(reference: int | None, rx_channels: tuple[int, ...], most: int) -> None:
    spare = [channel for channel in range(most) if channel not in rx_channels]
    if reference not in (None, *spare):
        raise InputError(
            f"radio.reference_channel = {reference} must be a receive channel that no element "
            f"uses: {spare or 'this bench has none'}"
        )
