"""Telling of the faults that a radio's driver has mended."""

from collections.abc import Sequence
from pathlib import Path

from drivers.interfaces import Capture, Radio
from testbed.store.folder import log_event


def log_retakes(folder: Path | None, captures: Sequence[Capture], **where: int) -> None:
    if causes := [cause for capture in captures for cause in capture.discarded]:
        log_event(folder, "retaken", **where, causes=causes)


def note_reopening(folder: Path | None, radio: Radio, is_calibrated: bool, **where: int) -> str:
    """Log it, and return the warning. `where` ends with the trial or the step."""
    log_event(folder, "reconnected", **where, cause=radio.reconnected_because)
    unit, number = list(where.items())[-1]
    words = f"The radio was reopened at {unit} {number}, because {radio.reconnected_because}."
    if not radio.info.redraws_phases:
        return words
    if is_calibrated:
        return f"{words} Its phases were then measured again."
    return (
        f"{words} Its phases may have changed there, and with them the direction and the users' "
        "SINR: set calibration.auto, with which they are measured again."
    )
