import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from testbed.config.keys import INTERNAL_KEYS, known_keys, parse_setting, unknown_key
from testbed.config.rules import remarks
from testbed.config.scene import array_of, scene_of
from tests.scenes import VEHICLE
from tests.testbed.campaigns import PAPER, ROOT, config, tiny


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"array.tx_elemnts": 8}, ["array.tx_elemnts = 8", "nearest is array.tx_elements"]),
        ({"target.carrier_hz": 1e9}, ["nearest is array.carrier_hz"]),
        ({"usres.min_sinr_db": 3}, ["[usres]", "[users]"]),
        ({"array.tx_elements": "16"}, ['array.tx_elements = "16"', "whole number"]),
        ({"array.carrier_hz": 28}, ["array.carrier_hz = 28", "28e9"]),
        ({"array.tx_elements": 2.5}, ["array.tx_elements = 2.5"]),
        ({"array.tx_elements": True}, ["array.tx_elements = true"]),
        ({"array.tx_elements": 0}, ["array.tx_elements = 0", "at least 1"]),
        ({"transmit.power_dbm": float("nan")}, ["transmit.power_dbm = NaN", "finite"]),
        ({"design.method": "best"}, ['design.method = "best"', "zero-forcing"]),
        ({"users.directions_deg": [0, 120]}, ["users.directions_deg[1] = 120"]),
        ({"users.path_loss_db": [90, 100]}, ["users.path_loss_db", "4 users"]),
        ({"target.range_m": None}, ["target.range_m is missing"]),
        ({"array": None}, ["[array] is missing"]),
        ({"array.rx_positions_m": [0, 0.01]}, ["array.rx_elements = 16", "2 rx positions"]),
        ({"radio.max_power_dbm": 20}, ["transmit.power_dbm = 30", "radio.max_power_dbm = 20"]),
        ({"target.sine_m": [0]}, ["target.sine_m", "flat"]),
        ({"sweep.users.min_snr_db": [1]}, ["nearest is users.min_sinr_db"]),
        ({"array.rx_elements": 10**9}, ["array.rx_elements = 1000000000", "limit is 1024"]),
        ({"users.directions_deg": [0] * 65}, ["users.directions_deg", "limit is 64"]),
        ({"target.sections": 10**6}, ["target.sections", "limit is 1024"]),
        ({"waveform.samples": 10**12}, ["waveform.samples", "limit is 4194304"]),
        ({"campaign.looks": 10**5}, ["campaign.looks", "limit is 33554432"]),
        ({"sweep.seed": list(range(400)), "sweep.channel_draws": 400}, ["limit is 100000"]),
    ],
)
def test_a_bad_key_is_named_with_its_value(overrides, words):
    with pytest.raises(testbed.InputError) as caught:
        config("paper", overrides)
    for word in words:
        assert word in str(caught.value)


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("target.range", "target.range_m"),
        ("target.range_cm", "target.range_m"),
        ("target.rnage_m", "target.range_m"),
        ("array.carrier_ghz", "array.carrier_hz"),
        ("users.sinr_db", "users.min_sinr_db"),
        ("campaign.trails", "campaign.trials"),
        ("radio.url", "radio.uri"),
        ("sim.impairments", "[simulation]"),
        ("reciever.noise_dbm", "[receive]"),
        ("target.girth_m", None),
        ("target.mass_kg", None),
        ("radio.colour", None),
        ("array.tilt_deg", None),
        ("radio.cutoff_hz", None),
        ("antenna.gain_db", None),
        ("weather.rain", None),
    ],
)
def test_a_hint_is_given_only_where_a_name_is_near(key, hint):
    with pytest.raises(testbed.InputError) as caught:
        config("paper", {key: 1})
    assert str(caught.value).partition("The nearest is ")[2] == (f"{hint}." if hint else "")


def test_a_key_that_is_near_none_gets_its_tables_keys():
    assert "nearest is target.sine_m" not in unknown_key("target.width_m", 2)
    assert "[receive] has noise_dbm" in unknown_key("receive.colour", 2)


@pytest.mark.parametrize(
    ("overrides", "unused"),
    [
        ({"radio.uri": "ip:127.0.0.1"}, "radio.uri"),
        ({"radio.sdr_uri": "ip:127.0.0.1"}, "radio.sdr_uri"),
        ({"positioner.kind": "spid", "positioner.port": "COM3"}, "positioner.port"),
        ({"radio.backend": "fmcomms5", "radio.sdr_uri": "ip:127.0.0.1"}, "radio.sdr_uri"),
        (
            {"radio.backend": "ad9081", "radio.beamformer_uri": "ip:127.0.0.1"},
            "radio.beamformer_uri",
        ),
        ({"radio.backend": "fmcomms5", "radio.uri": "ip:127.0.0.1"}, None),
    ],
)
def test_an_address_that_is_not_used_is_warned_of(overrides, unused):
    warned = [line.partition(" is not used")[0] for line in remarks(tiny(overrides))]
    assert warned == ([unused] if unused else [])


def test_choices_take_any_letter_case_and_whole_numbers_any_notation():
    loaded = config("paper", {"design.method": "Zero_Forcing ", "campaign.trials": 1e3})
    assert (loaded.design.method, loaded.campaign.trials) == ("zero-forcing", 1000)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a.b=3", 3),
        ("a.b = [1, 2.5]", [1, 2.5]),
        ("a.b=ip:127.0.0.1:5", "ip:127.0.0.1:5"),
        ("a.b=x=y", "x=y"),
    ],
)
def test_a_setting_is_read_as_toml_or_else_as_text(text, value):
    assert parse_setting(text) == ("a.b", value)


def test_a_likely_slip_of_unit_or_sign_is_warned_of():
    slips = {"waveform.sample_rate_hz": 100, "users.path_loss_db": -3}
    rate, loss = testbed.design(config("paper", slips)).warnings[:2]
    assert ("sample_rate_hz" in rate, "path_loss_db" in loss) == (True, True)


def test_spacing_can_be_given_in_metres_or_for_each_side():
    changes = {
        "array.spacing_wavelengths": None,
        "array.spacing_m": 0.02,
        "array.tx_spacing_wavelengths": 2,
    }
    array = array_of(tiny(changes))
    assert array.rx_positions_m[:, 0] == pytest.approx([-0.03, -0.01, 0.01, 0.03])
    assert np.diff(array.tx_positions_m[:, 0]) == pytest.approx(2 * 299_792_458 / 28e9)


def test_tables_are_found_beside_the_file_and_need_not_be_kept(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "h.csv").write_text("\n".join(f"{n}+1i;2,5-{n}i" for n in range(16)))
    (tmp_path / "data" / "where.csv").write_text("direction (deg)\n-10\n25\n")
    text = PAPER.read_text().replace("[users]", "[users]\nfile = 'data\\h.csv'")
    text = text.replace("[campaign]", '[campaign]\ndirections_file = "data/where.csv"')
    (tmp_path / "mine.toml").write_text(text, encoding="utf-16", newline="\r\n")
    loaded = testbed.load_config(tmp_path / "mine.toml")
    (tmp_path / "data" / "h.csv").unlink()
    changed = testbed.with_overrides(loaded, {"seed": 5})
    assert scene_of(changed).users.channels[3] == pytest.approx([3 + 1j, 2.5 - 3j])
    assert changed.directions_deg == [-10, 25]


def test_a_measured_outline_gives_the_contour_and_no_warning_if_it_fits(tmp_path):
    points = VEHICLE.trace(np.linspace(0, 2 * np.pi, 200, endpoint=False))[0]
    np.save(tmp_path / "car.npy", np.c_[points.real, points.imag])
    loaded = config("paper", {"target.outline_file": tmp_path / "car.npy"})
    assert testbed.design(loaded).crb_rad2 == pytest.approx(1.1115e-11, rel=0.05, abs=0)
    assert not any("outline" in warning for warning in testbed.design(loaded).warnings)


def test_a_clustered_channel_follows_the_seed():
    def channels(seed):
        return scene_of(
            config("paper", {"users.channel": "saleh-valenzuela", "seed": seed})
        ).users.channels

    assert np.array_equal(channels(1), channels(1))
    assert not np.allclose(channels(1), channels(2), atol=1e-7)


@pytest.mark.parametrize("name", testbed.ready_configs())
def test_no_ready_configuration_has_an_address(name):
    assert config(name).radio.uri is None


def test_every_key_is_in_the_docs():
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    keys = [key for key in known_keys() if key not in INTERNAL_KEYS]
    missing = [key for key in keys if f"{key.split('.')[-1]}`" not in pages]
    assert not missing


SCALARS = st.one_of(
    st.booleans(), st.integers(-3, 40), st.integers(), st.floats(), st.text(max_size=4), st.dates()
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=5,
)


@pytest.mark.slow
@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(
    st.dictionaries(st.sampled_from([*known_keys(), "array", "sweep", "users"]), VALUES, max_size=2)
)
def test_any_value_gives_a_scene_that_survives_storing_or_an_input_error(overrides):
    with contextlib.suppress(testbed.InputError):
        loaded = config("paper", overrides)
        assert type(loaded).model_validate_json(loaded.model_dump_json()) == loaded
        assert np.isfinite(scene_of(loaded).snr)
