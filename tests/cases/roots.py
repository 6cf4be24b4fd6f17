"""Equations on which a search for all roots may go astray, each with SciPy's solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_bvp

from gpcbo import GP, Grid, Matern


class Case(NamedTuple):
    residual: Callable
    gp: GP
    wanted: np.ndarray  # at the nodes


def pellet():
    """Methanol synthesis in a sphere: p″ + 2 p′/x = rate(p), p′(0) = 0, p′(1) + p(1) = 7.2.

    The rate has a pole. One more smooth solution lies beyond it, and the discrete equations have
    dozens of roots that jump across it. From question 146049 of mathematica.stackexchange.com.
    """
    x = np.linspace(0, 1, 51)
    grid = Grid(x)

    def rate(p):
        used = 7.2 - p
        hydrogen, methanol, water = 60 - 3 * used, 0.136 + used, 0.056 + used
        drive = p * hydrogen - methanol * water / (1.446e-5 * hydrogen**2)
        with np.errstate(invalid="ignore"):
            adsorbed = 3453.38 * water / hydrogen + 24.18 * np.sqrt(hydrogen) + 96.629 * water
        return 12 * 4224.4 * drive / (1 + adsorbed) ** 3

    def residual(p):
        spreading = 2 * grid.derivative(p)[:, 1:-1] / x[1:-1]
        return (grid.derivative(p, order=2) - rate(p))[:, 1:-1] + spreading

    reference = solve_bvp(
        lambda x, y: np.array([y[1], rate(y[0])]),
        lambda centre, surface: [centre[1], surface[0] + surface[1] - 7.2],
        x,
        [np.full_like(x, 7.0), 0 * x],
        S=np.diag([0, -2.0]),
        tol=1e-8,
        max_nodes=10**5,
    )
    assert reference.success
    gp = GP(grid, Matern()).neumann("left", 0).robin("right", 7.2)
    return Case(residual, gp, reference.sol(x)[0])


def vortex():
    """The profile of a vortex: f″ + f′/r − f/r² + f − 2 f³ = 0, f(0) = 0 and f(100) = 1/√2.

    Most starts end far from any root, after many steps. From question 41179 of
    scicomp.stackexchange.com.
    """
    far = np.sqrt(0.5)
    r = np.linspace(0, 100, 301)
    grid = Grid(r)

    def force(r, f, slope):
        return f / r**2 - slope / r - f + 2 * f**3

    def residual(f):
        slope = grid.derivative(f)[:, 1:-1]
        return grid.derivative(f, order=2)[:, 1:-1] - force(r[1:-1], f[:, 1:-1], slope)

    fine = np.geomspace(1e-4, 100, 2000)
    reference = solve_bvp(
        lambda r, y: [y[1], force(r, *y)],
        lambda core, edge: [core[0] - fine[0] * core[1], edge[0] - far],
        fine,
        [far * np.tanh(fine), far * (1 - np.tanh(fine) ** 2)],
        tol=1e-7,
        max_nodes=10**5,
    )
    assert reference.success
    return Case(residual, GP(grid, Matern()).condition([0, 100], [0, far]), reference.sol(r)[0])
