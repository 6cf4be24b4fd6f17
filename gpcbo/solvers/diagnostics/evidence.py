"""The kernels' scales, and the level of the noise, under which the data are most probable.

That probability is the evidence, and this choice is the evidence approximation (Bishop, Pattern
Recognition and Machine Learning, section 3.5). It is made on the linearised model, so it takes no
evaluations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.linalg import solve_triangular

from gpcbo.solvers.diagnostics.linearisation import Linearisation, group_of_modes
from gpcbo.solvers.run.space import Space

WORTH = 3.0  # in the log of the evidence: a scale that gains less, a factor of 20, stays as given
STRIDES = 4.0, 1.0, 0.25  # of the search for a standard deviation, in powers of two
MOST_DOUBLINGS = 60  # of a standard deviation: beyond that, the model is round-off
LENGTHS = 1e-3, 10.0  # of the domain's extent: the range in which a length scale is sought


def rescaled(space: Space, scales: np.ndarray) -> Space:
    """The same functions and parameters, under the prior that has these scales of `Evidence`."""
    gp = space.gp
    deviations, lengths = np.split(2.0 ** scales[:-1], [len(space.unit)])
    kernels = []
    for component, kernel in enumerate(cast(Any, gp.kernels)):
        variance = kernel.variance * deviations[component] ** 2
        length_scale = kernel.length_scale * lengths[component]
        kernels.append(replace(kernel, variance=variance, length_scale=length_scale))
    parameters = {
        name: replace(each, scale=space.unit[group] * deviations[group])
        for group, (name, each) in enumerate(space.parameters.items(), len(kernels))
    }
    return Space(gp._with(kernels, np.zeros(gp.size)), space.box, parameters)


class Prior(NamedTuple):
    """Another prior, in the weights of the model's modes."""

    mean: np.ndarray
    modes: np.ndarray
    groups: np.ndarray  # of its modes


class Evidence:
    """The evidence as a function of *scales*: the powers of two by which the given ones change.

    They are a standard deviation for each group, a length for each component, and last the noise.
    """

    def __init__(self, model: Linearisation, space: Space) -> None:
        self.model = model
        self.space = space
        groups = len(space.unit)
        self.deviations = list(range(groups))
        self.lengths = [groups + component for component in range(len(space.gp.kernels))]
        self.noise = groups + len(self.lengths)
        self._priors: dict[bytes, Prior] = {}

    @cached_property
    def best_at_stated_noise(self) -> np.ndarray:
        """The same as `best`, if the noise is as the user has stated it."""
        return self._pruned(self._with_lengths(np.zeros(self.noise + 1), self.deviations))

    @cached_property
    def best(self) -> np.ndarray:
        """The scales of the greatest evidence, with no more of them changed than is worth it."""
        noise_alone = self._climb(np.zeros(self.noise + 1), [self.noise])
        start = max(self.best_at_stated_noise, noise_alone, key=self.log)
        both = self._with_lengths(start, [self.noise, *self.deviations])
        candidates = self.best_at_stated_noise, self._pruned(noise_alone), self._pruned(both)
        return max(candidates, key=lambda each: self.log(each) - WORTH * np.count_nonzero(each))

    def log(self, scales: np.ndarray) -> float:
        """The log of the density of the readings, up to a constant."""
        _, R, white = self._factorised(scales)
        log_density = -white @ white / 2 - np.log(np.abs(np.diag(R))).sum()
        if self.model.spare:
            noise = 2.0 ** scales[self.noise]
            log_density -= self.model.floor / noise**2 / 2 + self.model.spare * np.log(noise)
        return float(log_density)

    def answer(self, scales: np.ndarray) -> np.ndarray:
        """The most probable weights of the model's modes, at these scales."""
        prior = self._prior(scales)
        signal, R, white = self._factorised(scales)
        weights = signal @ solve_triangular(R, white)
        return prior.mean + (2.0 ** scales[prior.groups] * weights) @ prior.modes

    def _factorised(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What each mode adds to the readings, their covariance as R' R, and them made white."""
        model = self.model
        prior = self._prior(scales)
        to_readings = model.axes.T * model.strengths
        signal = 2.0 ** scales[prior.groups, None] * prior.modes @ to_readings
        noise = 2.0 ** scales[self.noise] * np.eye(len(model.readings))
        # Forming the covariance itself would lose the noise beside a strong signal.
        R = np.asarray(np.linalg.qr(np.vstack([signal, noise]), mode="r"))
        white = solve_triangular(R, model.readings - prior.mean @ to_readings, trans="T")
        return signal, R, white

    def _prior(self, scales: np.ndarray) -> Prior:
        """The prior at these lengths, with the given standard deviations."""
        lengths = np.zeros_like(scales)
        lengths[self.lengths] = scales[self.lengths]
        key = lengths.tobytes()
        if key not in self._priors:
            given = self.space
            space = rescaled(given, lengths) if lengths.any() else given
            leading = slice(2 * self.model.modes)  # finer ones hardly overlap with the model's
            offsets = np.vstack([space.mean - given.mean, space.modes[leading]])
            weights = given.whiten(offsets)[:, : self.model.modes]
            self._priors[key] = Prior(weights[0], weights[1:], group_of_modes(space)[leading])
        return self._priors[key]

    def _climb(self, scales: np.ndarray, free: Sequence[int]) -> np.ndarray:
        """A compass search in the ``free`` standard deviations. The noise is never lowered."""
        height = self.log(scales)
        for stride in STRIDES:
            moves = stride * np.eye(len(scales))[list(free)]
            while True:
                trials = [*(scales + moves), *(scales - moves)]
                allowed = [
                    each
                    for each in trials
                    if each[self.noise] >= 0 and np.abs(each).max() <= MOST_DOUBLINGS
                ]
                best = max(allowed, key=self.log)
                if not self.log(best) > height:
                    break
                scales, height = best, self.log(best)
        return scales

    def _with_lengths(self, scales: np.ndarray, free: Sequence[int]) -> np.ndarray:
        """Double or halve each length while that gains, with the ``free`` scales fitted anew."""
        scales = self._climb(scales, free)
        shortest, longest = self.space.gp.domain._extent * np.array(LENGTHS)
        for kernel, index in zip(self.space.gp.kernels, self.lengths, strict=True):
            for sign in 1, -1:
                while True:
                    trial = scales.copy()
                    trial[index] += sign
                    length = kernel.length_scale * 2 ** trial[index]
                    if length > longest if sign > 0 else length < shortest:
                        break
                    trial = self._climb(trial, free)
                    if not self.log(trial) > self.log(scales):
                        break
                    scales = trial
        return scales

    def _pruned(self, scales: np.ndarray) -> np.ndarray:
        """With each scale as given again, if the others can make up for that."""
        for index in reversed(np.flatnonzero(scales)):
            trial = scales.copy()
            trial[index] = 0
            free = [each for each in (*self.deviations, self.noise) if trial[each]]
            if free:
                trial = self._climb(trial, free)
            if self.log(trial) > self.log(scales) - WORTH:
                scales = trial
        return scales
