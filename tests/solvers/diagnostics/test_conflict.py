"""The warning that the prior and the data conflict, and the cure that it names."""

import re
from dataclasses import replace

import numpy as np
import pytest
from cases.conflicts import HeatFlux, Readings, advised, advised_noise, heard

from gpcbo import GP, Grid, Matern, Optimizer, Parameter, SquaredExponential, minimize

HEAT = HeatFlux()
DEFAULT = GP(HEAT.grid, Matern())
LOCAL = {"without": "restarts"}
SOLVERS = "least_squares", "minimize"


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("least_squares", {"max_evals": 1000}),
        ("least_squares", {"bounds": (0, None), **LOCAL}),
        ("minimize", {"offset": -1e6, **LOCAL}),
        ("minimize", {"method": "cbo", "max_iter": 20}),
        ("minimize", {"method": "cbs", "max_evals": 4000}),
        ("minimize", {"method": "modal", "max_evals": 15_000}),
        ("posterior", {"max_evals": 10_000}),
        ("posterior", {}),
    ],
)
def test_the_advised_kernel_recovers_the_heat_flux(solver, options):
    result, warning = heard(solver, HEAT.residual, DEFAULT, **options)
    assert warning and warning in result.message and "noise" not in warning
    cured = GP(HEAT.grid, advised(warning, Matern()))
    result, warning = heard("least_squares", HEAT.residual, cured, **LOCAL)
    assert not warning and HEAT.error(result.x) < 0.1


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_chi_square_is_that_of_the_data_under_the_prior(solver):
    gp = GP(HEAT.grid, Matern(length_scale=15, variance=1e6))
    covariance = HEAT.response @ gp.kernel(gp.domain.points) @ HEAT.response.T
    covariance += HEAT.sigma**2 * np.eye(60)
    expected = HEAT.data @ np.linalg.solve(covariance, HEAT.data)
    _, warning = heard(solver, HEAT.residual, gp, **LOCAL)
    assert float(re.search(r"predicts is (\S+),", warning)[1]) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", ["linear", "exponential"])
@pytest.mark.parametrize(
    ("kernel", "mean"),
    [
        (Matern(2.5, 0.3, 1e-2), 0),
        (Matern(2.5, 0.3, 1e-10), 0),
        (SquaredExponential(1.0), 0),
        (Matern(2.5, 0.3), 8),
    ],
    ids=["narrow", "very narrow", "smooth", "off centre"],
)
def test_the_advised_kernel_fits_the_data_to_their_noise(solver, model, kernel, mean):
    problem = Readings(count=40, model=model)
    _, warning = problem.solve(solver, kernel, mean, **LOCAL)
    assert warning and "noise" not in warning
    result, warning = problem.solve("least_squares", advised(warning, kernel), mean, **LOCAL)
    assert not warning and 15 < result.fun < 60  # of 40 readings


@pytest.mark.parametrize("solver", SOLVERS)
def test_understated_noise_is_not_blamed_on_the_kernel(solver):
    _, warning = Readings(count=40).solve(solver, stated=0.1, **LOCAL)
    assert "variance" not in warning and 6 < advised_noise(warning) < 15


def test_a_narrow_kernel_and_understated_noise_are_both_named():
    narrow = Matern(2.5, 0.3, 1e-4)
    _, warning = Readings(count=40).solve("least_squares", narrow, stated=0.1, **LOCAL)
    assert 6 < advised_noise(warning) < 15 and 0.3 < advised(warning, narrow).variance < 3


@pytest.mark.parametrize("solver", SOLVERS)
def test_only_the_component_or_parameter_at_fault_is_named(solver):
    kernels = [Matern(2.5, 0.3), Matern(2.5, 0.3, 1e-10)]
    _, warning = Readings(components=2).solve(solver, kernels, **LOCAL)
    assert "component 1" in warning and "component 0" not in warning
    assert 0.3 < advised(warning, kernels[1]).variance < 3

    narrow = {"bias": Parameter(0, scale=0.1)}
    _, warning = Readings(count=40, bias=30).solve(solver, parameters=narrow, **LOCAL)
    assert "parameter 'bias'" in warning and "variance" not in warning


FAIR = [
    Readings(count=1),
    Readings(count=300, sigma=1e-3),
    Readings(model="exponential", count=3, sigma=0.3),
    Readings(model="saturating", components=2, nodes=12, bias=0.5),
    Readings(positive=True, sigma=0.2),
]


@pytest.mark.parametrize("problem", FAIR)
@pytest.mark.parametrize("seed", range(2))
def test_a_fair_prior_gets_no_warning(problem, seed):
    drawn = replace(problem, seed=seed)
    assert not drawn.solve("least_squares", **LOCAL)[1]
    assert not drawn.solve("minimize", offset=1e6, **LOCAL)[1]
    assert not drawn.solve("minimize", method="cbo", max_iter=20)[1]


def test_a_prior_that_is_too_wide_or_noise_that_is_overstated_gets_none():
    assert not Readings().solve("least_squares", Matern(2.5, 0.1, 1e4), **LOCAL)[1]
    assert not Readings().solve("least_squares", stated=10, **LOCAL)[1]


def test_an_outlier_under_a_robust_likelihood_gets_none():
    def cost(u):  # Cauchy's, which is all but straight at a distance of 1 from a reading
        return np.log1p((u - [0, 0, 1.5]) ** 2).sum(axis=1)

    result = minimize(cost, GP(Grid([0, 10, 20]), Matern(variance=0.5)), prior=True, rng=0, **LOCAL)
    assert result.success and "conflict" not in result.message


@pytest.mark.parametrize("max_evals", [300, 500, 5000])
def test_the_checks_evaluations_are_counted_and_keep_to_the_limit(max_evals):
    sizes = []

    def residual(q):
        sizes.append(len(q))
        return HEAT.residual(q)

    result, _ = heard("least_squares", residual, DEFAULT, max_evals=max_evals, **LOCAL)
    assert result.nfev == sum(sizes) <= max_evals


def test_the_warning_survives_a_checkpoint(tmp_path):
    problem, narrow = Readings(model="exponential"), Matern(2.5, 0.3, 1e-10)
    whole, expected = problem.solve("minimize", narrow, **LOCAL)
    options = {"checkpoint": tmp_path / "run", **LOCAL}
    _, provisional = problem.solve("minimize", narrow, max_evals=whole.nfev - 100, **options)
    resumed, warning = problem.solve("minimize", narrow, **options)
    assert "first estimate" in provisional and "first estimate" not in expected
    assert warning == expected and resumed.nfev == whole.nfev


def test_ask_and_tell_warns_too():
    run = Optimizer(DEFAULT, residuals=True, prior=True, rng=0, **LOCAL)
    with pytest.warns(UserWarning, match="conflict"):
        while not run.done:
            run.tell(HEAT.residual(run.ask()))
