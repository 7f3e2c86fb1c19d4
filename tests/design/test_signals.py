import numpy as np
import pytest

from design.array import AntennaArray
from design.channels import channel_matrix, sinr
from design.errors import InputError
from design.multipath import line_of_sight, saleh_valenzuela
from design.waveforms import Waveform


@pytest.mark.parametrize("fraction", [1.0, 0.5])
def test_streams_are_orthonormal_and_fill_only_their_band_evenly(fraction):
    streams = Waveform(1e6, 64, fraction, seed=2).streams(4)
    assert streams @ streams.conj().T / 64 == pytest.approx(np.eye(4), abs=1e-12)
    power, cycles = np.abs(np.fft.fft(streams)) ** 2, np.abs(np.fft.fftfreq(64))
    inside = (cycles <= fraction / 2) & ((cycles > 0) | (fraction == 1))
    assert power[:, ~inside].sum() < 1e-20
    assert power[:, inside].max() < 1.1 * power[:, inside].min()


def test_streams_follow_their_seed():
    first, again, other = (Waveform(1e6, 32, seed=seed).streams(2) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.abs(first @ other.conj().T).max() / 32 < 0.6


def test_a_period_too_short_for_its_streams_is_refused():
    with pytest.raises(InputError, match=r"waveform\.samples = 3"):
        Waveform(1e6, 3).streams(4)


def test_a_line_of_sight_channel_is_the_papers_steering_vector():
    paths = line_of_sight(np.radians([30.0]), np.array([0.01]))
    channel = channel_matrix(AntennaArray.uniform(1e9, 4, 4), paths)[:, 0]
    assert channel == pytest.approx(0.1 * np.exp(-0.5j * np.pi * np.array([-1.5, -0.5, 0.5, 1.5])))


def test_a_clustered_channel_has_its_path_loss_on_average():
    draws = 4000
    paths = saleh_valenzuela(
        np.zeros(draws), np.full(draws, 0.01), np.random.default_rng(0), rice_factor=1.0
    )
    power = np.abs(channel_matrix(AntennaArray.uniform(1e9, 1, 1), paths)[0]) ** 2
    assert power.mean() == pytest.approx(0.01, abs=4 * power.std() / np.sqrt(draws))
    assert power.std() == pytest.approx(
        0.01 * np.sqrt(3) / 2, rel=0.08, abs=0
    )  # Rice's law at K = 1


def test_every_stream_but_a_users_own_interferes():
    precoder = np.array([[2, 1, 1j], [0, 3, 0]])
    assert sinr(precoder, np.eye(2), 2.0) == pytest.approx([4 / 4, 9 / 2])
