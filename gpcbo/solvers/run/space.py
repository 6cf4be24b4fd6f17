"""All unknowns as one flat vector: the function's nodal values, then the parameters."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from gpcbo.gp.process import GP
from gpcbo.solvers.run.bounds import Box
from gpcbo.solvers.run.free import FreeValues
from gpcbo.solvers.run.parameters import Parameter

FITTING_LENGTHS = 1 / 30, 5  # of the domain's extent: where a default length scale is left alone
FITTING_SIZES = 0.03, 30  # the sizes of function for which a default variance is left alone
LOOSE = 1e3  # bounds so many times wider than the function are guards, and do not tell its size
NO_LIMIT = 1e9  # a bound so many times the function's size stands for none
ROUND_OFF = 1e-13  # a mean of this size stands for zero, as sin(pi) does
LARGEST = 1e100  # a larger standard deviation would overflow in the products of a variance
LARGEST_OFFSET = 1e90  # the same for a distance to the bounds, which NO_LIMIT multiplies
SAME_MEAN = 0.1  # of its size: a stiff mean so near the GP's own is not worth a start of its own


class Space:
    """Where a method searches: a GP and some parameters, within bounds.

    A *group* is one component of the function or one parameter. Each has units of its own, so sizes
    are only ever compared within a group.

    Attributes:
        size, unknowns: The length of a flat agent, and that less the number of conditions.
        lower, upper: ``(size,)``: the bounds.
        movable: ``(size,)``: whether the bounds and the conditions leave a value any room.
        limited: ``(size,)``: whether a movable value has a bound.
        bounded: Whether any value has one.
        group: ``(size,)``: the group of each value.
        unit: The prior's standard deviation in each group.
        widths: The most room that the bounds leave in each group.
        added: How many of the last `modes` are not the GP's, but come from `extended`.
    """

    def __init__(
        self, gp: GP, bounds: Any = None, parameters: Mapping[str, Parameter] | None = None
    ) -> None:
        self.gp = gp
        self.box = bounds if isinstance(bounds, Box) else Box(gp, bounds)
        self.parameters = dict(parameters or {})
        self.size = gp.size + len(self.parameters)
        self.unknowns = self.size - len(gp.equations[1])

        numbers = self.parameters.values()
        self.guesses = np.array([each.guess for each in numbers], float)
        self._scales = np.array([each.scale for each in numbers], float)
        low, high = np.array([each.bounds for each in numbers], float).reshape(-1, 2).T

        self.lower = np.r_[self.box.lower, low]
        self.upper = np.r_[self.box.upper, high]
        has_bound = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.movable = np.r_[~gp.fixed, low < high] & (self.lower < self.upper)
        self.limited = self.movable & has_bound
        self.bounded = bool(has_bound.any())

        components = len(gp.kernels)
        self.group = np.r_[np.arange(gp.size) % components, components + np.arange(len(numbers))]
        self.unit = np.r_[np.sqrt([kernel.variance for kernel in gp.kernels]), self._scales]
        self.widths = np.array([self._width(group) for group in range(len(self.unit))])
        self.added = 0
        self._fitted: dict[bytes | None, Space | None] = {}

    def _width(self, group: int) -> float:
        """The most room between the bounds in a group; ``inf`` if nothing in it can move."""
        members = self.movable & (self.group == group)
        halves = self.upper[members] / 2 - self.lower[members] / 2  # which cannot overflow
        return 2 * float(halves.max(initial=0.0)) or np.inf

    @cached_property
    def mean(self) -> np.ndarray:
        """``(size,)``: the GP's mean, then the guesses."""
        return np.r_[self.gp.mean.ravel(), self.guesses]

    @cached_property
    def stiff_mean(self) -> np.ndarray | None:
        """The mean under the longest length scale, or None if that is much the same.

        Between conditions that lie far apart the mean sags to the prior's, and this one does not.
        """
        gp = self.gp
        if not gp.equations[1].any():
            return None
        longest = FITTING_LENGTHS[1] * gp.domain._extent
        kernels = [replace(kernel, length_scale=longest) for kernel in cast(Any, gp.kernels)]
        stiff = np.r_[gp._with(kernels, np.zeros(gp.size)).mean.ravel(), self.guesses]
        differs = self.rms(stiff - self.mean) > SAME_MEAN * self.rms(stiff)
        return stiff if differs.any() else None

    @cached_property
    def modes(self) -> np.ndarray:
        """``(rank, size)``: a mode for each parameter, then the GP's."""
        count = len(self.parameters)
        if not count:
            return self.gp.modes
        modes = np.zeros((count + len(self.gp.modes), self.size))
        modes[:count, self.gp.size :] = np.diag(self._scales)
        modes[count:, : self.gp.size] = self.gp.modes
        return modes

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """``(rank, groups)``: the `rms` of each mode."""
        return self.rms(self.modes)

    @cached_property
    def free(self) -> FreeValues:
        """The nodal values and parameters that can be changed one at a time."""
        return FreeValues(self.gp, self.movable)

    def extended(self, count: int, directions: np.ndarray, scale: np.ndarray) -> Space:
        """The same space with only ``count`` modes, and then what ``directions`` add to those.

        The new modes are orthogonal in units of each group's ``scale``, and as large as the last.
        """
        kept = self.modes[:count]
        units = scale[self.group]
        basis = np.linalg.qr((np.vstack([kept, directions]) / units).T)[0]
        added = self.free.steps((basis.T[count:] * units)[:, self.free.values])
        added = added[added.any(axis=1)]  # a direction of zero adds nothing
        sizes = np.linalg.norm(self.rms(added) / self.unit, axis=1)
        added *= np.linalg.norm(self.amplitudes[count - 1] / self.unit) / sizes[:, None]
        space = copy.copy(self)
        space.modes = np.vstack([kept, added])
        space.amplitudes = self.rms(space.modes)
        space.added = len(added)
        return space

    def named(self, x: np.ndarray) -> dict[str, Any]:
        """The parameters of one point as numbers, or of a batch as arrays."""
        columns = x[..., self.gp.size :].T
        values = columns.tolist() if x.ndim == 1 else columns.copy()
        return dict(zip(self.parameters, values, strict=True))

    def rms(self, x: np.ndarray) -> np.ndarray:
        """The root mean square of each group, on the last axis."""
        nodes = self.gp.domain.size
        u = x[..., : self.gp.size].reshape(*x.shape[:-1], nodes, len(self.gp.kernels))
        squares = np.einsum("...ij,...ij->...j", u, u) / nodes
        return np.concatenate([np.sqrt(squares), np.abs(x[..., self.gp.size :])], axis=-1)

    def whiten(self, offsets: np.ndarray) -> np.ndarray:
        """The weights of the modes in each offset. Their squares add up to the GP's own norm."""
        parameters = offsets[..., self.gp.size :] / self._scales
        return np.concatenate([parameters, self.gp.whiten(offsets[..., : self.gp.size])], axis=-1)

    def noise(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """``(n, size)`` draws of mean zero."""
        functions = self.gp.noise(n, rng).reshape(n, -1)
        return np.hstack([functions, self._scales * rng.standard_normal((n, len(self._scales)))])

    def repair(self, x: np.ndarray, margin: np.ndarray | None = None) -> np.ndarray:
        """The nearest points that meet the conditions and bounds, ``margin`` inside if they can."""
        size = self.gp.size
        u = self.box.repair(x[..., :size], None if margin is None else margin[:size])
        if not self.parameters:
            return u
        room = 0.0 if margin is None else np.minimum(margin, (self.upper - self.lower) / 2)[size:]
        numbers = np.clip(x[..., size:], self.lower[size:] + room, self.upper[size:] - room)
        return np.concatenate([u, numbers], axis=-1)

    def fitted(self, x0: np.ndarray | None) -> Space:
        """The same functions, under a GP whose defaults are in the problem's own units.

        A kernel's variance and length scale of 1 are what it has when the user says nothing. The
        bounds, or else the first guess or the conditions, then tell the size, and the domain tells
        the length.
        """
        key = None if x0 is None else x0.tobytes()
        if key not in self._fitted:
            self._fitted[key] = self._fit(x0)
        return self._fitted[key] or self

    def _fit(self, x0: np.ndarray | None) -> Space | None:
        """The space that `fitted` gives, or ``None`` if that is this one."""
        gp = self.gp
        sizes = self.rms(self.mean)
        if x0 is not None:
            sizes = self.rms(np.stack([x0, self.mean])).max(axis=0)
        kernels = []
        shift = np.zeros(self.size)
        for component, kernel in enumerate(cast(Any, gp.kernels)):
            if kernel.length_scale == 1 and not _within(1 / gp.domain._extent, FITTING_LENGTHS):
                kernel = replace(kernel, length_scale=gp.domain._extent)
            nodes = self.movable & (self.group == component)
            if kernel.variance == 1 and nodes.any():
                std, shift[nodes] = _std_and_shift(
                    self.mean[nodes], self.lower[nodes], self.upper[nodes], sizes[component]
                )
                kernel = replace(kernel, variance=std**2)
            kernels.append(kernel)
        if tuple(kernels) == gp.kernels and not shift.any():
            return None
        return Space(gp._with(kernels, shift[: gp.size]), self.box, self.parameters)


def _std_and_shift(
    mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, size: float
) -> tuple[float, float]:
    """A standard deviation for one component, and a shift of its mean.

    Bounds on both sides are taken to lie two standard deviations from their middle. Failing those,
    ``size`` is the deviation: what the first guess or the conditions suggest, or 0.
    """
    to_bounds = float(np.mean(np.clip(mean, lower, upper) - mean))  # 0 for a mean within them
    limits = np.abs([lower, upper])
    unlimited = NO_LIMIT * max(1.0, min(abs(to_bounds), LARGEST_OFFSET))
    width = upper.clip(-unlimited, unlimited) - lower.clip(-unlimited, unlimited)
    std = float(np.mean(width)) / 4
    are_guards = not to_bounds and size > ROUND_OFF and std > LOOSE * size
    if limits.max() < unlimited and not are_guards:
        to_middle = float(np.mean((lower + upper) / 2 - mean))
        off_centre = to_bounds or std < min(abs(to_middle), LOOSE)
        return std, to_middle if off_centre else 0.0

    size = max(size, abs(to_bounds))
    if not size:
        size = float(limits[limits < LOOSE].max(initial=0.0))
    if not ROUND_OFF < size < LARGEST or _within(size, FITTING_SIZES):
        return 1.0, 0.0
    return size, 2 * to_bounds  # as far inside the bound as it was outside


def _within(value: float, limits: tuple[float, float]) -> bool:
    return limits[0] <= value <= limits[1]
