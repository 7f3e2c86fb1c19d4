"""What every page shares: templates that escape users' text."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from testbed.digits import significant
from testbed.files.durable import publish


def utc_minute(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M UTC")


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
