"""From a file and its overrides to a checked `Config` that needs no other file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from design.errors import InputError
from testbed.config import rules
from testbed.config.keys import complaints, flattened, set_key
from testbed.config.tables import Config
from testbed.files.text import read_toml

# Each key that names a table on disk, and the keys that its contents fill.
FILE_KEYS = {
    "array.tx_positions_file": ("array.tx_positions_m",),
    "array.rx_positions_file": ("array.rx_positions_m",),
    "users.file": ("users.channels_real", "users.channels_imag"),
    "target.outline_file": ("target.cosine_m", "target.sine_m"),
    "campaign.directions_file": ("campaign.directions_deg",),
    "radio.gain_table_file": ("radio.gain_table",),
}
PATH_KEYS = (*FILE_KEYS, "calibration.file")


def load_config(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a TOML file. `overrides` maps dotted keys to values, and None removes a key.

    A path in the file is relative to the file. One in `overrides` is relative to the working
    folder, or else to the file.
    """
    path = Path(path)
    tables = read_toml(path)
    if isinstance(tables.get("sweep"), dict):
        tables["sweep"] = flattened(tables["sweep"])
    try:
        return _build(tables, overrides or {}, path.parent, set(flattened(tables)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_config(source: Config | str | Path) -> Config:
    """A configuration as it is, or the one in the file of that name."""
    return source if isinstance(source, Config) else load_config(source)


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    """The same configuration with some dotted keys changed."""
    tables = config.model_dump(exclude_none=True)
    if "sweep" in tables:
        tables["sweep"] |= tables["sweep"].pop("lists", {})
    return _build(tables, overrides, Path(), set())


def stored_config(text: str) -> Config:
    """A configuration as a campaign stored it."""
    try:
        return Config.model_validate_json(text)
    except ValidationError as error:
        faults = " ".join(complaints(error))
        raise InputError(f"the stored configuration is from a newer version: {faults}") from None


def _build(
    tables: dict[str, Any], overrides: Mapping[str, Any], folder: Path, unread: set[str]
) -> Config:
    """`unread` holds the keys whose files, if they name any, are still to be read."""
    for key, value in overrides.items():
        set_key(tables, key, _plain(value))
        for file_key, filled in FILE_KEYS.items():
            for rival in filled if key == file_key else [file_key] * (key in filled):
                if rival in flattened(tables):
                    set_key(tables, rival, None)
    flat = flattened(tables)
    for key in PATH_KEYS:
        if isinstance(flat.get(key), str) and (key in unread or key in overrides):
            set_key(tables, key, _located(flat[key], folder, key in overrides))
    if isinstance(sweep := tables.get("sweep"), dict):
        swept = [key for key in sweep if "." in key or key == "seed"]
        lists = {key: sweep.pop(key) for key in swept}
        for key in set(lists) & set(PATH_KEYS):
            if isinstance(lists[key], list):
                lists[key] = [_located(str(name), folder, False) for name in lists[key]]
        sweep["lists"] = lists

    config = _validated(tables)
    flat = flattened(tables)
    for key, filled in FILE_KEYS.items():
        if key in flat and (key in unread or key in overrides):
            if rivals := [rival for rival in filled if rival in flat]:
                raise InputError(f"{key} and {rivals[0]} say the same thing: keep one of them")
            for name, value in zip(filled, _contents(key, Path(flat[key]), tables), strict=True):
                set_key(tables, name, value)
            config = _validated(tables)
    rules.check(config)
    return config


def _plain(value: Any) -> Any:
    """A script's value, as TOML would have given it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return str(value) if isinstance(value, Path) else value


def _located(name: str, folder: Path, from_working_folder: bool) -> str:
    if "\0" in name:
        raise InputError(f"the path {name!r} holds a character that no path can")
    path = Path(name.replace("\\", "/"))
    if path.parts[:1] == ("~",):
        path = path.expanduser()
    if not (from_working_folder and (path.exists() or not (folder / path).exists())):
        path = folder / path
    return str(path.absolute())


def _validated(tables: dict[str, Any]) -> Config:
    try:
        return Config.model_validate(tables)
    except ValidationError as error:
        lines = complaints(error)
        lines[8:] = [f"And {len(lines) - 8} more."] if len(lines) > 8 else []
        raise InputError("\n  ".join(lines)) from None


def _contents(key: str, path: Path, tables: dict[str, Any]) -> list[Any]:
    from testbed.files import tables as readers

    if key == "users.file":
        elements = rules.element_count(_validated(tables), "tx")
        channels = readers.read_channels(path, elements, key)
        return [channels.real.tolist(), channels.imag.tolist()]
    if key == "target.outline_file":
        from design.outline import fit_contour

        fit = fit_contour(readers.read_outline(path, key), _validated(tables).target.harmonics)
        centre = fit.centre_m
        tables["notes"] = [note for note in tables.get("notes", []) if not note.startswith(key)]
        tables["notes"].append(
            f"{key}: the fitted contour misses the measured outline by {fit.rms_misfit_m:.3g} m "
            f"RMS and {fit.worst_misfit_m:.3g} m at worst. Its centre, which target.range_m and "
            f"target.direction_deg locate, is at ({centre.real:.3f}, {centre.imag:.3f}) m there."
        )
        return [_plain(fit.contour.cosine_m), _plain(fit.contour.sine_m)]
    if key == "campaign.directions_file":
        return [readers.read_directions(path, key).tolist()]
    if key == "radio.gain_table_file":
        return [np.atleast_2d(readers.read_gain_table(path, key)).tolist()]
    return [readers.read_positions(path, key).tolist()]
