"""RMSE over the attainable bound: on the ideal bench, with calibration, and by design method.

python benchmarks/accuracy.py [ideal] [calibrated] [designs] [boards]
"""

import math
import sys
import tempfile

import testbed

IDEAL = {
    "the paper's scene, -80 dBm of noise": {},
    "-40 dBm": {"receive.noise_dbm": -40},
    "-20 dBm": {"receive.noise_dbm": -20},
    "direction 15 deg, orientation 20 deg": {
        "target.direction_deg": 15,
        "target.orientation_deg": 20,
    },
    "8 transmitters, 24 receivers": {"array.tx_elements": 8, "array.rx_elements": 24},
    "a point": {"target.kind": "point"},
}
BOARDS = [
    "pluto",
    "ad9361",
    "fmcomms5",
    "ad9081",
    "adrv9009-zu11eg",
    "quad-mxfe",
    "adar1000",
    "phaser",
    "phaser-beacon",
]


def measured(overrides, name="paper"):
    config = testbed.load_config(testbed.ready_configs()[name], overrides)
    with tempfile.TemporaryDirectory() as folder:
        if config.is_simulated:
            return testbed.run(config, folder).points[0]
        with testbed.emulate(config) as emulation:
            return testbed.run(emulation.config, folder).points[0]


def row(*cells):
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def ideal():
    row("1,000 trials", "RMSE", "attainable", "paper's", "ratio", "verdict")
    for name, overrides in IDEAL.items():
        p = measured(overrides | {"campaign.trials": 1000})
        row(name, p.rmse_deg, p.attainable_bound_deg, p.paper_bound_deg, p.ratio, p.verdict)


def calibrated():
    row(
        "seed",
        "direction",
        "uncalibrated",
        "RMSE / unimpaired bound",
        "worst SINR error, dB",
        "RMSE at -20 dBm",
        "at -80 dBm",
    )
    for direction_deg in (0, 15):
        for seed in range(1, 11):
            scene = {
                "seed": seed,
                "target.direction_deg": direction_deg,
                "receive.noise_dbm": -20,
                "campaign.trials": 100,
            }
            typical = scene | {"simulation.impairments": "typical"}
            bound_deg = measured(scene | {"campaign.trials": 50}).attainable_bound_deg
            raw = measured(typical | {"campaign.trials": 30})
            noisy = measured(typical | {"calibration.auto": True})
            quiet = measured(
                typical
                | {"calibration.auto": True, "receive.noise_dbm": -80, "campaign.trials": 30}
            )
            worst_db = max(
                abs(a - b) for a, b in zip(noisy.measured_sinr_db, noisy.sinr_db, strict=True)
            )
            row(
                seed,
                direction_deg,
                raw.verdict,
                noisy.rmse_deg / bound_deg,
                worst_db,
                noisy.rmse_deg,
                quiet.rmse_deg,
            )


def designs():
    common = {"receive.noise_dbm": -20, "campaign.trials": 2000}
    row("true pose", "bound: crb", "attainable", "dB less", "RMSE: crb", "attainable", "dB less")
    for pose, overrides in (
        ("as designed for", {"simulation": None}),
        ("off by 0.2 m, 0.7 deg, 3 deg", {}),
        ("as designed for, 4 radar streams", {"simulation": None, "design.radar_streams": 4}),
    ):
        crb, best = (
            measured(common | overrides | {"design.method": m}) for m in ("crb", "attainable")
        )
        cells = []
        for name in ("attainable_bound_deg", "rmse_deg"):
            before, after = getattr(crb, name), getattr(best, name)
            cells += [before, after, 20 * math.log10(before / after)]
        row(pose, *cells)


def boards():
    ideal_bench = {
        "simulation.impairments": "none",
        "simulation.phase_redraw": False,
        "calibration.auto": False,
    }
    row("emulated", "mean direction", "ratio as shipped", "ideal and uncalibrated")
    for name in BOARDS:
        shipped = measured({}, name)
        row(name, shipped.mean_deg, shipped.ratio, measured(ideal_bench, name).ratio)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ideal, calibrated, designs, boards)}
    for part in sys.argv[1:] or parts:
        parts[part]()
