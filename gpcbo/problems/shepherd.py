"""Dogs drive a flock of sheep to a target: the paper's optimal control problem."""

from __future__ import annotations

import dataclasses
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpcbo.problems import shepherd_kernel

if TYPE_CHECKING:
    from gpcbo.gp import GP
    from gpcbo.grid import Grid


class Trajectory(NamedTuple):
    """Where the animals are at the start and after each step. A batch's axes come first."""

    times: np.ndarray  # (steps + 1,)
    sheep: np.ndarray  # (steps + 1, sheep, 2)
    dogs: np.ndarray  # (steps + 1, dogs, 2)


@dataclass(frozen=True)
class Shepherd:
    """Choose the dogs' velocities ``u`` so as to minimise

        ∫ w₁ (V − target_variance)² + w₂ ‖E − target‖² + w₃ ‖u‖² dt   over [0, duration],

    where E and V are the mean and the variance of the sheep's positions. The sheep start at rest,
    on a sunflower spiral in the unit disc. They feel damping, the mean force of all sheep and the
    summed force of all dogs, each from a Morse potential C_r exp(−r/l_r) − C_a exp(−r/l_a).

    A control has shape ``(steps, 2 * len(dogs))``. Row k holds during step k, and its columns are
    x and y of the first dog, x and y of the second, and so on. Leading axes are a batch.

    Parameters
    ----------
    sheep, steps
        The numbers of sheep and of semi-implicit Euler steps.
    dogs
        Where each dog starts, as ``(x, y)``.
    weights
        ``(w₁, w₂, w₃)``.
    sheep_potential, dog_potential
        ``(C_r, l_r, C_a, l_a)`` between two sheep, and between a sheep and a dog.
    """

    sheep: int = 100
    dogs: tuple[tuple[float, float], ...] = ((2.0, 2.0), (3.0, 1.0))
    steps: int = 100
    duration: float = 10.0
    target: tuple[float, float] = (4.0, 4.0)
    target_variance: float = 0.5
    weights: tuple[float, float, float] = (10.0, 10.0, 1.0)
    sheep_potential: tuple[float, float, float, float] = (2.0, 0.5, 1.0, 2.0)
    dog_potential: tuple[float, float, float, float] = (3.0, 1.0, 0.1, 2.0)
    damping: float = 1.0

    def __post_init__(self) -> None:
        for name in ("sheep", "steps"):
            count = getattr(self, name)
            if isinstance(count, bool) or not isinstance(count, numbers.Integral):
                raise TypeError(f"{name} is a count: give an integer such as 100, not {count!r}")
            if count < 1:
                raise ValueError(f"{name} must be at least 1, not {count}")
            object.__setattr__(self, name, int(count))
        self._accept("dogs", (-1, 2), "one (x, y) for each dog, such as [(2, 2), (3, 1)]")
        self._accept("target", (2,), "a point (x, y)")
        self._accept("duration", (), "a positive number", lambda time: time > 0)
        self._accept("weights", (3,), "three numbers, none negative", lambda w: w >= 0)
        for name in ("target_variance", "damping"):
            self._accept(name, (), "a number, not negative", lambda value: value >= 0)
        for name in ("sheep_potential", "dog_potential"):
            wanted = "(C_r, l_r, C_a, l_a) with positive ranges l_r and l_a"
            self._accept(name, (4,), wanted, lambda constants: constants[1::2] > 0)
        if self.damping * self.dt >= 2:
            raise ValueError(
                f"steps={self.steps} is unstable with this damping and duration: "
                f"take more than {self.damping * self.duration / 2:g} steps"
            )

    def _accept(
        self, name: str, shape: tuple[int, ...], wanted: str, valid: Any = np.isreal
    ) -> None:
        """Replace a field by floats, in tuples of the given shape (-1: any length), or refuse it."""
        given = getattr(self, name)
        problem = f"{name} must be finite and {wanted}; got {given!r}"
        try:
            array = np.asarray(given).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(problem) from None
        if shape[:1] == (-1,):
            shape = (max(array.size // shape[1], 1), shape[1])
        if array.shape != shape or not (np.isfinite(array).all() and np.all(valid(array))):
            raise ValueError(problem)
        value = list(map(tuple, array.tolist())) if array.ndim == 2 else array.tolist()
        object.__setattr__(self, name, tuple(value) if shape else value)

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self.duration / self.steps

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one control."""
        return self.steps, 2 * len(self.dogs)

    @property
    def grid(self) -> Grid:
        """The middle of each step."""
        from gpcbo.grid import Grid

        return Grid((np.arange(self.steps) + 0.5) * self.dt)

    def gp(self, nu: float = 2.5, variance: float = 1.0, length_scale: float = 1.0) -> GP:
        """A Matérn process of controls, with independent columns and mean zero."""
        from gpcbo.gp import GP
        from gpcbo.kernels import Matern

        return GP(self.grid, Matern(nu, length_scale, variance), components=self.shape[1])

    def trajectory(self, u: ArrayLike) -> Trajectory:
        """Simulate in plain NumPy and float64. This is the definition of the dynamics."""
        u = self._controls(u)
        batch = u.shape[:-2]
        x = np.broadcast_to(self._model.sheep, (*batch, self.sheep, 2))
        d = np.broadcast_to(self.dogs, (*batch, len(self.dogs), 2))
        v = np.zeros(x.shape)
        sheep, dogs = [x], [d]
        for k in range(self.steps):
            force = _force(x, x, self.sheep_potential) / self.sheep + _force(
                x, d, self.dog_potential
            )
            v = v + self.dt * (force - self.damping * v)
            x = x + self.dt * v
            d = d + self.dt * u[..., k, :].reshape(d.shape)
            sheep.append(x)
            dogs.append(d)
        times = np.arange(self.steps + 1) * self.dt
        return Trajectory(times, np.stack(sheep, axis=-3), np.stack(dogs, axis=-3))

    def cost_reference(self, u: ArrayLike) -> np.ndarray:
        """The cost in plain NumPy and float64. This is its definition."""
        u = self._controls(u)
        x = self.trajectory(u).sheep[..., 1:, :, :]
        terms = (
            (x.var(axis=-2).sum(axis=-1) - self.target_variance) ** 2,
            ((x.mean(axis=-2) - self.target) ** 2).sum(axis=-1),
            (u**2).sum(axis=-1),
        )
        return self.dt * np.sum(np.stack(terms, axis=-1) * self.weights, axis=(-2, -1))

    def cost(self, u: ArrayLike) -> np.ndarray:
        """The cost, compiled and on all cores, with the forces in float32."""
        u = self._controls(u)
        costs = shepherd_kernel.costs(self._model, u.reshape(-1, *self.shape))
        return costs.reshape(u.shape[:-2])[()]

    def cost_and_gradient(self, u: ArrayLike) -> tuple[float, np.ndarray]:
        """The cost of one control and its partial derivatives, by the adjoint, in float64."""
        u = self._controls(u)
        if u.ndim != 2:
            raise ValueError(f"u must be one control of shape {self.shape}, not a batch {u.shape}")
        gradient = np.empty(self.shape)
        return shepherd_kernel.cost_and_gradient(self._model, u.copy(), gradient), gradient

    def gradient(self, u: ArrayLike) -> np.ndarray:
        """The partial derivatives of the cost of one control, for ``jac=``."""
        return self.cost_and_gradient(u)[1]

    def cost_refined(self, u: ArrayLike, factor: int = 4) -> np.ndarray:
        """The float64 cost of the same control, with each step cut into ``factor`` steps."""
        if not isinstance(factor, numbers.Integral) or factor < 1:
            raise ValueError(f"factor must be a positive integer, not {factor!r}")
        finer = dataclasses.replace(self, steps=self.steps * factor)
        return finer.cost_reference(np.repeat(self._controls(u), factor, axis=-2))

    def _controls(self, u: ArrayLike) -> np.ndarray:
        u = np.asarray(u)
        if u.dtype.kind not in "fiu":
            raise TypeError(f"u must hold real numbers, not {u.dtype}")
        if u.shape[-2:] != self.shape:
            raise ValueError(
                f"u has shape {u.shape}, but must end in {self.shape}: "
                "a row for each step, and two columns for each dog"
            )
        return u.astype(float, copy=False)

    @cached_property
    def _model(self) -> shepherd_kernel.Model:
        index = np.arange(self.sheep)
        radius, angle = np.sqrt((index + 0.5) / self.sheep), index * np.pi * (3 - np.sqrt(5))
        return shepherd_kernel.Model(
            sheep=np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]),
            dogs=np.array(self.dogs),
            target=self.target,
            target_variance=self.target_variance,
            weights=self.weights,
            sheep_potential=shepherd_kernel.morse(*self.sheep_potential, 1 / self.sheep),
            dog_potential=shepherd_kernel.morse(*self.dog_potential),
            damping=self.damping,
            dt=self.dt,
        )


def _force(x: np.ndarray, others: np.ndarray, potential: tuple[float, ...]) -> np.ndarray:
    """Minus the gradient of the Morse potential at each of ``x``, summed over ``others``."""
    c_r, l_r, c_a, l_a = potential
    dx = x[..., :, None, 0] - others[..., None, :, 0]
    dy = x[..., :, None, 1] - others[..., None, :, 1]
    r = np.sqrt(dx**2 + dy**2 + shepherd_kernel.SOFTENING)
    scale = (c_r / l_r * np.exp(-r / l_r) - c_a / l_a * np.exp(-r / l_a)) / r
    return np.stack([(scale * dx).sum(axis=-1), (scale * dy).sum(axis=-1)], axis=-1)
