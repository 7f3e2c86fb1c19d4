"""The paper's comparison on the ready benches: `lab_designs.py figure|seeds [FOLDER]`.

`figure` runs both sweeps through their emulators, and draws docs/images/lab-designs.png. With a
FOLDER it keeps them there, and goes on from what that holds. `seeds` gives the designs' bounds and
the users' SINR over ten rooms and objects on the simulated bench, and at 4 x 4 with no wall too.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from study_figures import save

import testbed
from testbed.acquisition.run import capture_campaign
from testbed.analysis.analyze import analyze_campaign
from testbed.config.scene import waveform_of
from testbed.progress import unwatched
from testbed.report.figures import BLUE, GREY, RED, Plot

BENCHES = {"lab": "4 x 4", "lab-16": "16 x 16"}
METHODS = ("crb", "covariance-matching", "pattern-matching", "signature")
SEEDS = range(1, 11)


def figure(folder: Path) -> None:
    compared = {}
    for name in BENCHES:
        found = testbed.sweep(testbed.ready_configs()[name], folder / name)
        assert found.comparison is not None
        compared[name] = found.comparison.rows
        print(name, found.comparison.answer)
        for row, entry in zip(found.rows, compared[name], strict=True):
            numbers = ("ratio", "bound_difference_db", "attainable_bound_deg", "paper_bound_deg")
            print(" ", entry["name"], *(f"{key} {entry[key] or 0:.3g}," for key in numbers), end="")
            print(f" lowest SINR {row['lowest_measured_sinr_db']:.1f} dB")

    def draw(*panels: Axes) -> None:
        for axes, (name, rows) in zip(panels, compared.items(), strict=True):
            unit_deg = rows[0]["attainable_bound_deg"]
            degrees = [key for key in rows[0] if key.endswith("_deg")]
            column = {key: np.array([row[key] / unit_deg for row in rows]) for key in degrees}
            error, places, mark = column["error_deg"], range(len(rows)), "_" * (name != "lab")
            reach = [error - column["error_low_deg"], column["error_high_deg"] - error]
            axes.errorbar(
                error, places, xerr=reach, fmt="o", color=BLUE, capsize=2, label=f"{mark}measured"
            )
            for key, marker, colour, label in (
                ("attainable_bound_deg", "|", RED, "signature's bound"),
                ("paper_bound_deg", "x", GREY, "paper's bound"),
            ):
                axes.plot(column[key], places, marker, color=colour, ms=8, label=mark + label)
            axes.set_yticks(places, [row["name"] for row in rows])
            label = f"{BENCHES[name]}: RMSE over {unit_deg:.2g} deg"
            axes.set(xlabel=label, xlim=(0, 1.8), ylim=(len(rows) - 0.5, -0.5))

    save("lab-designs", Plot("lab-designs", "", {}, draw, height_in=2.4, panels=len(BENCHES)))


def one_room(config: testbed.Config, folder: Path) -> list[tuple[float, float, float]]:
    """For each method: the signature's bound, the paper's, and the lowest measured SINR."""
    found, before = [], None
    for method in METHODS:
        own, out = testbed.with_overrides(config, {"design.method": method}), folder / method
        capture_campaign(own, out, True, lambda _: None, unwatched, after=before)
        (point,), before = analyze_campaign(testbed.open_campaign(out)).points, out
        sinr_db = min(point.measured_sinr_db or ())
        found.append(
            (point.attainable_bound_deg or np.nan, point.paper_bound_deg or np.nan, sinr_db)
        )
    return found


def spread(values: np.ndarray) -> str:
    return f"{np.median(values):.2f} ({values.min():.2f} to {values.max():.2f})"


def over_seeds(name: str, wall: float | None, folder: Path) -> None:
    ready = testbed.load_config(testbed.ready_configs()[name])
    changes = {
        "radio.backend": "simulated",
        "waveform.occupied_fraction": waveform_of(ready).occupied_fraction,
        "campaign.trials": 8,  # the bounds need only the echo's strength
        "simulation.wall_reflection": wall,
    }
    configs = (testbed.with_overrides(ready, changes | {"seed": seed}) for seed in SEEDS)
    rooms = [one_room(config, folder / f"{name}-{wall}-{config.seed}") for config in configs]
    bounds, papers, sinrs = np.transpose(rooms)
    print(name, "with its wall" if wall is None else "with no wall")
    for method, bound, paper, sinr in zip(METHODS, bounds, papers, sinrs, strict=True):
        over_db = 20 * np.log10(bound / bounds[0])
        print(
            f"  {method}: {spread(over_db)} dB over crb, lower in {sum(over_db < 0)}; bound over "
            f"the paper's {spread(bound / paper)}; lowest SINR {spread(sinr)} dB"
        )


def seeds(folder: Path) -> None:
    for name, wall in (("lab", None), ("lab", 0), ("lab-16", None)):
        over_seeds(name, wall, folder)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("figure", "seeds"):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        {"figure": figure, "seeds": seeds}[sys.argv[1]](Path([*sys.argv[2:], scratch][0]))
