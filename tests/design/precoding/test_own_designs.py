import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest

from design.analog import AnalogWeights
from design.errors import InfeasibleError, InputError
from design.precoding.crb import MinimumCrb
from design.precoding.method import DesignMethod
from design.precoding.options import DesignOptions
from design.precoding.result import Solution
from design.precoding.solve import design_precoder, measured_design
from tests.design.precoding.constraints import warns
from tests.scenes import paper_scene

SCENE, OWN = paper_scene(), DesignOptions(method="mine")
ISOTROPIC = np.eye(16) / 4


def designed_by(function, options=OWN):
    return design_precoder(SCENE, options, method=DesignMethod.of(function)())


@dataclass(frozen=True)
class Scaled(DesignMethod):
    factor: float

    def solve(self, request):
        return Solution(self.factor * MinimumCrb().solve(request).weights)


def test_a_given_precoder_has_the_reference_bound_and_its_breaches_named():
    design = measured_design(SCENE, OWN, ISOTROPIC, "mine.npz")
    assert design.crb_rad2 == pytest.approx(6.9175e-11, rel=1e-4, abs=0)
    assert (design.method, design.optimality_gap_db, len(design.sinr)) == ("mine", None, 4)
    assert len(design.warnings) == 1
    assert warns(design, "users.min_sinr_db")


def test_a_design_given_back_breaks_nothing():
    design = measured_design(SCENE, OWN, design_precoder(SCENE).precoder, "mine.npz")
    assert not warns(design, "does not")


def test_a_function_is_neither_scaled_nor_quantised():
    precoder = np.ones((16, 4)) * np.exp(0.1j) / 4  # 4 W, in one narrow beam
    design = designed_by(lambda _: precoder, replace(OWN, element_power_w=0.125))
    np.testing.assert_array_equal(design.precoder, precoder)
    assert warns(design, "transmit.power_dbm = 30: it sends 6.02 dB more")
    assert warns(design, "its strongest element sends 3.01 dB more")
    assert warns(design, "does not cover")
    analog = replace(OWN, analog=AnalogWeights(4, np.ones(1)))
    method = DesignMethod.of(lambda _: precoder[:, :1])()
    design = design_precoder(replace(SCENE, users=None), analog, method=method)
    np.testing.assert_array_equal(design.precoder, precoder[:, :1])


def test_streams_that_are_not_the_users_have_no_sinr():
    design = measured_design(SCENE, OWN, ISOTROPIC[:, :2], "transmit", users_known=False)
    assert not len(design.sinr)
    assert not warns(design, "sinr")


@pytest.mark.parametrize(
    ("precoder", "fault"),
    [
        (np.ones((4, 16)), "16 rows"),
        (np.ones(16), "16 rows"),
        (np.ones((16, 3)), "4 users"),
        (None, "numbers"),
        ([[1, 2], [3]], "numbers"),
        (np.full((16, 4), "1"), "numbers"),
        (np.full((16, 4), np.nan), "NaN"),
        (np.full((16, 4), 1e200), "infinite"),
        (np.zeros((16, 4)), "zeros"),
    ],
)
def test_nonsense_is_refused_by_name(precoder, fault):
    with pytest.raises(InputError, match=rf"mine\.npz.*{fault}"):
        measured_design(SCENE, OWN, precoder, "mine.npz")
    with pytest.raises(InputError, match=f'"mine".*{fault}'):
        designed_by(lambda _: precoder)


def test_what_a_function_raises_names_it():
    with pytest.raises(InputError, match='"mine" raised ZeroDivisionError'):
        designed_by(lambda _: 1 / 0)
    with pytest.raises(InputError, match='"mine" raised SystemExit'):
        designed_by(lambda _: sys.exit(1))


@pytest.mark.parametrize("error", [InfeasibleError("no"), InputError("no"), KeyboardInterrupt()])
def test_refusals_and_interrupts_pass_unchanged(error):
    def refuse(_):
        raise error

    with pytest.raises(type(error)) as raised:
        designed_by(refuse)
    assert raised.value is error


def test_a_function_cannot_change_its_scene():
    before = SCENE.users.channels.copy()
    designed_by(lambda scene: np.multiply(scene.users.channels, 1e4, out=scene.users.channels))
    np.testing.assert_array_equal(SCENE.users.channels, before)


def test_a_plug_ins_solution_is_checked_and_its_excess_power_reported():
    design = design_precoder(SCENE, OWN, method=Scaled(2.0))
    assert design.crb_rad2 == pytest.approx(1.1115e-11 / 4, rel=3e-3, abs=0)
    assert warns(design, "6.02 dB more")
    with pytest.raises(InputError, match=r'"mine".*NaN'):
        design_precoder(SCENE, OWN, method=Scaled(np.nan))


def test_reprs_are_one_short_line():
    for value, fact in (
        (SCENE, "16 Tx x 16 Rx"),
        (SCENE.users, "SINR of 5 dB"),
        (design_precoder(SCENE), "16 elements x 4 streams, 30.0 dBm"),
    ):
        assert fact in repr(value)
        assert len(repr(value)) < 120
