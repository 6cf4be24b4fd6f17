"""Whether the prior and the data conflict, and what would end that.

This is the prior predictive check of Box (1980), on the model that is linearised at the answer. If
the truth is a draw of the prior, a reading of strength s is normal with the variance 1 + s². The
squares of the k strongest, each over its variance, then add up to a χ² with k degrees of freedom.
A conflict is a sum that is too large for chance. A prior that is wider than it need be is none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default import Adaptive
from gpcbo.solvers.diagnostics.evidence import Evidence, rescaled
from gpcbo.solvers.diagnostics.linearisation import (
    Linearisation,
    chi_squares,
    linearise,
    modes_in_model,
)
from gpcbo.solvers.run.penalty import with_penalty
from gpcbo.solvers.run.space import Space
from gpcbo.solvers.storage.records import stored

RISK = 1e-6  # of a false alarm on a linear model: so low that a nonlinear one has room to spare
MODEL_ERROR = 0.1  # of the largest sum: a model that errs by more at its own answer proves nothing
SHARES = 0.5 ** np.arange(24)  # of the step that would meet the readings: a nonlinear model bends
FINE_DRAWS = 4  # of the modes that the model lacks, to see how much they matter
LINEAR = 1.0  # in χ²: a model that errs by less at the answer of the advised prior is good enough
DESCENT = 100  # evaluations for each mode of the model, to get there if it is not


@stored("conflict.Finding")
@dataclass(frozen=True)
class Finding:
    """What a check has found."""

    surprise: str = ""  # the conflict in words; empty if none has been shown
    holds_above: float = np.inf  # an answer with a lower χ² + ‖z‖² is another than it has judged
    cure: str = ""
    x: np.ndarray | None = None  # the answer, while the cure is provisional,
    scales: np.ndarray | None = None  # and those that it advises

    @property
    def provisional(self) -> bool:
        """Whether the model is not linear, so that `refine` would find a better cure."""
        return self.scales is not None

    @property
    def cautions(self) -> tuple[str, ...]:
        return (f"{self.surprise} {self.cure}",) if self.surprise else ()


def check(x: np.ndarray, task: Task, converged: bool) -> Finding:
    """Test the prior near the answer ``x``. The ``task`` has the user's own cost."""
    space = task.space
    model = linearise(x, task)
    if model is None or not len(model.readings):
        return Finding()
    z = space.whiten(x - space.mean)
    s = model.strengths
    mode = space.repair(_functions(model.moved(z, s * model.readings / (1 + s**2)), space))
    weights = np.array([z, space.whiten(mode - space.mean)])
    misfits = chi_squares(np.array([x, mode]), task)
    levels = misfits + np.sum(weights**2, axis=1)
    best = int(levels.argmin())

    sums = _sums(model)
    tolerance = 1 + MODEL_ERROR * max(sums.values())
    if not abs(misfits[1] - model.chi_square(weights[1])) <= tolerance:
        return Finding()
    # Fine modes that are not yet fitted add to the noise.
    noise = 1.0 if converged else 1 + _fine_variance(model, weights[best], misfits[best], task)
    holds_above = float(levels[best] - tolerance)
    for count, predicted in sums.items():
        limit = noise * chdtri(count, RISK / len(sums))
        if not predicted > limit:
            continue
        real = _real_sum(model, count, weights[best], misfits[best], task)
        if real > limit:
            surprise = (
                "The prior and the data conflict: the data's chi-square about what the prior "
                f"predicts is {min(predicted, real):.3g}, where about {count} is expected. So "
                "neither the answer nor its error bars can be trusted."
            )
            return _with_cure(Finding(surprise, holds_above), model, x, task)
    return Finding(holds_above=holds_above)


def refine(finding: Finding, task: Task) -> Finding:
    """Descend under the advised prior, and find the cure again where the data are now fitted."""
    assert finding.scales is not None
    method = Adaptive(without=("restarts",))
    rng = np.random.default_rng(0)  # the run's own generator is left to its method
    sizes: list[int] = []
    advised = replace(task, space=rescaled(task.space, finding.scales), x0=finding.x)
    advised = with_penalty(advised, sizes)
    state = method.start(advised, rng)
    while not method.report(state).stop and sum(sizes) < DESCENT * modes_in_model(task):
        state = method.step(state, advised, rng)

    model = linearise(state.best_agent.x[0], task) if state.best_agent else None
    if model is None or not len(model.readings):
        return replace(finding, x=None, scales=None)
    evidence = Evidence(model, task.space)
    return Finding(finding.surprise, finding.holds_above, _cure(evidence, evidence.best))


def _functions(z: np.ndarray, space: Space) -> np.ndarray:
    return space.mean + z @ space.modes


def _sums(model: Linearisation) -> dict[int, float]:
    """The sums by their degrees of freedom: of all residuals, and of the 1, 2, 4, ... strongest."""
    running = np.cumsum(model.readings**2 / (1 + model.strengths**2))
    total = len(running)
    sums = {total + model.spare: running[-1] + model.floor} if model.spare else {}
    counts = [total, *(2**power for power in reversed(range((total - 1).bit_length())))]
    return sums | {count: running[count - 1] for count in counts}


def _real_sum(model: Linearisation, count: int, z: np.ndarray, misfit: float, task: Task) -> float:
    """A sum once more, from real evaluations: how far χ² + ‖z‖² falls without the prior.

    A curvature that happens to be small makes a nonlinear model promise a fall that is not there.
    """
    positions = model.axes[:count] @ z[: model.modes]
    level = misfit + positions @ positions
    if task.has_residual and count >= len(model.readings) + model.spare:
        return level  # no sum of squares falls below zero
    strengths = model.strengths[:count]
    met = np.divide(model.readings[:count], strengths, out=positions.copy(), where=strengths > 0)
    line = z + SHARES[:, None] * (model.moved(z, met) - z)
    return level - min(misfit, chi_squares(_functions(line, task.space), task).min())


def _fine_variance(model: Linearisation, z: np.ndarray, misfit: float, task: Task) -> float:
    """The variance that the modes beyond the model's give to all readings together."""
    if model.modes == len(z):
        return 0.0
    draws = np.random.default_rng(0).standard_normal((FINE_DRAWS, len(z)))
    draws[:, : model.modes] = 0
    both_ways = _functions(z + np.vstack([draws, -draws]), task.space)
    return abs(float(chi_squares(both_ways, task).mean()) - misfit)


def _with_cure(finding: Finding, model: Linearisation, x: np.ndarray, task: Task) -> Finding:
    """With the scales that the model advises: for good, if it still holds at their answer.

    Far from a fit, the Hessian of a nonlinear model's cost makes the misfit look like noise. So a
    provisional cure for a cost does not blame the noise.
    """
    space = task.space
    evidence = Evidence(model, space)
    scales = evidence.best_at_stated_noise
    z = space.whiten(x - space.mean)
    z[: model.modes] = evidence.answer(scales)
    answer = space.repair(_functions(z, space))
    predicted = model.chi_square(space.whiten(answer - space.mean))
    if abs(chi_squares(answer[None], task)[0] - predicted) <= LINEAR:
        return replace(finding, cure=_cure(evidence, evidence.best))
    cure = _cure(evidence, evidence.best if task.has_residual else scales)
    return replace(finding, cure=f"{cure} These scales are a first estimate.", x=x, scales=scales)


def _cure(evidence: Evidence, scales: np.ndarray) -> str:
    """These scales, in words."""
    changes = " and ".join(_changes(evidence, scales))
    if scales[evidence.noise]:
        factor = float(f"{2 ** scales[evidence.noise]:.2g}")
        return (
            f"No scale of the kernel alone would help: the noise seems {factor:g} times as large "
            "as stated, or else the model is wrong."
            + (f" With that noise, the data fit {changes}." if changes else "")
        )
    if changes:
        return f"The data fit {changes}. Check the prior's mean and the units too."
    return "Try another mean or a rougher kernel."


def _changes(evidence: Evidence, scales: np.ndarray) -> list[str]:
    """The kernels and the parameters' scales that differ from the given ones."""
    space = rescaled(evidence.space, scales)
    kernels = space.gp.kernels
    changes = []
    for component, kernel in enumerate(kernels):
        if scales[component] or scales[evidence.lengths[component]]:
            which = f" for component {component}" if len(kernels) > 1 else ""
            changes.append(
                f"a kernel with length_scale={kernel.length_scale:.3g}, "
                f"variance={kernel.variance:.2g}{which}"
            )
    for group, name in enumerate(space.parameters, len(kernels)):
        if scales[group]:
            changes.append(f"scale={space.unit[group]:.2g} for the parameter {name!r}")
    return changes
