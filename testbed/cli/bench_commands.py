"""The commands that look after a bench. Each imports what it needs when it runs."""

import shlex
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from testbed.cli.options import ConfigFile, Json, Settings, Yes
from testbed.cli.session import BAD_INPUT, CHECK_FAILED, FAULT, session

_IDLE_S = 3600  # any long time: only a signal ends the wait


def calibrate(
    config: ConfigFile,
    out: Annotated[Path, Option(metavar="FILE", help="A new .h5 file for the calibration.")],
    campaign: Annotated[
        Path | None, Option("--from", metavar="DIR", help="Fit it to a stored campaign instead.")
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
    yes: Yes = False,
) -> None:
    """Measure a calibration."""
    with session(as_json, settings, yes) as terminal:
        from testbed import api

        loaded = terminal.config(config)
        found = api.calibrate(
            loaded, out, campaign=campaign, confirm=terminal.confirm, watch=terminal.watch
        )
        report = api.report_path(out)
        terminal.warn(found.warnings)
        tx_residual = None if found.tx_leftover is None else found.tx_residual
        transmit = "was not measured" if tx_residual is None else f"{tx_residual:.2%}"
        terminal.say(
            f"Wrote {out}, with the model '{found.model}'. The error left in an element: "
            f"receive {found.rx_residual:.2%}, transmit {transmit}.\nReport: {report}"
        )
        terminal.result(
            {
                "file": out,
                "report": report,
                "model": found.model,
                "tx_residual": tx_residual,
                "rx_residual": found.rx_residual,
                "scores": dict(found.scores),
                "warnings": found.warnings,
            }
        )


def signature(
    config: ConfigFile,
    out: Annotated[Path, Option(metavar="FILE", help="A new .h5 file for the signature.")],
    campaign: Annotated[
        Path | None, Option("--from", metavar="DIR", help="Fit it to a stored campaign instead.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="It goes on with or without this.")] = False,
    settings: Settings = None,
    as_json: Json = False,
    yes: Yes = False,
) -> None:
    """Measure a still object's signature."""
    again = "Leave the object and the room alone, and run the same command again to go on."
    with session(as_json, settings, yes, again) as terminal:
        from testbed import api

        loaded = terminal.config(config)
        found = api.signature(
            loaded, out, campaign=campaign, confirm=terminal.confirm, watch=terminal.watch
        )
        report, directions_deg = api.report_path(out), found.directions_deg
        error, noise = (float(shares.mean() ** 0.5) for shares in found.left_out_shares())
        terminal.warn(found.warnings)
        terminal.say(
            f"Wrote {out}, with {len(directions_deg)} directions from {directions_deg[0]:.4g} to "
            f"{directions_deg[-1]:.4g} deg. One that is left out is predicted to {error:.2%} of "
            f"the echo's amplitude, where noise alone would give {noise:.2%}. It holds only while "
            f"the object and the room stay as they are.\nReport: {report}"
        )
        terminal.result(
            {
                "file": out,
                "report": report,
                "directions_deg": directions_deg,
                "left_out_error": error,
                "left_out_noise": noise,
                "warnings": found.warnings,
            }
        )


def doctor(
    config: ConfigFile, settings: Settings = None, as_json: Json = False, yes: Yes = False
) -> None:
    """Check a bench without transmitting, and say how to mend it."""
    with session(as_json, settings) as terminal:
        from testbed.bench import doctor as checks

        findings = checks.doctor(terminal.config(config))
        for finding in findings:
            mark = "FAULT" if not finding.ok else "note" if finding.remedy else "ok"
            line = f"{mark:5} {finding.subject}: {finding.detail}"
            line += f"\n      to mend it: {finding.remedy}" * bool(finding.remedy)
            terminal.say(line, None if finding.ok else "bold red")
        faults = {finding.subject for finding in findings if not finding.ok}
        terminal.result({"ok": not faults, "findings": list(map(asdict, findings))})
        if faults:
            in_the_file = faults <= {
                "address",
                "configuration",
                "calibration",
                "signature",
                "power",
            }
            raise Exit(BAD_INPUT if in_the_file else FAULT)


def selftest(
    config: ConfigFile,
    out: Annotated[Path, Option(metavar="FILE", help="A new .json file, for a bug report.")],
    settings: Settings = None,
    as_json: Json = False,
    yes: Yes = False,
) -> None:
    """Check a board over cables. It transmits, at low power."""
    with session(as_json, settings, yes) as terminal:
        from testbed.bench import selftest as checks

        found = checks.selftest(terminal.config(config), out, confirm=terminal.confirm)
        for check in found.checks:
            line = f"{'ok' if check.ok else 'FAULT':5} {check.subject}: {check.detail}"
            terminal.say(line, None if check.ok else "bold red")
        emulated = " This was an emulator, not a radio." * (found.source == "emulated")
        terminal.say(f"Wrote {out}.{emulated}")
        terminal.result({"passed": found.passed, "file": out, **asdict(found)})
        if not found.passed:
            raise Exit(FAULT if found.stays_on else CHECK_FAILED)


def mute(
    config: ConfigFile, settings: Settings = None, as_json: Json = False, yes: Yes = False
) -> None:
    """Silence a bench."""
    with session(as_json, settings) as terminal:
        from testbed.bench import doctor as checks

        loaded = terminal.config(config)
        muted = checks.muted_addresses(loaded)
        terminal.say(
            "The simulated bench has no transmitter to mute."
            if loaded.is_simulated
            else f"The transmitter at {loaded.radio.uri} is muted, and read back as such."
            + "".join(f"\nSo is that of user {n} at {at}." for n, at in enumerate(muted[1:], 1))
        )
        terminal.result({"muted": True})


def emulate(
    config: ConfigFile,
    port: Annotated[
        int | None, Option(metavar="N", help="The board's own by default; 0 takes any free one.")
    ] = None,
    pty: Annotated[bool, Option("--pty", help="Serve positioners on pseudo-terminals.")] = False,
    faults: Annotated[
        list[str] | None,
        Option("--inject", metavar="FAULT[:N]", help="Fail in this way, after N captures."),
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
    yes: Yes = False,
) -> None:
    """Serve the simulated bench as the configured board, on 127.0.0.1."""
    with session(as_json, settings) as terminal:
        from testbed.bench import emulation
        from testbed.config.seams import BACKEND
        from testbed.signals import stops_as_interrupts

        loaded = terminal.config(config)
        port = BACKEND.part(loaded.radio).emulator_port if port is None else port
        with stops_as_interrupts(), emulation.emulate(loaded, port, pty=pty) as served:
            addresses = served.positioners.addresses
            for fault in faults or ():
                served.inject(fault)
            with suppress(KeyboardInterrupt):
                sdr_uri = served.board.sdr_uri
                users = [user.uri for user in served.users]
                terminal.result(
                    {
                        "uri": served.uri,
                        "sdr_uri": sdr_uri,
                        "positioners": addresses,
                        "users": users,
                    }
                )
                same = "".join(f"--set {shlex.quote(each)} " for each in settings or ())
                terminal.say(
                    f"Emulating {loaded.radio.backend} at {served.uri}\n"
                    + (f"with its Pluto at {sdr_uri}\n" if sdr_uri else "")
                    + "".join(
                        f"with the {role} positioner at {at}\n" for role, at in addresses.items()
                    )
                    + "".join(f"with user {n} at {at}\n" for n, at in enumerate(users, 1))
                    + f"Rehearse with: testbed run {config} --out rehearsal {same}"
                    f"--set {shlex.quote(f'radio.uri={served.uri}')}\nCtrl-C stops it."
                )
                while True:
                    time.sleep(_IDLE_S)
