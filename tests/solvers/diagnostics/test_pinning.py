"""Roots of the grid only are set aside, and sound ones stay, however sharp they are."""

import re

import numpy as np
import pytest
import skfem
from cases.roots import pellet
from skfem.models import laplace, unit_load

from gpcbo import GP, Grid, Matern, Mesh, Parameter, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.linspace(0, 1, 31)
GRID = Grid(X)
ENDS = GP(GRID, Matern()).condition([0, 1], 0)
LOCAL = {"without": "restarts", "rng": 0}


def set_aside(result):
    count = re.search(r"(\d+) roots? w\w+ set aside", result.message)
    return int(count[1]) if count else 0


def test_the_pellets_jumps_are_not_listed_and_do_not_prolong_the_search():
    residual, gp, wanted = pellet()
    results = [solve(residual, gp, rng=seed) for seed in (1, 2)]
    for result in results:
        assert result.success and result.nfev < 20_000
        np.testing.assert_allclose(result.x, wanted, atol=1e-4)
        assert all(np.abs(np.diff(each.x, 2)).max() < 0.01 for each in result.minima)
    assert sum(map(set_aside, results)) > 0


def test_a_guess_that_leads_to_a_root_of_the_grid():
    residual, gp, wanted = pellet()
    x = gp.domain.axes[0]
    jump = 8.6 + 0.9 * np.tanh(12 * (x - 0.5))
    with pytest.warns(UserWarning, match="discrete equations only"):
        alone = solve(residual, gp, x0=jump, **LOCAL)
    assert not alone.success and alone.minima == [] and set_aside(alone) == 1
    assert np.abs(residual(alone.x[None])).max() < 1e-6  # it is returned all the same

    with pytest.warns(UserWarning, match="nearer to the guess"):
        result = solve(residual, gp, x0=alone, rng=0, target=1e-10)
    assert result.success and np.abs(np.diff(result.x, 2)).max() < 0.01


def front(domain, width):
    """The Allen–Cahn equation along x, whose solution is tanh((x − 1/2) / width)."""

    def exact(x, *others):
        return np.tanh((x - 0.5) / width)

    gp = GP(domain, Matern()).condition("boundary", exact)
    if isinstance(domain, Mesh):
        stiffness, masses = laplace.assemble(domain.basis), unit_load.assemble(domain.basis)

    def residual(u):
        bend = domain.laplacian(u) if isinstance(domain, Grid) else -(stiffness @ u.T).T / masses
        return (width**2 / 2 * bend + u - u**3).reshape(len(u), -1)[:, ~gp.fixed]

    return residual, gp, exact(*domain.points.T).reshape(gp.shape)


@pytest.mark.parametrize(
    "domain",
    [
        Grid(X[::2]),
        Grid(X[::2], X[::6]),
        Mesh(skfem.MeshTri.init_tensor(X[::2], X[::6])),
        Mesh(skfem.MeshLine(X[::2])),
    ],
    ids=["line", "plane", "triangles", "segments"],
)
def test_a_front_is_a_solution_only_if_it_is_wider_than_a_cell(domain):
    residual, gp, exact = front(domain, width=0.15)
    wide = solve(residual, gp, x0=exact, **LOCAL)
    assert wide.success and np.abs(wide.x - exact).max() < 0.02

    residual, gp, exact = front(domain, width=0.02)
    with pytest.warns(UserWarning, match="not resolved"):
        thin = solve(residual, gp, x0=exact, **LOCAL)
    assert not thin.success and set_aside(thin) == 1


def test_a_front_in_one_small_component():
    def residual(u):
        plain, small = u[..., 0], 1e6 * u[..., 1]
        bends = GRID.derivative(u, order=2)
        return np.hstack(
            [(bends[..., 0] + plain)[:, 1:-1], (50 * bends[..., 1] + small - small**3)[:, 1:-1]]
        )

    gp = GP(GRID, [Matern(), Matern(variance=1e-12)], components=2)
    gp = gp.condition([0, 1], [[0, -1e-6], [1, 1e-6]])
    with pytest.warns(UserWarning, match="discrete equations only"):
        result = solve(residual, gp, x0=np.c_[X, 1e-6 * np.sign(X - 0.41)], **LOCAL)
    assert not result.success


def bratus_peak(nodes, centre, options=LOCAL):
    """The root of Δu + eᵘ = 0 on the unit square to which a peak at (centre, 1/2) leads."""
    grid = Grid(*[np.linspace(0, 1, nodes)] * 2)

    def residual(u):
        return (grid.laplacian(u, accuracy=2) + np.exp(u.clip(max=99)))[:, 1:-1, 1:-1]

    def peak(x, y):
        return np.maximum(6.6 - 2 * np.log(1 + 92 * ((x - centre) ** 2 + (y - 0.5) ** 2)), 0)

    return solve(residual, GP(grid, Matern()).condition("boundary", 0), x0=peak, **options)


def test_a_peak_that_is_caught_off_centre():
    # On a square every positive solution is symmetric, so one that is not belongs to the grid.
    with pytest.warns(UserWarning, match="discrete equations only"):
        caught = bratus_peak(15, centre=8 / 14)
    assert not caught.success and np.abs(caught.x - caught.x[::-1]).max() > 1
    sound = bratus_peak(17, centre=0.5)
    assert sound.success and sound.x[8, 8] == sound.x.max() > 6


def test_a_true_root_that_is_set_aside_is_said_to_be_in_doubt():
    with pytest.warns(UserWarning, match="nearer to the guess"):
        result = bratus_peak(15, centre=0.5, options={"target": 1e-10, "rng": 0})
    assert result.x.max() == pytest.approx(0.078, abs=1e-3) and set_aside(result) == 1
    assert "may still be a true solution: more nodes" in result.message


def test_both_of_bratus_solutions_on_a_coarse_grid():
    grid = Grid(np.linspace(0, 1, 9))
    gp = GP(grid, Matern()).condition([0, 1], 0)
    result = solve(
        lambda u: (grid.derivative(u, order=2) + np.exp(u.clip(max=99)))[:, 1:-1], gp, rng=0
    )
    assert [each.x[4] for each in result.minima] == pytest.approx([0.14054, 4.09147], rel=0.01)


def test_a_real_boundary_layer():
    # u″ = k u² is solved by (1 + x / w)⁻², which here halves within the first cell.
    width = 0.08
    exact = (1 + X / width) ** -2
    gp = GP(GRID, Matern()).condition([0, 1], exact[[0, -1]])

    def residual(u):
        return (GRID.derivative(u, order=2) - 6 * (u / width) ** 2)[:, 1:-1]

    result = solve(residual, gp, **LOCAL)
    assert result.success and np.abs(result.x - exact).max() < 0.01


def test_a_kink_where_a_nonlinear_conductivity_jumps():
    k = np.where(X[1:] > 0.5, 1000, 1)
    gp = GP(GRID, Matern()).condition([0, 1], [0, 1])
    result = solve(lambda u: np.diff(k * np.diff(u + u**3)), gp, rng=0)
    potential = 2 * np.r_[0, np.cumsum(1 / k)] / np.sum(1 / k)
    assert result.success and not set_aside(result)
    np.testing.assert_allclose(result.x + result.x**3, potential, atol=1e-8)


def test_a_jump_that_the_data_put_there():
    result = solve(lambda u: u**3 + u - 30 * (X > 0.5), GP(GRID, Matern()), rng=0)
    np.testing.assert_allclose(result.x, 3 * (X > 0.5), atol=1e-8)
    assert result.success and not set_aside(result)


def test_a_normalised_wave_of_six_nodes():
    def residual(u, k):
        bend = np.diff(u, 2) / X[1] ** 2
        return np.c_[bend + k[:, None] ** 2 * u[:, 1:-1], np.sum(u**2, axis=1) - 15]

    wave = np.sin(10 * np.pi * X)
    result = solve(residual, ENDS, x0=wave, parameters={"k": 31}, **LOCAL)
    assert result.success and result.parameters["k"] == pytest.approx(60 * np.sin(np.pi / 6))


def test_a_thin_layer_that_nothing_pins_is_the_answer_with_a_warning():
    with pytest.warns(UserWarning, match="layer no wider than a cell"):
        result = solve(lambda u: (1e-4 * GRID.derivative(u, order=2) - u + 1)[:, 1:-1], ENDS, rng=0)
    assert result.success and len(result.minima) == 1
    assert result.x[15] == pytest.approx(1)


def test_zigzags_are_not_listed_behind_the_answer():
    def residual(u, a):
        return np.diff(u, 2) + a[:, None] * u[:, 1:-1]

    grid = Grid(X[::3])
    gp = GP(grid, Matern(0.5)).condition([0, 0.1, 1], [0, 1, 0])
    result = solve(residual, gp, parameters={"a": Parameter(1, scale=2)}, rng=0)
    orders = [np.arccos(1 - each.parameters["a"] / 2) * 10 / np.pi for each in result.minima]
    assert set_aside(result) > 0 and len(orders) >= 4 and max(orders) < 8.5
    np.testing.assert_allclose(orders, np.round(orders), atol=1e-6)
