"""Optimal control of an ordinary differential equation, reduced to a cost of the control alone."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import NonlinearConstraint

from gpcbo.domain.checks import choice, flag, integer, real_array, suggest
from gpcbo.domain.grid import Grid
from gpcbo.gp import GP
from gpcbo.solvers.control.accuracy import Audit
from gpcbo.solvers.control.functions import Cost, Discretised, Values, for_each_agent
from gpcbo.solvers.control.model import Function, Limited, Model, Parameters, real
from gpcbo.solvers.control.refinement import refine
from gpcbo.solvers.control.schemes import NODES, Steps
from gpcbo.solvers.control.vectorised import Vectorised, applied
from gpcbo.solvers.options import Options
from gpcbo.solvers.result import Result

ANY_NAME = "**"  # among the names of other parameters, it stands for every name
MOST_STEPS = 1_000_000  # in all: their schedule takes 100 MB, and one integration in NumPy a minute
MOST_COMPONENTS = 10_000  # far more than a search without gradients can afford
SAME_NODE = 1e-3  # of the shortest piece: nodes may differ by round-off, even in single precision

# Compiling pays once NumPy has taken so many steps, each for few agents. That is about ten seconds.
SLOW_STEPS = 150_000
FEW_AGENTS = 300  # a step costs NumPy nearly the same for any batch up to this size
RADAU_PRICE = 30  # classical steps that take as long as one implicit step
COMPILE = "Most of the time was NumPy's overhead, which Control(..., compiled=True) removes."


class Simulation(NamedTuple):
    """What a control does, with agents first for a batch."""

    t: np.ndarray  # (times,): the real times
    x: np.ndarray  # (times, states): as from ``trajectory``
    u: np.ndarray  # (times, components): the control that is applied from each time on


class Control:
    """The cost ``∫ running(t, x, u) dt + terminal(x(T))``, where ``x' = rhs(t, x, u)``.

    Write the three functions as if for one agent. ``t`` is the time, ``x[i]`` is a state (``x``
    itself if ``initial`` is a number), and ``u`` is the control (``u[j]`` if it has
    ``components``). Each of these is in fact an array over the agents, so use ``np.exp`` and
    ``np.where``, not ``math.exp`` and ``if``; ``t`` is a number unless the final time is free.
    Give ``axis=0`` to ``np.sum`` and its like, or the function must be called agent by agent.
    ``rhs`` returns a list with a rate for each state. Any further argument of a function is a
    parameter, which it gets by name.

    Args:
        grid: The times at which the control has its nodes, from the start to the end.
        rhs: The rates of the states, as a function of ``t, x, u``.
        initial: The state at the start: a number, a list, or a function of parameters.
        running: The cost for each unit of time, as a function of ``t, x, u``.
        terminal: The cost at the end, as a function of ``x``.
        final_time: The name of the parameter at which the run ends. The grid is stretched to it.
        components: As for the ``GP`` that the controls come from.
        interpolation: ``"linear"`` between nodes, or ``"nearest"``: piecewise constant, switching
            halfway between nodes, so that every node has an effect.
        scheme: ``"rk4"``, the classical Runge-Kutta scheme of order 4, or ``"radau"``, which is
            implicit, of order 5, and for stiff systems.
        substeps: Steps on each piece of the control. Times the nodes, at most a million.
        path_points: How many of those steps end at one of ``times``; by default, all.
        compiled: Whether to compile the functions and the steps with Numba.
        other_parameters: Names of parameters that ``cost`` is to accept though nothing here uses
            them, because a constraint or cost of your own does.

    Example:
        A unit force moves a unit mass by a half in a unit of time, which costs 1 − ½ here.

        >>> from gpcbo import Control, Grid
        >>> cart = Control(
        ...     Grid([0, 0.5, 1]),
        ...     rhs=lambda t, x, u: [x[1], u],
        ...     initial=[0, 0],
        ...     running=lambda t, x, u: u**2,
        ...     terminal=lambda x: -x[0],
        ... )
        >>> print(cart.cost([1, 1, 1]).round(6))
        0.5
    """

    def __init__(
        self,
        grid: Grid,
        rhs: Callable[..., Any],
        initial: ArrayLike | Callable[..., Any],
        *,
        running: Callable[..., Any] | None = None,
        terminal: Callable[..., Any] | None = None,
        final_time: str | None = None,
        components: int | None = None,
        interpolation: str = "linear",
        scheme: str = "rk4",
        substeps: int = 1,
        path_points: int | None = None,
        compiled: bool = False,
        other_parameters: Iterable[str] = (),
    ) -> None:
        if not isinstance(grid, Grid) or grid.dim != 1:
            raise TypeError("grid must be a 1-D Grid of times, such as Grid(np.linspace(0, 1, 21))")
        if final_time is not None and not (isinstance(final_time, str) and final_time):
            raise TypeError(
                f"final_time must name a parameter, as in final_time='T', not {final_time!r}. "
                "For a fixed final time, end the grid there."
            )
        self._model = Model(
            Function("rhs", rhs, "t, x, u"),
            Function("initial", initial, "") if callable(initial) else _state(initial),
            None if running is None else Function("running", running, "t, x, u"),
            None if terminal is None else Function("terminal", terminal, "x"),
            final_time,
            None if components is None else integer("components", components),
        )
        if (self._model.components or 1) > MOST_COMPONENTS:
            raise ValueError(f"components must be at most {MOST_COMPONENTS:,}: it counts controls.")
        self._compiled = flag("compiled", compiled)
        self._shape = grid.shape + ((self._model.components,) if components else ())
        self._layout = -1, grid.size, self._model.components or 1
        if isinstance(other_parameters, str):
            other_parameters = [other_parameters]
        self._others = list(other_parameters)
        substeps = integer("substeps", substeps)
        points = substeps if path_points is None else integer("path_points", path_points)
        most = max(MOST_STEPS // grid.size, 1)
        for name, count in ("substeps", substeps), ("path_points", points):
            if count > most:
                raise ValueError(
                    f"{name} must be at most {most:,} on {grid.size} nodes, which makes "
                    f"{MOST_STEPS:,} steps. Leave it out, and control.minimize finds how many are "
                    "needed. For a stiff system, pass scheme='radau'."
                )
        if substeps % points:
            raise ValueError(f"substeps={substeps} must be a multiple of path_points={points}")
        choice("interpolation", interpolation, ("linear", "nearest"))
        choice("scheme", scheme, NODES)
        self._set_steps(Steps(grid.axes[0], interpolation, scheme, substeps, points))

    def _set_steps(self, steps: Steps) -> None:
        self._steps = steps
        self._engine: Any = Vectorised(self._model, steps.scheme)
        if self._compiled:
            from gpcbo.solvers.control.compiled import Compiled

            self._engine = Compiled(self._model, steps.scheme)
        self._clear_caches()

    @property
    def times(self) -> np.ndarray:
        """Where states are reported and path constraints are imposed, before any stretching.

        Example:
            >>> from gpcbo import Control, Grid
            >>> Control(Grid([0, 1, 3]), lambda t, x, u: u, 0, substeps=2).times
            array([0. , 0.5, 1. , 2. , 3. ])
        """
        return self._steps.plan.times

    @property
    def cost(self) -> Cost:
        """``cost(u, **parameters)`` of one control or a batch; ``inf`` where the state blows up.

        Example:
            >>> from gpcbo import Control, Grid
            >>> tank = Control(Grid([0, 2]), lambda t, x, u: u, 0, terminal=lambda x: x**2)
            >>> tank.cost([[1, 1], [0, 3]]).round(6)
            array([4., 9.])
        """
        return Cost(self)

    def trajectory(self, u: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        """Integrate the states.

        Args:
            u: One control at the grid's nodes, or a batch with agents first.
            **parameters: A number for each name, or one for each agent.

        Returns:
            The states at `times`, ``(times, states)``, with agents first for a batch. There is no
            axis of states if ``initial`` is a number.

        Example:
            >>> from gpcbo import Control, Grid
            >>> tank = Control(Grid([0, 1, 2]), lambda t, x, u, leak: u - leak, 10)
            >>> tank.trajectory([3, 3, 3], leak=1).round(6)
            array([10., 12., 14.])
        """
        return self.simulate(u, **parameters).x

    def simulate(self, u: ArrayLike, **parameters: ArrayLike) -> Simulation:
        """Integrate the states, and give all that a plot of them needs.

        Args:
            u: One control at the grid's nodes, or a batch with agents first.
            **parameters: A number for each name, or one for each agent.

        Returns:
            The real times ``t``, and the states ``x`` and the applied control ``u`` at them.

        Example:
            >>> from gpcbo import Control, Grid
            >>> tank = Control(Grid([0, 1]), lambda t, x, u: u, 0, final_time="T", substeps=2)
            >>> t, x, u = tank.simulate([0, 2], T=4)
            >>> print(t, x.round(6), u)
            [0. 2. 4.] [0. 1. 4.] [0. 1. 2.]
        """
        plan = self._steps.plan
        nodal, which = self._batch(u)
        p = for_each_agent(parameters, self._used(parameters), len(nodal))
        run = self._engine.integrate(plan, nodal, p)
        t = Vectorised(self._model, self._steps.scheme).times(plan, p, len(nodal))
        x = run.states[..., 0] if run.scalar else run.states[..., :-1]
        with np.errstate(invalid="ignore"):
            controls = applied(plan, nodal).reshape(*t.shape, *self._shape[1:])
        return Simulation(t[which].copy(), x[which].copy(), controls[which].copy())

    def path_constraint(
        self, fun: Callable[..., Any], lb: ArrayLike = -np.inf, ub: ArrayLike = np.inf
    ) -> NonlinearConstraint:
        """Ask for ``lb <= fun(t, x, u) <= ub`` at all `times`.

        Args:
            fun: Written like ``rhs``. It returns one value or a list.
            lb: The lower limit: a number, or a list with one for each value.
            ub: The upper limit, likewise.

        Returns:
            A constraint for ``constraints=``, whose values are those at each time in turn.

        Example:
            >>> from gpcbo import Control, Grid
            >>> tank = Control(Grid([0, 1, 2]), lambda t, x, u: u, 0)
            >>> brim = tank.path_constraint(lambda t, x, u: x, ub=5)
            >>> brim.fun([3, 3, 3]) <= brim.ub
            array([ True,  True, False])
        """
        return self._constraint(Function("fun", fun, "t, x, u"), lb, ub, path=True)

    def terminal_constraint(
        self, fun: Callable[..., Any], lb: ArrayLike = -np.inf, ub: ArrayLike = np.inf
    ) -> NonlinearConstraint:
        """Ask for ``lb <= fun(x) <= ub`` at the end. Equal limits make an equality.

        Args:
            fun: Written like ``terminal``. It returns one value or a list.
            lb: The lower limit: a number, or a list with one for each value.
            ub: The upper limit, likewise.

        Returns:
            A constraint for ``constraints=``.

        Example:
            >>> from gpcbo import Control, Grid
            >>> cart = Control(Grid([0, 1]), lambda t, x, u: [x[1], u], [0, 0])
            >>> arrived = cart.terminal_constraint(lambda x: x, lb=[1, 2], ub=[1, 2])
            >>> arrived.fun([2, 2]).round(6)
            array([1., 2.])
        """
        return self._constraint(Function("fun", fun, "x"), lb, ub, path=False)

    def _constraint(
        self, function: Function, lb: ArrayLike, ub: ArrayLike, path: bool
    ) -> NonlinearConstraint:
        limits = [real("lb or ub", limit).astype(float) for limit in (lb, ub)]
        lengths = {limit.size for limit in limits if limit.ndim}
        if len(lengths) > 1 or any(limit.ndim > 1 for limit in limits):
            raise ValueError("lb and ub must be numbers, or lists with one for each value of fun")
        if all(np.isinf(limit).all() for limit in limits):
            raise ValueError("the constraint limits nothing: give a finite lb, ub or both")
        self._others += [ANY_NAME] if function.takes_all else function.names
        repeats = len(self.times) if path else 1
        lower, upper = (np.tile(x, repeats) if x.ndim else float(x) for x in limits)
        limited = Limited(function, path, max(lengths, default=None))
        return NonlinearConstraint(Values(self, limited, *limits), lower, upper)

    def minimize(self, gp: GP, **options: Unpack[Options]) -> Result:
        """Minimise the cost, in rounds on finer steps, until the answer passes every ``check``.

        The search keeps to coarse steps where it can, and only its best minima are taken to finer
        ones. Answers are compared by their accurate costs. This ``Control`` is left as it is.

        Args:
            gp: As for ``gpcbo.minimize``, on the grid and with the components of this ``Control``.
            **options: Those of ``gpcbo.minimize``. Limits cover all the rounds together. The
                ``constraints`` that this ``Control`` has made move to the finer steps with it.

        Returns:
            The best answer, with the counts and history of all rounds. Its ``steps`` are the
            arguments of ``Control`` that it was found on, and ``rounds`` lists those of each round.
            ``fine_violation`` is its largest miss of a constraint on the check's integration.

        Example:
            The cheapest way to grow from 1 to e⁴ is the constant rate 4. One step is too coarse.

            >>> import numpy as np
            >>> from gpcbo import GP, Control, Grid, Matern
            >>> grid = Grid([0, 0.5, 1])
            >>> growth = Control(grid, lambda t, x, u: u * x, 1, running=lambda t, x, u: u**2)
            >>> grown = growth.terminal_constraint(lambda x: x / np.exp(4), lb=1, ub=1)
            >>> gp = GP(grid, Matern())
            >>> result = growth.minimize(gp, constraints=grown, without="restarts", rng=0)
            >>> result.success, result.x.round(1), result.steps["substeps"] > 1
            (True, array([4., 4., 4.]), True)
        """
        result = refine(self._discretise, self._steps, gp, **options)
        if not self._compiled and _would_gain_by_compiling(result):
            result.message += f" {COMPILE}"
        return result

    def _refuse_foreign(self, gp: GP) -> None:
        """The values of a GP on other nodes would be read as if they stood at the control's."""
        nodes = self._steps.nodes
        points = gp.domain.points
        if points.shape != (len(nodes), 1):
            difference = f"lives on {gp.domain}, but the control has {len(nodes)} nodes in time"
        elif (moved := abs(points[:, 0] - nodes) > SAME_NODE * np.diff(nodes).min()).any():
            k = moved.argmax()
            difference = f"has node {k} at {points[k, 0]:.9g}, but the control at {nodes[k]:.9g}"
        elif gp.shape != self._shape:
            difference = f"has components={gp.components}, but the control {self._model.components}"
        else:
            return
        raise ValueError(f"gp {difference}. Give Control the same grid and components as the GP.")

    def _discretise(self, given: Any, steps: Steps) -> Discretised:
        """The cost and the ``given`` constraints on other steps, to be checked together.

        Each function is passed on as its bare ``__call__``, so that a run does not check it too.
        """
        if given is None:
            given = []
        elif not isinstance(given, list | tuple):
            given = [given]
        control = copy.copy(self)
        control._others = list(self._others)
        control._set_steps(steps)
        constraints = []
        own: list[Values] = []
        for each in given:
            fun = getattr(each, "fun", None)
            if isinstance(fun, Values) and fun.control is self:
                limits = fun.at_one_time(each.lb, each.ub)
                if limits is None:
                    raise ValueError(
                        "constraints: a path constraint's lb or ub varies in time, so it does not "
                        "fit finer steps. Subtract the limit in fun(t, x, u), and give it ub=0."
                    )
                lb, ub = limits
                each = control._constraint(fun.limited.function, lb, ub, fun.limited.path)
                own.append(each.fun)
                each.fun = each.fun.__call__
            elif callable(fun):
                control._others.append(ANY_NAME)  # it is given every parameter, and may use any
            constraints.append(each)

        return Discretised(control, constraints, own)

    def _audit(self, u: ArrayLike, parameters: Parameters) -> Audit:
        nodal, _ = self._batch(u)
        if len(nodal) != 1:
            raise ValueError(f"check takes one control, of shape {self._shape}, and not a batch")
        p = for_each_agent(parameters, self._used(parameters), 1)
        run = self._engine.integrate(self._steps.plan, nodal, p)
        return Audit(self._engine, self._steps, run, p)

    def _batch(self, u: ArrayLike) -> tuple[np.ndarray, int | slice]:
        """A copy of ``u`` as ``(agents, nodes, components)``, and the index that undoes this."""
        batch = real("u", u).astype(float, order="C")
        if batch.shape[1:] == self._shape:
            return batch.reshape(self._layout), slice(None)
        if batch.shape == self._shape:
            return batch.reshape(self._layout), 0
        raise ValueError(
            f"u has shape {batch.shape}, but a control has shape {self._shape} and a batch puts "
            "agents first. Give Control the same grid and components as the GP."
        )

    def _used(self, parameters: Parameters) -> tuple[str, ...]:
        """``Model.used``, remembered: it takes long beside a compiled integration."""
        given = tuple(parameters)
        if given not in self._uses:
            self._uses[given] = self._model.used(given)
        return self._uses[given]

    def _refuse_unused(self, given: Iterable[str], used: tuple[str, ...]) -> None:
        if ANY_NAME in self._others:
            return
        for name in given:
            if name not in used and name not in self._others:
                known = [each for f in self._model.functions for each in f.names] + self._others
                hint = f": {suggest(name, known)}" if known else ""
                raise TypeError(
                    f"No function of this Control takes the parameter {name!r}{hint}. Name it in "
                    f"a function's arguments, or pass final_time={name!r} if it is that. If only "
                    f"a cost or constraint of your own uses it, pass other_parameters=[{name!r}]."
                )

    def _clear_caches(self) -> None:
        self._last = threading.local()  # each thread's last integration, for the constraints
        self._uses: dict[tuple[str, ...], tuple[str, ...]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_last", "_uses")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._clear_caches()


def _would_gain_by_compiling(result: Result) -> bool:
    """Judged by counts and not by the clock, so that equal runs give equal results."""
    agents = result.nfev / (result.nrounds or 1)
    steps = 0.0
    for each in result.rounds:
        price = RADAU_PRICE if each["scheme"] == "radau" else 1
        steps += price * each["substeps"] * len(result.x) * each["nfev"] / agents
    return agents < FEW_AGENTS and steps > SLOW_STEPS


def _state(initial: Any) -> np.ndarray:
    """An initial state that is given as numbers, checked."""
    for each in initial if isinstance(initial, list | tuple) else [initial]:
        real("initial", each)  # for its advice on a complex state
    state = real_array("initial", initial)
    if state.ndim > 1 or not state.size:
        raise ValueError(f"initial must be a number or a flat list of numbers, not {initial!r}")
    return state
