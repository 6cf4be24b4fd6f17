"""The cost and the constraints that a ``Control`` hands to a solver, each with its check."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpcbo.domain.checks import warn
from gpcbo.solvers.arguments import Arguments
from gpcbo.solvers.contract import Minimum
from gpcbo.solvers.control.accuracy import Audit, Finding
from gpcbo.solvers.control.joining import OfControl
from gpcbo.solvers.control.model import Limited, Parameters, real
from gpcbo.solvers.control.reference import denser
from gpcbo.solvers.control.vectorised import Run

Control = Any  # that of problem.py, which imports this file


class _Integration(NamedTuple):
    """A run, with the parameters that it depends on."""

    run: Run
    p: Parameters

    def is_of(self, nodal: np.ndarray, p: Parameters) -> bool:
        """Whether these are its arguments, to the last bit."""
        if self.p.keys() != p.keys() or self.run.nodal.tobytes() != nodal.tobytes():
            return False
        return all(self.p[name].tobytes() == p[name].tobytes() for name in p)

    def is_unedited(self) -> bool:
        """Whether the model is known to be as it was. Only a compiled model's trace can tell."""
        return self.run.watch is not None and not self.run.watch.changed()


@dataclass(frozen=True)
class Cost(OfControl):
    """``Control.cost``: a function that can check its own accuracy."""

    control: Control

    def __call__(self, u: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        control = self.control
        nodal, which = control._batch(u)
        used = control._used(parameters)
        if len(used) < len(parameters):
            control._refuse_unused(parameters, used)
        p = for_each_agent(parameters, used, len(nodal))
        run = control._engine.integrate(control._steps.plan, nodal, p)
        control._last.integration = _Integration(run, p)
        return run.cost[which]

    def check(self, u: ArrayLike, /, **parameters: ArrayLike) -> str | None:
        """Compare the cost with that of an integration with error control.

        Args:
            u: One control.
            **parameters: A number for each name.

        Returns:
            ``None`` if they agree, and otherwise how they differ and which steps would do.

        Example:
            >>> from gpcbo import Control, Grid
            >>> growth = Control(Grid([0, 1]), lambda t, x, u: u * x, 1, terminal=lambda x: x)
            >>> growth.cost.check([0.1, 0.1]) is None
            True
            >>> growth.cost.check([2, 2])  # doctest: +ELLIPSIS
            "The integration's steps are too long: the answer costs 7 with them, but 7.389..."
        """
        audit = self.control._audit(u, parameters)
        return audit.sentence(audit.cost())

    gpcbo_check = check


@dataclass(eq=False)
class Values(OfControl):
    """The function of a constraint that a ``Control`` has made."""

    control: Control
    limited: Limited
    lb: np.ndarray
    ub: np.ndarray
    follows = False  # whether a run calls it straight after another function of this Control

    def __call__(self, u: ArrayLike, **parameters: ArrayLike) -> np.ndarray:
        """Evaluate it, on this thread's last integration if that is known to hold still."""
        control = self.control
        plan = control._steps.plan
        nodal, which = control._batch(u)
        p = self._parameters(parameters, len(nodal))
        used = {name: p[name] for name in control._used(parameters)}
        last = getattr(control._last, "integration", None)
        if not (last and last.is_of(nodal, used) and (self.follows or last.is_unedited())):
            last = _Integration(control._engine.integrate(plan, nodal, used), used)
            control._last.integration = last
        return control._engine.evaluate(self.limited, plan, last.run, p)[which]

    def check(self, u: ArrayLike, /, **parameters: ArrayLike) -> str | None:
        """Compare the constraint's values with those of an integration with error control.

        Args:
            u: One control.
            **parameters: A number for each name.

        Returns:
            ``None`` if the limits hold as the steps say. Otherwise why not, and which would do.

        Example:
            >>> from gpcbo import Control, Grid
            >>> tank = Control(Grid([0, 1]), lambda t, x, u: u, 0)
            >>> brim = tank.path_constraint(lambda t, x, u: x, ub=0)
            >>> brim.fun.check([1, -1])  # doctest: +ELLIPSIS
            'A path constraint holds at control.times, but is missed by 0.25 between them, ...'
        """
        audit = self.control._audit(u, parameters)
        objection = audit.constraint(*self._limits(parameters))
        return None if objection and objection.is_bulge else audit.sentence(objection)

    def gpcbo_check(self, u: ArrayLike, /, **parameters: ArrayLike) -> str | None:
        """`check`, for a run's answer. A miss that is too small to fail the run is a warning."""
        audit = self.control._audit(u, parameters)
        finding = audit.finding([self._limits(parameters)])
        objection = finding.against_constraints
        if not (objection and objection.is_bulge):
            return audit.sentence(objection)
        if finding.violation > Arguments.constraint_tol:
            warn(str(audit.sentence(objection)))
        return None

    def at_one_time(self, lb: ArrayLike, ub: ArrayLike) -> list[np.ndarray] | None:
        """A constraint's present limits, which may have been edited. ``None`` if they vary in time.

        They are given for all of its values, and returned as `Control.path_constraint` takes them.
        """
        times = len(self.control.times) if self.limited.path else 1
        limits = []
        for limit in real("lb or ub", lb), real("lb or ub", ub):
            if limit.ndim == 0 or limit.size % times:
                limits.append(limit.squeeze())
                continue
            table = limit.astype(float).reshape(times, -1)
            if not np.allclose(table, table[0], rtol=0, atol=0, equal_nan=True):
                return None
            limits.append(table[0])
        return limits

    def _limits(self, parameters: Parameters) -> tuple[Limited, Any, Any, Parameters]:
        """The arguments of ``Audit.constraint``."""
        return self.limited, self.lb, self.ub, self._parameters(parameters, 1)

    def _parameters(self, given: Parameters, agents: int) -> Parameters:
        """Those that the integration or the constraint's own function takes."""
        function = self.limited.function
        used = self.control._used(given)
        function.require(given)
        names = [name for name in given if name in used or function.takes(name)]
        return for_each_agent(given, names, agents)


@dataclass(frozen=True)
class Discretised:
    """A problem on the steps of ``control``. Of its ``constraints``, it can check its ``own``."""

    control: Control
    constraints: list[Any]
    own: list[Values]

    def check(self, x: np.ndarray, parameters: Parameters) -> Finding:
        """Judge one control by an integration with error control."""
        return self._finding(self.control._audit(x, parameters), parameters)

    def screen(self, minima: Sequence[Minimum]) -> list[Finding]:
        """Judge many controls at once, by finer steps. That is far quicker, and less sure."""
        if not minima:
            return []
        control = self.control
        nodal, _ = control._batch([each.x for each in minima])
        given = {name: [each.parameters[name] for each in minima] for name in minima[0].parameters}
        p = for_each_agent(given, control._used(given), len(nodal))
        coarse = control._engine.integrate(control._steps.plan, nodal, p)
        fine = control._engine.integrate(denser(control._steps).plan, nodal, p)
        findings = []
        for k, minimum in enumerate(minima):
            own = {name: values[[k]] for name, values in p.items()}
            audit = Audit(control._engine, control._steps, _agent(coarse, k), own, _agent(fine, k))
            findings.append(self._finding(audit, minimum.parameters))
        return findings

    def _finding(self, audit: Audit, parameters: Parameters) -> Finding:
        return audit.finding([values._limits(parameters) for values in self.own])


def _agent(run: Run, k: int) -> Run:
    return Run(run.nodal[[k]], run.states[[k]], run.cost[[k]], run.scalar)


def for_each_agent(parameters: Parameters, names: Iterable[str], agents: int) -> Parameters:
    """A copy of these parameters, with a value for each agent."""
    copies = {}
    for name in names:
        value = np.array(parameters[name])
        if value.dtype.kind not in "biuf" or value.shape not in ((agents,), ()):
            raise ValueError(
                f"the parameter {name!r} must be a real number, or one for each of {agents} "
                f"agents, not {parameters[name]!r:.60}"
            )
        is_ready = value.ndim and value.dtype == np.float64  # the usual case, and a hot one
        copies[name] = value if is_ready else np.full(agents, value, float)
    return copies
