"""Whether the fixed steps integrate one control accurately.

The reference is LSODA, with error control, on the uncompiled functions. More of the same steps
would not do: an implicit scheme damps fast growth and oscillation alike at any step that is too
long. Every tolerance is a share of something in the problem, so no verdict depends on units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpcbo.solvers.control.model import Limited, Model, Parameters
from gpcbo.solvers.control.reference import RTOL, Reference
from gpcbo.solvers.control.schemes import Steps, as_keywords, finest
from gpcbo.solvers.control.vectorised import Run

TOLERANCE = 5e-4  # of the cost; for a constraint, of the range that each state and control covers
ROUGH = 20  # times that: an error up to this is mild, and leaves an answer in the right basin
OF_LIMIT = 0.01  # of a limit that is not zero: a greater miss counts, however wide the range
NEGLIGIBLE = 1e-6  # of a range or size: below this the reference itself is not to be trusted
STAGES = 10  # a squared misfit is also taken at the stages, which are less exact than the ends
STABLE = 2.5  # step times rate; the classical scheme is stable to 2.6-2.8, and poor well before
EXPLICIT = 16  # substeps for stability: beyond them Radau costs little more, and has no such limit


class Objection(NamedTuple):
    """What is wrong with the steps, and those that should be right."""

    reason: str
    cure: Steps
    stable: bool = True  # if not, the answer may exploit the instability and is no guess to go on
    excess: float = math.inf  # the error, as a multiple of what is allowed
    between: bool = False  # whether a path constraint is only missed between its times

    @property
    def is_mild(self) -> bool:
        return self.excess <= ROUGH

    @property
    def is_bulge(self) -> bool:
        """A limit that is held at points bulges a little between them, even in a good answer."""
        return self.between and self.is_mild


class Finding(NamedTuple):
    """What the reference makes of one control."""

    objection: Objection | None  # to the cost and the constraints together
    against_constraints: Objection | None
    cost: float  # infinite if the reference is not to be trusted either
    violation: float  # the largest miss of a constraint, between the reported times too
    resolution: float  # the least difference from this cost that means anything
    vanishes: bool  # whether the cost is zero but for the integration's error


class Audit:
    """Compares the ``run`` of one control on its fixed steps with a reference solution.

    That is LSODA's, unless the caller has integrated on ``reference.denser(steps)`` itself.
    """

    def __init__(
        self, engine: Any, steps: Steps, run: Run, p: Parameters, exact: Run | None = None
    ) -> None:
        engine.confirm(None, steps.plan, run, p)
        self.engine = engine
        self.model: Model = engine.model
        self.steps = steps
        self.run = run
        self.p = p
        self.reference = Reference(self.model, steps, run, p)
        self.exact = self.reference.solve(engine) if exact is None else exact

    @np.errstate(all="ignore")
    def finding(self, constraints: Sequence[tuple[Limited, Any, Any, Parameters]]) -> Finding:
        """Judge the cost, and each constraint, which is given as the arguments of `constraint`."""
        against_cost = self.cost()
        against_each = [self.constraint(*each) for each in constraints]
        objection = self._together([against_cost, *against_each])
        violation = max((self._violation(*each) for each in constraints), default=0.0)

        computed = float(self.run.cost[0])
        exact = float(self.exact.cost[0])
        size = max(abs(computed), abs(exact))
        no_digit_agrees = size / 2 < abs(computed - exact) < math.inf
        vanishes = no_digit_agrees and objection is None and self._each_part_vanishes()
        resolution = sum(self._negligible_parts) if vanishes else TOLERANCE * abs(exact)
        if self.reference.gave_up and against_cost and not against_cost.is_mild:
            exact = math.inf  # the steps that stood in for LSODA may be as wrong as these
        against_constraints = self._together(against_each)
        return Finding(objection, against_constraints, exact, violation, resolution, vanishes)

    def sentence(self, objection: Objection | None) -> str | None:
        """An objection and its cure, for a result's message."""
        if objection is None:
            return None
        was = self.steps.options
        cure = objection.cure.options
        if cure["path_points"] == was["path_points"] == was["substeps"]:
            del cure["path_points"]  # the default will do
        changes = {name: value for name, value in cure.items() if value != was[name]}
        return (
            f"{objection.reason} Give Control {as_keywords(changes)}, or call "
            "control.minimize(gp, ...), which refines the steps until they agree."
        )

    def _together(self, found: list[Objection | None]) -> Objection | None:
        """One objection in place of several: the first reason, and steps that cure them all."""
        objections = [each for each in found if each]
        objections = [each for each in objections if not each.is_bulge] or objections
        if not objections:
            return None
        return Objection(
            reason=objections[0].reason,
            cure=finest(self.steps, *(each.cure for each in objections)),
            stable=all(each.stable for each in objections),
            excess=float(max(each.excess for each in objections)),
            between=all(each.between for each in objections),
        )

    @np.errstate(all="ignore")
    def cost(self) -> Objection | None:
        """Compare the costs, unless both are zero as nearly as the states' accuracy can tell."""
        if not (_is_finite(self.run) and _is_finite(self.exact)):
            return self._breakdown()
        computed = self.run.cost[0]
        exact = self.exact.cost[0]
        excess = abs(computed - exact) / (TOLERANCE * abs(exact))
        agree = computed == exact or excess <= 1
        if agree or max(abs(computed), abs(exact)) <= sum(self._negligible_parts):
            return self._instability(values_agree=True)
        return self._inaccuracy(
            f"The integration's steps are too long: the answer costs {computed:.6g} with them, "
            f"but {exact:.6g} with finer ones.",
            excess,
        )

    @np.errstate(all="ignore")
    def constraint(self, limited: Limited, lb: Any, ub: Any, p: Parameters) -> Objection | None:
        """Compare a constraint's values where it is active, and test a path between its times."""
        self.engine.confirm(limited, self.steps.plan, self.run, p)
        if not (_is_finite(self.run) and _is_finite(self.exact)):
            return self._breakdown()
        exact, above, below = self._perturbed(limited, p)
        allowed = _allowed_error(exact, above, below, lb, ub)
        computed = self.reference.engine.evaluate(limited, self.steps.plan, self.run, p)
        computed = computed.reshape(-1, exact.shape[1])
        violation = np.maximum(lb - exact, exact - ub)
        computed_violation = np.maximum(lb - computed, computed - ub)

        t = self.reference.t
        at = self.reference.reported
        inactive = np.maximum(violation[at], computed_violation) < -allowed[at]
        excess, k, i = _worst(~inactive * abs(exact[at] - computed), allowed[at])
        if excess > 1:
            kind = "path" if limited.path else "terminal"
            when = f" at t={t[at][k]:.4g}" if limited.path else ""
            return self._inaccuracy(
                f"The integration's steps are too long: a {kind} constraint's value{when} is "
                f"{computed[k, i]:.6g} with them, but {exact[at][k, i]:.6g} with finer ones.",
                excess,
            )

        # Only a limit that holds at the times can be said to fail between them.
        holds = (violation[at] <= allowed[at]).all(axis=0) | (computed_violation <= 0).all(axis=0)
        excess, k, i = _worst(holds * np.maximum(violation, 0), allowed)
        if excess <= 1 or not limited.path:
            return self._instability(values_agree=True)
        # A gross miss need only become mild, since more points slow the search that follows.
        factor = _refinement(excess if excess <= ROUGH else excess / ROUGH, order=2)
        return self._instability(values_agree=True) or Objection(
            f"A path constraint holds at control.times, but is missed by {violation[k, i]:.3g} "
            f"between them, at t={t[k]:.4g}.",
            self.steps.finer(
                self.steps.scheme, self.steps.substeps, factor * self.steps.path_points
            ),
            excess=excess,
            between=True,
        )

    def _violation(self, limited: Limited, lb: Any, ub: Any, p: Parameters) -> float:
        """The largest miss of a constraint along the reference; infinite if that has no value."""
        values = self.reference.engine.evaluate(limited, self.reference.steps.plan, self.exact, p)
        values = values.reshape(len(self.reference.t) if limited.path else 1, -1)
        miss = np.maximum(lb - values, values - ub).max(initial=0.0)
        return math.inf if np.isnan(miss) else float(miss)

    def _breakdown(self) -> Objection | None:
        """The objection if one of the two trajectories is not finite."""
        if _is_finite(self.exact):
            reason = "The integration breaks down at these steps, but not at finer ones."
        elif _is_finite(self.run):
            reason = (
                "The integration's steps are too long: with finer ones, the answer's state blows "
                "up or changes too fast to be followed."
            )
        else:
            return None  # the steps are not to blame
        return self._inaccuracy(reason, math.inf)

    def _inaccuracy(self, reason: str, excess: float) -> Objection:
        """Object to an error of ``excess`` times the tolerance, or to the instability behind it."""
        substeps = self.steps.substeps * _refinement(excess, order=4)
        finer = self.steps.finer(self.steps.scheme, substeps)
        return self._instability(values_agree=False) or Objection(reason, finer, excess=excess)

    def _instability(self, values_agree: bool) -> Objection | None:
        """Object to explicit steps beyond their stability.

        They may do harm even where the values agree, as a wall that held the answer back. The
        states then show the first of the growth.
        """
        steps = self.steps
        reference = self.reference
        if steps.scheme != "rk4" or (values_agree and self._states_agree()):
            return None
        # z is an eigenvalue times the step, at each of the reference's times.
        z = self._eigenvalues * np.gradient(reference.t)[:, None]
        z = z * reference.steps.substeps / steps.substeps
        z = np.where(z.real < abs(z.imag), z, 0)  # true growth is a matter of accuracy
        unstable_times = np.count_nonzero((abs(z) > STABLE).any(axis=1))
        if unstable_times <= (reference.density if values_agree else 0):
            return None

        fastest = z.flat[abs(z).argmax()]
        is_stiff = -fastest.real > abs(fastest.imag)
        factor = 2 ** math.ceil(math.log2(abs(fastest)))
        if is_stiff and factor * steps.substeps > EXPLICIT:
            cure = steps.finer("radau", steps.substeps)
        else:
            cure = steps.finer("rk4", steps.substeps * min(factor, EXPLICIT))
        cause = "stiff" if is_stiff else "too fast for the steps"
        reason = (
            f"The integration is unstable: the system is {cause}, with a time scale "
            f"{abs(fastest):.3g} times shorter than a step."
        )
        return Objection(reason, cure, stable=False)

    def _states_agree(self) -> bool:
        exact = self.exact.states[0, self.reference.reported]
        error = np.abs(self.run.states[0] - exact)[:, :-1]
        return bool((error <= self._tolerances[: error.shape[1]]).all())

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        return self.reference.eigenvalues(self.exact)

    @cached_property
    def _tolerances(self) -> np.ndarray:
        """The error that is allowed in each state, and then in each control."""
        parts = self.exact.states[0, :, :-1], self.run.nodal[0]
        return np.hstack([TOLERANCE * np.ptp(x, 0) + NEGLIGIBLE * abs(x).max(0) for x in parts])

    def _perturbed(self, limited: Limited, p: Parameters) -> tuple[Any, Any, Any]:
        """A function's exact values, ``(times, values)``, and two stacks of such arrays.

        In these, each state and control in turn is raised, or lowered, by its tolerance.
        """
        count = len(self._tolerances)
        states = self.exact.states.shape[2] - 1
        each = np.diag(self._tolerances)
        moves = np.vstack([np.zeros(count), each, -each])[:, None]  # one agent for each
        run = self.exact._replace(
            states=self.exact.states + np.pad(moves[..., :states], [(0, 0), (0, 0), (0, 1)]),
            nodal=self.run.nodal + moves[..., states:],
        )
        repeated = {name: np.repeat(value, len(moves)) for name, value in p.items()}
        values = self.reference.engine.evaluate(limited, self.reference.steps.plan, run, repeated)
        times = len(self.reference.t) if limited.path else 1
        values = values.reshape(len(moves), times, -1)
        return values[0], values[1 : count + 1], values[count + 1 :]

    def _each_part_vanishes(self) -> bool:
        """Whether neither cost hides in the other's error, as an effort does beside a penalty.

        The two pull against each other, so each is allowed the square of a mild error.
        """
        running = self.exact.states[0, -1, -1]
        parts = np.abs([running, self.exact.cost[0] - running])
        return bool((parts <= ROUGH**2 * np.array(self._negligible_parts)).all())

    @cached_property
    def _negligible_parts(self) -> tuple[float, float]:
        """The running and terminal costs of a perfect fit whose states are off as is allowed."""

        def change(limited: Limited) -> np.ndarray:
            exact, above, below = self._perturbed(limited, self.p)
            second_order = STAGES * abs(above + below - 2 * exact)
            first_order = OF_LIMIT * abs(above - below)
            return np.nansum(second_order + first_order, axis=0)[:, 0]

        running = terminal = 0.0
        if self.model.running:
            rates = change(Limited(self.model.running, path=True, count=1))
            running = float(np.trapezoid(rates, self.reference.t))
        if self.model.terminal:
            terminal = float(change(Limited(self.model.terminal, path=False, count=1))[0])
        return running, terminal


def _is_finite(run: Run) -> bool:
    return bool(np.isfinite(run.states).all())


def _allowed_error(exact: Any, above: Any, below: Any, lb: Any, ub: Any) -> np.ndarray:
    """How far a constraint's values may be off: as far as the states' tolerances move them."""
    sensitivity = np.nansum(np.fmin(abs(above - exact), abs(below - exact)), axis=0)
    nearest_limit = np.where(abs(exact - lb) < abs(exact - ub), abs(lb), abs(ub))
    cap = OF_LIMIT * np.where(nearest_limit, nearest_limit, np.inf)
    cap = np.maximum(cap, sensitivity * NEGLIGIBLE / TOLERANCE)
    return np.minimum(sensitivity, cap) + NEGLIGIBLE * RTOL * abs(exact)


def _worst(errors: np.ndarray, allowed: np.ndarray) -> tuple[float, int, int]:
    """The greatest ratio, and its time and value. An error that is NaN counts as infinite."""
    ratios = np.nan_to_num(errors / allowed, nan=np.inf, posinf=np.inf)
    ratios = np.where(errors == 0, 0.0, ratios)
    k, i = np.unravel_index(ratios.argmax(), ratios.shape)
    return float(ratios[k, i]), int(k), int(i)


def _refinement(excess: float, order: int) -> int:
    """The factor, 2, 4 or at most 8, that takes an error of this order to half its tolerance."""
    for factor in 2, 4:
        if factor**order >= 2 * excess:
            return factor
    return 8
