"""The HDF5 files of the store: built in memory, checksummed, and never changed."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike
from zlib_ng.zlib_ng import crc32

from design.errors import InputError
from drivers.interrupts import interrupts_held
from testbed.files.durable import publish
from testbed.files.text import CHUNK_BYTES
from testbed.store.hdf5_image import TRAILER, Image

FORMAT_VERSION = 1
ANGLE_CONVENTION = (
    "The array lies along x and looks along +y. Direction runs from +y towards +x. Orientation "
    "turns the target anticlockwise. A path of length r multiplies by exp(-j 2 pi r / wavelength)."
)

_TRAILER_BYTES = len(TRAILER % 0)
_TRAILER_PATTERN = re.compile(rb"\nisac-testbed crc32 ([0-9a-f]{8})\n")


class DamagedFileError(InputError):
    """A stored file does not match its checksum."""


def label(file: h5py.File, kind: str) -> None:
    file.attrs["format"] = f"isac-testbed {kind}"
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["angle_convention"] = ANGLE_CONVENTION


@contextmanager
def in_memory(image: Image, kind: str) -> Iterator[h5py.File]:
    """A file that is whole in `image` on leaving."""
    # h5py calls back into Python, and would take an interrupt there for a fault of the image.
    with interrupts_held(), h5py.File(image, "w", libver=("earliest", "v110")) as file:
        label(file, kind)
        yield file


@contextmanager
def new_file(path: Path, kind: str, *, replace: bool = False) -> Iterator[h5py.File]:
    """A file in memory that is published as `path` on leaving. Only `replace` overwrites."""
    image = Image()
    with in_memory(image, kind) as file:
        yield file
    publish(path, image.chunks(), replace=replace)


@contextmanager
def open_bytes(content: bytes, kind: str, source: Path) -> Iterator[h5py.File]:
    """Read what `in_memory` made, which was kept within the file `source`."""
    if content[-_TRAILER_BYTES:] != TRAILER % crc32(content[:-_TRAILER_BYTES]):
        raise DamagedFileError(f"{source} is damaged: its {kind} does not match its checksum")
    with h5py.File(io.BytesIO(content), "r") as file:
        require_kind(file, kind, source)
        yield file


def verify(path: Path) -> None:
    """Raise `DamagedFileError` unless the file is as it was written."""
    try:
        with open(path, "rb") as file:
            left, checksum = path.stat().st_size - _TRAILER_BYTES, 0
            while left > 0 and (chunk := file.read(min(left, CHUNK_BYTES))):
                left, checksum = left - len(chunk), crc32(chunk, checksum)
            stated = _TRAILER_PATTERN.fullmatch(file.read())
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    except OSError as error:
        raise DamagedFileError(f"{path} is damaged: {error.strerror}") from error
    if stated is None:
        raise DamagedFileError(
            f"{path} has no checksum: it is damaged, cut short, or not a file of testbed's store"
        )
    if int(stated[1], 16) != checksum:
        raise DamagedFileError(f"{path} is damaged: it does not match its checksum")


@contextmanager
def open_file(path: Path, kind: str) -> Iterator[h5py.File]:
    """Read a stored file, once its checksum, kind and version are known to be right."""
    verify(path)
    with h5py.File(path, "r", locking=False) as file:
        require_kind(file, kind, path)
        yield file


def require_kind(file: h5py.Group, kind: str, path: Path) -> None:
    found, version = file.attrs.get("format"), file.attrs.get("format_version")
    if found != f"isac-testbed {kind}":
        raise InputError(f"{path} is not a {kind} file: its format is {found!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, and this version of isac-testbed reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )


def put(
    group: h5py.Group, name: str, values: ArrayLike, dims: Sequence[str], units: str = ""
) -> h5py.Dataset:
    """Store an array with its units, and a dimension scale of the given name on each axis."""
    dataset = group.create_dataset(name, data=np.asarray(values))
    describe(dataset, dims, units)
    return dataset


def describe(dataset: h5py.Dataset, dims: Sequence[str], units: str = "") -> None:
    """Name a dataset's axes, making any scale that its group lacks as a plain count."""
    own = dataset.id
    group = h5py.h5g.open(own, h5py.h5i.get_name(own).rpartition(b"/")[0] or b"/")
    if units:
        dataset.attrs["units"] = units
    for axis, (dim, size) in enumerate(zip(dims, dataset.shape, strict=True)):
        # h5py's own objects would cost more than the writing, in a track's many small datasets.
        if not group.links.exists(dim.encode()):
            h5py.Group(group).create_dataset(dim, data=np.arange(size, dtype=np.int32)).make_scale(
                dim
            )
        scale = h5py.h5d.open(group, dim.encode())
        if scale.shape[0] != size:
            raise ValueError(f"{dataset.name} has {size} along {dim!r}, not {scale.shape[0]}")
        h5py.h5ds.attach_scale(own, scale, axis)
