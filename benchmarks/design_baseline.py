"""The paper's relaxation written plainly in cvxpy, as the yardstick for speed and optimality.

It shares nothing with design/precoding. Its numbers are scaled to be near 1, without which the
solvers fail, but it is not reduced unless asked.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy.linalg import orth

from design.scatterers import sections
from design.scene import Scene
from design.steering import far_field


def form(left: np.ndarray, matrix: cp.Expression, right: np.ndarray) -> cp.Expression:
    return cp.real(left.conj() @ matrix @ right)


def _one_per_user(channels: np.ndarray) -> tuple[cp.Expression, list, list]:
    """The total covariance, each user's own received power, and the constraints that tie them."""
    parts = [cp.Variable((len(channels),) * 2, hermitian=True) for _ in channels.T]
    owns = [form(h, part, h) for h, part in zip(channels.T, parts, strict=True)]
    return sum(parts[1:], parts[0]), owns, [part >> 0 for part in parts]


def _shared_out(channels: np.ndarray) -> tuple[cp.Expression, list, list]:
    """The same from one large matrix: only its part in the users' span need be shared out."""

    def covariance(size: int) -> cp.Expression:
        lift = np.kron([1, 1j], np.eye(size))
        return lift @ cp.Variable((2 * size, 2 * size), PSD=True) @ lift.conj().T

    span, within = np.linalg.qr(channels)
    total, parts = covariance(len(span)), [covariance(len(within)) for _ in channels.T]
    left = span.conj().T @ total @ span - sum(parts)
    owns = [form(h, part, h) for h, part in zip(within.T, parts, strict=True)]
    return total, owns, [cp.real(left) + cp.imag(left) == 0]


def plain_relaxation(
    scene: Scene, solver: str = "CLARABEL", accurate: bool = False
) -> float | None:
    """The paper's bound in rad^2 at the relaxation's optimum, or None if it is infeasible.

    As it stands Clarabel ends up to 0.004 dB beyond the optimum, outside the constraints. The
    `accurate` form is equivalent, and is never timed. It confines the covariances to the span of
    the channels and responses, and builds them from real matrices.
    """
    array, users = scene.array, scene.users
    assert users is not None
    assert scene.target.sections is not None
    pieces = sections(scene.target, scene.target.sections)
    a, a_derivative = far_field(array.tx_positions_m, array.wavenumber, pieces.directions_rad)
    _, b_derivative = far_field(array.rx_positions_m, array.wavenumber, pieces.directions_rad)
    z1 = (np.abs(b_derivative) ** 2).mean(axis=0)
    size = array.tx_elements
    unit = z1.mean() + (np.abs(a_derivative) ** 2).mean()
    a, a_derivative = a / np.sqrt(size), a_derivative / np.sqrt(size * unit)

    norms = np.linalg.norm(users.channels, axis=0)
    channels, noises = users.channels / norms, users.noise_w / (scene.power_w * norms**2)
    if accurate:
        span = orth(np.c_[channels, a, a_derivative], rcond=1e-5).conj().T
        channels, a, a_derivative = span @ channels, span @ a, span @ a_derivative
    total, owns, constraints = (_shared_out if accurate else _one_per_user)(channels)
    constraints.append(cp.real(cp.trace(total)) <= 1)
    spares = [
        (1 + 1 / users.min_sinr) * own - form(h, total, h)
        for own, h in zip(owns, channels.T, strict=True)
    ]
    t = cp.Variable(len(z1))
    illumination = [form(vector, total, vector) for vector in a.T]
    for k, (vector, derivative) in enumerate(zip(a.T, a_derivative.T, strict=True)):
        corner, cross = (
            z1[k] / unit * illumination[k] + form(derivative, total, derivative),
            form(derivative, total, vector),
        )
        constraints.append(cp.bmat([[corner - t[k], cross], [cross, illumination[k]]]) >> 0)
    constraints.append(2 * cp.min(cp.hstack(illumination)) >= cp.max(cp.hstack(illumination)))

    served = [spare >= noise for spare, noise in zip(spares, noises, strict=True)]
    problem = cp.Problem(cp.Maximize(pieces.lengths_m @ t), constraints + served)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=solver)
        except cp.SolverError:
            # Solvers often fail on an infeasible scene, but can say how much noise it could bear.
            borne = cp.Maximize(cp.min(cp.hstack(spares) / (noises / noises.max())))
            if cp.Problem(borne, [*constraints, t == 0]).solve(solver=solver) < noises.max():
                return None
            raise
    if t.value is None:
        return None
    scale = 2 * scene.snr * array.rx_elements * scene.power_w * size * unit
    return float(1 / (scale * problem.value))
