"""A calibration's own report: each channel before and after, the coupling and the scores."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from calibration.model import Calibration, Chain, Residuals
from design.arraytypes import RealArray
from testbed.report.page import BLUE, ORANGE, RED, embedded, new_figure, write_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MODELS = {
    "none": "no correction",
    "channels": "channel by channel",
    "coupling": "channels and their coupling",
}
_QUANTITIES = ("Gain (dB)", "Phase (deg)", "Delay (ns)")


@dataclass(frozen=True, eq=False)
class _Side:
    name: str
    chain: Chain
    residual: float
    leftover: Residuals | None

    @property
    def before(self) -> RealArray:
        """(quantities, elements), NaN for a dead element or a delay that was not measured."""
        gains = np.where(self.chain.live, self.chain.gains, np.nan)
        delays_s = np.where(self.chain.live, self.chain.delays_s, np.nan)
        if self.leftover is not None:
            delays_s[np.isnan(self.leftover.delays_s[0])] = np.nan
        return np.array([20 * np.log10(np.abs(gains)), np.angle(gains, deg=True), delays_s * 1e9])

    @property
    def after(self) -> RealArray:
        """(quantities, directions, elements)."""
        if self.leftover is None:
            return np.full((len(_QUANTITIES), 1, len(self.chain.gains)), np.nan)
        ratios, delays_s = self.leftover.responses, self.leftover.delays_s
        return np.array([20 * np.log10(np.abs(ratios)), np.angle(ratios, deg=True), delays_s * 1e9])

    @property
    def measured(self) -> bool:
        return self.leftover is not None or bool((self.chain.gains != 1).any())


def write_calibration_report(path: Path, calibration: Calibration) -> None:
    """Write one HTML page that needs no network, replacing `path`."""
    sides = [
        _Side("transmit", calibration.tx, calibration.tx_residual, calibration.tx_leftover),
        _Side("receive", calibration.rx, calibration.rx_residual, calibration.rx_leftover),
    ]
    coupled = [
        side for side in sides if np.count_nonzero(side.chain.coupling) > len(side.before[0])
    ]
    leftover = calibration.rx_leftover
    write_page(
        path,
        "calibration.html",
        calibration=calibration,
        models=_MODELS,
        time=datetime.fromtimestamp(calibration.time_s, UTC).strftime("%Y-%m-%d %H:%M UTC"),
        directions_deg=[] if leftover is None else np.degrees(leftover.directions_rad).tolist(),
        sides=[_described(side) for side in sides],
        coupling={side.name: _coupling_figure(side) for side in coupled},
        state={
            key: value if isinstance(value, str) else f"{value:.12g}"
            for key, value in calibration.state.items()
        },
        channels=list(zip(calibration.noise, np.abs(calibration.dc_offset), strict=True)),
    )


def _described(side: _Side) -> dict[str, Any]:
    shown = side.measured and len(side.chain.gains) > 1
    after = np.sqrt((side.after**2).mean(axis=1))
    return {
        "name": side.name,
        "measured": side.measured,
        "residual": side.residual,
        "figures": _channel_figures(side) if shown else {},
        "rows": [
            {"live": live, "before": before, "after": left}
            for live, before, left in zip(side.chain.live, side.before.T, after.T, strict=True)
        ],
    }


def _channel_figures(side: _Side) -> dict[str, str]:
    """One for each quantity, so that a narrow page can stack them."""
    elements = np.arange(len(side.chain.gains))
    figures = {}
    for label, before, after in zip(_QUANTITIES, side.before, side.after, strict=True):
        figure, (top, bottom) = new_figure(2, 1, (3.8, 5.0))
        top.plot(elements, before, "o", color=ORANGE, label="before")
        top.plot(elements, after.mean(axis=0), ".", color=BLUE, label="after")
        bottom.plot(elements, after.T, ".", color=BLUE, alpha=0.5)
        top.set(title=label, ylabel="Before and after")
        bottom.set(xlabel="Element", ylabel="After, at each direction")
        for one, values in ((top, before), (bottom, after)):
            _by_element(one, side.chain)
            if np.isnan(values).all():
                one.text(0.5, 0.5, "not measured", ha="center", transform=one.transAxes)
                one.set_yticks([])
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        figures[label] = embedded(figure)
    return figures


def _by_element(axes: "Axes", chain: Chain) -> None:
    axes.set_xlim(-0.5, len(chain.gains) - 0.5)
    axes.locator_params(axis="x", integer=True)
    for dead in np.flatnonzero(~chain.live):
        axes.axvspan(dead - 0.4, dead + 0.4, color=RED, alpha=0.12, linewidth=0)


def _coupling_figure(side: _Side) -> str:
    figure, (axes,) = new_figure(size=(4.8, 4.0))
    levels = np.abs(side.chain.coupling)
    levels[(levels == 0) | np.eye(len(levels), dtype=bool)] = np.nan
    image = axes.imshow(20 * np.log10(levels), vmin=-50, vmax=-10)
    axes.set(title=side.name.capitalize(), xlabel="From element", ylabel="Into element")
    axes.locator_params(integer=True)
    axes.grid(False)
    figure.colorbar(image, ax=axes, label="Coupling (dB)")
    return embedded(figure)
