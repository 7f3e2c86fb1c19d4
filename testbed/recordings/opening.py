"""Opening a recording: a complex array (looks, channels, samples) in any of the usual formats."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from design.arraytypes import ComplexArray, RealArray
from design.errors import InputError
from testbed.files.text import file_size
from testbed.files.variables import SUFFIXES, Variable, inventory, open_variables
from testbed.recordings.recording import (
    MAX_LOOK_VALUES,
    Recording,
    frequency_hz,
    require_within_limits,
)
from testbed.recordings.sigmf_reader import SIGMF_SUFFIXES, read_sigmf

__all__ = ["Recording", "open_recording"]


@contextmanager
def open_recording(path: Path, samples: int | None = None) -> Iterator[Recording]:
    """Samples are read when asked for, except from `.npz` and from `.mat` before version 7.3.

    `samples` is the length of a look, for cutting up SigMF's capture segments. With none, each
    segment is one look. The other formats carry their own shape.
    """
    subject = str(path)
    if path.suffix.lower() in SIGMF_SUFFIXES:
        yield read_sigmf(path, samples)
    elif path.suffix.lower() in SUFFIXES:
        attributes = ("direction_deg", "sample_rate_hz", "carrier_hz")
        with open_variables(path, subject, attributes) as variables:
            yield _recording(variables, subject, matlab=path.suffix.lower() == ".mat")
    else:
        file_size(path, subject)
        raise InputError(
            f"{subject} is not a kind of recording that can be read. Unpack it if it is "
            f"compressed, or save it as one of {', '.join(SUFFIXES + SIGMF_SUFFIXES)}."
        )


def _recording(variables: dict[str, Variable], subject: str, matlab: bool) -> Recording:
    name = _samples_name(variables, subject)
    iq = variables[name]
    described = f"{subject}: {name}" if name else subject
    if iq.unusable:
        raise InputError(f"{described} is {iq.unusable}. Save the samples as a complex array.")
    if not iq.is_complex:
        raise InputError(
            f"{described} is real-valued, with the shape {iq.shape}. Join I and Q as I + 1j*Q, "
            "into a complex array (looks, channels, samples)."
        )
    # MATLAB drops trailing axes of length one, so its matrix is one sample a look.
    axes = (*iq.shape, 1) if matlab and len(iq.shape) == 2 else iq.shape
    if len(axes) != 3:
        raise InputError(
            f"{described} has the shape {iq.shape}. It needs three axes, (looks, channels, "
            "samples), even where one has length 1."
        )
    shape = (axes[0], axes[1], axes[2])
    require_within_limits(shape, described)
    transmit = _beside(name, "transmit", variables)
    return Recording(
        shape,
        lambda run: iq.rows(run).reshape(run.stop - run.start, *shape[1:]),
        _directions_deg(_beside(name, "direction_deg", variables), shape[0], subject),
        _stated_hz(_beside(name, "sample_rate_hz", variables), "sample_rate_hz", subject),
        _stated_hz(_beside(name, "carrier_hz", variables), "carrier_hz", subject),
        transmit=None if transmit is None else partial(_transmit, transmit, subject),
    )


def _transmit(found: Variable, subject: str) -> ComplexArray:
    """An export keeps one for each direction, which serves where they are all the same."""
    if found.unusable or len(found.shape) not in (2, 3) or not 0 < found.size <= MAX_LOOK_VALUES:
        raise InputError(f"{subject}: transmit is {found}. It needs the shape (elements, samples).")
    each = found.whole().astype(complex).reshape(-1, *found.shape[-2:])
    if not np.array_equal(each, np.broadcast_to(each[0], each.shape), equal_nan=True):
        raise InputError(
            f"{subject} holds {len(each)} different signals in transmit: save each one's looks in "
            "a file of its own."
        )
    return np.asarray(each[0])


def _samples_name(variables: dict[str, Variable], subject: str) -> str:
    usable = {name: found for name, found in variables.items() if not found.unusable}
    complex_names = [
        name for name, found in usable.items() if found.is_complex and name != "transmit"
    ]
    for candidates in (
        [name for name in variables if name == "iq"],
        [name for name in variables if name.lower().rpartition("/")[2] == "iq"],
        [name for name in complex_names if len(usable[name].shape) == 3],
        complex_names,
        [name for name, found in usable.items() if len(found.shape) >= 3],
        list(variables),
    ):
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            break
    raise InputError(
        f"{subject} holds {inventory(variables)}. Save the samples under the name iq, as a "
        "complex array (looks, channels, samples)."
    )


def _beside(samples_name: str, name: str, variables: dict[str, Variable]) -> Variable | None:
    """`name` in the samples' own HDF5 group if it is there, else at the top."""
    return variables.get(f"{samples_name.rpartition('/')[0]}/{name}") or variables.get(name)


def _directions_deg(found: Variable | None, looks: int, subject: str) -> RealArray | None:
    if found is None:
        return None
    is_vector = found.size == max(found.shape, default=1)
    if found.unusable or found.is_complex or not is_vector or found.size not in (1, looks):
        raise InputError(
            f"{subject}: direction_deg is {found}. It needs one real number for each of the "
            f"{looks} looks, or one for all."
        )
    directions_deg = found.whole().astype(float).ravel()
    if np.isinf(directions_deg).any():
        raise InputError(f"{subject}: direction_deg has an infinite value. Use NaN for unknown.")
    return np.broadcast_to(directions_deg, looks).copy()


def _stated_hz(found: Variable | None, name: str, subject: str) -> float | None:
    if found is None:
        return None
    single = found.size == 1 and not found.unusable
    return frequency_hz(found.whole().item() if single else str(found), name, subject)
