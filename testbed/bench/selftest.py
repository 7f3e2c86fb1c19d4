"""Checking a board over cables, and writing what a bug report needs."""

import json
import platform
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from calibration.selftest import SAMPLES, Check, check_radio
from drivers.backend import ADDRESS_ENDINGS
from drivers.errors import DeviceError
from testbed.bench.opening import Confirm, ask_at_terminal, open_bench
from testbed.config.bench import radio_settings
from testbed.config.loading import as_config, with_overrides
from testbed.config.rules import element_count
from testbed.config.seams import BACKEND
from testbed.config.tables import Config
from testbed.files.durable import publish, require_new
from testbed.store.plan import versions
from testbed.strict_json import jsonable

_POWER_DBM = -20.0  # no receiver here is harmed by it, even with the attenuator forgotten
_ADDRESS = re.compile(r"\b(ip|usb|serial):[^\s,;)]*[^\s,;:.)]")
_NAMING_PART = re.compile(r"(?<==)[^,\s]{6,}")  # of key=value pairs. Shorter values are types.


@dataclass(frozen=True)
class Selftest:
    """`source` is "emulated" or "hardware"."""

    source: str
    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        return all(check.ok for check in self.checks)

    @property
    def stays_on(self) -> bool:
        """Whether the transmitter was received after it had been told to stop."""
        return any(check.subject == "muting" and not check.ok for check in self.checks)


def selftest(
    config: Config | str | Path,
    out: str | Path | None = None,
    *,
    confirm: Confirm = ask_at_terminal,
) -> Selftest:
    """Transmit at low power over cables, and check what comes back.

    The new JSON file `out` is written after a device's fault too, which is then raised.
    """
    config = _over_cables(as_config(config))
    if out is not None:
        require_new(Path(out))
    settings = radio_settings(config)
    record: dict[str, Any] = {"source": None, "settings": None, "board": None, "fault": None}
    checks: list[Check] = []
    try:
        record["board"] = BACKEND.part(config.radio).describe(settings)
        with open_bench(config, confirm) as bench:
            record["source"] = bench.source
            bench.announce()
            for check in check_radio(bench.radio, bench.operator, settings.power_w):
                checks.append(check)
            record["settings"] = dict(bench.radio.info.settings)
            found = Selftest(bench.source, tuple(checks))
            bench.radio.mute()
            if not bench.is_attended:  # a person may want the cables for another try
                bench.operator.cable([])
    except DeviceError as error:
        if out is not None:
            with suppress(OSError):  # a full disk must not hide a transmitter that may be on
                _write(Path(out), config, checks, record | {"fault": str(error)})
        raise
    if out is not None:
        _write(Path(out), config, checks, record)
    return found


def _over_cables(config: Config) -> Config:
    """The same radio and wiring, with nothing that moves or that belongs to a campaign."""
    limits_dbm = (_POWER_DBM, config.transmit.power_dbm, config.radio.max_power_dbm)
    kept = {"array", "radio", "seed"}
    dropped = {name: None for name in Config.model_fields if name not in kept}
    return with_overrides(
        config,
        dropped
        | {
            "array.tx_elements": element_count(config, "tx"),
            "radio.tx_gain_db": None,
            "transmit.power_dbm": min(limit for limit in limits_dbm if limit is not None),
            "receive.noise_dbm": 0.0,
            "target.range_m": 1.0,
            "waveform.sample_rate_hz": config.waveform.sample_rate_hz,
            "waveform.samples": SAMPLES,
            "campaign.looks": 1,
        },
    )


def _write(path: Path, config: Config, checks: list[Check], record: dict[str, Any]) -> None:
    radio = config.radio.model_dump(exclude_none=True, exclude={"gain_table_file"})
    addresses = {key: value for key, value in radio.items() if key.endswith(ADDRESS_ENDINGS)}
    private = [str(address) for address in addresses.values() if address]
    checks = [replace(check, detail=_without(private, check.detail)) for check in checks]
    record = {
        "format": "isac-testbed selftest",
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "passed": record["fault"] is None and all(check.ok for check in checks),
        "checks": [asdict(check) for check in checks],
        "versions": {**versions(), "system": platform.system()},
        "radio": {key: value for key, value in radio.items() if key not in addresses},
        **record,
    }
    if record["settings"] is not None:
        record["settings"].pop("uri", None)
    if record["fault"] is not None:
        record["fault"] = _without(private, record["fault"])
    publish(path, [json.dumps(jsonable(record), indent=1).encode()])


def _without(addresses: Iterable[str], text: str) -> str:
    """A library may quote an address whole, or only a host or a serial number in it."""
    text = _ADDRESS.sub("ADDRESS", text)
    for address in addresses:
        for part in (address, *_NAMING_PART.findall(address)):
            text = text.replace(part, "ADDRESS")
    return text
