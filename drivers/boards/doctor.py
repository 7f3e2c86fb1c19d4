"""Checking a radio without transmitting, and without tuning it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from design.errors import InputError
from drivers.backend import Finding
from drivers.boards.connection import Connection
from drivers.boards.link import explain, libiio, library_faults, open_contexts
from drivers.boards.operator import OPERATOR_DEVICE
from drivers.boards.silence import is_off, output_switches, tone_switches
from drivers.boards.wiring import Wiring, wiring_for
from drivers.errors import DeviceError
from drivers.settings import RadioSettings

if TYPE_CHECKING:
    from drivers.boards.board import Board


def examine_board(board: "Board", settings: RadioSettings) -> list[Finding]:
    """Each check in turn, as far as the first fault that hides the rest."""
    findings = []
    subject = "libiio"
    try:
        major, minor, _ = libiio().version
        findings.append(Finding(subject, True, f"version {major}.{minor}"))
        subject = "address"
        board.addresses(settings)
        subject = "configuration"
        wiring = wiring_for(settings)
        board.analog_weights(settings)
        findings.append(Finding(subject, True, f"the array fits a {settings.backend} bench"))
        subject = "link"
        settings = board.located(settings)
        uris = " and ".join(dict.fromkeys(board.addresses(settings)))
        with library_faults(uris):
            contexts = open_contexts(board.addresses(settings), settings.timeout_s)
            findings += [Finding(subject, True, _identity(*link)) for link in contexts.items()]
            subject = "board"
            findings += _board_findings(Connection(contexts, settings, wiring), settings, wiring)
    except (InputError, DeviceError) as error:
        findings.append(Finding.from_message(subject, False, str(error)))
    except OSError as error:
        remedy = "check the board's power, its cable and radio.uri, or start `testbed emulate`"
        findings.append(Finding("link", False, f"{uris}: {explain(error)}", remedy))
    return findings


def _identity(uri: str, context: Any) -> str:
    if context.find_device(OPERATOR_DEVICE):
        return f"{uri} is an emulator, not a radio"
    names = (context.attrs.get(key) for key in ("hw_model", "fw_version", "local,kernel"))
    return ", ".join([f"{uri} answers", *filter(None, names)])


def _board_findings(
    connection: Connection, settings: RadioSettings, wiring: Wiring
) -> Iterator[Finding]:
    plan, context = connection.plan, connection.context
    yield Finding(
        "channels",
        True,
        f"{len(plan.tx_streams)} transmit and {len(plan.rx_streams)} receive, of up to "
        f"{connection.max_samples} samples",
    )
    start = "anywhere in the period"
    if connection.triggered:
        start = "triggered, unless a run finds that SYSREF fires the trigger by itself"
    yield Finding("start of a capture", True, start)
    if connection.tdd_was_used:
        detail = "another program has set it up, which can make every capture time out"
        yield Finding("TDD engine", True, detail, "nothing is needed, as a run restores it")
    for warning in connection.warnings:
        yield Finding.from_message("board", True, warning)

    if not settings.beacon:
        yield Finding.of_power(settings, wiring.request.tx_gain_db, wiring.full_scale**2)
    if all(map(is_off, tone_switches(context))) or all(map(is_off, output_switches(context))):
        yield Finding("test tones", True, "silent")
    else:
        detail = "set, so the board may be sending them; a run silences them as it connects"
        yield Finding("test tones", True, detail, "run `testbed mute`")
