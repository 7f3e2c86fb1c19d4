"""The scene from above, and the transmit pattern."""

from typing import TYPE_CHECKING

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.scatterers import sections
from design.steering import beam_pattern
from design.targets import Pose, Target
from design.visibility import visible_arcs
from testbed.config.scene import array_of
from testbed.config.tables import Config
from testbed.report.page import BLUE, GREEN, GREY, ORANGE, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _users_deg(config: Config) -> RealArray:
    users = config.users
    if users is None or users.channels_real is not None:
        return np.zeros(0)
    return np.array((users.directions_deg or [])[: users.count])


def scene_figure(config: Config, expected: Target, found: Pose | None) -> "Figure":
    """`found` is the estimated pose. A distant beacon is drawn as a bearing."""
    figure, (axes,) = new_figure()
    is_far = expected.pose.range_m > 1e6
    reach_m = 1.0 if is_far else expected.pose.range_m
    for number, direction in enumerate(np.radians(_users_deg(config)), 1):
        end = Pose(0.75 * reach_m, direction).centre_m
        label = "users' directions" if number == 1 else None
        axes.plot([0, end.real], [0, end.imag], ":", color=GREEN, label=label)
        axes.annotate(
            f"user {number}",
            (end.real, end.imag),
            (0, 3),
            textcoords="offset points",
            color=GREEN,
            ha="center",
        )
    if not is_far:
        _draw(axes, expected, GREY, "expected target", "--")
    if found is not None:
        centre = Pose(1.0, found.direction_rad).centre_m if is_far else found.centre_m
        label = "estimated direction" if is_far else None
        axes.plot([0, centre.real], [0, centre.imag], color=BLUE, linewidth=0.8, label=label)
        if not is_far:
            _draw(axes, expected.at(found), BLUE, "estimated target", "-")
    axes.plot(*array_of(config).rx_positions_m.T, "s", color="black", markersize=4, label="array")
    axes.update_datalim([(-0.7 * reach_m, 0), (0.7 * reach_m, 1.1 * reach_m)])
    axes.set_aspect("equal", adjustable="datalim")
    unit = "" if is_far else " (m)"
    axes.set(title="The scene from above", xlabel=f"x{unit}", ylabel=f"y{unit}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def _draw(axes: "Axes", target: Target, colour: str, label: str, style: str) -> None:
    contour, pose = target.contour, target.pose
    if contour is None:
        marker = "o" if style == "--" else "+"
        place = pose.centre_m
        axes.plot(
            place.real,
            place.imag,
            marker,
            color=colour,
            fillstyle="none",
            markersize=10,
            label=label,
        )
        return
    outline = contour.placed(contour.grid[0], pose)
    axes.plot(outline.real, outline.imag, style, color=colour, linewidth=1, label=label)
    for number, limits in enumerate(visible_arcs(contour, pose).limits if style == "-" else ()):
        arc = contour.placed(np.linspace(limits[0], limits[1], 100), pose)
        axes.plot(
            arc.real,
            arc.imag,
            color=ORANGE,
            linewidth=2.2,
            label=None if number else "its visible part",
        )


def pattern_figure(config: Config, target: Target, precoder: ComplexArray) -> "Figure":
    figure, (axes,) = new_figure()
    array = array_of(config)
    directions_deg = np.linspace(-90, 90, 721 + 16 * array.tx_elements)
    pattern = beam_pattern(
        array.tx_positions_m, array.wavenumber, precoder, np.radians(directions_deg)
    )
    gain_db = 10 * np.log10(np.maximum(pattern / np.linalg.norm(precoder) ** 2, 1e-12))
    axes.plot(directions_deg, gain_db, color=BLUE, label="all streams")
    extent_deg = np.degrees(sections(target, 64).directions_rad)
    axes.axvspan(
        extent_deg.min() - 0.3,
        extent_deg.max() + 0.3,
        color=ORANGE,
        alpha=0.3,
        linewidth=0,
        label="target",
    )
    for number, direction_deg in enumerate(_users_deg(config)):
        axes.axvline(direction_deg, color=GREEN, linestyle=":", label=None if number else "users")
    axes.set(
        title="Transmit pattern, as designed",
        xlabel="direction (deg)",
        ylabel="gain over one element (dB)",
        xlim=(-90, 90),
        xticks=range(-90, 91, 30),
        ylim=(gain_db.max() - 35, gain_db.max() + 3),
    )
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure
