"""A researcher's own precoder or transmit signal, from the file that a configuration names."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from design.arraytypes import ComplexArray
from design.errors import InputError
from testbed.config.rules import element_count
from testbed.config.tables import Config
from testbed.config.values import MAX_TRIAL_VALUES
from testbed.files.variables import Variable, inventory, open_variables

_ROUNDING = 1e-5  # relative, as a file in single precision leaves it


@dataclass(frozen=True, eq=False)
class Signal:
    """A transmit signal as `precoder` @ `streams`, which are orthogonal and of unit power.

    Only with `users_known` are the first streams the users' own.
    """

    precoder: ComplexArray
    streams: ComplexArray
    users_known: bool


def precoder_in(file: str) -> ComplexArray:
    subject = f"design.file, {file},"
    with open_variables(Path(file), subject) as variables:
        return matrix(variables, "precoder", subject)


def signal_in(config: Config) -> Signal | None:
    """That of `waveform.file`. A `precoder` beside it says which streams are the users'."""
    if config.waveform.file is None:
        return None
    subject = f"waveform.file, {config.waveform.file},"
    with open_variables(Path(config.waveform.file), subject) as variables:
        precoder = matrix(variables, "precoder", subject) if "precoder" in variables else None
        return factored(config, matrix(variables, "transmit", subject), subject, precoder)


def matrix(variables: dict[str, Variable], name: str, subject: str) -> ComplexArray:
    """The variable of that name, or a `.npy`'s only one."""
    found = variables.get(name) or variables.get("")
    if found is None:
        raise InputError(f"{subject} holds {inventory(variables)}, and no {name}")
    if found.unusable or len(found.shape) != 2 or not 0 < found.size <= MAX_TRIAL_VALUES:
        raise InputError(f"{subject} has a {name} that is {found}: it needs a row for each element")
    return found.whole().astype(complex)


def factored(
    config: Config, transmit: ComplexArray, subject: str, precoder: ComplexArray | None = None
) -> Signal:
    """By `precoder` if that made it, and else by its singular values."""
    elements, samples = element_count(config, "tx"), config.waveform.samples or 0
    if transmit.shape != (elements, samples):
        hint = " It seems to be transposed." * (transmit.shape == (samples, elements))
        raise InputError(
            f"{subject} has a transmit of shape {transmit.shape}, but array.tx_elements and "
            f"waveform.samples make {(elements, samples)}.{hint}"
        )
    if not (np.isfinite(transmit).all() and transmit.any()):
        raise InputError(f"{subject} has a transmit that is all zeros, or holds NaN or infinity")
    if precoder is not None and len(precoder) == elements and np.isfinite(precoder).all():
        streams = np.linalg.lstsq(precoder, transmit)[0]
        left = np.linalg.norm(precoder @ streams - transmit) / np.linalg.norm(transmit)
        gram = streams @ streams.conj().T / samples
        if left < _ROUNDING and np.abs(gram - np.eye(len(gram))).max() < _ROUNDING:
            return Signal(precoder, streams, users_known=True)
    beams, strengths, streams = np.linalg.svd(transmit, full_matrices=False)
    used = strengths > _ROUNDING * strengths[0]
    root = np.sqrt(samples)
    return Signal(beams[:, used] * strengths[used] / root, streams[used] * root, users_known=False)
