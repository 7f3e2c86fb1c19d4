"""Whether the diagnosis names the one cause that each simulated bench has, and what it advises.

python benchmarks/diagnosis.py [FIRST_SEED] [FAULT ...]

Every bench has a seed of its own, which draws the size of its fault too.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import testbed
from testbed.acquisition.run import capture_campaign
from testbed.analysis.analyze import analyze_campaign
from testbed.progress import unwatched

FIRST_SEED, TRIALS = 5000, 8
CART = {
    "array.carrier_hz": 5.8e9,
    "transmit.power_dbm": -12,
    "target.range_m": 4,
    "target.direction_deg": 20,
    "target.cosine_m": [0.46, 0, 0.04],
    "target.sine_m": [0.27, 0, 0.02],
    "simulation.range_offset_m": 0.05,
    "waveform.occupied_fraction": 0.8,
    "users.directions_deg": [-45, -15],
    "users.path_loss_db": 35,
    "users.noise_dbm": -60,
}


def cart(elements, rate_hz, noise_dbm):
    array = {"array.tx_elements": elements, "array.rx_elements": elements}
    return CART | array | {"waveform.sample_rate_hz": rate_hz, "receive.noise_dbm": noise_dbm}


SCENES = {
    "vehicle, 16 x 16": {"receive.noise_dbm": -30},
    "cart, 16 x 16": cart(16, 250e6, -45),
    "cart, 8 x 8": cart(8, 100e6, -50),
    "cart, 4 x 4": cart(4, 30e6, -60),
}
# Each fault's name, the cause that should be named first, and its keys under [simulation].
FAULTS = {
    "none": (None, lambda draw: {}),
    "gains and phases": (
        "channels",
        lambda draw: {"gain_error_db": draw(0.5, 1.5), "phase_error_deg": draw(5, 40)},
    ),
    "clutter": ("clutter", lambda draw: {"clutter_points": 3, "clutter_db": draw(-5, 5)}),
    "too large": ("size", lambda draw: {"object_scale": draw(1.03, 1.15)}),
    "too small": ("size", lambda draw: {"object_scale": draw(0.85, 0.97)}),
    "bulges": ("shape", lambda draw: {"object_distortion": draw(0.05, 0.12)}),
    "bright corners": ("shape", lambda draw: {"object_profile": "corners"}),
    "one flash": ("bright-point", lambda draw: {"object_profile": "flash"}),
    "floor": (
        "reflections",
        lambda draw: {"floor_reflection": -draw(0.25, 0.5), "array_height_m": draw(0.7, 1.5)},
    ),
    "wall": ("reflections", lambda draw: {"wall_reflection": -draw(0.25, 0.5)}),
    "second target": ("second-target", lambda draw: {"second_target_db": draw(-15, -5)}),
    "interferer": ("interference", lambda draw: {"interferer_db": draw(10, 25)}),
}
# The words of each remedy that serves only some causes. A signature serves all.
REMEDIES = {
    "calibration would help": ("channels", "clutter"),
    "multiply the contour's lengths": ("size",),
    "absorber": ("reflections",),
    "Take the second target away": ("second-target",),
    "without the interferer": ("interference",),
    "Switch it off": ("interference",),
    "finer positioner or survey": (),
    "turn the target": (),
    "give what was played": (),
}


def measured(overrides):
    config = testbed.load_config(testbed.ready_configs()["paper"], overrides)
    with tempfile.TemporaryDirectory() as folder:
        capture_campaign(config, Path(folder), False, lambda _: None, unwatched)
        return analyze_campaign(testbed.open_campaign(folder))


def bench(seed, scene, cause, fault):
    """Whether the cause is named first and at all, and whether a wrong remedy is advised."""
    keys = fault(np.random.default_rng(seed).uniform)
    simulation = {f"simulation.{key}": value for key, value in keys.items()}
    results = measured(SCENES[scene] | simulation | {"seed": seed, "campaign.trials": TRIALS})
    (point,) = results.points
    said = " ".join([point.budget.advice if point.budget else "", *results.warnings])
    wrong = [words for words, serves in REMEDIES.items() if words in said and cause not in serves]
    named = point.possible_causes or (None,)
    scale = "" if point.object_scale is None else f"scale {point.object_scale:.3f}"
    drawn = {key: round(x, 3) if isinstance(x, float) else x for key, x in keys.items()}
    print(seed, scene, drawn, point.verdict, named, scale, *wrong, file=sys.stderr, flush=True)
    return Counter(benches=1, first=named[0] == cause, listed=cause in named, wrong=len(wrong) > 0)


def row(name, counts):
    cells = (counts[key] for key in ("benches", "first", "listed", "wrong"))
    print("|", " | ".join(map(str, (name, *map(int, cells)))), "|", flush=True)


if __name__ == "__main__":
    first_seed = int(sys.argv[1]) if len(sys.argv) > 1 else FIRST_SEED
    print("| Fault | Benches | Named first | Among those possible | Wrong remedy |")
    total = Counter()
    for number, (name, (cause, fault)) in enumerate(FAULTS.items()):
        if name in sys.argv[2:] or not sys.argv[2:]:
            seeds = enumerate(SCENES, first_seed + number * len(SCENES))
            counts = sum((bench(seed, scene, cause, fault) for seed, scene in seeds), Counter())
            row(name, counts)
            total += counts if cause else Counter()
    row("all with a fault", total)
