"""The tuned peers of the first six problems, each as a function that runs until its budget ends.

All start from the problem's GP, restart when their own test says that they have converged, and
may work on nodal values or in the GP's coordinates.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cma
import numpy as np
from cbx.dynamics import CBO, CBS, PSO, AdamCBO, CBOMemory, PolarCBO
from cbx.scheduler import effective_sample_size, multiply, scheduler
from scipy import optimize

from compendium.comparison.recorder import Gradient, Recorder, Run, Spent, one_thread
from gpcbo.problems.problem import Problem


class Space:
    """The vectors that a peer works on, all of which stand for admissible functions.

    With ``modes=None`` they are the free nodes' values, and the peer keeps to the bounds in its own
    way. Otherwise they weigh the GP's first ``modes`` modes, and the function is clipped.
    ``scale`` multiplies the GP's standard deviation.
    """

    def __init__(
        self, recorder: Recorder, modes: int | None, scale: float, adjoint: Gradient | None = None
    ) -> None:
        gp = recorder.problem.gp
        if len(gp.equations[1]) != gp.fixed.sum():
            raise ValueError("problem: the peers only take conditions that fix nodes outright")
        self.recorder, self.adjoint, self.scale = recorder, adjoint, scale
        self._gp, self._free, self._mean = gp, ~gp.fixed, gp.mean.ravel()
        self._modes = None if modes is None else gp.modes[:modes]
        low, high = recorder.problem.bounds or (None, None)
        self._limits = (-np.inf if low is None else low, np.inf if high is None else high)
        if self._modes is None:
            self.centre, self.std = self._mean[self._free], scale * gp.std.ravel()[self._free]
            self.lower, self.upper = self._limits
        else:
            self.centre, self.std = np.zeros(len(self._modes)), np.full(len(self._modes), scale)
            self.lower, self.upper = -np.inf, np.inf

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Vectors that stand for draws from the GP."""
        steps = self.scale * rng.standard_normal((count, len(self.centre)))
        if self._modes is None:
            steps = (steps @ self._gp.modes)[:, self._free]
        return np.clip(self.centre + steps, self.lower, self.upper)

    def functions(self, z: np.ndarray) -> np.ndarray:
        """The flat functions that a batch of vectors stands for."""
        if self._modes is None:
            u = np.tile(self._mean, (len(z), 1))
            u[:, self._free] = z
        else:
            u = self._mean + z @ self._modes
        return np.clip(u, *self._limits)

    def cost(self, z: np.ndarray) -> np.ndarray:
        """The recorded costs of a batch of vectors."""
        return self.recorder.cost(self.functions(z))

    def cost_and_gradient(self, z: np.ndarray, central: bool) -> tuple[float, np.ndarray]:
        """By the adjoint if there is one; else by differences, each of which is an evaluation."""
        if self.adjoint is not None:
            value, slopes = self.recorder.cost_and_gradient(
                self.adjoint, self.functions(z[None])[0]
            )
            flat = slopes.ravel()
            return value, flat[self._free] if self._modes is None else self._modes @ flat
        step = (6e-6 if central else 1.5e-8) * np.maximum(1, np.abs(z))
        up = np.minimum(step, self.upper - z)
        down = np.minimum(step, z - self.lower) * (central | (up < step))
        batch = np.vstack([z, (z + np.diag(up))[up > 0], (z - np.diag(down))[down > 0]])
        value, *others = self.cost(batch)
        above, below = np.full((2, len(z)), value)
        above[up > 0], below[down > 0] = np.split(others, [np.count_nonzero(up)])
        with np.errstate(invalid="ignore"):
            return value, np.nan_to_num((above - below) / (up + down), posinf=0, neginf=0)


# Those of CBXpy's dynamics that are meant for a cost without constraints or a mirror map.
DYNAMICS = {
    "cbo": CBO,
    "memory": CBOMemory,
    "pso": PSO,
    "polar": PolarCBO,
    "adam": AdamCBO,
    "sampling": CBS,
}


def cbxpy(
    space: Space,
    rng: np.random.Generator,
    agents: int = 100,
    noise: str = "anisotropic",
    sigma: float = 3.0,
    dt: float = 0.1,
    alpha: float = 1.0,
    dynamics: str = "cbo",
    lamda: float = 1.0,
    effective_share: float = 0.0,
) -> None:
    """One of CBXpy's ``DYNAMICS``. Its CBS has the swarm's covariance as its noise.

    α grows by 5 % a step, as by default, but up to 1e15 instead of 1e5. With ``effective_share``,
    CBXpy's other schedule keeps that share of the agents effective.
    """
    if dynamics not in DYNAMICS:
        raise ValueError(f"dynamics must be one of {', '.join(DYNAMICS)}, not {dynamics!r}.")
    own = (
        {"noise": "covariance", "mode": "optimization"}
        if dynamics == "sampling"
        else {"noise": noise}
    )
    schedule = multiply(name="alpha", factor=1.05, maximum=1e15)
    if effective_share:
        schedule = effective_sample_size(eta=effective_share, maximum=1e15, solve_max_it=70)

    def clip(swarm: CBO) -> None:
        swarm.x = np.clip(swarm.x, max(space.lower, -1e8), min(space.upper, 1e8))

    while True:
        DYNAMICS[dynamics](
            lambda z: space.cost(z[0])[None],
            f_dim="3D",
            check_f_dims=False,
            x=space.draw(agents, rng),
            sigma=sigma,
            lamda=lamda,
            dt=dt,
            alpha=float(alpha),
            post_process=clip,
            term_criteria=[lambda swarm: swarm.update_diff < 1e-9],
            track_args={"names": []},
            seed=int(rng.integers(2**31)),
            verbosity=0,
            **own,
        ).optimize(sched=scheduler([schedule]))


def pycma(
    space: Space,
    rng: np.random.Generator,
    agents: int | None = None,
    diagonal: bool = False,
    tolerance: float = 1e-16,
) -> None:
    """CMA-ES from the GP's mean, then from its draws with twice the population each time (IPOP)."""
    start = np.clip(space.centre, space.lower, space.upper)
    agents = agents or 4 + int(3 * math.log(len(start)))
    options: dict[str, Any] = {"CMA_diagonal": diagonal, "verbose": -9}
    options |= {"tolfun": tolerance, "tolfunhist": tolerance / 10}
    if np.isfinite([space.lower, space.upper]).any():
        options["bounds"] = [space.lower, space.upper]
    while True:
        seed = int(rng.integers(1, 2**31))  # pycma takes 0 to mean the clock
        strategy = cma.CMAEvolutionStrategy(
            start, space.std.mean(), {**options, "popsize": agents, "seed": seed}
        )
        while not strategy.stop():
            batch = strategy.ask()
            strategy.tell(batch, np.minimum(space.cost(np.array(batch)), 1e100).tolist())
        start, agents = space.draw(1, rng)[0], 2 * agents


def differential_evolution(
    space: Space,
    rng: np.random.Generator,
    agents: int = 100,
    strategy: str = "best1bin",
    recombination: float = 0.7,
    mutation: tuple[float, float] = (0.5, 1.0),
) -> None:
    """SciPy's, unpolished. The finite box that it needs is five standard deviations each way."""
    box = optimize.Bounds(
        np.maximum(space.lower, space.centre - 5 * space.std),
        np.minimum(space.upper, space.centre + 5 * space.std),
    )
    while True:
        optimize.differential_evolution(
            lambda z: space.cost(z.T),
            box,
            init=space.draw(agents, rng),
            strategy=strategy,
            recombination=recombination,
            mutation=tuple(mutation),
            maxiter=space.recorder.max_evals,
            tol=1e-6,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        )


def lbfgs(
    space: Space,
    rng: np.random.Generator,
    memory: int = 50,
    iterations: int = 15_000,
    central: bool = False,
    tolerance: float = 0.0,
) -> None:
    """SciPy's L-BFGS-B from one GP draw after another, for at most ``iterations`` each."""
    while True:
        optimize.minimize(
            space.cost_and_gradient,
            space.draw(1, rng)[0],
            args=(central,),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(space.lower, space.upper),
            options={"maxcor": memory, "maxiter": iterations, "ftol": tolerance, "gtol": 0.0},
        )


PEERS: dict[str, Callable[..., None]] = {
    "cbxpy": cbxpy,
    "pycma_nodal": pycma,
    "pycma_gp": pycma,
    "differential_evolution": differential_evolution,
    "lbfgs": lbfgs,
}


def run_peer(
    peer: str,
    problem: Problem,
    max_evals: int,
    seed: int,
    *,
    adjoint: Gradient | None = None,
    modes: int | None = None,
    scale: float = 1.0,
    evaluations: int | None = None,
    max_seconds: float = math.inf,
    **settings: Any,
) -> Run:
    """Spend a budget with one peer, on one thread.

    ``evaluations`` lowers the budget, for a peer whose calls are dear.
    """
    with one_thread(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "elements of z2")  # pycma clips a step, and says so
        recorder = Recorder(problem, min(max_evals, evaluations or max_evals), max_seconds)
        with suppress(Spent):
            space = Space(recorder, modes, scale, adjoint)
            PEERS[peer](space, np.random.default_rng(seed), **settings)
    return recorder.run(seed)
