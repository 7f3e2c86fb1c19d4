"""Run the ready studies, and draw their figures and the README's into docs/images."""

import tempfile
from pathlib import Path

import testbed
from testbed.report.error_figures import errors_figure
from testbed.report.page import png
from testbed.report.sweep_page import curves_figure

IMAGES = Path(__file__).parents[1] / "docs" / "images"
STUDIES = {
    "study-antennas": ["crb_rad2"],
    "study-users": ["crb_rad2"],
    "study-noise": ["rmse_deg", "attainable_bound_deg", "paper_bound_deg"],
}

if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        (point,) = testbed.run(testbed.ready_configs()["paper"], folder).points
    (IMAGES / "errors.png").write_bytes(png(errors_figure(point)))
    for name, columns in STUDIES.items():
        config = testbed.load_config(testbed.ready_configs()[name])
        with tempfile.TemporaryDirectory() as folder:
            rows = testbed.sweep(config, folder, workers=2).rows
        (IMAGES / f"{name}.png").write_bytes(png(curves_figure(config, rows, columns)))
        for row in rows:
            print(
                *(
                    row[key]
                    for key in (*config.sweep.lists, *columns, "status", "contour_ripple_db")
                )
            )
