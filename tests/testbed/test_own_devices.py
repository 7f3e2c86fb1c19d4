"""A researcher's own radio, positioner and operator, given or from a plug-in."""

import errno
import math
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed import Capture, DeviceError, InputError, Loaded, MuteError, Pose, RadioInfo
from testbed.config import bench as bench_settings
from testbed.config.seams import Seam
from testbed.store.writer import store_batch
from testbed.testing import emulated_bench  # noqa: F401
from tests.testbed.campaigns import tiny

DIRECTION_DEG = 12.0
AT_TARGET = {"target.direction_deg": DIRECTION_DEG, "simulation.direction_offset_deg": 0}
CALIBRATED = {"calibration.auto": True, "waveform.samples": 64}
LIMIT = {"transmit.power_dbm": 20, "radio.max_power_dbm": 20}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("testbed.api.write_report", lambda *_: None)
    monkeypatch.setattr("testbed.api.write_calibration_report", lambda *_: None)


class Hand(testbed.Operator):
    def __init__(self):
        self.pose, self.steps = None, []

    def place_target(self, pose):
        self.pose = pose
        self.steps.append("target")

    def place_reflector(self, pose):
        self.pose = pose
        self.steps.append("reflector")

    def clear_room(self):
        self.pose = None
        self.steps.append("clear")


class Lab(testbed.Radio):
    """Four elements a side before a point, worked out from path lengths. It reuses its buffer."""

    def __init__(self, hand=None):
        self.info = RadioInfo("lab", 4, 4, 4, 4, 4096, synchronous=True)
        self.config, self.hand = tiny(AT_TARGET), hand
        self.sent, self.buffer = np.zeros((4, 1), complex), None
        self.rng, self.captures, self.closes, self.peak_w = np.random.default_rng(1), 0, 0, 0.0

    def load(self, transmit):
        self.sent, self.buffer = transmit, np.zeros(transmit.shape, np.complex64)
        self.peak_w = max(self.peak_w, Loaded(transmit).power_w)
        return Loaded(transmit)

    def capture(self):
        self.captures += 1
        pose = Pose(self.config.target.range_m, math.radians(DIRECTION_DEG))
        pose = self.hand.pose if self.hand else pose
        self.buffer[:] = 1e-4 * self.rng.standard_normal((*self.sent.shape, 2)) @ [1, 1j]
        if pose is not None:
            wavelength_m = 299792458 / self.config.array.carrier_hz
            paths_m = np.abs(pose.centre_m - (np.arange(4) - 1.5) * wavelength_m / 2)
            phasors = np.exp(-2j * np.pi * paths_m / wavelength_m)
            delay = round(2 * pose.range_m / 299792458 * self.config.waveform.sample_rate_hz)
            self.buffer += 0.01 * np.outer(phasors, np.roll(phasors @ self.sent, delay))
        return Capture(self.buffer, time.time(), np.zeros(4, bool))

    def pause(self):
        self.sent = 0 * self.sent

    def mute(self):
        self.sent = 0 * self.sent

    def close(self):
        self.closes += 1  # and it does not mute


class Table(testbed.Positioner):
    """It stops a tenth short, and says so."""

    def __init__(self, limit_deg=90):
        self.angle_rad, self.closes, self.limit_deg = 0.0, 0, limit_deg

    def require_reachable(self, angle_rad):
        if abs(math.degrees(angle_rad)) > self.limit_deg + 1e-9:
            raise InputError("beyond the table's travel")

    def move_to(self, angle_rad):
        self.angle_rad = 0.9 * angle_rad
        return self.angle_rad

    def position_rad(self):
        return self.angle_rad

    def close(self):
        self.closes += 1


def nobody(request):
    pytest.fail(f"somebody was asked: {request}")


def run(folder, changes=None, **parts):
    parts = {"confirm": nobody, "operator": Hand(), **parts}
    return testbed.run(tiny(AT_TARGET | (changes or {})), folder, workers=1, **parts)


def spoilt(device, method, spoil, when=lambda: True):
    sound = getattr(device, method)
    setattr(device, method, lambda *a: spoil(sound(*a)) if when() else sound(*a))
    return device


def fail(*_):
    raise KeyError("a loose cable")


def test_a_given_radio_is_hardware_and_a_person_is_asked(tmp_path):
    radio, asked = Lab(), []
    changes = {"radio.uri": "its own business"}
    results = run(tmp_path, changes, radio=radio, operator=None, confirm=asked.append)
    assert results.source == "hardware"
    assert results.points[0].mean_deg == pytest.approx(DIRECTION_DEG, abs=0.1)
    assert "The Lab will transmit" in asked[0]
    assert "Place the target" in asked[1]
    assert not any("no device is opened" in warning for warning in results.warnings)
    assert (radio.closes, radio.sent.any()) == (1, False)
    campaign = testbed.open_campaign(tmp_path)
    assert campaign.plan.parts == {"radio": "Lab"}
    looks = np.concatenate([batch.looks.iq for batch in campaign.batches()])
    assert len(np.unique(looks[:, 0, 0])) == 8


def test_a_radio_may_say_that_it_is_a_model_and_then_moves_no_real_positioner(tmp_path):
    model = type("Model", (Lab,), {"source": "simulated"})
    assert run(tmp_path / "a", radio=model()).source == "simulated"
    with pytest.raises(InputError, match=r"Model is simulated.*\[positioner\]"):
        run(tmp_path / "b", {"positioner.kind": "spid"}, radio=model())


def test_the_devices_names_join_the_precoders(tmp_path):
    run(tmp_path, radio=Lab(), precoder=np.full((4, 1), 0.1))
    assert set(testbed.open_campaign(tmp_path).plan.parts) == {"precoder", "radio", "operator"}


@pytest.mark.parametrize("entry", ["run", "calibrate", "open_bench"])
def test_the_devices_are_closed_when_the_configuration_is_refused(entry, tmp_path):
    radio, table = Lab(), Table()
    out = [tmp_path / "out"] * (entry != "open_bench")
    with pytest.raises(InputError, match="absent"):
        getattr(testbed, entry)(
            tmp_path / "absent", *out, radio=radio, positioner=table
        ).__enter__()
    assert (radio.closes, table.closes) == (1, 1)


def test_a_class_in_place_of_a_device_is_refused_and_the_rest_are_closed(tmp_path):
    table = Table()
    with pytest.raises(InputError, match=r"instance of a subclass of testbed\.Radio"):
        run(tmp_path, radio=Lab, positioner=table)
    assert table.closes == 1


def test_a_waveform_above_the_limit_never_reaches_the_radio():
    radio = Lab()
    with testbed.open_bench(tiny(LIMIT), radio=radio) as bench:
        bench.radio.load(np.full((4, 32), math.sqrt(0.1 / 4)))
        with pytest.raises(InputError, match=r"radio\.max_power_dbm"):
            bench.radio.load(np.full((4, 32), math.sqrt(0.101 / 4)))
    assert radio.peak_w == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (fail, "KeyError.*a loose cable"),
        (lambda capture: capture.samples, "ndarray, not a Capture"),
        (lambda capture: replace(capture, samples=capture.samples.T), r"\(4, 32\), not \(32, 4\)"),
        (lambda capture: replace(capture, samples=capture.samples.real), "complex, not float32"),
        (lambda capture: replace(capture, samples=capture.samples * np.nan), "finite"),
        (lambda capture: replace(capture, time_s=None), "time_s"),
        (lambda capture: replace(capture, clipped=[False]), "clipped"),
        (lambda capture: replace(capture, reference=capture.samples[0]), "reference"),
    ],
)
def test_a_bad_capture_names_the_radio_mutes_it_and_loses_no_trial(spoil, words, tmp_path):
    radio, changes = Lab(), {"campaign.trials": 40}  # a batch is then four trials
    sent = []
    spoilt(radio, "capture", spoil, lambda: sent.append(radio.sent.any()) or sum(sent) > 20)
    with pytest.raises(DeviceError, match=rf"radio Lab failed in capture\(\).*{words}"):
        run(tmp_path, changes, radio=radio)
    assert (radio.closes, radio.sent.any()) == (1, False)
    kept = sum(batch.trials for batch in testbed.open_campaign(tmp_path).batches())
    assert 8 < kept <= 10  # some of the twenty looks went on checking for clipping
    if spoil is fail:
        with pytest.raises(InputError, match="begun with the radio Lab"):
            run(tmp_path, changes, resume=True)
        assert run(tmp_path, changes, radio=Lab(), resume=True).complete


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda loaded: None, "NoneType, not a Loaded"),
        (lambda loaded: Loaded(loaded.transmit[:2]), "shape"),
        (lambda loaded: Loaded(0 * loaded.transmit), "only zeros"),
        (lambda loaded: Loaded(2 * loaded.transmit), r"26\.0.* above radio\.max_power_dbm"),
    ],
)
def test_a_bad_load_mutes_the_radio_at_once(spoil, words):
    radio = spoilt(Lab(), "load", spoil)
    with testbed.open_bench(tiny(LIMIT), radio=radio) as bench:
        with pytest.raises(DeviceError, match=f"radio Lab failed in load.*{words}"):
            bench.radio.load(np.full((4, 32), math.sqrt(0.1 / 4)))
        assert not radio.sent.any()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tx_elements": 2}, "2 x 4 elements.*4 x 4"),
        ({"rx_channels": 2}, "steer"),
        ({"max_samples": None}, "max_samples"),
        ({"settings": {"carrier_hz": 1e9}}, "carrier_hz is 1e"),
        ({"rx_gains_db": (0, 10)}, "adc_limit"),
    ],
)
def test_a_radio_that_is_not_the_configured_one_sends_nothing(changes, words, tmp_path):
    radio = Lab()
    radio.info = replace(radio.info, **changes)
    with pytest.raises(DeviceError, match=f"radio Lab.*{words}"):
        run(tmp_path, radio=radio)
    assert (radio.peak_w, radio.closes) == (0, 1)


def test_a_given_radio_is_set_to_the_configured_gain():
    class Adjustable(Lab):
        def adjust(self, *, rx_gain_db=None, carrier_hz=None):
            self.info = replace(self.info, settings={"rx_gain_db": np.float32(rx_gain_db)})

    radio = Adjustable()
    radio.info = replace(radio.info, settings={"rx_gain_db": 20}, rx_gains_db=(10, 20), adc_limit=1)
    with testbed.open_bench(tiny({"radio.rx_gain_db": 10}), radio=radio) as bench:
        assert repr(bench.radio.info.settings["rx_gain_db"]) == "10.0"


def test_no_other_fault_hides_a_mute_that_failed(tmp_path):
    radio, table = Lab(), Table()
    spoilt(radio, "capture", fail, lambda: radio.captures > 10)
    spoilt(radio, "close", fail).mute = fail
    with pytest.raises(MuteError, match=r"MAY STILL BE ON.*capture\(\).*mute\(\)"):
        run(tmp_path, radio=radio, positioner=spoilt(table, "close", fail))
    assert (radio.closes, table.closes) == (1, 1)


TURNED = {"campaign.directions_deg": [2, 32], "receive.noise_dbm": -80}
# The table turns by 10 and -20 degrees, less a tenth.
SEEN_DEG = [DIRECTION_DEG - 9, DIRECTION_DEG + 18]


@pytest.mark.parametrize("table", [{}, {"positioner.kind": "grbl", "positioner.max_deg": 1}])
def test_the_simulated_room_follows_a_given_positioner(table, tmp_path):
    results = run(tmp_path, TURNED | table, positioner=Table(), operator=None)
    assert results.source == "simulated"
    for found in (results, testbed.analyze(tmp_path, workers=1)):
        assert [point.mean_deg for point in found.points] == pytest.approx(SEEN_DEG, abs=0.1)
        assert [point.bias_deg for point in found.points] == pytest.approx([0, 0], abs=0.1)
    expected = testbed.open_campaign(tmp_path).plan.setup(0).expected.pose
    assert abs(math.degrees(expected.orientation_rad)) == pytest.approx(10)


def test_the_emulated_room_follows_given_devices(emulated_bench):  # noqa: F811
    config, hand = emulated_bench("ad9361", {"positioner.kind": "spid"}).config, Hand()
    with testbed.open_bench(config, nobody, positioner=Table(), operator=hand) as bench:
        bench.operator.place_target(Pose(5.0, 0.3))
        bench.positioner.move_to(0.1)
        assert (bench.source, hand.steps) == ("emulated", ["target"])
        offset_rad = math.radians(config.simulation.direction_offset_deg)
        assert bench.operator.true_pose().direction_rad == pytest.approx(0.21 + offset_rad)


@pytest.mark.parametrize("spoil", [fail, lambda _: math.nan, lambda _: None])
def test_a_campaign_resumes_after_its_positioner_failed(spoil, tmp_path):
    table = Table()
    spoilt(table, "move_to", spoil, lambda: table.angle_rad > 0)
    with pytest.raises(DeviceError, match=r"positioner Table failed in move_to\(\)"):
        run(tmp_path, TURNED, positioner=table)
    assert sum(batch.trials for batch in testbed.open_campaign(tmp_path).batches()) == 4
    with pytest.raises(InputError, match=r"positioner\.kind"):
        run(tmp_path, TURNED, resume=True)
    with pytest.raises(InputError, match="pass positioner="):
        testbed.run(testbed.open_campaign(tmp_path).plan.config, tmp_path, resume=True)
    results = run(tmp_path, TURNED, positioner=Table(), resume=True)
    assert [point.mean_deg for point in results.points] == pytest.approx(SEEN_DEG, abs=0.1)


@pytest.mark.parametrize(
    ("method", "spoil"),
    [("place_target", fail), ("true_pose", lambda _: 12), ("true_pose", lambda _: Pose(1, np.nan))],
)
def test_a_bad_operator_is_named(method, spoil, tmp_path):
    radio = Lab()
    with pytest.raises(DeviceError, match=f"operator Hand failed in {method}"):
        run(tmp_path, radio=radio, operator=spoilt(Hand(), method, spoil))
    assert not radio.sent.any()


def test_a_calibration_keeps_within_a_given_positioners_travel():
    hand = Hand()
    found = testbed.calibrate(tiny(CALIBRATED), positioner=Table(30), operator=hand, confirm=nobody)
    assert {"clear", "reflector"} <= set(hand.steps)
    assert np.abs(found.rx.gains / found.rx.gains[0] - 1).max() < 0.05  # the bench is ideal


def test_a_calibration_holds_for_the_backend_that_the_radio_names(tmp_path):
    hand, file = Hand(), tmp_path / "lab.h5"
    testbed.calibrate(tiny(AT_TARGET), file, radio=Lab(hand), operator=hand, confirm=nobody)
    stored = {"calibration.file": str(file)}
    results = run(tmp_path / "a", stored, radio=Lab(hand), operator=hand)
    assert results.points[0].mean_deg == pytest.approx(DIRECTION_DEG, abs=0.1)
    other = Lab(hand)
    other.info = replace(other.info, backend="another")
    for folder, radio in (("b", other), ("c", None)):
        with pytest.raises(InputError, match=r"backend is .* but was 'lab'"):
            run(tmp_path / folder, stored, radio=radio)


PLUG_IN = f"""
from dataclasses import dataclass
import testbed
from {__name__} import Lab

opened = []

def function(settings):
    opened.append(Lab())
    return opened[-1]

def broken(settings):
    raise OSError("no such port")

@dataclass(frozen=True)
class Keyed(testbed.Backend):
    slot: int = 0

    def open(self, settings):
        opened.append(self.slot)
        return Lab()
"""


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    (tmp_path / "lab_radios.py").write_text(PLUG_IN)
    (record := tmp_path / "lab_radios-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: lab-radios\nVersion: 1\n")
    points = (f"{name.lower()} = lab_radios:{name}" for name in ("function", "broken", "Keyed"))
    (record / "entry_points.txt").write_text("\n".join(["[isac_testbed.radios]", *points]))
    monkeypatch.syspath_prepend(tmp_path)

    def remove():
        (record / "entry_points.txt").write_text("")
        sys.modules.pop("lab_radios", None)
        Seam.kind.cache_clear()

    yield remove
    remove()


def test_a_plug_in_needs_only_to_open_and_is_not_needed_for_analysis(plug_in, tmp_path):
    config = tiny({"radio.backend": "function"})
    assert all(finding.ok for finding in testbed.doctor(config))
    testbed.mute(config)
    results = run(tmp_path / "run", {"radio.backend": "function"})
    assert results.source == "hardware"
    assert results.points[0].mean_deg == pytest.approx(DIRECTION_DEG, abs=0.1)
    assert [radio.closes for radio in sys.modules["lab_radios"].opened] == [1, 1, 1]
    plug_in()
    assert testbed.analyze(tmp_path / "run", workers=1).rmse_deg == results.rmse_deg
    assert "lab_radios" not in sys.modules


def test_a_backends_fields_are_its_keys(plug_in):
    with testbed.open_bench(tiny({"radio.backend": "keyed", "radio.slot": 3})):
        assert sys.modules["lab_radios"].opened == [3]


def test_a_plug_in_that_cannot_open_is_named_and_not_called_muted(plug_in, tmp_path):
    config = tiny({"radio.backend": "broken"})
    with pytest.raises(DeviceError, match=r"radio broken failed in opening.*no such port"):
        testbed.run(config, tmp_path / "run")
    with pytest.raises(MuteError, match="no such port"):
        testbed.mute(config)
    assert not testbed.doctor(config)[0].ok


def test_a_key_that_the_drivers_do_not_know_cannot_drop_out(monkeypatch):
    monkeypatch.setattr(bench_settings, "_NOT_PASSED_AS_GIVEN", {"uri"})
    with pytest.raises(TypeError, match="latency_samples"):
        bench_settings.radio_settings(tiny())


class Bursting(Lab):
    """It discards one try in every capture, and says when its waveform repeats."""

    is_repeating, repeats = False, 0

    def capture(self):
        return replace(super().capture(), discarded=("it was late",))

    def while_repeating(self, listen):
        self.is_repeating, self.repeats = True, self.repeats + 1
        try:
            return listen()
        finally:
            self.is_repeating = False


def test_a_radio_that_bursts_repeats_only_for_an_operator_who_measures_the_users(tmp_path):
    class Measuring(Hand):
        def user_sinr(self, streams):
            return np.array([100.0 if radio.is_repeating else 0.0])

    user = {"directions_deg": [-30], "path_loss_db": 60, "noise_dbm": -80, "min_sinr_db": 5}
    loaded = tiny(AT_TARGET | {f"users.{key}": value for key, value in user.items()})
    for hand, sinr_db in ((Hand(), None), (Measuring(), (20,))):
        radio = Bursting(hand)
        results = testbed.run(loaded, tmp_path / str(sinr_db), radio=radio, operator=hand)
        assert (results.points[0].measured_sinr_db, radio.repeats) == (sinr_db, bool(sinr_db))
        assert any("8 of 8 looks were taken again" in line for line in results.warnings)


def test_a_batch_that_cannot_be_written_beside_the_capturing_stops_the_run(tmp_path, monkeypatch):
    def fill_up(folder, batch):
        if batch.first_trial == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        store_batch(folder, batch)

    loaded, radio = tiny(AT_TARGET | {"campaign.trials": 8}), Lab()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):  # noqa: PT012
        patch.setattr("testbed.acquisition.pending.store_batch", fill_up)
        testbed.run(loaded, tmp_path, radio=radio, confirm=lambda _: None)
    assert (testbed.open_campaign(tmp_path).trials, radio.closes) == (2, 1)
    assert testbed.run(loaded, tmp_path, radio=Lab(), confirm=lambda _: None, resume=True).complete
