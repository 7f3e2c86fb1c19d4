"""A campaign's capturing and storing on two X310s, against a bare loop on libuhd's C API.

The bare loop makes the same bursts and captures, checks nothing and keeps nothing. The emulator
runs in a process of its own. On its virtual clock neither loop waits out `radio.lead_s`, which
is the harder test; in real time both do, as on a radio.

    unshare -rn sh -c 'ip link set lo up && python -m benchmarks.usrp_rate [SAMPLES...]'
"""

import math
import os
import sys
import time

import numpy as np

from benchmarks.capture_rate import LOOKS, OVERRIDES, TRIALS, compare
from drivers.usrp.bursts import lead_in_samples
from drivers.usrp.device import Device
from drivers.usrp.streamers import RxStreamer, TxStreamer

CHANNELS = (0, 1, 2, 3)
STREAM = "remote:mtu=65536,remote:window=200000"
LEAD_S, TIMEOUT_S, TAIL = 0.03, 5.0, 256


def bare_rate(config, transmit):
    rate_hz, device = config.waveform.sample_rate_hz, Device(config.radio.uri)
    for side in ("tx", "rx"):
        for channel in CHANNELS:
            device.set_rate(side, channel, rate_hz)
            device.tune(side, channel, config.array.carrier_hz, digitally=False)
    rx, tx = RxStreamer(device, CHANNELS, STREAM), TxStreamer(device, CHANNELS, STREAM)
    lead_in = lead_in_samples(rate_hz)
    received = np.empty((len(CHANNELS), lead_in + transmit.shape[1]), np.complex64)
    length = math.ceil((received.shape[1] + TAIL) / tx.packet_samples) * tx.packet_samples
    period = (0.25 * transmit / np.abs(transmit).max()).astype(np.complex64)
    burst = period.take(np.arange(-lead_in, length - lead_in), axis=1, mode="wrap")
    time.sleep(0.01)  # for the oscillators to lock

    def look():
        start_s = device.now_s() + LEAD_S
        tx.send(burst, TIMEOUT_S, start_s, ends=True)
        rx.start(start_s, received.shape[1])
        assert rx.receive(received, TIMEOUT_S).samples == received.shape[1]
        while tx.event(0):  # or they would fill their socket
            pass

    look()
    began_s, looks = time.perf_counter(), (TRIALS - 1) * LOOKS
    for _ in range(looks):
        look()
    rate = looks / (time.perf_counter() - began_s)
    for each in (rx, tx, device):
        each.close()
    return rate


if __name__ == "__main__":
    os.environ["UHD_LOG_CONSOLE_LEVEL"] = "error"
    for samples in map(int, sys.argv[1:] or [256, 16384, 65536]):
        for clock, flags in (("virtual clock", ()), ("real time", ("--inject=real-time",))):
            print(f"4 x {samples}, {clock}: ", end="", flush=True)
            compare("usrp", OVERRIDES | {"waveform.samples": samples}, bare_rate, *flags)
