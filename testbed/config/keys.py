"""Dotted keys: which exist, setting them, and saying what is wrong with one."""

import difflib
import json
import tomllib
from collections.abc import Mapping
from functools import cache
from typing import Any, get_args

from pydantic import ValidationError

from design.errors import InputError
from testbed.config.tables import Config
from testbed.config.values import Table

_COMPLAINTS = {
    "int_type": "it must be a whole number",
    "float_type": "it must be a number",
    "bool_type": "it must be true or false",
    "string_type": "it must be text in quotes",
    "list_type": "it must be a list in square brackets",
    "model_type": "it must be a table, under a heading in square brackets",
    "finite_number": "it must be finite",
    "greater_than": "it must be above {gt:g}",
    "greater_than_equal": "it must be at least {ge:g}",
    "less_than": "it must be below {lt:g}",
    "less_than_equal": "the limit is {le:.10g}",
    "too_long": "the limit is {max_length} entries",
    "too_short": "it needs at least {min_length} entries",
}


@cache
def known_keys() -> tuple[str, ...]:
    keys = []
    for name, field in Config.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Table)]
        keys += [f"{name}.{key}" for key in tables[0].model_fields] if tables else [name]
    return tuple(keys)


def shown(value: Any) -> str:
    """A value much as TOML writes it, cut short if it is long."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 70 else f"{text[:66]} ..."


def unknown_key(key: str, value: Any) -> str:
    """The complaint about a key that does not exist, with the nearest one that does."""
    keys = known_keys()
    if isinstance(value, dict) and "." not in key:
        tables = sorted({known.split(".")[0] for known in keys if "." in known})
        nearest = difflib.get_close_matches(key.lower(), tables, 1, 0)
        return f"[{key}] is not a table. The nearest is [{nearest[0]}]."
    table, _, name = key.lower().rpartition(".")

    def likeness(known: str) -> float:
        known_table, _, known_name = known.rpartition(".")
        ratios = (
            difflib.SequenceMatcher(None, *pair).ratio()
            for pair in ((name, known_name), (table, known_table))
        )
        return next(ratios) + 0.25 * next(ratios)

    return f"{key} = {shown(value)} is not a key. The nearest is {max(keys, key=likeness)}."


def complaints(error: ValidationError) -> list[str]:
    """One line per fault. Unknown keys come first, since a misspelling also leaves one missing."""
    lines = []
    for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])[1:]
        if fault["type"] == "extra_forbidden":
            lines.append(unknown_key(key, fault["input"]))
        elif fault["type"] == "missing":
            lines.append(f"{key if '.' in key else f'[{key}]'} is missing.")
        else:
            fallback = fault["msg"].removeprefix("Value error, ")
            reason = _COMPLAINTS.get(fault["type"], "").format(**fault.get("ctx", {})) or fallback
            lines.append(f"{key} = {shown(fault['input'])}: {reason}.")
    return lines


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat = {}
    for name, value in tables.items():
        if isinstance(value, dict):
            flat.update(flattened(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def set_key(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set `table.key`. None takes the key, or a whole table, out."""
    table, _, name = key.replace('"', "").replace("'", "").partition(".")
    holder = tables.setdefault(table, {}) if name else tables
    if not isinstance(holder, dict):
        raise InputError(f"{key} cannot be set, because {table} = {shown(holder)} is not a table")
    if value is None:
        holder.pop(name or table, None)
    else:
        holder[name or table] = value


def parse_setting(text: str) -> tuple[str, Any]:
    """`table.key=VALUE`, with the value read as TOML or else as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not key or not equals:
        raise InputError(f"--set {text}: write it as table.key=VALUE")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        return key, value
