"""Newton's step in all nodal values, in place of the finer modes, if the Jacobian is sparse.

The step joins the smooth modes as one more direction, and SQP goes on in their span. So the trust
region, the bounds and the test for a root are the usual ones, and a poor step does no harm.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm, splu

from gpcbo.solvers.contract import Task
from gpcbo.solvers.default.batch import inverse, replace
from gpcbo.solvers.default.descent import phases, sqp
from gpcbo.solvers.default.descent.phases import Descent, Status
from gpcbo.solvers.default.models.gauss_newton import GaussNewton
from gpcbo.solvers.default.models.iterate import Iterate, max_modes
from gpcbo.solvers.default.models.sparse import Sparsity, find_sparsity, jacobian, moves, round_off

SMOOTH_MODES = 24  # for each group: they damp a step that is too long, and measure the terms
MAX_WRONG_ROWS = 0.5  # with a new pattern: a few lie at kinks, but more show inexact residuals
ON_BOUND = 1e-6  # of the scale: a value this near to its bound may have cut a step short
MAX_OPEN = 32  # directions that the sparse rows leave open, and the model decides
# For a Jacobian whose columns have length 1:
DAMPING = 1e-14  # a smaller singular value is round-off
AUGMENTATION = 1e-10  # near the least singular value on a long grid, and far above round-off


def advance(descent: Descent, task: Task, rng: np.random.Generator) -> Descent:
    """Take a step, or go back to the modes if the residuals have no sparse Jacobian."""
    iterate, model = descent.iterate, descent.model
    assert isinstance(model, GaussNewton)
    matrix, descent = _jacobian(descent, task, rng)
    if matrix is None:
        return phases.to_sqp(descent)

    smooth = min(iterate.modes, SMOOTH_MODES * len(iterate.scale))
    directions = _directions(matrix, iterate, model, task, rng)
    space = task.space.extended(smooth, directions, iterate.scale)
    model = replace(model, round_off=round_off(matrix, iterate, task, rng))
    widened = replace(descent.with_iterate(modes=len(space.modes)), model=model)
    stepped = sqp.advance(widened, replace(task, space=space), rng)
    if stepped.status == Status.STALLED and not _shows_no_root(stepped, task):
        stepped = replace(phases.to_sqp(stepped), status=Status.RUNNING, iterations=0)
    gain = max(iterate.cost - stepped.iterate.cost, 0.0)
    stepped = replace(stepped, total_gain=descent.total_gain + gain, recent_gain=gain)
    return stepped.with_iterate(modes=iterate.modes)


def _shows_no_root(stalled: Descent, task: Task) -> bool:
    """Whether the steps that failed were Newton's own: from the whole Jacobian, and not cut."""
    assert stalled.sparsity is not None
    space, iterate = task.space, stalled.iterate
    slack = np.minimum(iterate.x - space.lower, space.upper - iterate.x)
    on_bound = space.limited & (slack <= ON_BOUND * iterate.scale[space.group])
    return stalled.sparsity.complete and not on_bound.any()


def _jacobian(
    descent: Descent, task: Task, rng: np.random.Generator
) -> tuple[sparse.csr_array | None, Descent]:
    """The Jacobian, if it is sparse. A pattern that no longer fits is found anew."""
    iterate = descent.iterate
    if iterate.noise.random:
        return None, descent
    if descent.sparsity is not None:
        matrix, wrong_rows = jacobian(descent.sparsity, iterate, task, rng)
        if not wrong_rows:
            return matrix, descent
    pattern = find_sparsity(iterate, task, rng)
    if pattern is None and max_modes(iterate.point, task) < task.space.unknowns:
        pattern = find_sparsity(iterate, task, rng, local_part=True)
    if pattern is None or _modes_do_better(pattern, iterate, task):
        return None, descent
    matrix, wrong_rows = jacobian(pattern, iterate, task, rng)
    return matrix if wrong_rows < MAX_WRONG_ROWS else None, replace(descent, sparsity=pattern)


def _modes_do_better(pattern: Sparsity, iterate: Iterate, task: Task) -> bool:
    """Whether they all fit, and the pattern lacks some of the residuals that must share a miss."""
    residuals = iterate.point.values.residual.size
    unknowns = task.space.unknowns
    return not pattern.complete and residuals > unknowns == max_modes(iterate.point, task)


def _directions(
    matrix: sparse.csr_array,
    iterate: Iterate,
    model: GaussNewton,
    task: Task,
    rng: np.random.Generator,
) -> np.ndarray:
    """Changes of the function that, with the parameters' own modes, span Gauss-Newton's step.

    The parameters stay out of the matrix, whose factors their full columns would fill.
    """
    space = task.space
    residuals = slice(iterate.point.constraint_columns.stop, None)
    nodal = space.free.values < space.gp.size
    lengths = norm(matrix[:, nodal], axis=1)
    rows = np.flatnonzero(lengths)
    weights = inverse(lengths)
    if len(rows) > len(nodal) and model.weights is not None:  # only then do they move the answer
        weights = model.weights[residuals]
    to_undo = np.c_[matrix[:, ~nodal].toarray(), iterate.point.table[0, residuals]]
    weighted = sparse.diags_array(weights, format="csr")[rows]

    left_open = max(len(nodal), len(lengths)) - len(rows)
    faint = 1 + min(left_open, MAX_OPEN)
    solved = _least_squares(weighted @ matrix[:, nodal], weighted @ to_undo, faint, rng)
    changes = np.zeros((len(solved), len(nodal)))
    changes[:, nodal] = solved
    return moves(changes, iterate, task)


def _least_squares(
    matrix: sparse.csr_array, sides: np.ndarray, faint: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows: ``faint`` directions that the matrix feels least, then a solution for each side.

    The former come from inverse iteration. They let the model meet residuals that the matrix lacks.
    The augmented system does not square the condition number, as the normal equations would.
    """
    rows, columns = matrix.shape
    units = inverse(norm(matrix, axis=0))
    matrix = matrix @ sparse.diags_array(units)
    upper = AUGMENTATION * sparse.eye_array(rows)
    lower = -(DAMPING**2) / AUGMENTATION * sparse.eye_array(columns)
    factors = splu(sparse.block_array([[upper, matrix], [matrix.T, lower]], format="csc"))
    both = np.zeros((rows + columns, faint + sides.shape[1]))
    both[rows:, :faint] = rng.standard_normal((columns, faint))
    both[:rows, faint:] = sides
    return factors.solve(both)[rows:].T * units
