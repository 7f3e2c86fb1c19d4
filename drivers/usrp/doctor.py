"""Checking a USRP without sending a burst or raising its gain."""

from collections.abc import Iterator

from design.errors import InputError
from design.units import from_dbm
from drivers.backend import Finding
from drivers.errors import DeviceError
from drivers.settings import RadioSettings
from drivers.usrp.address import parsed
from drivers.usrp.emulator.operator import emulated_room
from drivers.usrp.libuhd import LinkError
from drivers.usrp.link import OPENING_S, explained
from drivers.usrp.radio import model_warnings, tx_gain_db
from drivers.usrp.request import Keys, Request, request_for
from drivers.usrp.session import Session, Tuned
from drivers.usrp.worker import Worker


def examine_usrp(settings: RadioSettings, keys: Keys) -> list[Finding]:
    """Each check in turn, as far as the first fault that hides the rest."""
    findings, subject, worker = [], "address", None
    try:
        address = parsed(settings.uri)
        subject = "configuration"
        request = request_for(settings, keys, address)
        findings.append(Finding(subject, True, f"the array fits a bench of {request.model.name}s"))
    except InputError as error:
        findings.append(Finding.from_message(subject, False, str(error)))
    try:
        subject = "libuhd"
        worker = Worker()
        findings.insert(
            0, Finding(subject, True, f"version {worker.ask(OPENING_S, Session.version)}")
        )
        if not findings[-1].ok:
            return findings
        subject = "link"
        worker.ask(OPENING_S, Session.open, request.arguments())
        found = worker.ask(OPENING_S, Session.identity)
        detail = f"{found.devices} x {found.name} with {', '.join(found.daughterboards)}"
        if (operator := emulated_room(settings)) is not None:
            operator.close()
            detail = f"an emulated {found.name}, not a radio"
        findings.append(Finding(subject, True, f"{settings.uri} is {detail}"))
        counts = f"{found.tx_channels} transmit and {found.rx_channels} receive"
        findings.append(Finding("channels", True, counts))
        subject = "board"
        request = request.on(found.name)
        tuned = worker.ask(OPENING_S, Session.set_up, request)
        findings += _set_up(request, tuned)
        notes = model_warnings(request, found.name, tuned)
        findings += [Finding.from_message(subject, True, note) for note in notes]
        findings += [Finding("UHD", True, line, "see UHD's manual") for line in worker.warnings()]
    except LinkError as error:
        findings.append(Finding("link", False, *explained(str(error), address)))
    except InputError as error:
        findings.append(Finding.from_message("configuration", False, str(error)))
    except DeviceError as error:
        findings.append(Finding.from_message(subject, False, str(error)))
    finally:
        if worker is not None:
            worker.close()
    return findings


def _set_up(request: Request, tuned: Tuned) -> Iterator[Finding]:
    sources = (
        f'the clock source is "{tuned.clock_source}" and the time source "{tuned.time_source}"'
    )
    yield Finding("clocks", True, f"{sources}, and every lock holds")
    when = "at one commanded time" if tuned.timed_tuning else "channel by channel"
    yield Finding(
        "tuning", True, f"{tuned.frequency_hz:.10g} Hz, {when}; {tuned.sample_rate_hz:.10g} S/s"
    )
    yield Finding("connectors", True, tuned.connectors)
    if tuned.tx_gains is not None:
        gain_db = tx_gain_db(request, tuned)
        peak_w = from_dbm(request.full_scale_dbm(tuned.tx_gains.most) + gain_db)
        yield Finding.of_power(request.settings, gain_db, peak_w)
