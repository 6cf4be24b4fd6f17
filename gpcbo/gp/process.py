"""A Gaussian process on the nodes of a domain, under exact linear conditions.

A function is the vector u of its values at the nodes, with the prior N(m, K). Each condition adds
rows to the equations A u = b. Given those, u is Gaussian again, with the mean and the covariance C
that ``conditioning.py`` computes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gpcbo.domain.base import NORMS, Domain, Where, read_only
from gpcbo.domain.checks import MAX_VALUES, choice, generator, integer
from gpcbo.gp.arguments import Data, Seed, at_nodes, batch_shape, function_shape, one_kernel_each
from gpcbo.gp.conditions import Conditions
from gpcbo.gp.equations import combine
from gpcbo.gp.kernels import Kernel
from gpcbo.gp.mean import posterior_mean
from gpcbo.gp.structure import Structure

NORM_DRAWS = 200  # estimate a large GP's E‖ξ‖² with a standard error of at most √(2 / 200) = 10 %


class GP(Conditions, Structure):
    """Random functions on a `Grid` or a `Mesh`: where a search starts, and how it explores.

    Each condition returns a new GP, and holds to round-off in every sample.

    Args:
        domain: The nodes.
        kernel: The prior covariance, or a list with a kernel for each component.
        mean: The prior mean: a number, an array, or a function ``f(x, y, ...)``.
        components: The number of components of a vector function, which lie on a last axis.

    Attributes:
        shape: The shape of one function.
        size: The number of its values.

    Example:
        >>> from gpcbo import GP, Grid, Matern
        >>> GP(Grid([0, 1, 2]), Matern(), components=2).shape
        (3, 2)
    """

    def __init__(
        self,
        domain: Domain,
        kernel: Kernel | Sequence[Kernel],
        mean: Data = 0.0,
        components: int | None = None,
    ) -> None:
        self.domain = domain
        self.components = None if components is None else integer("components", components)
        shape = function_shape(domain, self.components)
        self.kernels = one_kernel_each(kernel, self.components)
        self.kernel = kernel if isinstance(kernel, Kernel) else self.kernels
        self.shape = shape
        self.size = math.prod(shape)
        self._prior = at_nodes("mean", mean, domain, self.components).ravel()  # m
        self._conditions = ()
        self._system = combine((), self.size, 0.0)  # A u = b, so far without rows

    def __repr__(self) -> str:
        vector = "" if self.components is None else f", components={self.components}"
        return f"GP({self.domain}, {self.kernel}{vector}, conditions={len(self._system.values)})"

    def condition(
        self,
        points: Where,
        values: Data,
        derivative: int = 0,
        *,
        axis: int | None = None,
        accuracy: int = 4,
        component: int | None = None,
    ) -> Self:
        """Prescribe values, or a derivative, at or between nodes.

        Args:
            points: Coordinates, the name of part of the boundary, or a predicate on the nodes.
            values: A number, one for each point, or a function ``f(x, y, ...)``.
            derivative: The order of the derivative; 0 prescribes the values themselves.
            axis: The direction of the derivative, which a domain of several dimensions needs.
            accuracy: The order of the finite differences, as in `Grid.derivative`.
            component: The one component that is meant; by default, all are.

        Returns:
            A new GP with this condition added.

        Example:
            >>> from gpcbo import GP, Grid, Matern
            >>> GP(Grid([0, 1, 2]), Matern()).condition([0, 2], [1, 3]).mean.round(2)
            array([1.  , 1.84, 3.  ])
        """
        order = integer("derivative", derivative, 0)
        has_direction = order > 0 and self.domain.dim > 1
        if has_direction and axis is None:
            raise ValueError(
                "derivative needs a direction here: pass axis=, or use neumann() for the normal"
            )
        points = self.domain._locate(points)
        axis = self.domain._axis(0 if axis is None else axis)
        # A row of A for each point: it takes the nodal values to the value or derivative there.
        matrix = self.domain._evaluation(points, order, axis, accuracy)
        label = "{u}" + "'" * order
        if has_direction:
            label += f" along axis {axis}"
        return self._add(self._rows(matrix, values, component, label, points))

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean function given the conditions, m + K A' (A K A')⁻¹ (b - A m)."""
        mean = posterior_mean(self.domain, self.kernels, self._system, self._prior)
        return read_only(mean.reshape(self.shape))

    def sample(self, n: int = 1, rng: Seed = None) -> np.ndarray:
        """Draw functions that meet the conditions, A u = b: the paper's GP_c.

        Args:
            n: The number of functions.
            rng: A seed or a generator.

        Returns:
            The functions, ``(n, *shape)``.

        Example:
            >>> from gpcbo import GP, Grid, Matern
            >>> GP(Grid([0, 1, 2]), Matern()).condition(0, 5).sample(3, rng=0)[:, 0]
            array([5., 5., 5.])
        """
        return self.mean + self.noise(n, rng)

    def noise(self, n: int = 1, rng: Seed = None) -> np.ndarray:
        """Draw ξ ~ N(0, C): the paper's GP_0. Since A ξ = 0, adding ξ keeps every condition.

        Args:
            n: The number of functions.
            rng: A seed or a generator.

        Returns:
            The functions, ``(n, *shape)``.

        Example:
            >>> from gpcbo import GP, Grid, Matern
            >>> GP(Grid([0, 1, 2]), Matern()).condition(0, 5).noise(3, rng=0)[:, 0]
            array([0., 0., 0.])
        """
        n = integer("n", n, 0, MAX_VALUES // self.size)
        rng = generator(rng)
        white = rng.standard_normal((n, self.size))
        xi = self._factor.times_root(white)  # white @ R, where R' R = C
        self._factor.add_patches(xi, rng)  # on a large domain, the fine detail that R lacks
        self._system.project(xi, homogeneous=True)  # removes the round-off from A ξ
        return xi.reshape(n, *self.shape)

    def norm(self, u: ArrayLike, kind: str = "L2") -> np.ndarray:
        """Measure functions in the domain's norm, with their components taken together.

        Args:
            u: Functions, ``(*batch, *shape)`` or flat, ``(*batch, size)``.
            kind: ``"L2"``, ``"H1"`` or, on a grid, ``"H2"``.

        Returns:
            The norms, in the shape ``batch``.

        Example:
            >>> from gpcbo import GP, Grid, Matern
            >>> GP(Grid([0, 1, 4]), Matern()).norm([[1, 1, 1], [3, 3, 3]]).round(6)
            array([2., 6.])
        """
        u = np.asarray(u)
        batch = batch_shape(u, self.shape)
        if self.components is None:
            return self.domain.norm(u.reshape(*batch, *self.shape), kind)
        components = np.moveaxis(u.reshape(*batch, *self.shape), -1, 0)
        return np.sqrt(sum(self.domain.norm(each, kind) ** 2 for each in components))

    def mean_square_norm(self, kind: str = "L2") -> float:
        """Compute E‖ξ‖² for the draws ξ of `noise`.

        Args:
            kind: The norm, as in `norm`.

        Returns:
            The exact value if `modes` span every allowed function, and otherwise a seeded estimate.

        Example:
            >>> from gpcbo import GP, Grid, Matern
            >>> round(GP(Grid([0, 1, 2]), Matern(variance=3)).mean_square_norm(), 6)
            6.0
        """
        known = self._mean_square_norms
        if choice("norm", kind, NORMS) not in known:
            unknowns = self.size - len(self._system.values)
            if len(self.modes) == unknowns:  # ξ is the sum of the modes, with N(0, 1) weights
                value = np.sum(self.norm(self.modes, kind) ** 2)
            else:
                value = np.mean(self.norm(self.noise(NORM_DRAWS, rng=0), kind) ** 2)
            known[kind] = float(value)
        return known[kind]
