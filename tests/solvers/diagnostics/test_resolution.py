"""Answers that are known to be wrong or right, made by linear algebra, SciPy and closed forms."""

import functools
from pathlib import Path

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.optimize import linprog, lsq_linear, minimize
from scipy.special import erf
from skfem.models import laplace, mass, unit_load

from gpcbo import GP, Grid, Matern, Mesh, problems
from gpcbo.solvers.diagnostics.resolution import unresolved

pytestmark = pytest.mark.filterwarnings("error")
X = np.linspace(0, 1, 100)
STORED = Path(__file__).parents[3] / "paper_figures"


def judge(u, *axes, lower=-np.inf, upper=np.inf, pinned=True):
    """The verdict on a function on a grid, whose boundary values are conditions if ``pinned``."""
    u = np.asarray(u, float)
    gp = free(*map(tuple, axes or [np.linspace(0, 1, n) for n in u.shape]))
    if pinned:
        edge = np.pad(np.zeros(np.subtract(u.shape, 2), bool), 1, constant_values=True)
        gp = gp.linear(sparse.eye_array(u.size, format="csr")[edge.ravel()], u[edge])
    return verdict(gp, u, lower, upper)


@functools.cache
def free(*axes):
    return GP(Grid(*axes), Matern())


def verdict(gp, u, lower=-np.inf, upper=np.inf):
    return unresolved(gp, *(np.broadcast_to(a, gp.shape).ravel() for a in (u, lower, upper)))


def derivative(x, order=1, accuracy=4):
    return free(tuple(x)).domain.derivative(np.eye(len(x)), order, accuracy=accuracy).T


def fit(x, operator, source, ends, inner):
    """Least squares as in the README, or collocation at the ``inner`` nodes."""
    roots = np.sqrt(free(tuple(x)).domain.weights)
    roots[[0, -1]] *= not inner
    a = roots[:, None] * operator
    return np.r_[
        ends[0], np.linalg.lstsq(a[:, 1:-1], roots * source - a[:, [0, -1]] @ ends)[0], ends[1]
    ]


def convection(eps, x=X, inner=False, accuracy=4):
    slow, fast = sorted(np.roots([eps, 1, 1]), reverse=True)
    operator = eps * derivative(x, 2, accuracy) + derivative(x, 1, accuracy) + np.eye(len(x))
    exact = (np.exp(slow * x) - np.exp(fast * x)) / (np.exp(slow) - np.exp(fast))
    return fit(x, operator, 0, [0, 1], inner), exact


def reaction(eps, x=X, inner=False, accuracy=4):
    operator = np.eye(len(x)) - eps**2 * derivative(x, 2, accuracy)
    return fit(x, operator, 1, [0, 0], inner), 1 - np.cosh((x - 0.5) / eps) / np.cosh(0.5 / eps)


def shock(eps, x=X, inner=False, accuracy=4):
    s = x - 0.47
    operator = eps**2 / 2 * derivative(x, 2, accuracy) + s[:, None] * derivative(x, 1, accuracy)
    return fit(x, operator, 0, [-1, 1], inner), erf(s / eps)


@pytest.mark.parametrize("inner", [False, True])
@pytest.mark.parametrize("x", [X, np.linspace(0, 1, 41), np.expm1(X) / np.expm1(1)], ids=range(3))
@pytest.mark.parametrize("problem", [convection, reaction, shock])
def test_layers_of_every_width(problem, x, inner):
    missed, alarms = [], []
    for eps in np.geomspace(1e-3 if problem is reaction else 1e-5, 0.1, 18):
        u, exact = problem(eps, x, inner)
        error, said = np.abs(u - exact).max() / np.ptp(exact), judge(u, x)
        if error > 0.05 and (said is None or "more nodes" not in said):
            missed.append((eps, error))
        if error < 0.002 and eps > 1.5 * np.diff(x).max() and said:
            alarms.append((eps, said))
    assert (missed, alarms) == ([], [])


@pytest.mark.parametrize(
    ("scale", "shift", "length"), [(1, 0, 1), (-1e-12, 0, 1e6), (9, 300, 1e-9)]
)
def test_a_layer_is_placed_in_any_units(scale, shift, length):
    u = scale * convection(0.005)[0] + shift
    assert "near 0 it has a layer" in judge(u, length * X)
    assert f"near {length:.8g} it has a layer" in judge(u[::-1], length * X)
    assert judge(scale * convection(0.03)[0] + shift, length * X) is None


def test_graded_nodes_cure_a_layer():
    for x in X**3, np.r_[np.linspace(0, 0.05, 40)[:-1], np.linspace(0.05, 1, 12)]:
        assert judge(convection(0.005, x)[1], x) is None


def film(nodes, accuracy, upper):
    x = np.linspace(-0.4, 0.4, nodes)
    d, w = derivative(x, 1, accuracy), Grid(x).weights

    def area(y):
        length = np.hypot(1, d @ y)
        return w @ (y * length), w * length + d.T @ (w * y * (d @ y) / length)

    bounds = [(1, 1), *[(0, upper)] * (nodes - 2), (1, 1)]
    starts = (1.0 * (np.arange(nodes) % 2 == parity) for parity in (0, 1))
    runs = (minimize(area, start, jac=True, bounds=bounds) for start in starts)
    found = min(runs, key=lambda run: run.fun)
    assert 2 * np.pi * found.fun < 4  # and the true least area is 4.88
    return found.x


@pytest.mark.parametrize("upper", [np.inf, 5])
@pytest.mark.parametrize(("nodes", "accuracy"), [(41, 4), (40, 4), (21, 4), (61, 6)])
def test_the_catenoid_by_central_differences(nodes, accuracy, upper):
    assert "grid.energy" in judge(film(nodes, accuracy, upper), lower=0, upper=upper)


def test_the_catenoids_spikes():
    y = np.zeros(41)
    y[[0, -1]], y[[3, -4]] = 1, 1.562
    assert "near -0.34 it has a spike" in judge(y, np.linspace(-0.4, 0.4, 41), lower=0)


def test_a_point_load_by_central_differences():
    stiffness = derivative(X).T @ (Grid(X).weights[:, None] * derivative(X))
    u = np.pad(np.linalg.solve(stiffness[1:-1, 1:-1], np.eye(98)[30]), 1)
    assert "grid.energy" in judge(u)


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize("n", [9, 30])
def test_stripes_and_checkerboards(n, pinned):
    hill, sign = np.sin(np.linspace(0, np.pi, n)), (-1.0) ** np.arange(n)
    for pattern in np.outer(sign, sign), sign[:, None], sign:
        assert "grid.energy" in judge(np.outer(hill, hill) + 0.2 * pattern, pinned=pinned)
    assert judge(np.outer(hill, hill), pinned=pinned) is None


def test_zigzags_on_few_nodes():
    even = np.linspace(0, 1, 21)
    for x in even, (1 - np.cos(np.pi * even)) / 2:
        assert "zigzags" in judge(convection(1e-4, x)[0], x)


@pytest.mark.parametrize("nodes", [31, 100, 301])
def test_a_derivative_taken_twice_zigzags_on_any_grid_and_the_advice_cures_it(nodes):
    x = np.linspace(0, 1, nodes)
    load = -1.0 * (x > 0.4)
    said = judge(fit(x, derivative(x) @ derivative(x), load, [0, 0], inner=True))
    assert said.index("taken twice, write grid.derivative(u, order=2)") < said.index("more nodes")
    assert judge(fit(x, derivative(x, 2), load, [0, 0], inner=True)) is None


def test_a_layer_along_one_side():
    u = np.outer(np.sin(np.linspace(0, np.pi, 15)), convection(0.005)[0])
    assert "near (0.5, 0) it has a layer" in judge(u)


def test_each_component_is_judged_on_its_own_scale():
    u = np.c_[1e6 * np.sin(X), 1e-6 * convection(0.005)[0]]
    gp = GP(Grid(X), Matern(), components=2).condition([0, 1], u[[0, -1]])
    assert verdict(gp, u).startswith("Component 1 of the answer")


@pytest.mark.parametrize(
    "basis",
    [
        skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP1()),
        skfem.Basis(skfem.MeshTri.init_circle(4), skfem.ElementTriP1()),
        skfem.Basis(skfem.MeshTri.init_lshaped().refined(3), skfem.ElementTriP2()),
        skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 20)), skfem.ElementLineP2()),
    ],
    ids=["square", "disc", "l-shape", "line"],
)
def test_layers_on_meshes(basis):
    gp = GP(Mesh(basis), Matern()).condition("boundary", 0)

    def said(eps):
        matrix = eps**2 * laplace.assemble(basis) + mass.assemble(basis)
        system = skfem.condense(matrix, unit_load.assemble(basis), D=basis.get_dofs())
        return verdict(gp, skfem.solve(*system))

    assert "more nodes" in said(0.003)
    assert said(0.15) is said(10) is None


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize("switches", [1, 4, 15, 60, 99])
def test_bang_bang_controls(switches, pinned):
    rng = np.random.default_rng(switches)
    u = np.clip(8 * np.cos(np.pi * switches * X), -1, 1)
    ringing = np.clip(u + 0.2 * rng.normal(size=100) * (np.abs(np.gradient(u)) > 0), -1, 1)
    for each in u, ringing, u * (1 - 1e-6 * rng.random(100)):
        each = np.r_[0, each[1:-1], 0] if pinned else each
        assert judge(each, lower=-1, upper=1, pinned=pinned) is None


@pytest.mark.parametrize("pinned", [False, True])
def test_singular_arcs_that_ring(pinned):
    arc = 1.5 + X + 0.3 * (-0.9) ** np.arange(-12, 88)
    for last in 0, arc:
        u = np.select([X < 0.12, X < 0.4], [3.5, arc], last)
        assert judge(u, lower=0, upper=3.5, pinned=pinned) is None


def test_kinks_and_snapped_films():
    assert judge(np.r_[1, np.zeros(39), 1], lower=0) is None
    assert judge(np.r_[1, 0.02, np.zeros(37), 0.02, 1], lower=0) is None
    assert judge(np.abs(X - 0.3)) is judge(np.sqrt(X)) is None
    tent = 0.5 - 10 * np.abs(X - X[40])
    assert judge(np.interp(X, [0, X[40], 1], [0, 0.5, 0]), lower=tent) is None


@pytest.mark.parametrize("seed", range(20))
def test_staircases_by_total_variation(seed):
    rng, d = np.random.default_rng(seed), np.diff(np.eye(100), axis=0)
    data = (X > 0.3) - 0.6 * (X > 0.7) + seed % 3 * X + 0.1 * rng.normal(size=100)
    weight = (0.1, 0.3, 1, 2)[seed % 4]
    u = data - d.T @ lsq_linear(d.T, data, (-weight, weight), "bvls").x
    for each in u, u + 1e-6 * rng.normal(size=100):
        assert judge(each, pinned=False) is judge(each) is None


def test_jumps_that_are_meant():
    assert judge(np.r_[0, np.ones(99)]) is judge(np.arange(100) // 2) is None
    assert judge(np.sin(3 * X) + (X > 0.5)) is None
    impulse = linprog(np.ones(100), A_eq=[np.sin(3 * X)], b_eq=[1]).x
    assert judge(impulse, lower=0, pinned=False) is None


@pytest.mark.parametrize("nodes_a_wave", [4, 5.3, 8, 20])
def test_oscillations(nodes_a_wave):
    for phase in range(4):
        wave = np.sin(2 * np.pi * np.arange(100) / nodes_a_wave + phase)
        assert judge(wave) is judge(wave * np.exp(-5 * X)) is None


def test_all_of_carriers_solutions():
    x = np.linspace(-1, 1, 151)
    gp = GP(Grid(x), Matern(length_scale=0.3)).condition([-1, 1], 0)
    linear = (0.01 * derivative(x, 2) + np.diag(2 * (1 - x**2)))[1:-1, 1:-1]
    bands = np.array(
        [np.pad(linear.diagonal(k), (max(k, 0), max(-k, 0))) for k in range(4, -5, -1)]
    )
    found, diagonal = {}, np.arange(9)[:, None] == 4
    for u in gp.sample(1500, rng=0)[:, 1:-1]:
        for _ in range(25):
            step = solve_banded((4, 4), bands + 2 * u * diagonal, linear @ u + u**2 - 1)
            u = u - step / max(1, np.abs(step).max())
            if np.abs(step).max() < 1e-9:
                found[tuple(u[::20].round(3))] = np.pad(u, 1)
                break
        if len(found) == 15:
            break
    assert [verdict(gp, u) for u in found.values()] == [None] * 15


@pytest.mark.parametrize("shape", [(12,), (41,), (400,), (30, 30)])
def test_noise_on_a_constant_or_a_slope(shape):
    rng, slope = np.random.default_rng(0), np.linspace(0, 1, shape[-1])
    for level in 0, 1, slope:
        for size in 1e-16, 1e-9, 1e-5, 1e-3:
            for pinned in False, True:
                assert judge(level + size * rng.normal(size=shape), pinned=pinned) is None
    assert judge(np.ones(shape) + 1e-9 * (-1) ** np.arange(shape[-1])) is None
    assert judge(np.pad(1e-15 * np.ones([1] * len(shape)), 9)) is None


def test_tiny_grids_and_values_that_are_not_finite():
    for n in range(2, 9):
        assert judge(np.arange(n) % 2) is judge(np.arange(n) > 0) is None
    assert verdict(GP(Grid(X), Matern()), np.nan) is None


@pytest.mark.parametrize(
    "name",
    [
        "bvp_1d",
        "poisson",
        "catenoid",
        "oscillatory",
        "lin_stadtherr",
        "bryson_denham",
        "hanging_chain",
        "obstacle",
    ],
)
def test_the_test_problems_exact_answers(name):
    problem = getattr(problems, name)()
    lower, upper = problem.bounds or (None, None)
    limits = -np.inf if lower is None else lower, np.inf if upper is None else upper
    assert verdict(problem.gp, problem.exact, *limits) is None


def test_the_stored_answers():
    names = ["bvp_1d*", "*poisson*", "gallery/*"]
    paths = [path for name in names for path in STORED.glob(f"{name}/solution.npz")]
    if not paths:
        pytest.skip("the stored results are not part of a source distribution")
    for path in paths:
        if path.parent.name != "l_shape":  # a mesh, as in test_layers_on_meshes
            with np.load(path) as stored:
                assert judge(stored["u"]) is None, path
    with np.load(STORED / "shepherd_default/solution.npz") as stored:
        gp = GP(Grid(X), Matern(), components=4)
        assert not any(verdict(gp, u) for name in stored.files for u in stored[name])
