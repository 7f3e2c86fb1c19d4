"""The users' receivers, taken together. One that fails costs its own captures and nothing else."""

from collections.abc import Callable

import numpy as np

from design.waveforms import Waveform
from drivers.errors import DeviceError
from drivers.interfaces import Capture
from testbed.bench.opening import Bench
from testbed.config.scene import waveform_of
from testbed.config.tables import Config
from testbed.estimation.downlink import Downlink, UserCaptures
from testbed.estimation.downlink_sinr import downlink_sinr
from testbed.estimation.user_sinr import SinrSums
from testbed.estimation.user_sync import capture_samples

_BYTES_PER_SAMPLE = 8  # complex64
_TRIES = 3  # at a capture in which the receiver lost samples
#: The standard error that `measured_sinr` aims at. Two captures give it at an SINR of 5 dB.
SINR_ERROR_DB = 0.06
_MOST_SINR_CAPTURES = 16  # enough down to an SINR of -8 dB


def trial_bytes(config: Config) -> int:
    """What the users' captures add to each trial on disk."""
    if not config.has_receivers or config.users is None:
        return 0
    samples = capture_samples(waveform_of(config).samples)
    return config.users.number * samples * _BYTES_PER_SAMPLE


class Listeners:
    """`faults` holds the last error of each user that is lost, by its index.

    `changed` is told the index when a user is lost, and when it is back.
    """

    def __init__(self, bench: Bench, changed: Callable[[int], None] = lambda _: None) -> None:
        self._receivers, self._changed = bench.receivers, changed
        self._radio = bench.radio
        self._carrier_hz = bench.config.array.carrier_hz
        self.names = [receiver.name for receiver in bench.receivers]
        self.faults: dict[int, str] = {}
        self._unsettled = set(range(len(self.names)))

    def __len__(self) -> int:
        return len(self.names)

    def settle(self) -> None:
        """Have each choose its gain before its next capture, as another signal is on the air."""
        self._unsettled = set(range(len(self)))

    def capture(self, samples: int) -> UserCaptures:
        """One from each user. One that clips chooses its gain again."""
        return self._radio.while_repeating(lambda: self._capture(samples))

    def _capture(self, samples: int) -> UserCaptures:
        iq = np.zeros((1, len(self), samples), np.complex64)
        taken, clipped = np.zeros((2, 1, len(self)), bool)
        for user in range(len(self)):
            if (capture := self._from(user, samples)) is not None:
                iq[0, user], taken[0, user] = capture.samples[0], True
                clipped[0, user] = capture.clipped.any()
                if clipped[0, user]:
                    self._unsettled.add(user)
        return UserCaptures(iq, taken, clipped)

    def sinr_in(
        self, captures: UserCaptures, user: int, downlink: Downlink, waveform: Waveform
    ) -> SinrSums:
        """A user's in one row of captures. It counts no capture if nothing was heard."""
        if not captures.taken[0, user] or captures.clipped[0, user]:
            return SinrSums()
        heard = downlink_sinr(captures.iq[0, user], downlink, user, waveform, self._carrier_hz)
        return SinrSums() if heard is None else heard

    def measured_sinr(self, downlink: Downlink, waveform: Waveform) -> list[SinrSums]:
        """Each user's, of the downlink that is on the air, from enough captures to act on."""
        total, samples = [SinrSums()] * len(self), capture_samples(waveform.samples)
        for count in range(1, _MOST_SINR_CAPTURES + 1):
            captures = self.capture(samples)
            for user in range(len(self)):
                total[user] += self.sinr_in(captures, user, downlink, waveform)
            if all(
                each.standard_error_db <= SINR_ERROR_DB if each.captures else count >= _TRIES
                for each in total
            ):
                break
        return total

    def _from(self, user: int, samples: int) -> Capture | None:
        receiver, was_lost = self._receivers[user], user in self.faults
        try:
            if user in self._unsettled:
                receiver.settle()
                self._unsettled.discard(user)
            tries = (receiver.capture(samples) for _ in range(_TRIES))
            if (capture := next((each for each in tries if not each.overflow), None)) is None:
                raise DeviceError(
                    f"{receiver.name} lost samples in {_TRIES} captures running: lower "
                    "waveform.sample_rate_hz, or use a faster link"
                )
            self.faults.pop(user, None)
        except DeviceError as error:
            capture, self.faults[user] = None, str(error)
            self._unsettled.add(user)  # it may come back at another gain
        if was_lost != (user in self.faults):
            self._changed(user)
        return capture
