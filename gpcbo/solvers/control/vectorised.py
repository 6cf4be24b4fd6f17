"""Integration of a whole batch at once, in NumPy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpcbo.domain.checks import warn
from gpcbo.solvers.control import mixing, schemes
from gpcbo.solvers.control.model import AXIS, Function, Limited, Model, Parameters
from gpcbo.solvers.control.schemes import Schedule

BLOCK = 100_000  # values of the controls that are blended at once, which bounds the memory


class Run(NamedTuple):
    """One integration of a batch."""

    nodal: np.ndarray  # (agents, nodes, components)
    states: np.ndarray  # (agents, times, states + 1): the last is the cost so far
    cost: np.ndarray  # (agents,): infinite where it is not finite
    scalar: bool  # whether the state is one number and not a list
    watch: Any = None  # on the compiled path, the Watch that tells whether the model has changed


class Vectorised:
    """Calls the user's functions on arrays over the agents."""

    def __init__(self, model: Model, scheme: str) -> None:
        self.model = model
        self.scheme = scheme

    def clock(self, plan: Schedule, p: Parameters) -> tuple[Any, Any]:
        """The shift and stretch from the grid's times to real ones."""
        if self.model.final_time is None:
            return 0.0, 1.0
        first = plan.times[0]
        end = p[self.model.final_time]
        return schemes.stretched(first, plan.times[-1], np.where(end >= first, end, np.nan))

    def times(self, plan: Schedule, p: Parameters, agents: int) -> np.ndarray:
        """The reported times in real time, ``(agents, times)``."""
        shift, stretch = self.clock(plan, p)
        return (shift + np.outer(plan.times, stretch * np.ones(agents))).T

    @np.errstate(all="ignore")
    def integrate(self, plan: Schedule, nodal: np.ndarray, p: Parameters) -> Run:
        """The states and the costs of the controls ``nodal``."""
        _protect(p)
        functions = self.model.functions
        mixed = [each.mixes for each in functions]
        y, scalar = self.model.start(p, len(nodal))
        states = np.empty((len(plan.times), *y.shape))
        states[0] = y
        explicit = schemes.runge_kutta(self._rates, _add)
        step = explicit if self.scheme == "rk4" else self._radau
        data = p, scalar
        for t, h, u, place in _stages(plan, nodal, *self.clock(plan, p)):
            y = step(t, h, y, u, data)
            if place:
                states[place] = y
        cost = self.model.total(y, p, scalar)
        # A value that has left the finite numbers never returns to them, so the end tells.
        cost = np.where(np.isfinite(y).all(axis=0) & np.isfinite(cost), cost, np.inf)
        run = Run(nodal, states.transpose(2, 0, 1), cost, scalar)
        if len(nodal) > 1 or self.scheme == "radau":  # whose Jacobian takes a batch
            self._watch(functions, plan, run, p)
        if mixed != [each.mixes for each in functions]:  # as this thread or another has just found
            return self.integrate(plan, nodal, p)
        return run

    @np.errstate(all="ignore")
    def evaluate(self, limited: Limited, plan: Schedule, run: Run, p: Parameters) -> np.ndarray:
        """A constraint's values, ``(agents, times * values)``; NaN where the state blew up."""
        _protect(p)
        if len(run.nodal) > 1:
            self._watch([limited.function], plan, run, p)
        times = range(len(plan.times)) if limited.path else [-1]
        values = np.concatenate([limited(each, p) for each in self._points(plan, run, p, times)])
        values[:, ~np.isfinite(run.states[:, -1]).all(axis=1)] = np.nan
        return values.T

    def _points(self, plan: Schedule, run: Run, p: Parameters, times: Any) -> Iterator[tuple]:
        """``t, x, u`` at the reported times of these indices."""
        shift, stretch = self.clock(plan, p)
        y = run.states.transpose(1, 2, 0)
        u = applied(plan, run.nodal).transpose(1, 2, 0)
        for k in times:
            yield self.model.point(shift + stretch * plan.times[k], y[k], u[k], run.scalar)

    def _watch(self, functions: list[Function], plan: Schedule, run: Run, p: Parameters) -> None:
        """Count a batch, and `separate` those of the functions whose test is due."""
        for function in functions:
            function.batches += 1
        due = [each for each in functions if each.batches >= each.next_test]
        found = self.separate(due, plan, run, p)
        for function in due:
            function.next_test = mixing.SPACING * function.batches
        if found and len(run.nodal) > 1:
            warn(
                f"The agents of a batch are mixed in {' and '.join(found)}, which will be given "
                f"one agent at a time. That is right, but slow. {AXIS}"
            )

    @np.errstate(all="ignore")
    def separate(
        self, functions: list[Function], plan: Schedule, run: Run, p: Parameters
    ) -> list[str]:
        """Have those that mix the agents along ``run`` called for each alone, and name them."""
        found = []
        for function in functions:
            if function.mixes:
                continue
            times = np.unique(np.linspace(0, len(plan.times) - 1, mixing.TIMES).astype(int))
            path = list(self._points(plan, run, p, times))
            points = {"t, x, u": path, "x": [path[-1][1:2]], "": [()]}[function.leading]
            if any(mixing.mixes(function, point, p) for point in points):
                function.mixes = True
                found.append(function.name)
        return found

    def confirm(self, limited: Limited | None, plan: Schedule, run: Run, p: Parameters) -> None:
        """Nothing is to be confirmed, since these are the user's functions themselves."""

    def _rates(self, t: Any, y: np.ndarray, u: np.ndarray, data: Any) -> np.ndarray:
        return self.model.rates(t, y, u, *data)

    def linearise(self, t: Any, h: Any, y: np.ndarray, u: np.ndarray, data: Any) -> tuple[Any, Any]:
        """The rates, and their Jacobian ``(rates, states, agents)`` by forward differences."""
        p, scalar = data
        count, agents = y.shape
        rates = self._rates(t, y, u, data)
        increment = schemes.DIFFERENCE * (np.abs(y) + np.abs(h * rates)) + schemes.TINY
        # One call takes a copy of the batch for each state that is moved.
        moved = (y[:, None] + np.eye(count)[:, :, None] * increment).reshape(count, -1)
        agent = np.arange(count * agents) % agents
        repeated = {name: values[agent] for name, values in p.items()}
        times = t[agent] if np.ndim(t) else t
        after = self._rates(times, moved, u[:, agent], (repeated, scalar))
        return rates, (after.reshape(count, count, agents) - rates[:, None]) / increment

    def _radau(self, t: Any, h: Any, y: np.ndarray, u: Any, data: Any) -> np.ndarray:
        """One implicit step; NaN for an agent whose stages cannot be found.

        Newton's method solves ``stages = y + h RADAU @ rates(stages)``. The last stage is the end.
        """
        size = 3 * len(y)
        agents = y.shape[1]
        stages = np.stack([y, y, y])
        end = np.full(y.shape, np.nan)
        active = np.isfinite(y).all(axis=0)
        for iteration in range(schemes.ITERATIONS):
            if not active.any():
                break
            linearised = [self.linearise(t[s], h, stages[s], u[s], data) for s in range(3)]
            rates, jacobians = (h * np.array(part) for part in zip(*linearised, strict=True))
            increments = sum(schemes.RADAU[:, s, None, None] * rates[s] for s in range(3))
            residual = (y - stages + increments).reshape(size, -1).T
            coupled = np.einsum("rs,sija->arisj", schemes.RADAU, jacobians)
            matrix = np.eye(size) - coupled.reshape(agents, size, size)

            sign = np.linalg.slogdet(matrix).sign
            active &= np.isfinite(matrix).all(axis=(1, 2)) & (sign != 0)
            solved = np.zeros((agents, size, 1))
            solved[active] = np.linalg.solve(matrix[active], residual[active, :, None])
            correction = solved.T.reshape(stages.shape)
            stages = stages + correction

            sizes = np.maximum(np.abs(y), np.abs(stages).max(axis=0))[:-1]
            noise = schemes.NOISE * sizes.max(axis=0) * (iteration >= schemes.PATIENCE)
            allowed = schemes.SETTLED * sizes + noise + schemes.TINY
            settled = active & (np.abs(correction[:, :-1]) <= allowed).all(axis=(0, 1))
            # Past the scheme's pole the determinant is negative, and growth would pass for decay.
            np.copyto(end, stages[2], where=settled & (sign > 0))
            active &= ~settled
        return end


def _add(y: np.ndarray, h: Any, k: np.ndarray) -> np.ndarray:
    """``y + h k``. A product with 1 would take as long as any other."""
    return y + k if type(h) is float and h == 1 else y + h * k


def _stages(plan: Schedule, nodal: np.ndarray, shift: Any, stretch: Any) -> Iterator[tuple]:
    """Each step's times, length, controls and place among the reported states.

    These are found for many steps at once, since NumPy's time goes into calls, not into numbers.
    """
    columns = np.ascontiguousarray(nodal.transpose(1, 2, 0))
    count = BLOCK // (columns[0].size + 1) + 1
    for first in range(0, len(plan.steps), count):
        steps = plan.steps[first : first + count]
        left, right, places = plan.links[first : first + count].T
        t = shift + np.multiply.outer(steps[:, :3], stretch)
        h = np.multiply.outer(steps[:, 7] - steps[:, 6], stretch)
        u = blend(columns, left[:, None], right[:, None], steps[:, 3:6, None, None])
        yield from zip(t, h, u, places.tolist(), strict=True)


def _protect(p: Parameters) -> None:
    """``k *= 2`` in a user's function must not change the parameter for its next call."""
    for values in p.values():
        values.flags.writeable = False


def blend(nodal: np.ndarray, left: Any, right: Any, share: Any) -> np.ndarray:
    """The control that lies a ``share`` of the way from one node to another."""
    return (1 - share) * nodal[left] + share * nodal[right]


def applied(plan: Schedule, nodal: np.ndarray) -> np.ndarray:
    """The control from each of the reported times on, ``(agents, times, components)``."""
    left, right = plan.blend[:, :2].T.astype(int)
    return blend(nodal.swapaxes(0, 1), left, right, plan.blend[:, 2, None, None]).swapaxes(0, 1)
