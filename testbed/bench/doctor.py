"""Checking a bench without transmitting or moving, and silencing one."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from design.errors import InputError
from drivers.addresses import is_loopback
from drivers.backend import Backend, Finding
from drivers.errors import DeviceError, MuteError
from drivers.positioners.connect import check_positioner
from drivers.settings import RadioSettings
from drivers.user_receiver import in_users_keys, naming_user
from testbed.bench.served import mismatches
from testbed.bench.users import user_radios
from testbed.config.bench import positioner_settings, radio_settings
from testbed.config.loading import as_config, with_overrides
from testbed.config.rules import remarks
from testbed.config.seams import BACKEND
from testbed.config.tables import Config
from testbed.signals import stops_as_interrupts
from testbed.store.configured import as_calibrated, signature_file, stored_file


def doctor(config: Config | str | Path) -> list[Finding]:
    """Check the radio and its library, the users' radios, the positioners and the stored files."""
    config = as_config(config)
    backend, settings = BACKEND.part(config.radio), radio_settings(config)
    findings = backend.examine(settings)
    findings += [Finding("configuration", True, remark) for remark in remarks(config)]
    addresses: dict[str, str] = {}
    answers = [finding.ok for finding in findings if finding.subject == "link"]
    if answers and all(answers) and (emulated := backend.operator(settings)) is not None:
        with emulated:
            addresses = emulated.positioner_addresses() or {}
            findings += mismatches(config, emulated)
    if config.has_receivers:
        findings += _user_findings(config, bool(answers) and all(answers))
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


def _users(config: Config, radar_answers: bool) -> list[tuple[Backend, RadioSettings]]:
    """Their radios. A radar that is silent on this computer may be a rehearsal's emulator."""
    if not radar_answers:
        radios = user_radios(config)
        if config.radio.uri is not None and not is_loopback(config.radio.uri):
            return radios
        return [radio for radio in radios if is_loopback(radio[1].uri or "")]
    emulated = BACKEND.part(config.radio).operator(radio_settings(config))
    with emulated or nullcontext():
        return user_radios(config, emulated)


def _user_findings(config: Config, radar_answers: bool) -> Iterator[Finding]:
    if config.is_simulated:
        yield Finding("users", True, "simulated, as the radio is")
        return
    try:
        radios = _users(config, radar_answers)
    except (InputError, DeviceError) as error:
        yield Finding("configuration", False, str(error))
        return
    for backend, settings in radios:
        for found in backend.examine(settings):
            if found.subject == "link" or found.remedy or not found.ok:
                detail, remedy = map(in_users_keys, (found.detail, found.remedy))
                yield Finding(
                    f"user {settings.user}", found.ok, f"{found.subject}: {detail}", remedy
                )


def mute(config: Config | str | Path) -> None:
    """Silence the transmitter, and then those of the users' radios, or raise `MuteError`."""
    muted_addresses(config)


def muted_addresses(config: Config | str | Path) -> list[str | None]:
    """The same, with the address of each, the radar's first. One that fails stops no other."""
    config = as_config(config)
    backend = BACKEND.part(config.radio)
    if backend.simulated:  # whose configuration may have no waveform to make settings of
        return []
    faults, muted = [], [config.radio.uri]
    with stops_as_interrupts():
        try:
            backend.mute(radio_settings(config))
        except MuteError as error:
            faults.append(str(error))
        radar_is_muted = not faults
        try:
            for user_backend, settings in _users_to_mute(config, radar_is_muted):
                try:
                    with naming_user(settings):
                        user_backend.mute(settings)
                    muted.append(settings.uri)
                except (InputError, DeviceError) as error:
                    faults.append(str(error))
        finally:  # Ctrl-C must not hide it
            if faults:
                raise MuteError("\n".join(["The radar is muted."] * radar_is_muted + faults))
    return muted


def _users_to_mute(config: Config, radar_answers: bool) -> list[tuple[Backend, RadioSettings]]:
    if not config.has_receivers or config.users is None:
        return []
    try:
        return _users(config, radar_answers)
    except (InputError, DeviceError):
        return _users(config, False) if config.users.uris else []
