"""An emulated USRP's time, which moves only when it is looked at.

It stands still between a read and the commands that follow, so none is late however busy the
computer is. A read brings it up by the time that has passed, so a client that sleeps finds it on.
"""

import time

_SECOND_NS = 10**9
_PPS_STEP_NS = _SECOND_NS // 4  # for each read of the last edge: a client need not wait for one


class VirtualClock:
    def __init__(self) -> None:
        self.now_ns = 0
        self._read_ns = time.monotonic_ns()
        self._last_pps_ns, self._next_pps_ns = 0, _SECOND_NS
        self._at_next_pps_ns: int | None = None
        self.has_pps = True

    def read(self) -> int:
        before_ns, self._read_ns = self._read_ns, time.monotonic_ns()
        self.reach(self.now_ns + self._read_ns - before_ns)
        return self.now_ns

    def real_s_until(self, time_ns: int) -> float:
        """How long a real clock would still take to get there, if nothing has moved this one."""
        return max(time_ns - self.now_ns - (time.monotonic_ns() - self._read_ns), 0) / _SECOND_NS

    def last_pps(self) -> int:
        self.reach(self.now_ns + _PPS_STEP_NS)
        return self._last_pps_ns

    def reach(self, time_ns: int) -> None:
        self.now_ns = max(self.now_ns, time_ns)
        if not self.has_pps or self.now_ns < self._next_pps_ns:
            return
        if self._at_next_pps_ns is not None:
            self.now_ns += self._at_next_pps_ns - self._next_pps_ns
            self._next_pps_ns, self._at_next_pps_ns = self._at_next_pps_ns, None
        self._last_pps_ns = self.now_ns - (self.now_ns - self._next_pps_ns) % _SECOND_NS
        self._next_pps_ns = self._last_pps_ns + _SECOND_NS

    def set(self, time_ns: int) -> None:
        self._next_pps_ns += time_ns - self.now_ns
        self.now_ns = time_ns

    def set_at_next_pps(self, time_ns: int) -> None:
        self._at_next_pps_ns = time_ns
