"""A calibration's own report: each channel before and after, the coupling and the scores."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from calibration.model import Calibration, Chain, Residuals
from design.arraytypes import ComplexArray, RealArray
from testbed.report.figures import BLUE, FIGURES, ORANGE, RED, Plot, write_figures
from testbed.report.page import utc_minute, write_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODELS = {
    "none": "no correction",
    "channels": "channel by channel",
    "coupling": "channels and their coupling",
}
_QUANTITIES = (("gain", "dB"), ("phase", "deg"), ("delay", "ns"))
_COUPLING_DB = (-50, -10)  # one scale for every calibration: from negligible to severe
_TWO_PANELS_IN, _SQUARE_IN = 3.0, 2.8


@dataclass(frozen=True, eq=False)
class _Side:
    name: str
    chain: Chain
    residual: float
    leftover: Residuals | None

    @staticmethod
    def _quantities(gains: ComplexArray, delays_s: RealArray) -> RealArray:
        return np.array([20 * np.log10(np.abs(gains)), np.angle(gains, deg=True), delays_s * 1e9])

    @property
    def before(self) -> RealArray:
        """(quantities, elements), NaN for a dead element or a delay that was not measured."""
        gains = np.where(self.chain.live, self.chain.gains, np.nan)
        delays_s = np.where(self.chain.live, self.chain.delays_s, np.nan)
        if self.leftover is not None:
            delays_s[np.isnan(self.leftover.delays_s[0])] = np.nan
        return self._quantities(gains, delays_s)

    @property
    def after(self) -> RealArray:
        """(quantities, directions, elements)."""
        if self.leftover is None:
            return np.full((len(_QUANTITIES), 1, len(self.chain.gains)), np.nan)
        return self._quantities(self.leftover.responses, self.leftover.delays_s)

    @property
    def measured(self) -> bool:
        return self.leftover is not None or bool((self.chain.gains != 1).any())


def write_calibration_report(path: Path, calibration: Calibration) -> None:
    """Replace the page `path`, which needs no network, and its figures in NAME-figures."""
    sides = [
        _Side("transmit", calibration.tx, calibration.tx_residual, calibration.tx_leftover),
        _Side("receive", calibration.rx, calibration.rx_residual, calibration.rx_leftover),
    ]
    coupled = [
        side for side in sides if np.count_nonzero(side.chain.coupling) > len(side.before[0])
    ]
    leftover = calibration.rx_leftover
    channels = {side.name: _channel_plots(side) for side in sides}
    coupling = [_coupling_plot(side) for side in coupled]
    plots = [plot for each in (*channels.values(), coupling) for plot in each]
    write_page(
        path,
        "calibration.html",
        calibration=calibration,
        models=_MODELS,
        time=utc_minute(calibration.time_s),
        directions_deg=[] if leftover is None else np.degrees(leftover.directions_rad).tolist(),
        figures=write_figures(path.with_name(f"{path.stem}-{FIGURES}"), plots),
        sides=[_described(side, channels[side.name]) for side in sides],
        coupling=[plot.name for plot in coupling],
        state={
            key: value if isinstance(value, str) else f"{value:.12g}"
            for key, value in calibration.state.items()
        },
        channels=list(zip(calibration.noise, np.abs(calibration.dc_offset), strict=True)),
    )


def _described(side: _Side, plots: list[Plot]) -> dict[str, Any]:
    after = np.sqrt((side.after**2).mean(axis=1))
    return {
        "name": side.name,
        "measured": side.measured,
        "residual": side.residual,
        "figures": [plot.name for plot in plots],
        "rows": [
            {"live": live, "before": before, "after": left}
            for live, before, left in zip(side.chain.live, side.before.T, after.T, strict=True)
        ],
    }


def _channel_plots(side: _Side) -> list[Plot]:
    """One for each quantity, so that a narrow page can stack them."""
    shown = side.measured and len(side.chain.gains) > 1
    return [_channel_plot(side, number) for number in range(len(_QUANTITIES))] if shown else []


def _channel_plot(side: _Side, number: int) -> Plot:
    (quantity, unit), before, after = _QUANTITIES[number], side.before[number], side.after[number]
    elements = np.arange(len(before))

    def draw(top: "Axes", bottom: "Axes") -> None:
        top.plot(elements, before, "o", color=ORANGE, label="before")
        top.plot(elements, after.mean(axis=0), ".", color=BLUE, label="after")
        bottom.plot(elements, after.T, ".", color=BLUE, alpha=0.5)
        top.set(ylabel=f"{quantity} ({unit})")
        bottom.set(xlabel=f"{side.name} element", ylabel=f"after, by direction ({unit})")
        for one, values in ((top, before), (bottom, after)):
            _by_element(one, side.chain)
            if np.isnan(values).all():
                one.text(0.5, 0.5, "not measured", ha="center", transform=one.transAxes)
                one.set_yticks([])

    directions_rad = [np.nan] if side.leftover is None else side.leftover.directions_rad
    data = {
        "element": np.tile(elements, len(after)),
        "direction_deg": np.degrees(directions_rad).repeat(len(elements)),
        f"before_{unit.lower()}": np.tile(before, len(after)),
        f"after_{unit.lower()}": after.ravel(),
    }
    title = f"{quantity.capitalize()} of each {side.name} element"
    return Plot(f"{side.name}-{quantity}", title, data, draw, height_in=_TWO_PANELS_IN, panels=2)


def _by_element(axes: "Axes", chain: Chain) -> None:
    axes.set_xlim(-0.5, len(chain.gains) - 0.5)
    axes.locator_params(axis="x", integer=True)
    for dead in np.flatnonzero(~chain.live):
        axes.axvspan(dead - 0.4, dead + 0.4, color=RED, alpha=0.12, linewidth=0)


def _coupling_plot(side: _Side) -> Plot:
    levels = np.abs(side.chain.coupling)
    levels[(levels == 0) | np.eye(len(levels), dtype=bool)] = np.nan
    levels_db = 20 * np.log10(levels)

    def draw(axes: "Axes") -> None:
        image = axes.imshow(levels_db, clim=_COUPLING_DB, interpolation="none", aspect="auto")
        axes.set(xlabel=f"from {side.name} element", ylabel="into element")
        axes.locator_params(integer=True)
        axes.grid(False)
        axes.figure.colorbar(image, ax=axes, label="coupling (dB)")

    into, out_of = np.indices(levels.shape).reshape(2, -1)
    data = {"into_element": into, "from_element": out_of, "coupling_db": levels_db.ravel()}
    title = f"Coupling between {side.name} elements"
    return Plot(f"{side.name}-coupling", title, data, draw, height_in=_SQUARE_IN)
