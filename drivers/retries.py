"""How long a driver waits for its radio, and how often it tries again."""

import math
import time
from collections.abc import Iterator

from design.errors import InputError
from drivers.settings import RadioSettings


def require_valid_waits(settings: RadioSettings) -> None:
    if not (0 < settings.timeout_s < math.inf and settings.retries >= 0):
        raise InputError("radio.timeout_s must be above 0, and radio.retries 0 or more")


def attempts(retries: int, first_wait_s: float, longest_wait_s: float) -> Iterator[None]:
    """One step for each try. The wait before a new one doubles each time."""
    yield
    for retry in range(retries):
        time.sleep(min(first_wait_s * 2**retry, longest_wait_s))
        yield
