"""What every page shares: templates that escape users' text, and figures embedded as images."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.digits import significant
from testbed.files.durable import publish

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Told apart with the common forms of colour blindness (Okabe and Ito).
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#6b7280",
)  # fmt: skip


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 4.0)
) -> tuple["Figure", list["Axes"]]:
    """A figure and its axes in reading order. It touches none of pyplot's global state."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for one in axes:
        one.grid(alpha=0.25)
        one.set_axisbelow(True)
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def png(figure: "Figure") -> bytes:
    memory = io.BytesIO()
    figure.savefig(memory, format="png", dpi=140, metadata={"Software": None})
    return memory.getvalue()


def embedded(figure: "Figure") -> str:
    """The figure as the `src` of an image."""
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def write_page(path: Path, template: str, **context: Any) -> None:
    """Fill a template, which extends base.html, and replace `path` with it."""
    from importlib.metadata import PackageNotFoundError, version

    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("testbed.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["sig"] = significant
    try:
        release = version("isac-testbed")
    except PackageNotFoundError:
        release = ""
    page = environment.get_template(template).render(release=release, **context)
    publish(path, [page.encode(errors="replace")], replace=True)
