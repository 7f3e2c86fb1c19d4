import errno
import os
import shutil
import tempfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import testbed
from testbed.acquisition import calibrating
from testbed.estimation.looks import Conditions, Looks
from testbed.files.durable import publish
from testbed.store.batch import Batch
from testbed.store.campaign import BatchFile, batch_name
from testbed.store.folder import sole_writer
from testbed.store.writer import store_batch
from tests.testbed.campaigns import analysed, capture, measure, tiny

STEPS = ("write", "fsync", "link", "rename", "replace", "unlink", "mkdir")
CALIBRATED = {
    "campaign.trials": 1,
    "campaign.directions_deg": [0, 10],
    "simulation.impairments": "typical",
    "calibration.auto": True,
    "calibration.directions_deg": [0],
    "calibration.looks": 4,
    "calibration.room_looks": 8,
    "calibration.recheck_trials": 1,
}


def samples(folder):
    return testbed.open_campaign(folder).iq[:]


def interfere(patch, act):
    """Call `act(count, name, arguments)` before each step that changes the disk."""
    calls = []

    def wrap(name, real):
        def step(*arguments, **options):
            calls.append(name)
            act(len(calls), name, arguments)
            return real(*arguments, **options)

        return step

    for name in STEPS:
        patch(os, name, wrap(name, getattr(os, name)))
    return calls


@pytest.fixture(scope="module")
def remembered_fits():
    """Every run here would measure the same calibration, which takes most of its time."""

    def once(measure):
        found = []

        def remembered(*arguments):
            found[:] = found or [measure(*arguments)]
            return found[0]

        return remembered

    with pytest.MonkeyPatch.context() as patch:
        for name in ("calibrate", "recheck"):
            patch.setattr(calibrating, name, once(getattr(calibrating, name)))
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory, remembered_fits):
    """An uninterrupted campaign with a plan, calibrations and batches, and its steps."""
    loaded, folder = tiny(CALIBRATED), tmp_path_factory.mktemp("whole") / "campaign"
    with pytest.MonkeyPatch.context() as patch:
        calls = interfere(patch.setattr, lambda *_: None)
        capture(loaded, folder)
    assert [calls.count(name) for name in ("fsync", "link")] == [11, 5]
    assert calls.count("write") >= 5
    return loaded, samples(folder), list(calls)


def assert_resumes(loaded, folder, expected):
    if (folder / "plan.h5").exists():
        counted = samples(folder)
        assert len(counted) == 0 or np.array_equal(counted, expected[: len(counted)])
    capture(loaded, folder, resume=True)
    assert np.array_equal(samples(folder), expected)
    assert not list(folder.glob(".*.partial"))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.slow
def test_a_writer_killed_before_any_step_loses_nothing_counted_and_resumes(whole, tmp_path):
    loaded, expected, calls = whole
    write = os.write
    for fatal in range(1, len(calls) + 1):

        def die(count, name, arguments, fatal=fatal):
            if count == fatal:
                if name == "write":
                    write(arguments[0], arguments[1][: len(arguments[1]) // 2])
                os._exit(9)

        if (child := os.fork()) == 0:
            try:
                interfere(setattr, die)
                capture(loaded, tmp_path / str(fatal))
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
        assert_resumes(loaded, tmp_path / str(fatal), expected)


@pytest.mark.slow
def test_a_disk_that_fills_at_any_step_loses_nothing_counted_and_resumes(whole, tmp_path):
    loaded, expected, calls = whole
    for first in (n for n, name in enumerate(calls, 1) if name != "unlink"):

        def fill(count, name, _, first=first):
            if count >= first and name != "unlink":
                raise OSError(errno.ENOSPC, "No space left on device")

        with pytest.MonkeyPatch.context() as patch:
            interfere(patch.setattr, fill)
            with pytest.raises(OSError, match="No space"):
                capture(loaded, tmp_path / str(first))
        assert_resumes(loaded, tmp_path / str(first), expected)


def test_a_file_is_synced_before_it_is_published_and_its_folder_after(tmp_path, monkeypatch):
    calls = interfere(monkeypatch.setattr, lambda *_: None)
    publish(tmp_path / "file", [b"data"])
    assert calls == ["write", "fsync", "link", "fsync", "unlink"]


@pytest.mark.parametrize("has_links", [True, False])
def test_publishing_never_overwrites(tmp_path, monkeypatch, has_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "no hard links here")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    publish(tmp_path / "file", [b"first"])
    with pytest.raises(FileExistsError):
        publish(tmp_path / "file", [b"second"])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_an_existing_folder_is_never_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for resume in (False, True):
        with pytest.raises(testbed.InputError, match="never overwritten"):
            capture(tiny(), tmp_path, resume)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_second_writer_is_refused_while_analysis_goes_on(tmp_path):
    seen = []

    def meanwhile(progress):
        if progress.stage == "Capturing" and progress.done == 3:
            with pytest.raises(testbed.InputError, match="another process"):
                capture(tiny(), tmp_path, resume=True)
            seen.append(analysed(tmp_path))

    capture(tiny(), tmp_path, watch=meanwhile)
    assert (seen[0].complete, seen[0].captures) == (False, 6)
    assert seen[0].points[0].estimates_deg == pytest.approx(
        analysed(tmp_path).points[0].estimates_deg[:3], abs=1e-3
    )
    with sole_writer(tmp_path):
        pass


def test_resuming_with_another_configuration_is_refused_by_its_key(tmp_path):
    capture(tiny(), tmp_path)
    with pytest.raises(testbed.InputError, match=r"receive\.noise_dbm is -50\.0 but was -45\.0"):
        capture(tiny({"receive.noise_dbm": -50}), tmp_path, resume=True)


@pytest.mark.parametrize("where", [0.0, 0.02, 0.5, 0.9999, None])
def test_a_damaged_file_is_named_left_out_and_taken_again(tmp_path, where):
    before = measure(tiny(), tmp_path)
    victim = sorted(tmp_path.glob("captures-*"))[1]
    content = bytearray(victim.read_bytes())
    if where is None:
        del content[len(content) // 2 :]
    else:
        content[int(where * len(content))] ^= 0x10
    victim.write_bytes(content)
    damaged = analysed(tmp_path)
    assert (damaged.complete, damaged.captures) == (False, 6)
    assert (damaged.within(100), before.within(100)) == (False, True)
    assert any(victim.name in warning for warning in damaged.warnings)
    assert victim.name in capture(tiny(), tmp_path, resume=True)[0]
    assert analysed(tmp_path) == before
    assert victim.with_suffix(".h5.damaged").read_bytes() == content


def test_a_campaign_that_will_not_fit_is_refused_before_anything_is_made(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(testbed.InputError, match="disk space"):
        capture(tiny({"campaign.trials": 1000}), tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_files_say_what_they_hold_to_any_hdf5_reader(tmp_path):
    capture(tiny(), tmp_path)
    with h5py.File(next(tmp_path.glob("captures-*"))) as file:
        assert file.attrs["format_version"] == 1
        assert "+y towards +x" in file.attrs["angle_convention"]
        assert [axis.keys() for axis in file["iq"].dims] == [["look"], ["channel"], ["sample"]]
        assert file["true_direction"].attrs["units"] == "rad"
        assert file["true_direction"][0] == pytest.approx(np.radians(0.7))
        assert np.sum(np.abs(file["conditions/transmit"]) ** 2) / 32 == pytest.approx(1.0)
    content = next(tmp_path.glob("captures-*")).read_bytes()
    assert content[-29:] == b"\nisac-testbed crc32 %08x\n" % zlib.crc32(content[:-29])
    events = [line.split('"')[7] for line in (tmp_path / "events.log").read_text().splitlines()]
    assert events == ["started", "planned", "arranged", *["stored"] * 4, "complete"]


def test_samples_are_indexed_like_an_array_and_read_only_when_asked_for(tmp_path):
    capture(tiny(), tmp_path)
    files = sorted(tmp_path.glob("captures-*"))
    everything = np.concatenate([h5py.File(path)["iq"][()] for path in files])
    lazy = testbed.open_campaign(tmp_path).iq
    for index in (3, -1, slice(1, 7, 2), (slice(2, 5), 1), ([6, 0], ..., 4), (..., 0), slice(0)):
        assert np.array_equal(lazy[index], everything[index])
    files[-1].unlink()
    assert np.array_equal(lazy[:2], everything[:2])


@st.composite
def batches(draw):
    looks, channels, length = (draw(st.integers(1, 4)) for _ in range(3))
    kind = draw(st.sampled_from([np.complex64, np.complex128]))

    def maybe(dtype, *shape):
        return draw(st.none() | arrays(dtype, shape))

    taken = Looks(
        draw(arrays(kind, (looks, channels, length))),
        draw(arrays(float, looks)),
        draw(arrays(bool, (looks, channels))),
        draw(arrays(bool, looks)),
        draw(arrays(float, looks)),
        maybe(kind, looks, length),
        retakes=maybe(int, looks),
    )
    conditions = Conditions(
        transmit=maybe(complex, 3, length),
        synchronous=draw(st.booleans()),
        settings=draw(
            st.dictionaries(st.text(), st.text() | st.floats(allow_nan=False), max_size=2)
        ),
        rx_weights=maybe(complex, channels, 5),
        beam_rad=draw(st.none() | st.floats(-1, 1)),
        background=maybe(complex, channels, length),
        user_sinr=maybe(float, 2),
        warnings=tuple(draw(st.lists(st.text(), max_size=2))),
    )
    numbers = draw(st.tuples(st.integers(0, 10**4), st.integers(0, 10**7)))
    return Batch(*numbers, looks, taken, conditions, draw(arrays(float, (looks, 3))), 0.5)


def exactly(value):
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Batch | Looks | Conditions):
        return {name: exactly(part) for name, part in vars(value).items()}
    return value


@pytest.mark.slow
@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(batches())
def test_any_batch_reads_back_bit_for_bit(batch):
    with tempfile.TemporaryDirectory() as folder:
        store_batch(Path(folder), batch)
        assert exactly(BatchFile(0, 0, 0, Path(folder) / batch_name(batch)).read()) == exactly(
            batch
        )
