"""Inverse problems whose truth is drawn from a known GP, and the heat flux into a steel plate."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from gpcbo import GP, Grid, Matern, Parameter, least_squares, minimize, posterior

MODELS = {  # what is read of the local means of the function
    "linear": lambda means: means,
    "exponential": np.exp,
    "saturating": np.tanh,
    "square": np.square,
}


@dataclass(frozen=True)
class Readings:
    """Noisy readings of local means. The prior is fair unless ``solve`` is given another."""

    seed: int = 0
    count: int = 15
    sigma: float = 0.02
    model: str = "linear"
    nodes: int = 25
    kernel: Matern = Matern(2.5, 0.3)
    mean: float = 0.0
    components: int | None = None
    bias: float | None = None  # the standard deviation of an unknown offset in all readings
    positive: bool = False  # whether the prior is truncated at zero

    def gp(self, kernel=None, mean=None):
        grid = Grid(np.linspace(0, 1, self.nodes))
        return GP(grid, kernel or self.kernel, self.mean if mean is None else mean, self.components)

    def residual(self, stated=1.0):
        """The residual, for a user who states the noise so many times as large as it is."""
        rng = np.random.default_rng(self.seed)
        gp = self.gp()
        draws = gp.sample(200, rng).reshape(200, -1)
        truth = draws[draws.min(axis=1) > 0][0] if self.positive else draws[0]
        x = np.linspace(0, 1, self.nodes)
        rows = np.exp(-(((x - rng.uniform(0, 1, (self.count, 1))) / 0.05) ** 2) / 2)
        rows /= rows.sum(axis=1, keepdims=True)
        rows = np.kron(rows, np.eye(self.components or 1))

        def predict(u, bias):
            return MODELS[self.model](u.reshape(len(u), -1) @ rows.T) + np.reshape(bias, (-1, 1))

        data = predict(truth[None], (self.bias or 0) * rng.standard_normal())
        data += self.sigma * rng.standard_normal(data.shape)
        return lambda u, bias=0.0: (predict(u, bias) - data) / (stated * self.sigma)

    def solve(self, solver, kernel=None, mean=None, stated=1.0, **options):
        if self.bias:
            options.setdefault("parameters", {"bias": Parameter(0, scale=self.bias)})
        if self.positive:
            options["bounds"] = (0, None)
        return heard(solver, self.residual(stated), self.gp(kernel, mean), **options)


def heard(solver, residual, gp, offset=0.0, rng=0, **options):
    """A solver's result under the prior ``gp``, and its warning of a conflict or else ``""``."""

    def cost(u, **parameters):
        return offset + np.sum(residual(u, **parameters) ** 2, axis=1) / 2

    fun = residual if solver == "least_squares" else cost
    function = {"least_squares": least_squares, "minimize": minimize, "posterior": posterior}
    with warnings.catch_warnings(record=True) as caught, np.errstate(over="ignore"):
        warnings.simplefilter("always")
        result = function[solver](fun, gp, prior=True, rng=rng, **options)
    return result, " ".join(str(each.message) for each in caught if "conflict" in str(each.message))


def advised(warning, kernel):
    """The kernel as a warning would have it."""
    length, variance = re.search(r"length_scale=(\S+), variance=(\S*\d)", warning).groups()
    return replace(kernel, length_scale=float(length), variance=float(variance))


def advised_noise(warning):
    """The factor on the noise that a warning names."""
    return float(re.search(r"noise seems (\S+) times", warning)[1])


class HeatFlux:
    """The flux into an 18 mm steel plate, from 60 temperatures at its back with a noise of 0.1 K.

    It peaks at 1e5 W/m², so the default kernel is far too narrow.
    """

    def __init__(self):
        thickness, conductivity, capacity, self.sigma = 0.018, 45, 3.6e6, 0.1
        t = np.linspace(0, 60, 61)
        self.grid = Grid(t)
        self.truth = 1e5 * np.exp(-(((t - 25) / 8) ** 2))

        n = np.arange(1, 200)[:, None, None]
        lag = np.maximum(t[1:, None] - t, 0) * conductivity / capacity / thickness**2
        series = (-1.0) ** n * -np.expm1(-lag * (n * np.pi) ** 2) / (n * np.pi) ** 2
        step_response = thickness / conductivity * (lag + 2 * series.sum(axis=0))
        self.response = -np.diff(step_response) @ (np.eye(61)[1:] + np.eye(61)[:-1]) / 2
        noise = self.sigma * np.random.default_rng(0).standard_normal(60)
        self.data = np.round(self.response @ self.truth + noise, 2)

    def residual(self, q):
        return (q @ self.response.T - self.data) / self.sigma

    def error(self, q):
        return self.grid.norm(q - self.truth) / self.grid.norm(self.truth)
