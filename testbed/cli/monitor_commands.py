"""The command for someone who is aiming antennas. It imports what it needs when it runs."""

import math
import time
from contextlib import suppress
from typing import Any

from testbed.cli.options import ConfigFile, Json, Port, Settings, Yes
from testbed.cli.session import session
from testbed.digits import significant
from testbed.signals import notes_of

_SHARE_OF_TIME = 0.5  # for pictures, which are all that this command makes
_LINE_EVERY_S = 2.0  # where there is no terminal to draw on
_BAR_CELLS, _BAR_SPAN_DB = 30, 60
_MOST_BARS = 16  # more channels than this would not fit a terminal, and are listed in a line


def monitor(
    config: ConfigFile,
    port: Port = None,
    settings: Settings = None,
    as_json: Json = False,
    yes: Yes = False,
) -> None:
    """Show levels, echoes and the direction live, until stopped. Nothing is stored."""
    with session(as_json, settings, yes) as terminal:
        from testbed.live.monitoring import monitor_bench
        from testbed.live.transmitter import ON
        from testbed.live.view import LiveView

        loaded, view = terminal.config(config), LiveView(_SHARE_OF_TIME, in_terminal=True)
        last, printed_s = None, -math.inf

        def show() -> None:
            nonlocal last, printed_s
            if (latest := view.picture) is None or latest is last:
                return
            warnings = latest[0].get("warnings", []) if last is None else []
            last, radio = latest, "Transmitting" if view.radio_state == ON else "Listening"
            with suppress(OSError):  # a pipe that has gone leaves the page
                terminal.warn(warnings)
                if terminal.console.is_terminal:
                    terminal.display(f"{radio}. Ctrl-C mutes and stops.\n{panel(latest[0])}")
                elif time.monotonic() - printed_s >= _LINE_EVERY_S:
                    printed_s = time.monotonic()
                    terminal.say(f"{radio}. {direction(latest[0])}. {levels(latest[0])}.")

        try:
            with terminal.showing(view, port):
                monitor_bench(loaded, view, terminal.confirm, terminal.watch, show)
        except KeyboardInterrupt as stop:
            if not view.offered or notes_of(stop):  # it had not begun, or moved a motor
                raise
        picture = {} if view.picture is None else view.picture[0]
        with suppress(OSError):
            terminal.say("Stopped. The radio is muted.")
            terminal.result(
                {
                    "address": view.address,
                    "muted": True,
                    "trials": view.offered,
                    "direction_deg": picture.get("estimate", {}).get("direction_deg"),
                    "levels_db": picture.get("levels", {}).get("mean_db"),
                    "clipped": picture.get("levels", {}).get("clipped"),
                }
            )


def direction(picture: dict[str, Any]) -> str:
    found = picture["estimate"]
    if found.get("direction_deg") is None:
        return str(next(iter(picture["faults"]), found["state"].capitalize())).rstrip(".")
    parts = [f"Direction {found['direction_deg']:.2f} deg"]
    if found["bound_deg"] is not None:
        parts.append(f"bound {significant(found['bound_deg'], 2)} deg")
    if found["range_m"] is not None:
        parts.append(f"range {found['range_m']:.2f} m")
    if found["look_snr_db"] is not None:
        parts.append(f"SNR {found['look_snr_db']:.1f} dB a look")
    return ", ".join(parts)


def levels(picture: dict[str, Any]) -> str:
    found = picture["levels"]
    each = (
        _level(level_db) + " CLIPPED" * clipped
        for level_db, clipped in zip(found["mean_db"], found["clipped"], strict=True)
    )
    return f"Levels in {found['unit']}: {', '.join(each)}"


def panel(picture: dict[str, Any]) -> str:
    """The direction, and a bar for each channel. Without a full scale, the top is a round level."""
    found = picture["levels"]
    if len(found["mean_db"]) > _MOST_BARS:
        return f"{direction(picture)}\n{levels(picture)}"
    known_db = [each for each in found["mean_db"] if math.isfinite(each)]
    top_db = 0 if found["unit"] == "dBFS" else 20 * math.ceil(max(known_db, default=0) / 20)
    lines = [direction(picture)]
    for channel, level_db in enumerate(found["mean_db"]):
        share = 1 + (level_db - top_db) / _BAR_SPAN_DB if math.isfinite(level_db) else 0
        bar = ("#" * round(_BAR_CELLS * min(share, 1))).ljust(_BAR_CELLS, ".")
        clipped = "  CLIPPED" * found["clipped"][channel]
        lines.append(f"rx {channel:<2} {bar} {_level(level_db):>6} {found['unit']}{clipped}")
    return "\n".join(lines)


def _level(level_db: float) -> str:
    return f"{level_db:.1f}" if math.isfinite(level_db) else "none"
