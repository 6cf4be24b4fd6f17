"""The state of a descent: what it is doing, how it has ended, and what a change of phase does.

A descent works in *levels*. It begins with the smooth modes, and finer ones join when those gain
no more. With all modes in, it goes from SQP through FIRST_CHECK to FINAL_CHECK, and falls back to
SQP whenever a step gains after all. On a sum of squares with many unknowns, NEWTON is tried before
the finer modes, and mostly makes them needless.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import Batch, replace
from gpcbo.solvers.default.models import gauss_newton, quasi_newton, residuals
from gpcbo.solvers.default.models.gauss_newton import GaussNewton
from gpcbo.solvers.default.models.iterate import Iterate, max_modes, scale_at
from gpcbo.solvers.default.models.polish import Polish
from gpcbo.solvers.default.models.quasi_newton import QuasiNewton
from gpcbo.solvers.default.models.residuals import Diagnosis
from gpcbo.solvers.default.models.sparse import Sparsity
from gpcbo.solvers.storage.records import stored

LEVEL_ITERATIONS = 40  # after so many, finer modes join even if the present ones still gain
STALL_STEPS = 6  # slow ones in a row, after which a model that still predicts a gain is doubted


class Phase(StrEnum):
    """What the next iteration of a descent does."""

    SQP = "sqp"  # a step of the quasi-Newton or Gauss-Newton model
    NEWTON = "newton"  # the same in the smooth modes and along a step in all nodal values
    FIRST_CHECK = "first check"  # the same from central differences, since the steps gain no more
    FINAL_CHECK = "final check"  # the same with a model that is built from nothing
    RESTORATION = "restoration"  # a step that lowers the violations, and ignores the cost
    LBFGS = "lbfgs"  # a run of L-BFGS-B, with the user's gradient
    NONSMOOTH = "nonsmooth"  # a generation of the swarm that finishes a kink


class Status(StrEnum):
    """Whether a descent has ended, and how. Only ``termination.judge`` gives CONVERGED."""

    RUNNING = "running"
    CONVERGED = "converged"
    STALLED = "stalled"  # it gets no further, and has not shown a minimum or a root
    LIMITED = "limited"  # it has ended in the modes that fit, and the others would gain more
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


@stored("default.Restoration")
@dataclass(frozen=True)
class Restoration:
    """The model of the violations, and the phase that they have interrupted."""

    model: GaussNewton
    interrupted: Phase


@stored("default.Descent")
@dataclass(frozen=True)
class Descent:
    """All that a descent knows between two iterations."""

    iterate: Iterate
    phase: Phase
    model: QuasiNewton | GaussNewton | None  # of the cost; LBFGS and NONSMOOTH have none
    restoration: Restoration | None = None  # during RESTORATION
    polish: Polish | None = None  # during NONSMOOTH
    status: Status = Status.RUNNING
    needs_root: bool = False  # whether a minimum above zero is a failure, as it is for `solve`
    level: int = 0  # how many levels it has completed
    iterations: int = 0  # at this level
    total_gain: float = 0.0  # since the start, and across the swarm that led there
    recent_gain: float = 0.0  # a fading sum of the gains at this level
    slow_steps: int = 0  # in a row, that added little to that
    remeasure_noise: bool = True  # whether the next model is preceded by a measurement
    tolerance: float = 0.0  # the gain that the test of convergence let pass
    step_size: float = 0.0  # the root mean square of the last move
    averaged: bool = False  # whether the cost is a mean of evaluations, under random noise
    standard_error: float = 0.0  # of that mean
    diagnosis: Diagnosis = Diagnosis()
    missed_gain: float = 0.0  # what those other modes would gain, if it is LIMITED
    sparsity: Sparsity | None = None  # of the residuals' Jacobian, once NEWTON has found it

    @property
    def on_first_level(self) -> bool:
        return self.level == 0

    @property
    def uses_gauss_newton(self) -> bool:
        return isinstance(self.model, GaussNewton)

    def directions(self, task: Task) -> int:
        """In how many independent directions its steps can lead."""
        return task.space.unknowns if self.phase == Phase.NEWTON else self.iterate.modes

    def with_iterate(self, **changes: Any) -> Descent:
        """With these fields of its iterate changed."""
        return replace(self, iterate=replace(self.iterate, **changes))

    def counted(self, slow: bool) -> Descent:
        """With a step added to the run of slow ones, or that run broken."""
        return replace(self, slow_steps=self.slow_steps + 1 if slow else 0)

    def moved(self, point: Batch, z: np.ndarray) -> Descent:
        """At a ``point`` that the step ``z`` led to. BFGS will learn from that step."""
        model = self.model
        if isinstance(model, QuasiNewton):
            model = replace(model, step=z)
        iterate = replace(self.iterate, point=point)
        return replace(self, iterate=iterate, model=model, averaged=False, standard_error=0.0)


QUASI_NEWTON_GROWTH = 2  # of the modes, from level to level: BFGS needs iterations to learn them
GAUSS_NEWTON_GROWTH = 4  # Gauss-Newton needs none, so it takes more at a time
LAST_LEVEL_SLACK = 1.5  # if this much more growth takes in all modes, another level is not worth it
LEVEL_RADIUS = 0.3  # at least, on a new level: the old radius says nothing of the new modes
LEVEL_LEARNING_RATE = 0.5  # the same for the learning rate


def next_level(descent: Descent, task: Task) -> Descent:
    """With finer modes."""
    iterate = descent.iterate
    squares = descent.uses_gauss_newton or descent.phase == Phase.RESTORATION
    modes = iterate.modes * (GAUSS_NEWTON_GROWTH if squares else QUASI_NEWTON_GROWTH)
    most = max_modes(iterate.point, task)
    iterate = replace(
        iterate,
        modes=most if LAST_LEVEL_SLACK * modes > most else modes,
        central=False,
        trust_radius=max(iterate.trust_radius, LEVEL_RADIUS),
        learning_rate=max(iterate.learning_rate, LEVEL_LEARNING_RATE),
    )
    if descent.on_first_level:
        descent = to_newton(descent, task)
    return replace(
        descent,
        iterate=iterate,
        level=descent.level + 1,
        iterations=0,
        recent_gain=0.0,
        slow_steps=0,
        remeasure_noise=True,
    )


FEW_UNKNOWNS = 300  # for which all modes cost little more than finding a sparse Jacobian


def to_newton(descent: Descent, task: Task) -> Descent:
    """With steps in nodal values, if those may save work and the residuals decide them.

    Where few residuals leave the answer open, the modes choose a smooth one.
    """
    point = descent.iterate.point
    equations = point.values.residual.size + point.equalities
    suitable = (
        descent.uses_gauss_newton
        and descent.phase == Phase.SQP
        and (descent.needs_root or not (task.has_constraints or task.prior))
        and equations > FEW_UNKNOWNS
        and equations >= min(max_modes(point, task), len(task.space.free.values))
        and len(task.space.free.values) > FEW_UNKNOWNS  # equal bounds may pin the others
    )
    return replace(descent, phase=Phase.NEWTON) if suitable else descent


CHECK_RADIUS = 0.1  # at least, since a small trust region must not pass for a small gradient


def to_first_check(descent: Descent) -> Descent:
    """With central differences, a new measurement of the noise and an open trust region."""
    radius = max(descent.iterate.trust_radius, CHECK_RADIUS)
    descent = descent.with_iterate(central=True, trust_radius=radius)
    return replace(descent, phase=Phase.FIRST_CHECK, remeasure_noise=True)


def to_final_check(descent: Descent, task: Task) -> Descent:
    """As for the first check, and with a new model."""
    descent = to_first_check(with_new_model(descent, task))
    return replace(descent, phase=Phase.FINAL_CHECK)


def to_sqp(descent: Descent) -> Descent:
    """Back to ordinary steps, since there is more to gain."""
    return replace(descent, phase=Phase.SQP, slow_steps=0)


def jumped(descent: Descent, far: Batch, task: Task) -> Descent:
    """Back to ordinary steps from a distant point, where the old scale and model do not hold."""
    descent = descent.with_iterate(point=far, scale=scale_at(far.x[0], task))
    return to_sqp(with_new_model(descent, task))


MAX_RESTORING_ITERATIONS = 10 * LEVEL_ITERATIONS  # ends a cycle of restoring and straying again


def to_restoration(descent: Descent) -> Descent:
    """Turn to the violations, unless this level has been going on for too long."""
    if descent.iterations >= MAX_RESTORING_ITERATIONS:
        return ended(descent, Status.INFEASIBLE)
    restoration = Restoration(GaussNewton(), interrupted=descent.phase)
    return replace(descent, phase=Phase.RESTORATION, restoration=restoration, slow_steps=0)


def ended(descent: Descent, status: Status) -> Descent:
    """With a final status. That completes the first level too, if it was still there."""
    return replace(descent, status=status, level=max(descent.level, 1))


# A new model expects the cost to change by its own size over one scale. Near zero that would be
# no change at all, so it expects at least:
MIN_RANGE_OF_GAIN = 1e-6  # this share of what the descent has gained,
MIN_RANGE_OF_NOISE = 1e4  # and so many noise levels


def with_new_model(descent: Descent, task: Task) -> Descent:
    """With a quasi-Newton model that has learned nothing yet."""
    iterate = descent.iterate
    gain = min(descent.total_gain, iterate.noise.typical_cost)
    cost_range = max(
        abs(iterate.cost), MIN_RANGE_OF_GAIN * gain, MIN_RANGE_OF_NOISE * iterate.noise_level
    )
    return replace(diagnosed(descent, task), model=quasi_newton.begin(iterate, cost_range, task))


def diagnosed(descent: Descent, task: Task) -> Descent:
    """With what the residuals' Jacobian says of the point, if the model holds one."""
    model = descent.model
    if not isinstance(model, GaussNewton) or model.weights is None:
        return descent
    return replace(descent, diagnosis=residuals.diagnose(descent.iterate, model, task))


STALE_GROWTH = 10  # of a group's scale: the residuals may then respond where they did not before


def rediagnosed(descent: Descent, task: Task) -> Descent:
    """With a new diagnosis, if the old one objects to a point that has since been left far behind.

    The quasi-Newton model that has led away from there holds no Jacobian, so one is measured.
    """
    old = descent.diagnosis
    iterate = replace(descent.iterate, central=False)
    has_grown = np.any(iterate.scale > STALE_GROWTH * old.scale)
    if not (has_grown and (old.undetermined or old.ill_scaled)):
        return descent
    _, model = gauss_newton.fit(iterate, GaussNewton(), task)
    return replace(descent, diagnosis=residuals.diagnose(iterate, model, task))


def as_root(descent: Descent, task: Task) -> Descent:
    """Diagnosed, and marked as a root, below which no sum of squares can lie."""
    descent = diagnosed(descent, task)
    return replace(descent, diagnosis=replace(descent.diagnosis, root=True))
