"""The error over its bound through emulated USRPs, for each of ten seeds.

Every bench has typical impairments, and new phases at each tuning.

    unshare -rn sh -c 'ip link set lo up && python -m benchmarks.usrp_accuracy [SEEDS [BENCH...]]'
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import testbed
from benchmarks.signature_emulated import CHANGES
from testbed.acquisition.run import capture_campaign
from testbed.analysis.analyze import analyze_campaign
from testbed.progress import unwatched

TWO_X310 = {
    "radio.backend": "usrp",
    "radio.model": "x310",
    "radio.clock_source": "external",
    "radio.time_source": "external",
}
SIGNATURE = CHANGES | TWO_X310 | {"waveform.sample_rate_hz": 25e6}
OFDM = TWO_X310
BENCHES = {
    "usrp": ("usrp", {}),
    "b210": ("b210", {}),
    "signature": ("lab", SIGNATURE),
    "ofdm": ("ofdm", OFDM | {"users.backend": "usrp"}),
}


def point_of(name, changes, seed):
    config = testbed.load_config(testbed.ready_configs()[name], changes | {"seed": seed})
    with tempfile.TemporaryDirectory() as scratch, testbed.emulate(config) as emulation:
        capture_campaign(emulation.config, Path(scratch), False, print, unwatched)
        return analyze_campaign(testbed.open_campaign(scratch)).points[0]


def main():
    seeds = range(1, 1 + int(sys.argv[1] if len(sys.argv) > 1 else 10))
    for bench in sys.argv[2:] or BENCHES:
        points = [point_of(*BENCHES[bench], seed) for seed in seeds]
        ratios = [point.ratio for point in points]
        line = f"{bench}: {min(ratios):.2f} to {max(ratios):.2f} bounds"
        line += f" ({', '.join(f'{each.ratio:.2f} {each.verdict}' for each in points)})"
        if bench == "ofdm":
            measured = np.array([point.measured_sinr_db for point in points])
            error_db = np.abs(measured - [point.simulated_sinr_db for point in points]).max()
            line += (
                f"; SINR at least {measured.min():.2f} dB, and within {error_db:.2f} of the truth"
            )
        print(line, flush=True)


if __name__ == "__main__":
    main()
