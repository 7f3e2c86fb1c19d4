"""A signature through the FMComms5 emulator: the error over its bound, for each of ten seeds.

The bench is the ready `lab`, with its default step and looks. Its captures start anywhere, and its
phases are new at each tuning. With `stored`, the signature is measured at an earlier tuning.

    python benchmarks/signature_emulated.py [auto|stored] [SEEDS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import testbed
from testbed.acquisition.run import capture_campaign
from testbed.analysis.analyze import analyze_campaign
from testbed.progress import unwatched

CHANGES = {
    "sweep": None,
    "calibration.auto": False,
    "positioner.kind": "manual",  # the emulator turns it at once, and without a serial port
    "positioner.resolution_deg": 0.01,
    "campaign.looks": 16,
    "campaign.trials": 100,
}


def ratio(seed: int, stored: bool, folder: Path) -> float:
    config = testbed.load_config(testbed.ready_configs()["lab"], CHANGES | {"seed": seed})
    began_s = time.perf_counter()
    with testbed.emulate(config) as emulation:
        config = emulation.config
        if stored:
            testbed.save_signature(folder / "box.h5", testbed.signature(config))
            changes = {"signature.auto": False, "signature.file": folder / "box.h5"}
            config = testbed.with_overrides(config, changes)
        capture_campaign(config, folder / "run", False, print, unwatched)
    (point,) = analyze_campaign(testbed.open_campaign(folder / "run")).points
    print(
        f"seed {seed}: RMSE {point.rmse_deg:.4f} deg, bound {point.attainable_bound_deg:.4f}, "
        f"ratio {point.ratio:.2f}, bias {point.bias_deg:+.4f}, {point.verdict}, "
        f"{time.perf_counter() - began_s:.0f} s",
        flush=True,
    )
    return point.ratio


def main() -> None:
    stored, ratios = sys.argv[1:2] == ["stored"], []
    for seed in range(1, 1 + int(sys.argv[2] if len(sys.argv) > 2 else 10)):
        with tempfile.TemporaryDirectory() as scratch:
            ratios.append(ratio(seed, stored, Path(scratch)))
    rms = np.sqrt(np.mean(np.square(ratios)))
    print(f"ratio: {min(ratios):.2f} to {max(ratios):.2f}, and {rms:.2f} over all seeds")


if __name__ == "__main__":
    main()
