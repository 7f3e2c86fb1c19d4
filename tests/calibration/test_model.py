from dataclasses import replace

import numpy as np

from calibration.model import Background, Calibration, Chain, Residuals
from design.array import AntennaArray


def test_a_chain_prints_the_spread_of_its_live_elements():
    coupling = np.eye(3) + 0.1 * np.eye(3, k=1)
    chain = Chain(np.array([2j, 0, 0.2]), np.array([1e-9, 7e-9, -1.5e-9]), coupling)
    assert repr(chain) == (
        "Chain(3 elements, gains span 20.00 dB, delays span 2.5 ns, coupled, dead [1])"
    )
    assert repr(Chain.perfect(2)) == "Chain(2 elements, gains span 0.00 dB, delays span 0 ns)"
    assert repr(replace(Chain.perfect(2), gains=np.zeros(2))) == "Chain(2 elements, dead [0, 1])"


def test_a_calibration_prints_one_line_that_says_which_side_was_measured():
    background = Background(np.pi / 6, "", np.ones((16, 64), complex), 128)
    residuals = Residuals(np.zeros(7), np.ones((7, 16), complex), np.zeros((7, 16)))
    calibration = Calibration(
        AntennaArray.uniform(28e9, 8, 16),
        Chain.perfect(8),
        Chain.perfect(16),
        latency_s=0.0,
        noise=np.ones(16),
        dc_offset=np.zeros(16, complex),
        tx_residual=0.0,
        rx_residual=0.0123,
        model="channels",
        time_s=0.0,
        backgrounds=(background,),
        rx_leftover=residuals,
    )
    assert repr(calibration) == (
        "Calibration(8 x 16 at 28 GHz, model 'channels', tx not measured, rx residual 1.23%, "
        "backgrounds: 1, warnings: 0)"
    )
    assert repr(residuals) == "Residuals(7 directions x 16 elements)"
    assert repr(background) == (
        "Background(16 channels x 64 samples from 128 looks, array turned 30 deg)"
    )
