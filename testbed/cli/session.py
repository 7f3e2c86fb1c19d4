"""One command's terminal: its progress, its output and its exit status."""

import json
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, TaskID, TextColumn
from rich.progress import Progress as Bar

from design.errors import InfeasibleError, InputError
from drivers.errors import DeviceError, MuteError
from testbed.cli.wrapping import wrapped
from testbed.progress import Progress
from testbed.signals import notes_of

if TYPE_CHECKING:
    from rich.live import Live

    from testbed.acquisition.feed import Feed
    from testbed.comparison.results import Results
    from testbed.config.tables import Config
    from testbed.live.view import LiveView
    from testbed.tracking.results import TrackResults

CHECK_FAILED, BAD_INPUT, INFEASIBLE, FAULT, INTERRUPTED = 1, 2, 3, 4, 130
_PLAIN_EVERY_S = 5.0  # between lines of progress, which shows life without flooding a log
_STILL_ON = "THE TRANSMITTER MAY STILL BE ON"
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Session:
    """With `as_json`, standard output gets one object and all else goes to standard error."""

    def __init__(self, as_json: bool, settings: Sequence[str] | None, yes: bool) -> None:
        self.as_json, self._settings, self._yes = as_json, settings or (), yes
        self._stdout = sys.stdout
        plain: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False}
        self._errors = Console(stderr=True, **plain)
        self.console = self._errors if as_json else Console(**plain)
        if not self.console.is_terminal:
            self.console.width = 1000  # a file has no edge to break a number at
        self._bar: tuple[Bar, TaskID] | None = None
        self._stage: tuple[str, float, int] | None = None  # its name, and when and where it began
        self._printed_s = 0.0
        self._display: Live | None = None
        self._view: LiveView | None = None

    @property
    def overrides(self) -> dict[str, Any]:
        from testbed.config.keys import parse_setting

        return dict(map(parse_setting, self._settings))

    def config(self, path: Path, **more: Any) -> "Config":
        from testbed.config.loading import load_config

        return load_config(path, self.overrides | more)

    def say(self, text: str, style: str | None = None, *, aside: bool = False) -> None:
        self._end_bar()
        console = self._errors if aside else self.console
        console.print(wrapped(_CONTROLS.sub("?", text), console), style=style, soft_wrap=True)

    def warn(self, warnings: Sequence[str]) -> None:
        for warning in warnings:
            self.say(f"Warning: {warning}", "yellow", aside=True)

    def result(self, value: dict[str, Any]) -> None:
        if self.as_json:
            from testbed.strict_json import jsonable

            print(json.dumps(jsonable(value), allow_nan=False), file=self._stdout, flush=True)

    def conclude(
        self, results: "Results | TrackResults", max_ratio: float | None, failing: str
    ) -> None:
        """Give the report and the JSON, and exit with 1 if `failing` is so of `max_ratio`."""
        if results.report is not None:
            self.say(f"Report: {results.report}")
        passed = None if max_ratio is None else results.within(max_ratio)
        self.result(results.as_dict() | {"passed": passed})
        if passed is False:
            message = f"Check failed: {failing} within {max_ratio:g} bounds."
            self.say(message, "bold red", aside=True)
            raise typer.Exit(CHECK_FAILED)

    def confirm(self, request: str) -> None:
        from testbed.bench.opening import ask_at_terminal

        self._end_bar()
        if self._yes:
            self.say(f"{request} (--yes)", aside=True)
        elif self._view is None:
            ask_at_terminal(request)
        else:
            self._view.request = request
            try:
                ask_at_terminal(request)
            finally:
                self._view.request = ""

    @contextmanager
    def live(self, wanted: bool, port: int | None) -> Iterator["Feed"]:
        """The feed for --live and --port. Enter it before anything is printed."""
        from testbed.acquisition.feed import NO_FEED

        if not wanted:
            if port is not None:
                raise InputError("--port is the live page's: add --live, or leave it out")
            yield NO_FEED
            return
        from testbed.live.view import LiveView

        view, verdict = LiveView(), None
        with self.showing(view, port):
            try:
                yield view
            except typer.Exit as error:  # a check that fails is no fault of the run
                verdict = error
        if verdict is not None:
            raise verdict

    @contextmanager
    def showing(self, view: "LiveView", port: int | None) -> Iterator[None]:
        """Serve a view and print its address. It is told of progress and prompts."""
        from testbed.live.showing import shown

        with shown(view, port or 0):
            print(view.address, file=sys.stderr if self.as_json else self._stdout, flush=True)
            self._view = view
            yield

    def display(self, text: str) -> None:
        """Draw over the last such text, on a terminal."""
        from rich.live import Live
        from rich.text import Text

        if self._display is None:
            self._end_bar()
            plain: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
            self._display = Live(console=self.console, auto_refresh=False, **plain)
            self._display.start()
        self._display.update(Text(_CONTROLS.sub("?", text)), refresh=True)

    def watch(self, progress: Progress) -> None:
        if self._view is not None:
            self._view.progress = progress
        # A terminal or pipe that has gone must not end a campaign.
        with suppress(OSError):
            if not progress.total:
                self.say(progress.stage, aside=True)
            elif progress.total > 1 or progress.done:
                self._advance(progress)

    def _advance(self, progress: Progress) -> None:
        now_s = time.monotonic()
        if self._stage is None or self._stage[0] != progress.stage:
            self._end_bar()
            self._stage, self._printed_s = (progress.stage, now_s, progress.done), 0.0
        _, began_s, first = self._stage
        text = f"{progress.done}/{progress.total}"
        if first < progress.done < progress.total:
            left_s = (now_s - began_s) * (progress.total - progress.done) / (progress.done - first)
            text += f", {timedelta(seconds=round(left_s))} left"
        text += f"; {progress.detail}" * bool(progress.detail)
        if not self._errors.is_terminal:
            if progress.done == progress.total or now_s - self._printed_s >= _PLAIN_EVERY_S:
                self._printed_s = now_s
                print(f"{progress.stage} {text}", file=sys.stderr, flush=True)
            return
        if self._bar is None:
            from rich.table import Column

            columns = (
                TextColumn(progress.stage),
                BarColumn(bar_width=12),
                TextColumn(
                    "{task.description}", markup=False, table_column=Column(overflow="fold")
                ),
            )
            bar = Bar(*columns, console=self._errors, redirect_stdout=False, transient=True)
            self._bar = (bar, bar.add_task(text, total=progress.total))
            bar.start()
        self._bar[0].update(self._bar[1], completed=progress.done, description=text)

    def _end_bar(self) -> None:
        if self._bar is not None:
            bar, self._bar = self._bar[0], None
            bar.stop()
        if self._display is not None:
            display, self._display = self._display, None
            with suppress(OSError):  # the terminal may have hung up
                display.stop()

    def fail(self, status: int, message: str, **details: Any) -> typer.Exit:
        with suppress(OSError):
            self.say(message, "bold red", aside=True)
            self.result({"error": message, "exit_status": status, **details})
        return typer.Exit(status)


@contextmanager
def session(
    as_json: bool, settings: Sequence[str] | None = None, yes: bool = False, again: str = ""
) -> Iterator[Session]:
    """Turns each fault into its message and status. `again` says how to go on after one."""
    current = Session(as_json, settings, yes)

    def ended(status: int, message: str, error: BaseException) -> typer.Exit:
        return current.fail(status, " ".join([message, *notes_of(error), again]).strip())

    try:
        # A library that prints must not break the JSON.
        with redirect_stdout(sys.stderr if as_json else sys.stdout):
            yield current
    except InputError as error:
        raise current.fail(BAD_INPUT, f"Error: {error}") from None
    except InfeasibleError as error:
        from design.units import to_db

        best_db = None if error.best_sinr is None else to_db(error.best_sinr)
        details = {"constraint": error.constraint, "best_sinr_db": best_db}
        raise current.fail(INFEASIBLE, f"No feasible design: {error}", **details) from None
    except MuteError as error:
        # The drivers' own messages carry the warning, for scripts. Another radio's may not.
        cause = str(error).removeprefix(_STILL_ON).lstrip(".:! ").rstrip(".")
        raise ended(FAULT, f"{_STILL_ON}. {cause}.", error) from None
    except DeviceError as error:
        raise ended(FAULT, f"Device fault: {str(error).rstrip('.')}.", error) from None
    except MemoryError as error:
        raise ended(FAULT, "Out of memory.", error) from None
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        raise ended(FAULT, f"System fault: {cause}.", error) from None
    except KeyboardInterrupt as error:
        raise ended(INTERRUPTED, "Interrupted.", error) from None
    finally:
        current._end_bar()
