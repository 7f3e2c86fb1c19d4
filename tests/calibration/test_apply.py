from dataclasses import replace

import numpy as np
import pytest

from calibration.apply import predistort, radiated
from calibration.model import Calibration, Chain
from calibration.validity import require_valid
from design.array import AntennaArray
from design.errors import InputError
from drivers.simulated.impairments import Impairments
from tests.calibration.benches import rig

ARRAY = AntennaArray.uniform(5.8e9, 2, 4)
STATE = {
    "backend": "fmcomms5",
    "carrier_hz": 5.8e9,
    "sample_rate_hz": 30e6,
    "rx_gain_db": 40.0,
    "tx_gain_db": -10.0,
    "uri": "ip:127.0.0.1:1",
}
CALIBRATION = Calibration(
    ARRAY, Chain.perfect(2), Chain.perfect(4), 0, np.ones(4), np.zeros(4), 0, 0, "none", 0, STATE
)


def echo(transmit, faults):
    _, bench = rig(4, 1, faults=faults, noise_dbm=-300, frozen=True)
    bench.rx_errors.gains[:], bench.rx_errors.delays_samples[:] = 1, 0
    bench.play(transmit)
    truth = bench.tx_errors
    return bench.receive(), Chain(truth.gains, truth.delays_samples / 100e6, truth.coupling)


def test_a_faulty_bench_sent_the_predistorted_waveform_acts_as_a_perfect_one():
    wanted, faults = rig()[0].waveform.streams(4), Impairments(1.0, 180.0, 0.3, -15.0)
    uncorrected, chain = echo(wanted, faults)
    perfect, _ = echo(wanted, Impairments())
    np.testing.assert_allclose(echo(predistort(chain, wanted, 100e6), faults)[0], perfect)
    np.testing.assert_allclose(echo(radiated(chain, wanted, 100e6), Impairments())[0], uncorrected)


def test_a_dead_element_is_sent_nothing_and_the_rest_radiate_what_was_asked():
    wanted = rig()[0].waveform.streams(4)
    _, chain = echo(wanted, Impairments(1.0, 180.0, 0.3, -15.0, dead_tx_channels=(1,)))
    sent = predistort(chain, wanted, 100e6)
    assert not sent[1].any()
    np.testing.assert_allclose(radiated(chain, sent, 100e6)[[0, 2, 3]], wanted[[0, 2, 3]])


def test_a_waveform_for_another_array_is_refused():
    with pytest.raises(InputError, match="for 2 transmit elements"):
        predistort(Chain.perfect(2), np.ones((3, 8)), 1e6)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("backend", "ad9361", "backend is 'ad9361' but was 'fmcomms5'"),
        ("carrier_hz", 5.801e9, "carrier_hz is 5801000000 but was 5800000000"),
        ("sample_rate_hz", 20e6, "sample_rate_hz is 20000000 but was 30000000"),
        ("rx_gain_db", 41.0, "rx_gain_db is 41 but was 40"),
        ("tx_gain_db", -10.25, "tx_gain_db is -10.25 but was -10"),
    ],
)
def test_a_calibration_from_another_radio_state_is_refused_by_name(key, value, message):
    with pytest.raises(InputError, match=message):
        require_valid(CALIBRATION, ARRAY, {**STATE, key: value})


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (AntennaArray.uniform(2.4e9, 2, 4), "array.carrier_hz is 2400000000 but was 5800000000"),
        (AntennaArray.uniform(5.8e9, 2, 3), "array.rx_elements is 3 but was 4"),
        (replace(ARRAY, tx_positions_m=1.1 * ARRAY.tx_positions_m), "tx element . is at"),
    ],
)
def test_a_calibration_from_another_array_is_refused_by_name(array, message):
    with pytest.raises(InputError, match=message):
        require_valid(CALIBRATION, array, {})


def test_rounding_the_address_and_settings_that_one_side_lacks_do_not_matter():
    state = {"carrier_hz": 5.8e9 - 2, "sample_rate_hz": 30e6 - 1, "uri": "ip:127.0.0.1:2"}
    assert require_valid(CALIBRATION, ARRAY, state) is None
