"""The trajectory of one control by LSODA, with error control: what ``accuracy`` compares with."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint

from gpcbo.solvers.control.model import Model, Parameters
from gpcbo.solvers.control.schemes import Steps
from gpcbo.solvers.control.vectorised import Run, Vectorised, blend

RTOL = 1e-8  # far below any error that is objected to
PASSES = 4  # at most, each with a lower absolute tolerance
OVERESTIMATE = 10  # a state that is this much smaller than was guessed needs another pass

# Rates that jump make LSODA take ever shorter steps, so its work is limited.
MOST_STEPS = 2000  # between two times
MOST_CALLS = 100_000  # of the rates, in all
CALLS_A_TIME = 100  # more, for each time that has been reached
FALLBACK = 16  # times as many classical steps, where it gives up

# The reference's times for each reported one. More of them see a narrower bulge in a path.
DENSITY = 4
DENSITY_IF_FEW = 8
FEW_POINTS = 4  # on a piece of the control


def denser(steps: Steps) -> Steps:
    """Finer steps of the same scheme, which report at the reference's times."""
    density = DENSITY_IF_FEW if steps.path_points < FEW_POINTS else DENSITY
    return steps.finer(steps.scheme, density * steps.substeps, density * steps.path_points)


class Reference:
    """Integrates the control of ``run`` again, to several times between each two reported ones.

    Attributes:
        t: Those times, in real time.
        reported: Which of them the fixed steps report.
        steps: Classical steps that end at them.
        gave_up: Whether `solve` had to take many classical steps in place of LSODA's.
    """

    def __init__(self, model: Model, steps: Steps, run: Run, p: Parameters) -> None:
        self.model = model
        self.run = run
        self.p = p
        self.engine = Vectorised(model, "rk4")
        self.gave_up = False
        points = denser(steps).path_points
        self.density = points // steps.path_points
        self.reported = slice(None, None, self.density)
        self.steps = Steps(steps.nodes, steps.interpolation, "rk4", points, points)
        substeps = points * math.ceil(FALLBACK * steps.substeps / points)
        self._fallback = self.steps.finer("rk4", substeps)
        shift, stretch = self.engine.clock(steps.plan, p)
        self.t = shift + stretch * self.steps.plan.times

    @np.errstate(all="ignore")
    def solve(self, own: Any) -> Run:
        """LSODA's absolute tolerance needs each state's size, so a wrong guess means a new pass.

        Where it gives up, the control's ``own`` engine takes the steps, since it may be compiled.
        """
        sizes = np.nan_to_num(np.abs(self.run.states[0]).max(axis=0), nan=1.0)
        sizes = np.where((sizes > 0) & (sizes < 1), sizes, 1.0)
        states = None
        for _ in range(PASSES):
            better = self._lsoda(atol=RTOL * sizes)
            if better is None:
                break
            states = better
            found = np.abs(states).max(axis=0)
            if not ((found > 0) & (found < sizes / OVERESTIMATE)).any():
                break
            sizes = np.where(found > 0, np.minimum(sizes, found), sizes)
        if states is None:
            self.gave_up = True
            engine = own if own.scheme == "rk4" else self.engine
            return engine.integrate(self._fallback.plan, self.run.nodal, self.p)
        cost = self.model.total(states[-1, :, None], self.p, self.run.scalar)
        cost = np.where(np.isfinite(cost), cost, np.inf)
        return self.run._replace(states=states[None], cost=cost)

    def eigenvalues(self, solution: Run) -> np.ndarray:
        """Those of the rates' Jacobian along what ``solve`` has given, ``(times, states)``."""
        # The Jacobian takes a batch, which may be the first that the rates have been given.
        self.engine.separate([self.model.rhs], self.steps.plan, solution, self.p)
        y = solution.states[0, :, :, None]
        nodal = self.run.nodal[0, :, :, None]
        data = self.p, self.run.scalar
        h = np.gradient(self.t)
        jacobians = []
        for k, (left, right, share) in enumerate(self.steps.plan.blend):
            u = blend(nodal, int(left), int(right), share)
            _, jacobian = self.engine.linearise(self._time(self.t[k]), h[k], y[k], u, data)
            jacobians.append(jacobian[:-1, :-1, 0])  # without the cost so far
        return np.linalg.eigvals(np.where(np.isfinite(jacobians), jacobians, 0.0))

    def _time(self, t: float) -> Any:
        """A time as the user's functions get it: one for each agent if the final time is free."""
        return np.array([t]) if self.model.final_time else t

    def _lsoda(self, atol: np.ndarray) -> np.ndarray | None:
        """The states at ``t``, a piece of the control at a time; ``None`` if LSODA gives up."""
        count = self.steps.substeps
        nodal = self.run.nodal[0, :, :, None]

        def rates(y: np.ndarray, share: float, k: int) -> np.ndarray:
            """By the share of the piece that starts at time ``k``."""
            length = self.t[k + count] - self.t[k]
            left, right, _ = self.steps.plan.links[k]
            t = self._time(self.t[k] + share * length)
            u = blend(nodal, left, right, share)
            return length * self.model.rates(t, y[:, None], u, self.p, self.run.scalar)[:, 0]

        states = np.empty((len(self.t), self.run.states.shape[2]))
        states[0] = self.run.states[0, 0]
        shares = np.linspace(0, 1, count + 1)
        options = {"rtol": RTOL, "atol": atol, "tcrit": [1.0], "mxstep": MOST_STEPS}
        calls = 0
        for k in range(0, len(self.t) - 1, count):
            if not np.isfinite(states[k]).all() or calls > MOST_CALLS + CALLS_A_TIME * k:
                return None
            with warnings.catch_warnings(action="ignore", category=ODEintWarning):
                piece, info = odeint(rates, states[k], shares, (k,), full_output=True, **options)
            if "successful" not in info["message"]:  # odeint returns its status only as text
                return None
            states[k : k + count + 1] = piece
            calls += info["nfe"][-1]
        return states if np.isfinite(states).all() else None
