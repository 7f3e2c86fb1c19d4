"""Checking a bench without transmitting or moving, and silencing one."""

from dataclasses import replace
from pathlib import Path

from design.errors import InputError
from drivers.backend import Finding
from drivers.errors import DeviceError
from drivers.positioners.connect import check_positioner
from testbed.config.bench import positioner_settings, radio_settings
from testbed.config.loading import as_config, with_overrides
from testbed.config.rules import remarks
from testbed.config.seams import BACKEND
from testbed.config.tables import Config
from testbed.signals import stops_as_interrupts
from testbed.store.configured import as_calibrated, signature_file, stored_file


def doctor(config: Config | str | Path) -> list[Finding]:
    """Check the radio and its library, the positioners and the calibration and signature files."""
    config = as_config(config)
    backend, settings = BACKEND.part(config.radio), radio_settings(config)
    findings = backend.examine(settings)
    findings += [Finding("configuration", True, remark) for remark in remarks(config)]
    addresses: dict[str, str] = {}
    answers = [finding.ok for finding in findings if finding.subject == "link"]
    if answers and all(answers) and (emulated := backend.operator(settings)) is not None:
        with emulated:
            addresses = emulated.positioner_addresses() or {}
    for role, axis in positioner_settings(config).items():
        try:
            detail = "simulated, as the radio is"
            if not backend.simulated:
                detail = check_positioner(replace(axis, port=addresses.get(role, axis.port)))
            findings.append(Finding(axis.table, True, detail))
        except (DeviceError, InputError) as error:
            findings.append(Finding(axis.table, False, str(error)))
    for subject, other, read in (
        ("calibration", "signature", stored_file),
        ("signature", "calibration", signature_file),
    ):
        try:
            if read(as_calibrated(with_overrides(config, {f"{other}.file": None}))) is not None:
                findings.append(Finding(subject, True, "the file is for this array and backend"))
        except InputError as error:
            findings.append(Finding(subject, False, str(error)))
    return findings


def mute(config: Config | str | Path) -> None:
    """Silence the transmitter, or raise `MuteError`."""
    config = as_config(config)
    backend = BACKEND.part(config.radio)
    if not backend.simulated:  # whose configuration may have no waveform to make settings of
        with stops_as_interrupts():
            backend.mute(radio_settings(config))
