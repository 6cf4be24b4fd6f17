"""An answer that the missing modes limit is no success, and one that they do not limit is."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from gpcbo import GP, Control, Grid, Matern, least_squares, minimize, solve
from gpcbo.gp import factor
from gpcbo.solvers.default.models import iterate

X = np.linspace(0, 1, 400)
GRID = Grid(X)
SMOOTH = np.sin(4 * X)
ROUGH = SMOOTH + 0.2 * np.sin(400 * X)
LOCAL = {"rng": 0, "without": "restarts", "max_evals": 10_000}
BALL = NonlinearConstraint(lambda u: GRID.integrate(u**2), 0, 0.04)


@pytest.fixture(params=["the GP", "the model"])
def gp(request, monkeypatch):
    """Either keeps about 50 modes."""
    if request.param == "the GP":
        monkeypatch.setattr(factor, "DENSE_NODES", 100)
        monkeypatch.setattr(factor, "MAX_RANK", 50)
    else:
        monkeypatch.setattr(iterate, "MAX_ENTRIES", 50 * len(X))
    return GP(GRID, Matern())


def tracking(target):
    return lambda u: GRID.integrate((u - target) ** 2)


def nonlocal_misses(target):
    return lambda u: u - target + GRID.integrate(u - target)[:, None]


RUNS = {
    "plain": lambda target, gp: minimize(tracking(target), gp, **LOCAL),
    "small": lambda target, gp: minimize(tracking(1e-3 * target), gp, **LOCAL),
    "offset": lambda target, gp: minimize(lambda u: 100 + tracking(target)(u), gp, **LOCAL),
    "bounds": lambda target, gp: minimize(tracking(target), gp, bounds=(-0.9, 1.1), **LOCAL),
    "constraint": lambda target, gp: minimize(tracking(target), gp, constraints=BALL, **LOCAL),
    "squares": lambda target, gp: least_squares(nonlocal_misses(target), gp, **LOCAL),
    "root": lambda target, gp: solve(nonlocal_misses(target), gp, **LOCAL),
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_only_a_rough_answer_is_limited(gp, run):
    smooth, rough = run(SMOOTH, gp), run(ROUGH, gp)
    assert smooth.success and "limited" not in smooth.message
    assert not rough.success and "limited by the" in rough.message
    assert not any(minimum.converged for minimum in rough.minima)


def test_the_message_tells_what_is_left_also_when_a_limit_ends_the_run(gp):
    result = minimize(tracking(ROUGH), gp, rng=0, max_evals=1500)
    left = float(result.message.split("about ")[1].split()[0])
    assert not result.success and "max_evals" in result.message
    assert result.fun / 3 < left < 3 * result.fun  # the least cost is zero


def test_a_farther_root_is_no_success_if_the_modes_miss_the_nearest(gp):
    near, far = nonlocal_misses(0.1 * ROUGH), nonlocal_misses(3 + SMOOTH)
    result = solve(lambda u: near(u) * far(u), gp, x0=0, rng=0, max_evals=8000)
    assert not result.success and "limited by the" in result.message
    assert result.x == pytest.approx(3 + SMOOTH, abs=1e-3)


def test_noise_and_rounding_raise_no_alarm(gp):
    rng = np.random.default_rng(0)
    noisy = minimize(lambda u: tracking(SMOOTH)(u) + rng.normal(0, 1e-4, len(u)), gp, **LOCAL)
    rounded = minimize(lambda u: (1 + tracking(SMOOTH)(u)).round(6), gp, **LOCAL)
    assert noisy.success and rounded.success


@pytest.mark.parametrize(("target", "limited"), [(SMOOTH, False), (ROUGH, True)])
def test_a_control(monkeypatch, target, limited):
    grid = Grid(X[::5])
    monkeypatch.setattr(iterate, "MAX_ENTRIES", 24 * grid.size)

    def running(t, x, u):
        return (u - np.interp(t, X[::5], target[::5])) ** 2

    control = Control(grid, lambda t, x, u: u, 0, running=running)
    result = control.minimize(GP(grid, Matern()), **LOCAL)
    assert result.success != limited and ("limited by the" in result.message) == limited


@pytest.mark.parametrize(("target", "limited"), [(SMOOTH, False), (ROUGH, True)])
def test_modal_cbo(monkeypatch, target, limited):
    monkeypatch.setattr(factor, "DENSE_NODES", 100)
    monkeypatch.setattr(factor, "MAX_RANK", 16)
    cost = tracking(target)
    result = minimize(lambda u: 1 + cost(u), GP(GRID, Matern()), method="modal", rng=0)
    assert result.success != limited and ("limited by the" in result.message) == limited


def test_a_prior_rules_out_what_lies_beyond_its_modes(gp):
    assert least_squares(lambda u: (u - ROUGH)[:, ::40] / 0.15, gp, prior=True, **LOCAL).success
