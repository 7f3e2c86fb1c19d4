"""A run as it is watched: its state, its latest picture, and the wish to stop it."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event
from typing import Any, cast

from drivers.errors import MuteError
from drivers.interfaces import Radio
from testbed.acquisition.feed import Feed, TrackedStep
from testbed.bench.opening import Bench
from testbed.live.painter import Mark, Offer, Painter
from testbed.live.pictures import Picture
from testbed.live.transmitter import UNCONFIRMED, UNOPENED, ObservedRadio
from testbed.progress import Progress
from testbed.signals import notes_of
from testbed.store.batch import Batch
from testbed.store.plan import Plan
from testbed.strict_json import jsonable

#: The most of a run's time that pictures take. With the server's, it leaves over 0.9 of its rate.
SHARE_OF_A_RUN = 0.02
_FREE_S = 0.1  # for the first picture, which sets a fitter up
_LEAST_REST_S = 0.1  # nobody reads more than ten pictures a second
_WATCHED_S = 2.0  # after a page last asked, which it does at least twice a second
# Between a page's updates. Each costs a browser on the same computer some of the run's time, but
# someone who aims an antenna needs them quickly.
_RUNS_PACE_S, _MONITORS_PACE_S = 0.5, 0.2


class LiveView(Feed):
    """The run's thread only ever assigns to this. Other threads paint, and read.

    `picture` is the latest, with its JSON. `request` is what the person at the terminal is being
    asked, and `ending` says how the run ended. With `in_terminal`, the levels and the estimate are
    computed even while no page is open.
    """

    def __init__(self, share: float = SHARE_OF_A_RUN, in_terminal: bool = False) -> None:
        self._share, self._in_terminal = share, in_terminal
        self.pace_s = _MONITORS_PACE_S if in_terminal else _RUNS_PACE_S
        self.address = self.request = self.ending = ""
        self.progress = Progress("Starting")
        self.picture: tuple[Picture, bytes] | None = None
        self.offered = 0
        self.stop_asked, self.ended = Event(), Event()
        self._bench: Bench | None = None
        self._radio: ObservedRadio | None = None
        self._mute_failed = False
        self._latest: Offer | None = None
        self._painter = Painter()
        self._watched_s = -float("inf")

    @contextmanager
    def watching(self, bench: Bench) -> Iterator[None]:
        radio = self._radio = ObservedRadio(bench.radio, self.stop_asked)
        self._bench, bench.radio = bench, cast(Radio, radio)
        try:
            yield
        finally:
            # The bench would do this next, but then parks its positioners before it tells anyone.
            radio.close()

    def offer_trial(self, plan: Plan, trial: Batch) -> None:
        self._offer((plan, trial))

    def offer_step(self, step: TrackedStep) -> None:
        mark = Mark(step.time_s, step.direction_deg, step.truth_deg, step.bound_deg)
        self._painter.marks.append(mark)
        self._offer(step)

    def _offer(self, taken: tuple[Plan, Batch] | TrackedStep) -> None:
        bench = self._bench
        assert bench is not None
        self.offered += 1
        self._latest = Offer(self.offered, bench.config, bench.radio.info.adc_limit, taken)

    @property
    def radio_state(self) -> str:
        if self._mute_failed:
            return UNCONFIRMED
        return UNOPENED if self._radio is None else self._radio.state

    def end(self, error: BaseException | None) -> None:
        self._mute_failed |= isinstance(error, MuteError)
        if self._radio is not None and self.radio_state != UNCONFIRMED:
            self._radio.close()  # the bench has, even if an interrupt cut `watching` short
        if error is None:
            self.ending = "The run has finished."
        elif isinstance(error, KeyboardInterrupt):
            by = "from the page" if self.stop_asked.is_set() else "at the terminal"
            self.ending = " ".join([f"The run was stopped {by}.", *notes_of(error)])
        else:
            cause = str(error) or type(error).__name__
            self.ending = " ".join([f"The run has failed: {cause}", *notes_of(error)])
        self.ended.set()

    def status(self) -> dict[str, Any]:
        bench, progress = self._bench, self.progress
        count = f" {progress.done}/{progress.total}" * bool(progress.total)
        status = {
            "ending": self.ending,  # read first: once it is there, the radio's state is final
            "radio": self.radio_state,
            "stage": progress.stage + count,
            "request": self.request,
            "stopping": self.stop_asked.is_set(),
            "offered": self.offered,
        }
        if bench is None:
            return status
        return status | {
            "name": bench.radio_name,
            "source": bench.source,
            "carrier_hz": bench.config.array.carrier_hz,
            "listens": not bench.config.waveform_kind.transmits,
        }

    def note_watcher(self) -> None:
        self._watched_s = time.monotonic()

    def paint_until_ended(self) -> None:
        """This can hold the run up only while it computes, so it rests in proportion to that."""
        painted: tuple[int, bool] | None = None
        rest_s, free_s = _LEAST_REST_S, _FREE_S
        while not self.ended.wait(rest_s):
            offer, rest_s = self._latest, _LEAST_REST_S
            whole = time.monotonic() - self._watched_s < _WATCHED_S
            if offer is None or painted == (offer.number, whole):
                continue
            if whole or self._in_terminal:
                began_s, painted = time.thread_time(), (offer.number, whole)
                picture = self._painter.paint(offer, whole)
                picture["id"] = f"{offer.number}-{whole:d}"
                self.picture = picture, json.dumps(jsonable(picture), allow_nan=False).encode()
                spent_s = time.thread_time() - began_s
                rest_s = max(rest_s, (spent_s - free_s) * (1 / self._share - 1))
                free_s = max(0.0, free_s - spent_s)
