"""Files that appear whole or not at all."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from design.errors import InputError

PARTIAL_SUFFIX = ".partial"
_NO_HARD_LINKS = {errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL}


def require_new(path: Path) -> None:
    """Refuse a name that is taken or cannot be made, before any work is done for it."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists already, and is never overwritten: choose another name")
    blocker = next(parent for parent in path.absolute().parents if parent.exists())
    if not blocker.is_dir():
        raise InputError(f"{path} cannot be made, because {blocker} is a file")


@contextmanager
def publishing(path: Path, *, replace: bool = False) -> Iterator[Path]:
    """Give a temporary name to write to, then sync that file and publish it as `path`.

    Without `replace`, an existing `path` is left as it is and raises `FileExistsError`.
    """
    make_folder(path.parent)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        yield partial
        _sync(partial, os.O_RDWR)
        if replace:
            os.replace(partial, path)
        else:
            _link(partial, path)
        sync_folder(path.parent)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def publish(path: Path, chunks: Iterable[bytes | memoryview], *, replace: bool = False) -> None:
    """Write `chunks` as the file `path`."""
    with publishing(path, replace=replace) as partial, open(partial, "xb", buffering=0) as file:
        for chunk in chunks:
            rest = memoryview(chunk)
            while rest:
                rest = rest[os.write(file.fileno(), rest) :]


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, so that they too survive a power cut."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def sync_folder(folder: Path) -> None:
    if os.name == "posix":  # Windows cannot open a folder
        _sync(folder, os.O_RDONLY)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _link(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
        # Memory sticks and some network shares have no hard links.
        if os.path.lexists(path):
            raise FileExistsError(errno.EEXIST, "File exists") from error
        os.rename(partial, path)
