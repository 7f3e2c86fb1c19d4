"""A process of its own for libuhd, and the calls into it.

When a link drops, UHD's destructors can block, SoapyUHD's abort their process, and SoapyRemote's
reads spin for ever. Apart from the campaign, that costs only the link. The thread that feeds a
repeating waveform also has an interpreter to itself, and if the campaign is killed the worker
mutes.
"""

import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, Concatenate, ParamSpec, TypeVar

from design.errors import InputError
from drivers.errors import DeviceError
from drivers.interrupts import STOPS
from drivers.usrp.bursts import Spoilt
from drivers.usrp.libuhd import LinkError, library_name
from drivers.usrp.session import Session

T = TypeVar("T")
P = ParamSpec("P")

_START = "import sys; sys.path[:] = sys.argv[1:]; from drivers.usrp.worker import serve; serve()"
_CLOSING_S = 10.0  # for muting and letting go, which take an N310 a second or two
_LOGGED = re.compile(r"\[(?:WARNING|ERROR|FATAL)\] (\[(?!MPM\.).*)")  # MPM replays its old log
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_PIPE_BYTES = 2**20  # the most that Linux gives any user. A look then crosses in a few writes.
_LOG_BYTES = 2**16  # from its start: UHD says what matters as it opens


class Worker:
    """After a `LinkError` it is of no more use."""

    def __init__(self) -> None:
        library_name()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (it lasts until `close`)
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *filter(None, sys.path), os.getcwd()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            start_new_session=True,  # so that Ctrl-C reaches the campaign alone, which mutes
        )
        with suppress(ImportError, AttributeError, OSError):  # without it, long looks are slower
            import fcntl

            assert self._process.stdout is not None
            fcntl.fcntl(self._process.stdout, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def ask(
        self,
        within_s: float,
        method: Callable[Concatenate[Session, P], T],
        *arguments: P.args,
        **named: P.kwargs,
    ) -> T:
        process, began_s = self._process, time.monotonic()
        assert process.stdin is not None
        assert process.stdout is not None
        watchdog = threading.Timer(within_s, process.kill)
        watchdog.daemon = True
        watchdog.start()
        try:
            pickle.dump((method.__name__, arguments, named), process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            result, error = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            process.kill()
            if time.monotonic() - began_s >= within_s:
                raise LinkError(f"UHD did not answer within {within_s:.3g} s") from None
            last = self._logged().strip().rpartition("\n")[2].strip()
            raise LinkError(f"UHD crashed{f' with {last!r}' * bool(last)}") from None
        except BaseException:
            process.kill()  # its answer would be taken for that of the next call
            raise
        finally:
            watchdog.cancel()
        if error is not None:
            raise error
        return result  # type: ignore[no-any-return]

    def _logged(self) -> str:
        self._log.seek(0)
        text = self._log.read(_LOG_BYTES).decode(errors="replace")
        self._log.seek(0, os.SEEK_END)  # the worker writes wherever this is left
        return _COLOUR.sub("", text)

    def warnings(self) -> list[str]:
        """The first line of each that UHD has logged."""
        return list(dict.fromkeys(line.strip() for line in _LOGGED.findall(self._logged())))

    def close(self, patience_s: float = _CLOSING_S) -> None:
        """It mutes and lets go of the radio if it can within that time, and is ended if not."""
        process = self._process
        for pipe in filter(None, (process.stdin, process.stdout)):
            with suppress(OSError):
                pipe.close()
        try:
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience_s)
        finally:
            process.kill()
            process.wait()
            self._log.close()


def serve() -> None:
    """The worker's side: answer until the other end closes or dies, then mute and end."""
    for number in STOPS:
        signal.signal(number, signal.SIG_IGN)
    with suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # an abort is expected, and leaves no file
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # UHD prints on both
    requests: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_read, args=(requests,), daemon=True).start()
    session = Session()
    try:
        for name, arguments, named in iter(requests.get, None):
            pickle.dump(_answer(session, name, arguments, named), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
    finally:
        try:
            session.close()
        finally:
            os._exit(0)


def _read(requests: "SimpleQueue[Any]") -> None:
    """In a thread, so that the worker ends even while UHD hangs."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        requests.put(None)
        time.sleep(_CLOSING_S)
        os._exit(1)


def _answer(
    session: Session, name: str, arguments: tuple[Any, ...], named: dict[str, Any]
) -> tuple[Any, Exception | None]:
    try:
        return getattr(session, name)(*arguments, **named), None
    except (InputError, DeviceError, Spoilt) as error:
        return None, error
    except Exception as error:
        return None, DeviceError(f"the USRP's driver failed in {name} ({error!r}): report it")
