"""The default method: restarted modal CBO in the GP's smooth modes, finished by descents.

It is our extension, and its accuracy comes from the quasi-Newton descents. This file meets the run
loop's ``Method``, and ``schedule`` gives each iteration to the search or to a descent.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpcbo.domain.checks import warn
from gpcbo.solvers.contract import Report, Task, Values
from gpcbo.solvers.default import basins, reporting, schedule
from gpcbo.solvers.default.basins import Basin
from gpcbo.solvers.default.batch import Batch, evaluate, replace
from gpcbo.solvers.default.descent import iteration, lbfgs, termination
from gpcbo.solvers.default.models.noise import Noise, first_noise
from gpcbo.solvers.default.options import Options
from gpcbo.solvers.default.search import exploration, restarts
from gpcbo.solvers.default.search.restarts import Start
from gpcbo.solvers.default.state import State

SMOOTH_MODES = 12  # for each axis and component: more tell more basins apart, and slow each start
MAX_SMOOTH_MODES = 96  # a swarm cannot settle in more of them within its few generations
MAX_SWARM_MODES = 1000  # without "smooth_first": a descent's model takes their cube in time


@dataclass(frozen=True)
class Adaptive(Options):
    """The default method, ``method="adaptive"``: restarted modal CBO, finished by SQP.

    Swarms in the GP's smoothest modes choose basins, and a descent on finite differences finds the
    bottom of each. It needs no tuning and no gradient, and stops once another minimum is unlikely.
    A solver takes these options by keyword.

    Args:
        agents: The size of every searching batch, at least 4. By default a swarm has 16
            agents, or 96 once several minima are known. Descents choose their own batches.
        without: One or several ingredients to switch off, to see what they earn:
            ``"covariance"``, which the swarm that finishes a kink learns; ``"smooth_first"``, the
            start in the smooth modes alone; ``"refinement"``, the descents; ``"restarts"``, every
            start but the first; and ``"patience"``, the extra starts on a cost with several minima.

    Example:
        Without restarts it is a local solver, which suits a convex cost.

        >>> import numpy as np
        >>> from gpcbo import GP, Grid, Matern, minimize
        >>> x = np.linspace(0, 1, 11)
        >>> grid = Grid(x)
        >>> def cost(u):
        ...     return grid.integrate((u - np.sin(3 * x)) ** 2)
        >>> result = minimize(cost, GP(grid, Matern()), without="restarts", rng=0)
        >>> result.success, np.allclose(result.x, np.sin(3 * x), atol=1e-5)
        (True, True)
    """

    returns_consensus: ClassVar[bool] = False
    revision: ClassVar[int] = 4

    def start(self, task: Task, rng: np.random.Generator) -> State:
        """Evaluate the first generation of the first swarm."""
        if task.gradient is not None and not lbfgs.suits(task):
            warn(
                "jac is not used: L-BFGS-B cannot keep nonlinear constraints, or bounds together "
                "with conditions that join several nodes. Leave jac out to silence this."
            )
        task = task.fitted()
        meter = schedule.Meter(task, None)
        start = self._first_start(task)
        state = exploration.first_generation(start, schedule.FIRST_CREDIT, self, meter.task, rng)
        return replace(state, best_agent=meter.best_agent)

    def step(self, state: State, task: Task, rng: np.random.Generator) -> State:
        """Take one iteration, of the search or of a descent."""
        return schedule.advance(state, self, task.fitted(), rng)

    def report(self, state: State) -> Report:
        """List the minima, and say whether the run has ended."""
        return reporting.describe(state, schedule.is_finished(state, self))

    def resume(self, report: Report, task: Task, rng: np.random.Generator) -> State:
        """List the stored minima again, and take up those that had not converged."""
        task = task.fitted()
        start = self._first_start(task)
        noise = replace(first_noise(report.costs, repeats=0), random=report.noisy)
        listed = _stored_basins(report, start, noise, task)
        empty = np.empty((len(report.costs), 0))
        return State(
            latest=Batch(report.swarm, Values(report.costs, empty, empty, empty)),
            consensus=report.consensus,
            spread=report.spread,
            start=start,
            noise=noise,
            constraint_tol=task.constraint_tol,
            descent_credit=schedule.FIRST_CREDIT,
            basins=basins.ranked(listed, task),
            starts=sum(basin.hits for basin in listed) or 1,
        )

    def _first_start(self, task: Task) -> Start:
        """It fixes the modes in which every swarm moves, and every descent begins."""
        space = task.space
        if "smooth_first" in self.without:
            smooth = MAX_SWARM_MODES
        else:
            smooth = SMOOTH_MODES * space.gp.domain.dim * len(space.gp.kernels)
            smooth = min(smooth, MAX_SMOOTH_MODES)
        return restarts.first(min(len(space.modes), len(space.parameters) + smooth), task)


def _stored_basins(report: Report, start: Start, noise: Noise, task: Task) -> tuple[Basin, ...]:
    """A new descent at each of a report's minima whose cost is still finite."""
    if not report.minima:
        return ()
    points = evaluate(task, np.array([minimum.x for minimum in report.minima]))
    listed = []
    for i, minimum in enumerate(report.minima):
        if np.isfinite(points[i].cost):
            descent = iteration.begin(points[i], start.modes, noise, task)
            evidence = termination.EarlierRun(minimum.converged, report.noisy)
            descent = replace(descent, status=termination.judge(descent, evidence, task))
            listed.append(Basin(descent, start.cycle_index, minimum.x, minimum.hits))
    return tuple(listed)
