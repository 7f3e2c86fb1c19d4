"""A user's receiver, made of any backend's radio, which is never given anything to send."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from design.errors import InputError
from drivers.errors import DeviceError, MuteError
from drivers.interfaces import Capture, Radio, Receiver
from drivers.interrupts import surviving_mute_errors
from drivers.settings import RadioSettings

# Full scale over the RMS amplitude: 12 dB for OFDM's peaks, and 6 dB for the level to change.
_HEADROOM = 8.0
_OVER_PEAK = 2.0  # the same 6 dB, over a peak that was seen
_CLIPPED_STEP_DB = 12.0  # a clipped capture does not say by how much
_NEAR_DB = 2.0  # a gain this little too low is kept, so that noise does not move it
_MOST_TRIES = 10  # enough to cross an AD9361's 74 dB in clipped steps
_LEVEL_SAMPLES = 4096  # give a level to 0.1 dB
_REST = 5.0  # times what a failed try took, so that a lost user costs a sixth of the time at most
_OWN_KEYS = re.compile(r"radio\.(uri|backend|rx_gain_db|converter_lo_hz)\b")


def user_name(settings: RadioSettings) -> str:
    return f"user {settings.user} (the {settings.backend} at {settings.uri})"


def in_users_keys(message: str) -> str:
    """A driver's message names keys of `[radio]`, where a user's are in `[users]`."""
    return _OWN_KEYS.sub(lambda key: f"users.{key[1]}" + "s" * (key[1] == "uri"), message)


@contextmanager
def naming_user(settings: RadioSettings) -> Iterator[None]:
    try:
        yield
    except (InputError, DeviceError) as error:
        kind = next(
            each for each in (MuteError, DeviceError, InputError) if isinstance(error, each)
        )
        raise kind(f"{user_name(settings)}: {in_users_keys(str(error))}") from None


class UserReceiver(Receiver):
    """After a fault the radio is opened afresh, at the gain that it had.

    `connect` and `mute` are its backend's. Without `settings.rx_gain_db`, `settle` sets the gain.
    """

    def __init__(
        self,
        settings: RadioSettings,
        connect: Callable[[RadioSettings], Radio],
        mute: Callable[[RadioSettings], None],
    ) -> None:
        self.name = user_name(settings)
        self._settings, self._connect, self._mute = settings, connect, mute
        self._gain_is_given = settings.rx_gain_db is not None
        self._radio: Radio | None = None
        self._samples: int | None = None
        self._fault: str | None = None
        self._resting_until_s = 0.0
        self._closed = False
        try:
            with naming_user(settings):
                self._open().mute()
        except BaseException:
            self._let_go()
            raise

    def _open(self) -> Radio:
        self._let_go()
        self._radio, self._samples = self._connect(self._settings), None
        return self._radio

    def _let_go(self) -> None:
        """It was muted as it opened and has sent nothing, so a lost link leaves nothing on."""
        radio, self._radio = self._radio, None
        if radio is not None:
            with suppress(DeviceError):
                radio.close()

    @contextmanager
    def _working(self) -> Iterator[Radio]:
        """A first fault is followed by a new try at once, and any further one by a rest."""
        if self._closed:
            raise DeviceError(f"{self.name} was closed: open it again")
        began_s = time.monotonic()
        if self._fault is not None and began_s < self._resting_until_s:
            raise DeviceError(self._fault)
        try:
            with naming_user(self._settings):
                yield self._open() if self._fault or self._radio is None else self._radio
        except (InputError, DeviceError) as error:
            if self._fault is not None:
                now_s = time.monotonic()
                self._resting_until_s = now_s + _REST * (now_s - began_s)
            self._fault = str(error)
            if isinstance(error, MuteError):  # a driver says so whenever it loses its link
                self._fault = f"{self.name} failed: {self._fault.rpartition('not confirmed: ')[2]}"
            raise DeviceError(self._fault) from None
        self._fault = None

    def _take(self, radio: Radio, samples: int) -> Capture:
        if samples != self._samples:
            radio.load(np.zeros((1, samples), complex))
            radio.mute()  # a driver may open its output for zeros too
            self._samples = samples
        return radio.capture()

    @surviving_mute_errors()
    def capture(self, samples: int) -> Capture:
        with self._working() as radio:
            capture = self._take(radio, samples)
        if capture.overflow:
            raise DeviceError(f"{self.name} lost samples: lower waveform.sample_rate_hz")
        return capture

    @surviving_mute_errors()
    def settle(self) -> None:
        """The highest gain that leaves the headroom, since the noise figure is least there."""
        with self._working() as radio:
            steps_db, limit = radio.info.rx_gains_db, radio.info.adc_limit
            if self._gain_is_given or len(steps_db) < 2 or limit is None:
                return
            samples = min(max(self._settings.samples, _LEVEL_SAMPLES), radio.info.max_samples)
            for _ in range(_MOST_TRIES):
                gain_db = float(radio.info.settings["rx_gain_db"])
                wanted_db = gain_db + _spare_db(self._take(radio, samples), limit)
                step_db = max((db for db in steps_db if db <= wanted_db), default=steps_db[0])
                if 0 <= step_db - gain_db <= _NEAR_DB:
                    return
                radio.adjust(rx_gain_db=step_db)
                self._settings = replace(self._settings, rx_gain_db=step_db)

    @surviving_mute_errors()
    def close(self) -> None:
        was_closed, self._closed = self._closed, True
        if self._radio is None and not was_closed:  # it may be back, and as it boots
            with suppress(DeviceError):
                self._mute(self._settings)
        self._let_go()


def _spare_db(capture: Capture, limit: float) -> float:
    """By how much the gain may rise."""
    if capture.clipped.any():
        return -_CLIPPED_STEP_DB
    samples = capture.samples
    needed = max(_HEADROOM * float(samples.std()), _OVER_PEAK * float(np.abs(samples).max()))
    return float(20 * np.log10(limit / needed)) if needed else _CLIPPED_STEP_DB
