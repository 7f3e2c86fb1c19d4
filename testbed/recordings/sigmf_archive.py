"""An export as a SigMF archive: a capture segment for each look, with the channels interleaved."""

import hashlib
import json
import math
import tarfile
import time
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from testbed.recordings.contents import RECORD, Contents
from testbed.recordings.sigmf_axes import (
    EXTENSION_VERSION,
    azimuth_from_direction,
    geometry_from_positions,
)


def write_sigmf(path: Path, contents: Contents, name: str) -> None:
    """The samples stream through. The `sigmf` package's writer would need two more copies."""
    digest = hashlib.sha512()

    def samples() -> Iterator[bytes]:
        for _, iq in contents.pieces():
            chunk = iq.transpose(0, 2, 1).astype(contents.dtype.newbyteorder("<")).tobytes()
            digest.update(chunk)
            yield chunk

    with open(path, "wb") as file:
        _member(file, f"{name}/{name}.sigmf-data", contents.sample_bytes, samples())
        metadata = json.dumps(_metadata(contents, digest.hexdigest()), allow_nan=False).encode()
        _member(file, f"{name}/{name}.sigmf-meta", len(metadata), [metadata])
        _member(file, f"{name}/{RECORD}", len(contents.record), [contents.record])
        file.write(bytes(2 * tarfile.BLOCKSIZE))


def _member(file: BinaryIO, name: str, size: int, chunks: Iterable[bytes]) -> None:
    header = tarfile.TarInfo(name)
    header.size, header.mtime = size, int(time.time())
    file.write(header.tobuf(tarfile.PAX_FORMAT))
    file.writelines(chunks)
    file.write(bytes(-size % tarfile.BLOCKSIZE))


def _metadata(contents: Contents, sha512: str) -> dict[str, Any]:
    import sigmf

    config, columns = contents.config, contents.columns
    _, channels, samples = contents.shape
    overall: dict[str, Any] = {
        "core:version": sigmf.__specification__,
        "core:datatype": f"cf{4 * contents.dtype.itemsize}_le",
        "core:num_channels": channels,
        "core:sha512": sha512,
        "core:recorder": "isac-testbed",
        "core:description": "Each capture segment is one look. They are not contiguous in time.",
        "core:extensions": [{"name": "spatial", "version": EXTENSION_VERSION, "optional": True}],
        "spatial:num_elements": channels,
        "spatial:channel_index": 0,
    }
    if config.waveform.sample_rate_hz is not None:
        overall["core:sample_rate"] = config.waveform.sample_rate_hz

    captures = []
    for look, (direction_deg, time_s) in enumerate(
        zip(columns["direction_deg"].values.tolist(), columns["time"].values.tolist(), strict=True)
    ):
        capture = {"core:sample_start": look * samples, "core:frequency": config.array.carrier_hz}
        captures.append(capture | _when_and_where(time_s, direction_deg))
    positions_m = columns["rx_positions_m"].values
    # A channel behind analog weights stands for the middle of its elements.
    centres_m = np.mean(positions_m.reshape(channels, -1, 2), axis=1)
    captures[0]["spatial:element_geometry"] = geometry_from_positions(centres_m)
    return {"global": overall, "captures": captures, "annotations": []}


def _when_and_where(time_s: float, direction_deg: float) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if math.isfinite(time_s):
        moment = datetime.fromtimestamp(time_s, UTC)
        fields["core:datetime"] = moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    if math.isfinite(direction_deg):
        fields["spatial:emitter_bearing"] = {"azimuth": azimuth_from_direction(direction_deg)}
    return fields
