"""Whether an emulator was started for another carrier or sample rate than a configuration has."""

import math

from drivers.backend import Finding
from drivers.interfaces import VirtualOperator
from testbed.config.bench import radio_settings
from testbed.config.tables import Config

_SAME = 1e-5  # relative: the most that an emulator puts down to the rounding of a setting


def mistuning(config: Config, virtual: VirtualOperator | None) -> list[Finding]:
    """One for each key that differs. A beacon is heard at any carrier near enough to its own."""
    if virtual is None or (served_hz := virtual.tuning_hz()) is None:
        return []
    settings, (carrier_hz, rate_hz) = radio_settings(config), served_hz
    pairs = {"waveform.sample_rate_hz": (rate_hz, settings.sample_rate_hz)}
    if not settings.beacon:
        pairs["array.carrier_hz"] = carrier_hz, settings.carrier_hz
    return [
        Finding(
            "emulator",
            False,
            f"the emulator's room is for {key} = {served:g}, and will seem empty or wrong at "
            f"{asked:g}",
            "start the emulator again with the same configuration and --set as this command",
        )
        for key, (served, asked) in pairs.items()
        if not math.isclose(served, asked, rel_tol=_SAME)
    ]
