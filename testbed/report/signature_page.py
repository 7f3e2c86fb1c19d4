"""A signature's own report: the echo by direction and by delay, and how well it interpolates."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from calibration.alignment import delay_powers, wrapped
from calibration.channel import Channel, at_turn
from calibration.still_object import MeasuredSignature
from design.arraytypes import RealArray
from design.subspaces import energy
from testbed.report.figures import BLUE, FIGURES, GREY, ORANGE, Plot, write_figures
from testbed.report.page import utc_minute, write_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FINE = 8  # points to a sample, for a smooth curve
_SHOWN_SAMPLES = 16  # either side of the arrivals, which holds a room's images
_SHOWN_DB = 70  # below the highest peak: a 12-bit converter's range
_ABOVE_NOISE = 2.0  # a left-out error of more than this times its noise is the step's own


def _decibels(ratios: RealArray) -> RealArray:
    """NaN where there is nothing."""
    return np.asarray(10 * np.log10(np.where(ratios > 0, ratios, np.nan)))


def write_signature_report(path: Path, measured: MeasuredSignature) -> None:
    """Replace the page `path`, which needs no network, and its figures in NAME-figures."""
    errors, noises = measured.left_out_shares()
    plots = [_levels(measured), _left_out(measured, errors, noises), _delays(measured)]
    own_turns = [each.array_turn_rad for each in measured.responses]
    rest_deg = np.degrees(measured.pose.direction_rad)
    write_page(
        path,
        "signature.html",
        measured=measured,
        time=utc_minute(measured.time_s),
        directions_deg=measured.directions_deg,
        looks=min(each.looks for each in measured.responses),
        error=float(np.sqrt(errors.mean())),
        noise=float(np.sqrt(noises.mean())),
        is_noise=errors.mean() < _ABOVE_NOISE * noises.mean(),
        rest_deg=rest_deg,
        ready_deg=sorted(
            rest_deg - np.degrees(room.array_turn_rad)
            for room in measured.rooms
            if room.array_turn_rad not in own_turns
        ),
        figures=write_figures(path.with_name(f"{path.stem}-{FIGURES}"), plots).values(),
        state={
            key: value if isinstance(value, str) else f"{value:.12g}"
            for key, value in measured.state.items()
        },
    )


def _levels(measured: MeasuredSignature) -> Plot:
    order = np.argsort(measured.directions_rad)
    responses = [measured.responses[n] for n in order]
    rooms = [at_turn(measured.rooms, each.array_turn_rad) for each in responses]
    energies = {
        "object": [energy(each.response) for each in responses],
        "empty room": [0.0 if room is None else energy(room.response) for room in rooms],
        "noise": [each.noise_energy for each in responses],
    }
    levels_db = {
        name: _decibels(np.array(each) / max(energies["object"])) for name, each in energies.items()
    }
    directions_deg = np.array(measured.directions_deg)

    def draw(axes: "Axes") -> None:
        for (name, each_db), style in zip(levels_db.items(), ("o-", "s-", "--"), strict=True):
            if np.isfinite(each_db).any():
                color = {"object": BLUE, "empty room": ORANGE}.get(name, GREY)
                axes.plot(directions_deg, each_db, style, color=color, label=name)
        axes.set(xlabel="direction (deg)", ylabel="energy (dB)")

    data = {f"{name.replace(' ', '_')}_db": each_db for name, each_db in levels_db.items()}
    note = "Over all pairs of elements, against the object's strongest. Noise is after averaging."
    title = "The echo at each direction"
    return Plot("levels", title, {"direction_deg": directions_deg, **data}, draw, note)


def _left_out(measured: MeasuredSignature, errors: RealArray, noises: RealArray) -> Plot:
    data = {
        "direction_deg": np.array(measured.directions_deg[1:-1]),
        "error_percent": 100 * np.sqrt(errors),
        "noise_percent": 100 * np.sqrt(noises),
    }

    def draw(axes: "Axes") -> None:
        axes.plot(data["direction_deg"], data["error_percent"], "o", color=BLUE, label="error")
        axes.plot(
            data["direction_deg"], data["noise_percent"], "--", color=GREY, label="noise alone"
        )
        axes.set(xlabel="direction left out (deg)", ylabel="share of the echo's amplitude (%)")
        axes.set_ylim(0, 1.15 * max(data["error_percent"].max(), data["noise_percent"].max()))

    note = "Each direction is left out in turn, and predicted from the others."
    return Plot("left-out", "The error between directions", data, draw, note)


def _profile(channel: Channel) -> RealArray:
    """A Hann window keeps the sidelobes of leakage from hiding what lies behind it."""
    window = np.cos(np.pi * channel.cycles / channel.band.occupied_fraction) ** 2
    spectra, cycles = channel.pairs * window, channel.cycles
    if 0 not in cycles:  # the gap at 0 Hz would put a floor under every delay
        centred = channel.later(-int(channel.delay_profile().argmax()))
        spectra = np.c_[spectra, centred.pairs[:, [0, -1]].mean(axis=1)]
        cycles = np.r_[cycles, 0]
    return np.asarray(delay_powers(spectra[None], cycles, channel.band.samples, _FINE)[0])


def _delays(measured: MeasuredSignature) -> Plot:
    middle = np.argsort(measured.directions_rad)[len(measured.responses) // 2]
    own, period = measured.responses[middle], measured.band.samples
    room = at_turn(measured.rooms, own.array_turn_rad)
    echo = _profile(own)
    empty = np.zeros_like(echo) if room is None else _profile(room)
    first = (empty if empty.any() else echo).argmax()
    delays = wrapped((np.arange(len(echo)) - first) / _FINE, period)
    low, high = sorted((0.0, delays[echo.argmax()]))
    shown = np.flatnonzero((low - _SHOWN_SAMPLES < delays) & (delays < high + _SHOWN_SAMPLES))
    shown = shown[np.argsort(delays[shown])]
    data = {
        "delay_ns": 1e9 * delays[shown] / measured.band.sample_rate_hz,
        "object_db": _decibels(echo[shown] / echo.max()),
        "empty_room_db": _decibels(empty[shown] / echo.max()),
    }

    def draw(axes: "Axes") -> None:
        axes.plot(data["delay_ns"], data["object_db"], color=BLUE, label="object")
        if empty.any():
            axes.plot(data["delay_ns"], data["empty_room_db"], color=ORANGE, label="empty room")
        axes.set(xlabel="delay (ns)", ylabel="power (dB)")
        bottom_db, top_db = axes.get_ylim()
        axes.set_ylim(bottom=max(bottom_db, top_db - _SHOWN_DB))

    whose = "empty room's" if empty.any() else "object's"
    direction_deg = np.degrees(measured.directions_rad[middle])
    note = f"At {direction_deg:.4g} deg, counted from the {whose} strongest arrival."
    return Plot("delays", "The echo by delay", data, draw, note)
