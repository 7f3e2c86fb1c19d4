"""The ready configurations that ship with the package."""

from pathlib import Path

from design.errors import InputError
from testbed.files.durable import publish, require_new


def ready_configs() -> dict[str, Path]:
    """Each one's name and file."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "ready" if (package / "ready").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def write_ready_config(name: str, folder: str | Path = ".") -> Path:
    """Copy one into `folder`, where nothing has its name yet."""
    ready = ready_configs()
    source = ready.get(name.lower().removesuffix(".toml"))
    if source is None:
        raise InputError(f"there is no ready configuration {name!r}: choose {', '.join(ready)}")
    path = Path(folder) / source.name
    require_new(path)
    publish(path, [source.read_bytes()])
    return path
