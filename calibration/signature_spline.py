"""Weighted least-squares splines over direction (de Boor, A Practical Guide to Splines, XIV)."""

from typing import TYPE_CHECKING

import numpy as np

from design.arraytypes import RealArray

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

_DEGREE = 5  # up to six terms are one polynomial; pieces then keep more from ringing at the ends


def smoother(directions_rad: RealArray, noise: RealArray, terms: int) -> "BSpline":
    """Called at a direction, it gives the weight there of each measured one.

    `directions_rad` ascend, and `noise` is the variance of each. There are at most as many `terms`.
    """
    from scipy.interpolate import BSpline  # here, as every command would else wait for it

    count = len(directions_rad)
    terms = min(terms, count)
    degree = min(_DEGREE, terms - 1)
    sites = np.interp(np.linspace(0, count - 1, terms), np.arange(count), directions_rad)
    inner = [sites[n : n + degree].mean() for n in range(1, terms - degree)]
    knots = np.r_[[directions_rad[0]] * (degree + 1), inner, [directions_rad[-1]] * (degree + 1)]
    scales = noise**-0.5
    design = BSpline(knots, np.eye(terms), degree)(directions_rad)
    return BSpline(knots, np.linalg.pinv(scales[:, None] * design) * scales, degree)


def left_out_weights(directions_rad: RealArray, noise: RealArray, terms: int) -> RealArray:
    """(directions - 2, directions): each inner direction, less its prediction from the others."""
    count = len(directions_rad)
    weights = np.eye(count)
    for n in range(1, count - 1):
        rest = np.arange(count) != n
        weights[n, rest] = -smoother(directions_rad[rest], noise[rest], terms)(directions_rad[n])
    return weights[1:-1]
