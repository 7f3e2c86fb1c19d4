"""A simulated bench with a signature, without the cost of sounding it or of a store."""

from dataclasses import replace

import numpy as np

from calibration.signature import fit_signature
from drivers.simulated.bench import SimulatedBench
from drivers.simulated.impairments import complex_normal
from testbed.analysis.blocks import Block
from testbed.analysis.findings import Examiner, comparison_of
from testbed.analysis.judged import judged_by
from testbed.config.bench import bench_setup
from testbed.config.scene import scene_of
from testbed.estimation.looks import Conditions, Looks
from testbed.planning.designs import make_plan
from tests.testbed.campaigns import config

# A cart of 1 m x 0.5 m at 4 m, whose true direction is 20.7 deg.
CART = {
    "array.carrier_hz": 5.8e9,
    "transmit.power_dbm": -12,
    "target.range_m": 4,
    "target.direction_deg": 20,
    "target.cosine_m": [0.46, 0, 0.04],
    "target.sine_m": [0.27, 0, 0.02],
    "waveform.occupied_fraction": 0.8,
    "users.min_sinr_db": 6,
    "simulation.room": "lab",
    "simulation.impairments": "typical",
    "signature.auto": True,
}
SMALL = CART | {
    "array.tx_elements": 4,
    "array.rx_elements": 4,
    "waveform.sample_rate_hz": 30e6,
    "receive.noise_dbm": -60,
    "users.directions_deg": [-45, -15],
    "users.path_loss_db": 35,
    "users.noise_dbm": -60,
}
LARGE = CART | {
    "waveform.sample_rate_hz": 250e6,
    "receive.noise_dbm": -45,
    "users.directions_deg": [-60, -35, -10, 50],
    "users.path_loss_db": 20,
    "users.noise_dbm": -45,
}


class Signed:
    """The soundings are the simulator's exact response, each at a phase of its own.

    They lie `step_deg` apart about the object, and get the noise of `sounding_looks`. Unless they
    are `timed`, each has a start of its own too.
    """

    def __init__(self, *changes, step_deg=5.0, directions=8, sounding_looks=8192, timed=True):
        self.config = config("paper", *changes)
        self.scene, self.plan = scene_of(self.config), make_plan(self.config, "simulated")
        self.setup, self.sent = bench_setup(self.config), self.plan.transmit(0)
        self.bench, self.rng = SimulatedBench(self.setup), np.random.default_rng(self.config.seed)
        self.truth_rad = self.bench.true_pose().direction_rad
        turns_rad = np.radians(step_deg * (np.arange(directions) - (directions - 1) / 2))
        self.directions_rad = self.truth_rad - turns_rad
        self.exact = np.array([self.response(turn_rad) for turn_rad in turns_rad])
        scene, band = self.scene, self.scene.waveform
        per_bin_w = scene.power_w * band.samples / len(band.bins) / scene.array.tx_elements
        self.variance = scene.noise_w / (sounding_looks * per_bin_w)
        self.signature = self.sounded(timed)

    def response(self, turn_rad):
        """(bins, rx, tx)."""
        band = self.scene.waveform
        flat = band.signals(np.ones(len(band.bins)))
        sent = (np.outer(each, flat) for each in np.eye(self.scene.array.tx_elements))
        return band.spectrum([self.bench.noiseless_echo(each, turn_rad) for each in sent]).T

    def sounded(self, timed=True):
        scene, band = self.scene, self.scene.waveform
        noisy = self.exact + np.sqrt(self.variance) * complex_normal(self.rng, *self.exact.shape)
        phases, starts = self.rng.random((2, len(noisy), 1))
        turns = (
            phases + (not timed) * starts * band.samples * band.frequencies_hz / band.sample_rate_hz
        )
        noisy *= np.exp(2j * np.pi * turns)[..., None, None]
        where = (scene.target.pose, self.directions_rad)
        return fit_signature(scene.array, band, *where, noisy, self.variance, timed)

    def background(self, turn_rad=0.0):
        quiet = SimulatedBench(replace(self.setup, noise_w=0.0))
        quiet.clear_room()
        quiet.turn("array", turn_rad)
        quiet.play(self.sent)
        return quiet.receive()

    def judged(self, trials, *, change=None, estimator=None, has_truth=True, **conditions):
        """The point's result and warnings. `change` acts on (looks, channels, samples)."""
        bench, looks = self.bench, self.config.campaign.looks
        known = {"signature": self.signature, "background": self.background(bench.array_turn_rad)}
        conditions = Conditions(self.sent, **known | conditions)
        bench.play(self.sent)
        pose, blocks = bench.true_pose(), []
        truth = np.array([[pose.range_m, pose.direction_rad, pose.orientation_rad]])
        for _ in range(trials):
            iq = np.array([bench.receive() for _ in range(looks)])
            iq, zeros = iq if change is None else change(iq), np.zeros(looks)
            taken = Looks(iq, zeros, np.zeros(iq.shape[:2], bool), zeros.astype(bool), zeros)
            blocks.append(Block(conditions, taken, truth if has_truth else truth * np.nan, 0.0))
        judged = judged_by(self.config, estimator, stored=False)
        found = Examiner.of(self.plan, 0, judged).examine(blocks)
        comparison = comparison_of(self.plan, found)
        point = comparison.result()
        return point, [*found.warnings, *comparison.warnings(point)]

    def anywhere(self, iq):
        """Each look from a start of its own, between samples too."""
        starts = self.rng.uniform(0, iq.shape[2], (len(iq), 1, 1))
        ramps = np.exp(2j * np.pi * starts * np.fft.fftfreq(iq.shape[2]))
        return np.fft.ifft(np.fft.fft(iq) * ramps)


def bound_by_differences(loaded, bench, sent, background, noise_w):
    """In degrees, from the simulator's own echo. Its delay is taken as known."""
    scene, step_rad = scene_of(loaded), 1e-5
    before, echo, after = (
        scene.waveform.spectrum(bench.noiseless_echo(sent, turn_rad)).ravel()
        for turn_rad in (-step_rad, 0.0, step_rad)
    )
    slope = (after - before) / (2 * step_rad)
    nuisances = np.column_stack([echo, scene.waveform.spectrum(background).ravel()])
    left = slope - nuisances @ np.linalg.lstsq(nuisances, slope)[0]
    return np.degrees(np.sqrt(noise_w / (2 * loaded.campaign.looks)) / np.linalg.norm(left))
