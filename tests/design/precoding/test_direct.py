import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.design_baseline import plain_relaxation
from benchmarks.design_scenes import random_scene
from design.errors import InfeasibleError
from design.precoding import direct, newton
from design.precoding.certificate import dual_bound_at
from design.precoding.constraints import Constraints, Multipliers, unpacked
from design.precoding.coverage import coverage
from design.precoding.local import lost_information, minimised
from design.precoding.options import DesignOptions
from design.precoding.problem import scaled_problem
from design.precoding.solve import design_precoder
from design.precoding.starts import complex_normal, perturbed_zero_forcing
from design.units import to_db
from tests.design.precoding.constraints import assert_constraints, with_target, with_users
from tests.scenes import VEHICLE, paper_scene


def problem_of(scene, element_power_w=None):
    return scaled_problem(scene, coverage(scene), element_power_w)


def differences(function, vector, step=1e-5):
    steps = step * np.eye(len(vector))
    return np.array([function(vector + s) - function(vector - s) for s in steps]).T / (2 * step)


@pytest.mark.parametrize("contour", [VEHICLE, None])
def test_gradients_and_hessian_match_finite_differences(contour):
    problem = problem_of(with_users(paper_scene(tx=4, contour=contour), [-40, 30]), 0.4)
    limits, rng = Constraints(problem, 3), np.random.default_rng(0)
    weights = complex_normal(rng, 4, 3) / 3
    vector, multipliers = limits.start(weights), rng.random(len(limits.rows) + 1)

    def gradient(at):
        return newton.information_derivatives(problem, unpacked(at, 4))[
            1
        ] + multipliers @ limits.jacobian(at)

    def lagrangian(at):
        return problem.information(unpacked(at, 4)) + multipliers @ limits.values(at)

    np.testing.assert_allclose(
        limits.jacobian(vector), differences(limits.values, vector), atol=1e-6
    )
    np.testing.assert_allclose(gradient(vector), differences(lagrangian, vector), atol=1e-6)
    _, _, tangent, rank_terms = newton.information_derivatives(problem, weights)
    # The Hessian has one added term per stream, which holds its phase.
    added = newton._hessian(limits, weights, multipliers, tangent, rank_terms) + differences(
        gradient, vector
    )
    expected = np.r_[np.zeros(len(vector) - 3), np.ones(3)]
    np.testing.assert_allclose(np.linalg.eigvalsh(added), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_random_scenes_agree_with_the_plain_relaxation(seed):
    scene = random_scene(seed)
    optimum_rad2 = plain_relaxation(scene, accurate=True)
    if optimum_rad2 is None:
        with pytest.raises(InfeasibleError):
            design_precoder(scene)
        return
    design = design_precoder(scene)
    assert_constraints(scene, design.precoder)
    assert -1e-3 < to_db(design.crb_rad2 / optimum_rad2) < design.optimality_gap_db + 1e-4 < 0.0101


def test_the_dual_bound_holds_for_any_multipliers_and_any_weights():
    problem, rng = problem_of(paper_scene(), 0.07), np.random.default_rng(0)
    best = design_precoder(paper_scene(), DesignOptions(element_power_w=0.07)).precoder
    _, right = newton.maximised(problem, best)
    for spread in np.geomspace(1e-4, 1, 200):
        parts = (right.users, right.lower, right.upper, right.elements)
        multipliers = Multipliers(
            *(np.abs(p + spread * rng.standard_normal(len(p))) for p in parts)
        )
        weights = best + spread * complex_normal(rng, 16, 4)
        assert dual_bound_at(problem, weights, multipliers) >= problem.information(best)


def test_newton_and_slsqp_agree_on_a_point_target():
    problem = problem_of(paper_scene(rx=4, contour=None)).reduced()
    start = perturbed_zero_forcing(problem, 4, np.random.default_rng(0))
    own = problem.information(newton.maximised(problem, start)[0])
    scipys = problem.information(minimised(problem, lost_information(problem), start))
    assert own == pytest.approx(scipys, rel=1e-3, abs=0)


def test_the_papers_scene_needs_no_cvxpy():
    script = (
        "import sys; from design.precoding.solve import design_precoder;"
        "from tests.scenes import paper_scene;"
        "design_precoder(paper_scene()); sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("solver", ["direct", "sdr"])
def test_a_seed_fixes_the_precoder(solver):
    scene, options = paper_scene(tx=8), DesignOptions(solver=solver, seed=3, draws=500)
    first, second = (design_precoder(scene, options).precoder for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_a_warm_start_finds_the_same_optimum_in_three_steps(monkeypatch):
    before, moved = design_precoder(paper_scene()), paper_scene(direction_deg=0.5)
    cold = design_precoder(moved)
    steps, hessian = [], newton._hessian
    monkeypatch.setattr(newton, "_hessian", lambda *given: steps.append(1) or hessian(*given))
    warm = design_precoder(moved, warm_start=before)
    assert len(steps) <= 3
    assert_constraints(moved, warm.precoder)
    assert abs(to_db(warm.crb_rad2 / cold.crb_rad2)) < 0.001


@pytest.mark.parametrize(
    "other",
    [paper_scene(tx=8), with_users(paper_scene(), [10]), paper_scene(direction_deg=-20)],
)
def test_a_warm_start_from_another_scene_does_no_harm(other):
    design = design_precoder(paper_scene(), warm_start=design_precoder(other))
    assert design.crb_rad2 == pytest.approx(1.1115e-11, rel=0.0023, abs=0)


def test_the_relaxation_takes_over_when_the_local_search_stops_short(monkeypatch):
    monkeypatch.setattr(newton, "STEPS", 0)
    scene = paper_scene(tx=8)
    design = design_precoder(scene, DesignOptions(draws=500))
    assert_constraints(scene, design.precoder)
    assert to_db(design.crb_rad2 / 2.3516e-11) < direct.GOOD_GAP_DB


def test_256_elements_and_64_sections_are_solved_with_a_proof():
    scene = with_target(paper_scene(tx=256, rx=256), sections=64)
    design = design_precoder(scene)
    assert_constraints(scene, design.precoder)
    assert design.optimality_gap_db < 0.01


def test_the_bound_falls_in_proportion_to_power_and_noise_together():
    scene = paper_scene()
    faint = replace(scene, power_w=1e-3, users=replace(scene.users, noise_w=1e-14))
    design = design_precoder(faint)
    assert_constraints(faint, design.precoder)
    assert design.crb_rad2 == pytest.approx(1.1115e-8, rel=2e-4, abs=0)
