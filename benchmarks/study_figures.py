"""Run the ready studies, and draw their figures and the README's into docs/images."""

import tempfile
from pathlib import Path

import testbed
from testbed.report.error_figures import errors_plot
from testbed.report.figures import Plot, drawn
from testbed.report.sweep_page import curves_plot

IMAGES = Path(__file__).parents[1] / "docs" / "images"
STUDIES = {
    "study-antennas": ["crb_rad2"],
    "study-users": ["crb_rad2"],
    "study-noise": ["rmse_deg", "attainable_bound_deg", "paper_bound_deg"],
}


def save(name: str, plot: Plot) -> None:
    with drawn(plot) as figure:
        figure.savefig(IMAGES / f"{name}.png", dpi=200, metadata={"Software": None})


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        (point,) = testbed.run(testbed.ready_configs()["paper"], folder).points
    save("errors", errors_plot(point))
    for name, columns in STUDIES.items():
        config = testbed.load_config(testbed.ready_configs()[name])
        with tempfile.TemporaryDirectory() as folder:
            rows = testbed.sweep(config, folder, workers=2).rows
        save(name, curves_plot(config, rows, columns))
        for row in rows:
            print(
                *(
                    row[key]
                    for key in (*config.sweep.lists, *columns, "status", "contour_ripple_db")
                )
            )
