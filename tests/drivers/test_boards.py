"""Signals through the drivers, against the same bench with no board in the way."""

from dataclasses import replace

import numpy as np
import pytest

from design.errors import InputError
from design.targets import Pose
from design.units import from_dbm, to_dbm
from drivers.emulator import layouts
from tests.drivers.benches import (
    ECHO_SNR,
    KINDS,
    POSE,
    bench_for,
    connected,
    emulated,
    match,
    noiseless_echo,
    open_operator,
    open_radio,
    settings_for,
    stream_limit,
    waveform,
)

DIGITAL = [kind for kind in KINDS if kind not in ("phaser", "adar1000")]
NEAR_ONE = 1 - 3 / ECHO_SNR


@pytest.mark.parametrize("kind", DIGITAL)
def test_a_board_delivers_the_benchs_echo_at_the_power_it_reports(kind):
    with connected(kind) as (radio, emulator, settings):
        assert emulator.peak_radiated_w == 0
        loaded = radio.load(waveform(settings))
        share, lag = match(radio.capture().samples, noiseless_echo(settings, loaded.transmit))
        assert share > NEAR_ONE
        assert lag == 0 or not radio.info.synchronous
        assert emulator.radiated_w == pytest.approx(loaded.power_w, rel=1e-6, abs=0)
        assert loaded.power_w == pytest.approx(settings.power_w, rel=1e-3, abs=0)


@pytest.mark.parametrize("samples", [50, 1024, 1500])
def test_a_triggered_capture_leaves_out_the_start_up_and_keeps_its_place(samples):
    with connected("ad9081", samples=samples) as (radio, _, settings):
        loaded = radio.load(waveform(settings))
        share, lag = match(radio.capture().samples, noiseless_echo(settings, loaded.transmit))
        assert (share > NEAR_ONE, lag) == (True, 0)


def test_the_trigger_can_be_declined():
    with connected("ad9081", triggered=False) as (radio, _, settings):
        echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
        assert not radio.info.synchronous
        assert len({match(radio.capture().samples, echo)[1] for _ in range(4)}) > 1


def test_elements_follow_the_channel_map_and_a_wrong_map_shows():
    cabling = {"tx_channels": (3, 0, 2), "rx_channels": (2, 3, 0)}
    with emulated(settings_for("fmcomms5", tx_elements=3, rx_elements=3, **cabling)) as (_, right):
        shares = []
        for change in ({}, {"tx_channels": (0, 2, 3)}, {"rx_channels": (0, 2, 3)}):
            with open_radio(replace(right, **change)) as radio:
                echo = noiseless_echo(right, radio.load(waveform(right)).transmit)
                shares.append(match(radio.capture().samples, echo)[0])
    assert shares[0] > NEAR_ONE
    assert max(shares[1:]) < 0.9


def test_the_reference_channel_tells_where_a_capture_started():
    with connected("fmcomms5", rx_elements=3, rx_channels=(0, 2, 3), reference_channel=1) as bench:
        radio, _, settings = bench
        transmit = radio.load(waveform(settings)).transmit
        for _ in range(3):
            capture = radio.capture()
            share, lag = match(capture.reference[None], transmit[:1])
            assert share > 0.99
            assert lag == match(capture.samples, noiseless_echo(settings, transmit))[1]


def test_a_quad_with_two_streams_to_a_dac_still_has_sixteen_channels(monkeypatch):
    monkeypatch.setattr(
        "drivers.boards.catalogue.QuadMxfe.layout",
        lambda *_: [layouts.Context(layouts.mxfe(250_000_000, 4, 2))],
    )
    with connected("quad-mxfe") as (radio, _, settings):
        echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
        assert match(radio.capture().samples, echo)[0] > NEAR_ONE


@pytest.mark.parametrize("lo_hz", [24.5e9, 31.5e9])
def test_mixers_on_either_side_of_the_carrier_keep_left_and_right(lo_hz):
    with connected("ad9081", carrier_hz=28e9, converter_lo_hz=lo_hz) as (radio, _, settings):
        echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
        assert match(radio.capture().samples, echo)[0] > NEAR_ONE
        assert radio.info.settings["carrier_hz"] == 28e9


def test_two_boards_work_side_by_side():
    with connected("quad-mxfe") as first, connected("quad-mxfe", carrier_hz=1.5e9) as second:
        echoes = [noiseless_echo(s, r.load(waveform(s)).transmit) for r, _, s in (first, second)]
        for (radio, _, _), echo in zip((first, second), echoes, strict=True):
            assert match(radio.capture().samples, echo)[0] > NEAR_ONE


def test_too_much_power_is_scaled_down_alike_on_every_element_and_said():
    with connected("ad9361", power_w=1.0) as (radio, emulator, settings):
        asked = waveform(settings) * np.array([[1.3], [0.4j]])
        loaded = radio.load(asked)
        assert match(loaded.transmit, asked)[0] > 0.9999
        assert to_dbm(np.abs(loaded.transmit).max() ** 2) == pytest.approx(7, abs=0.02)
        assert f"delivers {to_dbm(emulator.radiated_w):.2f} dBm" in loaded.warnings[0]


def test_rounding_never_lifts_the_power_over_the_ceiling():
    ceiling_w = from_dbm(-40)
    with connected("ad9361", power_w=ceiling_w, max_power_w=ceiling_w, tx_gain_db=0) as bench:
        radio, emulator, settings = bench
        for seed in range(8):
            assert radio.load(waveform(settings, seed=seed)).power_w > 0.97 * ceiling_w
        assert emulator.peak_radiated_w <= ceiling_w * (1 + 1e-12)
        assert "rounding" in radio.load(waveform(settings) / 3).warnings[0]


@pytest.mark.parametrize(("kind", "top"), [("ad9361", 2048), ("adrv9009-zu11eg", 32768)])
def test_a_saturated_adc_is_flagged(kind, top):
    settings = settings_for(kind)
    with emulated(settings, bench_for(settings, snr=1e9)) as (_, at), open_radio(at) as radio:
        assert not radio.capture().clipped.any()
        radio.load(waveform(settings))
        capture = radio.capture()
    assert capture.clipped.all()
    assert (capture.samples.real.min(), capture.samples.real.max()) == (-top, top - 1)


def test_the_noise_floor_is_a_few_codes_and_follows_the_gain():
    for gain_db, codes in ((None, 3), (60, 30)):
        with connected("ad9361", rx_gain_db=gain_db, samples=4096) as (radio, _, _):
            assert radio.capture().samples.real.std() == pytest.approx(codes, rel=0.04)


def test_a_listening_bench_sends_nothing_and_hears_the_beacon():
    with connected("fmcomms5", beacon=True) as (radio, emulator, settings):
        with pytest.raises(InputError, match="beacon"):
            radio.load(waveform(settings))
        radio.load(np.zeros((4, 256), complex))
        powers = np.abs(np.fft.fft(radio.capture().samples)) ** 2
        # A twelfth of the rate is bin 21 and a third, so sinc(2/3) / sinc(1/3) goes to the next.
        assert powers.argmax(axis=1).tolist() == [21] * 4
        assert powers[:, 22] / powers[:, 21] == pytest.approx([0.25] * 4, abs=0.02)
        assert emulator.peak_radiated_w == 0


def test_fmcomms5_warns_exactly_when_its_chips_cannot_be_synchronised(monkeypatch):
    class Library:
        def fmcomms5_multichip_sync(self, context, flags):
            tuned_to.append(context.find_device("ad9361-phy-B").find_channel("TX_LO", True))
            tuned_to[-1] = int(tuned_to[-1].attrs["frequency"].value)

    tuned_to = []
    with emulated(settings_for("fmcomms5")) as (_, settings):
        for library, warned in ((None, True), (Library(), False)):
            monkeypatch.setattr("adi.fmcomms5.libad9361", library)
            with open_radio(settings) as radio:
                assert ("pylibad9361" in "".join(radio.load(waveform(settings)).warnings)) == warned
    assert tuned_to[-1] == settings.carrier_hz


@pytest.mark.parametrize(
    ("kind", "changes", "reason"),
    [
        ("ad9361", {"tx_elements": 3}, "array.tx_elements = 3.*at most 2"),
        ("quad-mxfe", {"rx_elements": 17}, "array.rx_elements = 17"),
        ("phaser", {"tx_elements": 8}, "tx_elements = 1"),
        ("phaser", {"beamformer": "adar1000"}, "receive only"),
        ("phaser", {"carrier_hz": 5e9}, "10.0e9"),
        ("ad9361", {"beamformer": "other"}, "radio.beamformer"),
        ("ad9361", {"rx_channels": (0, 0)}, "radio.rx_channels.*different"),
        ("ad9361", {"tx_channels": (0, 2)}, "radio.tx_channels.*0 to 1"),
        ("ad9361", {"reference_channel": 1}, "radio.reference_channel"),
        ("ad9361", {"max_power_w": 1e-5}, "radio.max_power_dbm"),
        ("ad9361", {"tx_gain_db": 3}, "radio.tx_gain_db"),
        ("ad9361", {"rx_gain_db": 73}, "refused.*radio.rx_gain_db"),
        ("ad9361", {"carrier_hz": 28e9}, r"array.carrier_hz.*7e\+07 to 6e\+09"),
        ("ad9361", {"sample_rate_hz": 100e6}, "waveform.sample_rate_hz"),
        ("ad9361", {"timeout_s": 0}, "radio.timeout_s"),
        ("ad9081", {"sample_rate_hz": 100e6}, "fixes its rates at 250000000"),
        ("ad9081", {"backend": "fmcomms5"}, "looks like 'ad9081'"),
        ("adrv9009-zu11eg", {"rx_elements": 8}, "receive channel 7.*only 4"),
        ("quad-mxfe", {"samples": 16385}, "waveform.samples.*16384"),
        ("adar1000", {"tx_elements": 9}, "8 outputs"),
        ("adar1000", {"gain_table": np.ones(64)}, "radio.gain_table"),
        ("adar1000", {"gain_table": np.linspace(-31, 0, 128)}, "not decibels"),
        ("adar1000", {"beamformer_chips": ("BEAM0", "BEAM7")}, "radio.beamformer_chips"),
    ],
)
def test_what_does_not_fit_is_refused_before_anything_is_sent(kind, changes, reason):
    with emulated(settings_for(kind)) as (emulator, settings):
        with pytest.raises(InputError, match=reason):
            open_radio(replace(settings, **changes))
        assert emulator.peak_radiated_w == 0


def test_the_stream_limit_needs_no_board():
    limits = {
        kind: stream_limit(settings_for(kind)) for kind in ("quad-mxfe", "phaser", "adar1000")
    }
    assert limits == {"quad-mxfe": 16, "phaser": 1, "adar1000": 1}


def test_the_operator_arranges_the_room_and_tells_the_truth():
    settings = settings_for("ad9361")
    bench = bench_for(settings, offset=Pose(0.5, 0.01, 0.0))
    turntable = {"array": "socket://127.0.0.1:1"}
    with (
        emulated(settings, bench, positioner_addresses=turntable) as (emulator, settings),
        open_radio(settings) as radio,
        open_operator(settings) as operator,
    ):
        assert operator.positioner_addresses() == turntable
        operator.place_target(Pose(12.0, -0.3))
        emulator.inject("drop")
        assert operator.true_pose() == Pose(12.5, -0.29)
        radio.load(waveform(settings))
        levels = []
        for step in (operator.clear_room, lambda: operator.place_reflector(POSE)):
            step()
            assert operator.true_pose() is None
            levels.append(np.abs(radio.capture().samples).mean())
        assert levels[1] > 100 * levels[0]


def test_the_operator_measures_the_users_sinr_on_the_air():
    settings = settings_for("ad9081", tx_elements=2)
    channels = np.array([[1, 0.1], [0, 1]], complex)
    each_w, noise_w = settings.power_w / 2, settings.power_w / 200
    bench = bench_for(settings, users=channels, user_noise_w=noise_w)
    with (
        emulated(settings, bench) as (_, at),
        open_radio(at) as radio,
        open_operator(at) as operator,
    ):
        transmit = radio.load(waveform(settings)).transmit
        sinr = operator.user_sinr(transmit / np.sqrt(each_w))
    assert sinr == pytest.approx([100, 50], rel=0.05)


@pytest.mark.parametrize("redraw", [False, True])
def test_retuning_redraws_each_chips_phase_only_behind_the_switch(redraw):
    settings = settings_for("fmcomms5")
    bench = bench_for(settings)
    steps = []
    with emulated(settings, bench, phase_redraw=redraw) as (_, settings):
        for _ in range(2):
            with open_radio(settings) as radio:
                echo = noiseless_echo(settings, radio.load(waveform(settings)).transmit)
                assert (match(radio.capture().samples, echo)[0] > NEAR_ONE) != redraw
            steps.append(np.diff([bench.tx_phases_rad, bench.rx_phases_rad]))
    assert not np.array(steps)[..., ::2].any()
    assert ((steps[0] != steps[1])[:, 1] == redraw).all()
