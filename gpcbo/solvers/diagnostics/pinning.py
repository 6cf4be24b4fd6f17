"""Whether a root is held in place by the grid, and so solves the discrete equations only.

Slide the root by one cell, so that each node goes through the values between its own and its
neighbour's. Where the grid resolves the root, the equations are nearly linear along that path.
Where the root jumps over a pole, or a front is caught between two nodes, the residual rises and
falls again. Linear equations have no such barrier, whatever their layers, kinks and coefficients.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from gpcbo.domain import Grid
from gpcbo.domain.base import Domain
from gpcbo.solvers.contract import Task
from gpcbo.solvers.diagnostics.resolution import CONSTANT, SHORTEST, ZERO

PATH = np.linspace(0, 1, 9)  # in cells: close enough to come near a pole wherever it lies
PROBES = 16  # rough changes, whose responses give each equation's stiffness to about a tenth
PROBE_SIZE = 1e-3  # of the function's range: within the linear response, and far above round-off
# Of that range. A front or pulse that is 1.5 cells wide stays below 0.02, and Bratu's peak on a
# square has false copies on the neighbouring nodes from 0.03 on.
HIGH = 0.025


def is_pinned(root: np.ndarray, task: Task) -> bool:
    """Whether a barrier holds a flat agent on its nodes. It takes a few dozen evaluations."""
    return barrier(root, task) > HIGH


def barrier(root: np.ndarray, task: Task) -> float:
    """The rough change, as a share of the root's range, that moves an equation as far as a slide.

    A jump has two sides, so this is the second highest barrier among the equations. One alone may
    be a normalisation, which notices that interpolation flattens a wave.
    """
    space = task.space
    gp = space.gp
    u = root[: gp.size].reshape(gp.domain.size, -1)
    rises = []
    for neighbours in _neighbours(gp.domain):
        slid = np.r_[u[neighbours].ravel(), root[gp.size :]]
        sizes = np.abs(_residuals(root + PATH[:, None] * (space.repair(slid) - root), task))
        rises.append(np.fmax.reduce(sizes) - np.maximum(sizes[0], sizes[-1]))
    if not rises or rises[0].size < 2:
        return 0.0
    stiffness = _stiffness(root, task)
    heights = np.fmax.reduce(rises) / np.where(stiffness > 0, stiffness, np.inf)
    return float(np.sort(np.nan_to_num(heights))[-2])


def _stiffness(root: np.ndarray, task: Task) -> np.ndarray:
    """How far each equation would move under white noise that is as large as the root's range."""
    space = task.space
    gp = space.gp
    u = root[: gp.size].reshape(gp.domain.size, -1)
    least_range = CONSTANT * np.abs(u).max(axis=0) + ZERO * space.unit[: u.shape[1]]
    ranges = np.maximum(np.ptp(u, axis=0), least_range)
    signs = np.random.default_rng(0).choice([-1, 1], (PROBES, *u.shape))  # the same in every run
    changes = np.zeros((1 + PROBES, space.size))
    changes[1:, : gp.size] = (PROBE_SIZE * ranges * signs).reshape(PROBES, -1)
    residuals = _residuals(root + changes, task)
    return np.hypot.reduce(residuals[1:] - residuals[0]) / (PROBES**0.5 * PROBE_SIZE)


def _residuals(x: np.ndarray, task: Task) -> np.ndarray:
    """One row an agent, with NaN where there is no value."""
    residuals = task.evaluate(task.space.repair(x)).residual
    return np.where(np.isfinite(residuals), residuals, np.nan)


def _neighbours(domain: Domain) -> Iterator[np.ndarray]:
    """For each way along each axis, every node's next one; or the node itself, at the boundary."""
    if isinstance(domain, Grid):
        nodes = np.arange(domain.size).reshape(domain.shape)
        for axis, length in enumerate(domain.shape):
            if length >= SHORTEST:
                for way in 1, -1:
                    yield nodes.take(np.arange(length) + way, axis, mode="clip").ravel()
    elif domain.size >= SHORTEST**domain.dim:
        tree = KDTree(domain.points)
        spacing = tree.query(domain.points, k=[2])[0]
        for direction in np.vstack([np.eye(domain.dim), -np.eye(domain.dim)]):
            yield tree.query(domain.points + spacing * direction)[1]
