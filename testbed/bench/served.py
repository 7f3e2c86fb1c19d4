"""What an emulator was started with, against what a run on it is given."""

import math
import zlib
from typing import Any

from drivers.backend import Finding
from drivers.interfaces import VirtualOperator
from testbed.config.bench import radio_settings
from testbed.config.tables import Config

_SAME = 1e-5  # relative: the most that an emulator puts down to the rounding of a setting
_REMEDY = "start the emulator again with the same configuration and --set as this command"


def started_with(config: Config) -> dict[str, Any]:
    """A link carries about a kilobyte of it, so each key of `[simulation]` is only a checksum."""
    settings, values = radio_settings(config), config.simulation.model_dump(mode="json").values()
    tuning = {"waveform.sample_rate_hz": settings.sample_rate_hz}
    if not settings.beacon:  # which is heard at any carrier near enough to its own
        tuning["array.carrier_hz"] = settings.carrier_hz
    checksums = [zlib.crc32(repr(value).encode()) & 0xFFFF for value in values]
    return {"tuning": tuning, "simulation": checksums}


def mismatches(config: Config, virtual: VirtualOperator | None) -> list[Finding]:
    """Another tuning is a fault. Another room is only not the one that the report lists."""
    if virtual is None or (served := virtual.started_with()) is None:
        return []
    asked = started_with(config)
    findings = [
        Finding(
            "emulator",
            False,
            f"the emulator's room is for {key} = {served['tuning'][key]:g}, and will seem empty or "
            f"wrong at {value:g}",
            _REMEDY,
        )
        for key, value in asked["tuning"].items()
        if not math.isclose(served["tuning"].get(key, value), value, rel_tol=_SAME)
    ]
    names = type(config.simulation).model_fields
    each = zip(names, asked["simulation"], served["simulation"], strict=False)
    if keys := [f"simulation.{name}" for name, ours, theirs in each if ours != theirs]:
        detail = f"the emulator was started with another {' and '.join(keys)}, and its own holds"
        findings.append(Finding("emulator", True, detail, _REMEDY))
    return findings
