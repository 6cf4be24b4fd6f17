"""Fixed Runge-Kutta steps: where they lie, and the classical formula for one of them.

The classical step is written once, over a few operations. ``vectorised`` supplies these for a whole
batch in NumPy, and ``kernels`` for one agent in Numba.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

# Radau IIA of order 5 (Hairer and Wanner, Solving ODEs II, section IV.5). It is L-stable, and its
# weights are positive, so that no running cost can be made to count against itself.
_RADAU_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = _RADAU_NODES[:, None] ** np.arange(4)
RADAU = (_POWERS[:, 1:] / [1, 2, 3]) @ np.linalg.inv(_POWERS[:, :3])
NODES = {"rk4": np.array([0.0, 0.5, 1.0]), "radau": _RADAU_NODES}

# Newton's method on Radau's stages.
ITERATIONS = 40  # from afar it only halves its distance to the root of a second-order reaction
SETTLED = 1e-7  # a relative correction; the next would be its square, which is round-off
PATIENCE = 8  # iterations, after which a small state may settle at the round-off of a large one
NOISE = 1e-14  # that round-off, as a share of the largest state
DIFFERENCE = 1.5e-8  # the Jacobian's relative step: the root of the machine's precision
TINY = 1e-150  # its step at zero
# A stiff system leaves its initial state abruptly, so Radau's first step is cut at these shares.
OPENING = 3.0 ** np.arange(-14, 0)


class Schedule(NamedTuple):
    """Steps that straddle no kink or jump of the control, on the grid's own clock.

    Within a step the control is a blend of two nodes, ``(1 − share) * left + share * right``.
    """

    steps: np.ndarray  # (steps, 8): three stages' times, the second node's share at each, the ends
    links: np.ndarray  # (steps, 3): the two nodes blended, and the place of the end in times, or 0
    times: np.ndarray  # where states are reported
    blend: np.ndarray  # (times, 3): the two nodes and the share, for the control from then on


@dataclass(frozen=True, eq=False)
class Steps:
    """Take ``substeps`` steps on each piece of the control, and report ``path_points`` of them."""

    nodes: np.ndarray
    interpolation: str
    scheme: str
    substeps: int
    path_points: int

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of ``Control`` that give these steps."""
        return {"scheme": self.scheme, "substeps": self.substeps, "path_points": self.path_points}

    def finer(self, scheme: str, substeps: int, path_points: int = 0) -> Steps:
        """Other steps, with no fewer points than these, and with a step's end at each point."""
        points = max(path_points, self.path_points)
        return Steps(self.nodes, self.interpolation, scheme, math.lcm(substeps, points), points)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.nodes, self.interpolation, *self.options.values())

    @cached_property
    def plan(self) -> Schedule:
        """The schedule of these steps."""
        nodes = self.nodes
        linear = self.interpolation == "linear"
        edges = nodes if linear else np.r_[nodes[0], (nodes[:-1] + nodes[1:]) / 2, nodes[-1]]

        # Each step covers the shares from `first` to `last` of one piece of the control.
        piece, part = np.divmod(np.arange((len(edges) - 1) * self.substeps), self.substeps)
        first = part / self.substeps
        last = (part + 1) / self.substeps
        reported = (part + 1) % (self.substeps // self.path_points) == 0
        if self.scheme == "radau":
            cuts = OPENING / self.substeps
            piece = np.r_[np.zeros(len(cuts), int), piece]
            reported = np.r_[np.zeros(len(cuts), bool), reported]
            first = np.r_[0, cuts, first[1:]]
            last = np.r_[cuts, last]

        clock = np.append(edges[piece] + first * np.diff(edges)[piece], edges[-1])
        at = NODES[self.scheme]
        stages = np.outer(clock[:-1], 1 - at) + np.outer(clock[1:], at)
        shares = (np.outer(first, 1 - at) + np.outer(last, at)) * linear
        links = np.c_[piece, piece + linear, np.cumsum(reported) * reported]

        kept = np.r_[True, reported]
        blend_at_starts = np.c_[links[:, :2], first * linear]
        blend_at_end = [*links[-1, :2], linear]
        blend = np.vstack([blend_at_starts, blend_at_end])[kept]
        times = clock[kept]
        times.flags.writeable = False
        return Schedule(np.c_[stages, shares, clock[:-1], clock[1:]], links, times, blend)


def finest(*several: Steps) -> Steps:
    """Steps that are at least as fine as each of these, and implicit if any of them is."""
    scheme = "radau" if any(each.scheme == "radau" for each in several) else "rk4"
    substeps = max(each.substeps for each in several)
    return several[0].finer(scheme, substeps, max(each.path_points for each in several))


def as_keywords(options: dict[str, Any]) -> str:
    """Some of ``Steps.options`` as a user would type them."""
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def runge_kutta(rates: Callable, add: Callable) -> Callable:
    """The classical step of order 4. ``add(y, h, k)`` is ``y + h k``."""

    def step(t: Any, h: Any, y: Any, u: Any, data: Any) -> Any:
        k1 = rates(t[0], y, u[0], data)
        k2 = rates(t[1], add(y, h / 2, k1), u[1], data)
        k3 = rates(t[1], add(y, h / 2, k2), u[1], data)
        k4 = rates(t[2], add(y, h, k3), u[2], data)
        return add(y, h / 6, add(add(k1, 2.0, add(k2, 1.0, k3)), 1.0, k4))

    return step


def stretched(first: Any, last: Any, end: Any) -> tuple[Any, Any]:
    """The shift and stretch that keep a clock's ``first`` time and take its ``last`` to ``end``."""
    stretch = (end - first) / (last - first)
    return first * (1 - stretch), stretch
