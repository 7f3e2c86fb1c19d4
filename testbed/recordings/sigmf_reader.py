"""A SigMF recording, read in place: its channels interleaved, its looks in capture segments.

The `sigmf` package's own reader rounds every type to single precision, steps over a header only
before the first segment, and merely warns of a file that is cut short.
"""

import hashlib
import json
import re
import tarfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from design.arraytypes import ComplexArray, IntArray, RealArray
from design.errors import InputError
from testbed.files.text import CHUNK_BYTES, file_size, read_text
from testbed.files.variables import joined, listed
from testbed.recordings.recording import Recording, frequency_hz, require_within_limits
from testbed.recordings.sigmf_axes import direction_from_azimuth, positions_from_geometry

SIGMF_SUFFIXES = (".sigmf", ".sigmf-meta", ".sigmf-data")
MAX_METADATA_BYTES = 2**28  # it is parsed whole: about a million segments
_SAME_CARRIER = 1e-6  # relative: a synthesiser's rounding, which moves no direction
_COMPLEX_TYPE = re.compile(r"c((f32|f64|[iu]32|[iu]16)_[lb]e|[iu]8(_[lb]e)?)")

_Fields = dict[str, Any]


@dataclass(frozen=True)
class _Dataset:
    """The bytes of the samples: a whole file, or a stretch of an archive."""

    path: Path
    offset: int
    size: int


@dataclass(frozen=True)
class _Segment:
    """`start` and `length` count samples; `offset` is bytes from the start of the dataset."""

    fields: _Fields
    start: int
    length: int
    offset: int


def read_sigmf(path: Path, samples: int | None) -> Recording:
    """Each capture segment is one look, or is cut into looks of `samples`."""
    file_size(path, str(path))
    try:
        metadata, dataset = _archive(path) if path.suffix.lower() == ".sigmf" else _pair(path)
        return _recording(metadata, dataset, samples, str(path))
    except InputError:
        raise
    except (tarfile.TarError, OSError) as error:
        raise InputError(
            f"{path} is cut short, or is not an uncompressed SigMF archive ({error}). "
            "Copy it again, or unpack it."
        ) from error
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} has metadata that is not valid SigMF ({cause}). Check it with sigmf_validate."
        ) from error


def archive_members(archive: tarfile.TarFile) -> dict[str, tarfile.TarInfo]:
    """Its plain files by name, less the "._" twin that macOS's tar adds of each."""
    return {
        member.name: member
        for member in archive
        if member.isreg() and not member.issparse() and "/._" not in f"/{member.name}"
    }


def _archive(path: Path) -> tuple[_Fields, _Dataset]:
    with tarfile.open(path, "r:") as archive:
        members = archive_members(archive)
        names = [name for name in members if name.endswith(".sigmf-meta")]
        data = members.get(names[0].removesuffix("meta") + "data") if len(names) == 1 else None
        if data is None:
            raise InputError(
                f"{path} holds {listed(list(members)) or 'nothing'}. It needs one "
                ".sigmf-meta with its .sigmf-data, all channels interleaved."
            )
        if (size := members[names[0]].size) > MAX_METADATA_BYTES:
            raise InputError(
                f"{path} has {size:,} bytes of metadata, past the limit of "
                f"{MAX_METADATA_BYTES:,}. Split the recording."
            )
        file = archive.extractfile(members[names[0]])
        assert file is not None
        return json.load(file), _Dataset(path, data.offset_data, data.size)


def _pair(path: Path) -> tuple[_Fields, _Dataset]:
    meta = path if path.suffix.lower() == ".sigmf-meta" else path.with_suffix(".sigmf-meta")
    metadata = json.loads(read_text(meta, str(meta), MAX_METADATA_BYTES))
    name = metadata["global"].get("core:dataset") or meta.with_suffix(".sigmf-data").name
    if Path(name).name != name:
        raise InputError(f"{meta} has core:dataset = {name!r}. It must name a file in its folder.")
    data = meta.with_name(name)
    return metadata, _Dataset(data, 0, file_size(data, str(data)))


def _recording(
    metadata: _Fields, dataset: _Dataset, samples: int | None, subject: str
) -> Recording:
    header = metadata["global"]
    part = _part_type(header["core:datatype"], subject)
    channels = _count(header, "core:num_channels", 1)
    require_within_limits((1, channels, 1), subject)
    sample_bytes = 2 * part.itemsize * channels
    every = _segments(metadata, dataset.size, sample_bytes, subject)
    segments = [segment for segment in every if "spatial:calibration" not in segment.fields]
    length = _look_length(segments, samples, subject)
    counts = [segment.length // length for segment in segments]
    shape = (sum(counts), channels, length)
    require_within_limits(shape, subject)
    _require_checksum(dataset, header.get("core:sha512"), subject)

    warnings = []
    if skipped := len(every) - len(segments):
        warnings.append(f"{subject}: {skipped} calibration segment(s) were left out.")
    if spare := sum(segment.length % length for segment in segments):
        warnings.append(f"{subject}: {spare} sample(s) that fill no whole look were left out.")
    within = np.concatenate([np.arange(count) * length for count in counts])
    starts = np.repeat([segment.start for segment in segments], counts) + within
    offsets = np.repeat([segment.offset for segment in segments], counts) + within * sample_bytes
    truth_deg = np.repeat([_emitter_deg(segment.fields, subject) for segment in segments], counts)
    marked_deg = _annotated_deg(metadata.get("annotations", []), starts, length)
    directions_deg = np.where(np.isnan(truth_deg), marked_deg, truth_deg)
    geometry = segments[0].fields.get("spatial:element_geometry", [])
    return Recording(
        shape,
        partial(_read, dataset.path, dataset.offset + offsets, part, shape),
        None if np.isnan(directions_deg).all() else directions_deg,
        frequency_hz(header.get("core:sample_rate"), "core:sample_rate", subject),
        _carrier_hz(segments, subject),
        positions_from_geometry(geometry) if len(geometry) == channels else None,
        tuple(warnings),
    )


def _count(fields: _Fields, name: str, default: int = 0) -> int:
    value = fields.get(name, default)
    if not isinstance(value, int | float) or value < 0 or value != int(value):
        raise ValueError(f"{name} = {value!r} is not a count")
    return int(value)


def _part_type(datatype: str, subject: str) -> np.dtype[Any]:
    """The type of I and of Q."""
    from sigmf.sigmffile import dtype_info

    if not _COMPLEX_TYPE.fullmatch(datatype):  # the package would guess
        fault = "is real-valued" if datatype.startswith("r") else "is not one of SigMF's"
        raise InputError(
            f"{subject} has core:datatype = {datatype!r}, which {fault}. "
            "Save complex samples, such as cf32_le or ci16_le."
        )
    part: np.dtype[Any] = dtype_info(datatype)["component_dtype"]
    return part


def _segments(metadata: _Fields, size: int, sample_bytes: int, subject: str) -> list[_Segment]:
    header = metadata["global"]
    captures = metadata.get("captures") or [{}]
    starts = [_count(capture, "core:sample_start") for capture in captures]
    skipped = np.cumsum([_count(capture, "core:header_bytes") for capture in captures]).tolist()
    total, spare = divmod(size - skipped[-1] - _count(header, "core:trailing_bytes"), sample_bytes)
    # Indices count from core:offset by the standard, but from the file's start in many writers.
    origin = _count(header, "core:offset")
    origin = origin if starts[0] >= origin else 0
    if starts != sorted(set(starts)):
        raise ValueError("core:sample_start does not increase from each capture to the next")
    if spare or starts[-1] - origin >= total:
        raise InputError(
            f"{subject} is cut short, or its core:datatype or core:num_channels is wrong: its "
            f"{size:,} bytes are {total:,} samples and {spare} bytes, and its last capture starts "
            f"at sample {starts[-1]:,}. Copy it again, or mend the metadata."
        )
    stops = [*starts[1:], origin + total]
    return [
        _Segment(capture, start, stop - start, headers + (start - origin) * sample_bytes)
        for capture, start, stop, headers in zip(captures, starts, stops, skipped, strict=True)
    ]


def _look_length(segments: list[_Segment], samples: int | None, subject: str) -> int:
    lengths = sorted({segment.length for segment in segments})
    if not lengths:
        raise InputError(f"{subject} holds only calibration segments, and nothing to analyse.")
    if samples is not None and 0 < samples <= lengths[-1]:
        return samples
    if len(lengths) > 1:
        raise InputError(
            f"{subject} has capture segments of {lengths[0]:,} to {lengths[-1]:,} samples, so it "
            "may be cut short. If not, set waveform.samples to the length of a look."
        )
    return lengths[0]


def _require_checksum(dataset: _Dataset, expected: str | None, subject: str) -> None:
    if not expected:
        return
    digest = hashlib.sha512()
    with dataset.path.open("rb") as file:
        file.seek(dataset.offset)
        for done in range(0, dataset.size, CHUNK_BYTES):
            digest.update(file.read(min(CHUNK_BYTES, dataset.size - done)))
    if digest.hexdigest() != expected.lower():
        raise InputError(
            f"{subject} is damaged or cut short: its samples do not match its core:sha512. "
            "Copy it again."
        )


def _carrier_hz(segments: list[_Segment], subject: str) -> float | None:
    name = "core:frequency"
    stated = (frequency_hz(segment.fields.get(name), name, subject) for segment in segments)
    carriers_hz = sorted({carrier_hz for carrier_hz in stated if carrier_hz})
    if carriers_hz and carriers_hz[-1] > carriers_hz[0] * (1 + _SAME_CARRIER):
        raise InputError(
            f"{subject} is tuned from {carriers_hz[0]:g} to {carriers_hz[-1]:g} Hz. "
            "Split it into a recording for each carrier."
        )
    return carriers_hz[0] if carriers_hz else None


def _bearing_deg(bearing: _Fields) -> float:
    if bearing.get("azimuth") is None:
        return np.nan
    return direction_from_azimuth(bearing["azimuth"], bearing.get("elevation", 0.0))


def _emitter_deg(capture: _Fields, subject: str) -> float:
    if rotation_deg := capture.get("spatial:aperture_rotation", 0) % 360:
        raise InputError(
            f"{subject} has spatial:aperture_rotation = {rotation_deg:g}, which could mirror its "
            "directions. Give the bearings in the array's own frame, and remove that field."
        )
    return _bearing_deg(capture.get("spatial:emitter_bearing", {}))


def _annotated_deg(annotations: list[_Fields], starts: IntArray, length: int) -> RealArray:
    """Per look, the bearing of the annotations that cover it; NaN if none do, or they differ."""
    least, most = np.full((2, len(starts)), np.nan)
    for note in annotations:
        bearing = note.get(
            "spatial:signal_bearing", {"azimuth": note.get("spatial:signal_azimuth")}
        )
        start = _count(note, "core:sample_start")
        stop = start + _count(note, "core:sample_count", int(starts[-1]) + length)
        looks = slice(starts.searchsorted(start), starts.searchsorted(stop - length, "right"))
        least[looks] = np.fmin(least[looks], _bearing_deg(bearing))
        most[looks] = np.fmax(most[looks], _bearing_deg(bearing))
    return np.where(least == most, least, np.nan)


def _read(
    path: Path, offsets: IntArray, part: np.dtype[Any], shape: tuple[int, int, int], run: slice
) -> ComplexArray:
    parts = np.empty((run.stop - run.start, shape[2], shape[1], 2), part)
    try:
        with path.open("rb") as file:
            for look, offset in zip(parts, offsets[run], strict=True):
                file.seek(offset)
                if file.readinto(look.view(np.uint8).data) != look.nbytes:
                    raise OSError("it has become shorter")
    except OSError as error:
        raise InputError(f"{path} can no longer be read: {error}. Copy it again.") from error
    values = joined(*parts.transpose(3, 0, 2, 1))
    if part.kind == "u":
        # SigMF's unsigned types put zero at half scale.
        values -= 2 ** (8 * part.itemsize - 1) * (1 + 1j)
    return values
