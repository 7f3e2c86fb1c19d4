"""Benches with known faults, and how far a calibration is from those faults."""

from dataclasses import replace

import numpy as np

from calibration.measure import CalibrationPlan, calibrate
from design.analog import AnalogWeights
from design.errors import InputError
from design.targets import Pose
from drivers.interfaces import Loaded, Positioner
from drivers.simulated.impairments import TYPICAL
from drivers.simulated.radio import SimulatedRadio
from tests.scenes import bench_for, paper_scene

DIRECTIONS_RAD = tuple(np.radians(np.linspace(-60, 60, 7)))
ANALOG = AnalogWeights(128, np.arange(128) / 127)


def rig(tx=4, rx=4, *, range_m=27.0, noise_dbm=-30, fraction=1.0, faults=TYPICAL, seed=0, **more):
    """A scene, and a bench whose leakage and clutter are set against its vehicle."""
    scene = paper_scene(tx=tx, rx=rx, noise_dbm=noise_dbm, rate_hz=more.pop("rate_hz", 100e6))
    scene = replace(
        scene,
        target=scene.target.at(Pose(range_m, 0.0)),
        waveform=replace(scene.waveform, occupied_fraction=fraction),
    )
    return scene, bench_for(scene, impairments=faults, seed=seed, **more)


def plan_for(scene, **changes):
    plan = CalibrationPlan(scene.target.pose.range_m, DIRECTIONS_RAD, looks=8)
    return replace(plan, **changes)


def calibrated(scene, bench, radio=None, positioner=None, **changes):
    radio, plan = radio or SimulatedRadio(bench), plan_for(scene, **changes)
    return calibrate(radio, bench, scene.array, scene.waveform, scene.power_w, plan, positioner)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def true_gains(bench, side):
    phases_rad = getattr(bench, f"{side}_phases_rad")
    return getattr(bench, f"{side}_errors").gains * np.exp(1j * phases_rad)


def channel_errors(calibration, bench, side):
    """RMS degrees, decibels and samples, less what is common to all live channels."""
    chain, truth = getattr(calibration, side), getattr(bench, f"{side}_errors")
    live = truth.gains != 0
    ratios = chain.gains[live] / true_gains(bench, side)[live]
    delays = chain.delays_s * bench.setup.sample_rate_hz - truth.delays_samples
    phases_deg = np.degrees(np.angle(ratios / ratios.mean()))
    return np.std(phases_deg), np.std(20 * np.log10(np.abs(ratios))), np.std(delays[live])


def assert_recovered(calibration, bench, sides=("tx", "rx")):
    for side in sides:
        degrees, decibels, samples = channel_errors(calibration, bench, side)
        assert degrees < 0.5, side
        assert decibels < 0.1, side
        assert samples < 0.02, side


def response_error(calibration, bench, side):
    """The RMS relative error of the corrected responses, across the band and the directions."""
    chain, truth = getattr(calibration, side), getattr(bench, f"{side}_errors")
    array, rate_hz = calibration.array, bench.setup.sample_rate_hz
    places_m = bench.setup.target.pose.range_m * 1j * np.exp(-1j * np.linspace(-1, 1, 21))
    cycles = np.linspace(-0.45, 0.45, 10)[:, None, None]

    def responses(positions_m, gains, delays, coupling):
        distances_m = np.abs(places_m[:, None] - positions_m @ [1, 1j])
        waves = np.exp(-1j * array.wavenumber * distances_m)
        waves = waves @ (coupling if side == "tx" else coupling.T)
        return waves * gains * np.exp(-2j * np.pi * cycles * delays)

    drawn_m = getattr(array, f"{side}_positions_m")
    ratios = responses(
        truth.positions_m, true_gains(bench, side), truth.delays_samples, truth.coupling
    ) / responses(drawn_m, chain.gains, chain.delays_s * rate_hz, chain.coupling)
    return rms(ratios / ratios.mean(axis=-1, keepdims=True) - 1)


class FreeRunning(SimulatedRadio):
    """Every capture starts anywhere in the period. `cabled` adds a reference channel."""

    def __init__(self, bench, cabled=False):
        super().__init__(bench)
        self.info = replace(self.info, synchronous=False, max_samples=256)
        self.bench, self.cabled, self.rng = bench, cabled, np.random.default_rng(5)

    def load(self, transmit):
        self.played, self.playing = transmit, transmit.any()
        return super().load(transmit)

    def pause(self):
        self.playing = False
        super().pause()

    def capture(self):
        capture = super().capture()
        start = self.rng.integers(capture.samples.shape[1])
        reference = np.roll(self.played[0], start) if self.cabled else None
        return replace(capture, samples=np.roll(capture.samples, start, -1), reference=reference)


class AnalogTransmitter(FreeRunning):
    """One stream, through stepped phases and gains."""

    def __init__(self, bench):
        super().__init__(bench)
        self.info = replace(self.info, tx_weights=ANALOG, max_streams=1)

    def load(self, transmit):
        if not transmit.any():
            return super().load(transmit)
        assert np.linalg.matrix_rank(transmit, tol=1e-9 * np.linalg.norm(transmit)) == 1
        stream = transmit[np.linalg.norm(transmit, axis=1).argmax()]
        weights = transmit @ stream.conj() / np.vdot(stream, stream)
        played = ANALOG.weights(*ANALOG.codes(weights))[:, None] * stream
        return Loaded(super().load(played).transmit)


class AnalogReceiver(FreeRunning):
    """The elements are summed in equal groups, through stepped phases and gains."""

    def __init__(self, bench, channels=2):
        super().__init__(bench)
        self.info = replace(self.info, rx_channels=channels)
        self.groups = np.repeat(np.eye(channels), self.info.rx_elements // channels, axis=1)
        self.steer(np.ones(self.info.rx_elements, complex))

    def steer(self, weights):
        self.matrix = self.groups * ANALOG.weights(*ANALOG.codes(weights))
        return self.matrix

    def capture(self):
        capture = super().capture()
        clipped = self.groups @ capture.clipped > 0
        return replace(capture, samples=self.matrix @ capture.samples, clipped=clipped)


class Turntable(Positioner):
    """It stops short of where it is sent, and reads back where it is."""

    resolution_rad = 0.0

    def __init__(self, bench, limit_rad=np.pi):
        self.bench, self.limit_rad = bench, limit_rad

    def require_reachable(self, angle_rad):
        if abs(angle_rad) > self.limit_rad:
            raise InputError("beyond the limits")

    def move_to(self, angle_rad):
        self.bench.array_turn_rad = 0.97 * angle_rad
        return self.position_rad()

    def position_rad(self):
        return self.bench.array_turn_rad

    def close(self):
        pass
