"""Control problems on which the steps' error misleads a search, each with an independent judge."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm

from gpcbo import GP, Control, Grid, Matern, Parameter


def hadamard(compiled=True, **options):
    """A Hadamard gate, up to phase, from the Hamiltonian Z + u X. The least error is 0.

    After qutip/qutip-notebooks, control-pulseoptim-Hadamard. RK4 is unstable for a large u.
    """

    def qubit(t, x, u):  # the real and imaginary parts of the gate's first column
        return [x[1] + u * x[3], -x[0] - u * x[2], u * x[1] - x[3], x[2] - u * x[0]]

    def error(x):
        return 1 - np.abs(x[1] + x[3]) / np.sqrt(2)

    grid = Grid(np.linspace(0, 10, 11))
    control = Control(
        grid, qubit, [1, 0, 0, 0], terminal=error, interpolation="nearest", compiled=compiled
    )
    return control.minimize(GP(grid, Matern()), **options)


def gate_error(pulse):
    """The error of `hadamard`, by the exact propagators of a pulse's constant pieces."""
    gate = np.eye(2)
    for u, length in zip(pulse, [0.5] + [1] * 9 + [0.5], strict=True):
        gate = expm(-1j * length * np.array([[1, u], [u, -1]])) @ gate
    return 1 - abs(np.trace(np.array([[1, 1], [1, -1]]) @ gate)) / np.sqrt(8)


TURBO_TIME = 13.44595  # the least on these nodes, by SLSQP with the switch located exactly


def turbo(compiled=True, **options):
    """Drive 200 m from rest to rest in the least time. Above a speed of 10 the force is tripled.

    After nosnoc/nosnoc, the simple car tutorial. The rates jump, so the steps are of order 1.
    """

    def car(t, x, u):
        return [x[1], np.where(x[1] > 10, 3 * u, u)]

    grid = Grid(np.linspace(0, 1, 21))
    control = Control(grid, car, [0, 0], terminal=lambda x, T: T, final_time="T", compiled=compiled)
    limits = [
        control.path_constraint(lambda t, x, u: x[1], lb=-20, ub=20),
        control.terminal_constraint(lambda x: x, lb=[200, 0], ub=[200, 0]),
    ]
    duration = {"T": Parameter(15, bounds=(1, 50))}
    return control.minimize(
        GP(grid, Matern()), parameters=duration, bounds=(-5, 5), constraints=limits, **options
    )


CAPACITY = 60


def battery(hours=12, compiled=False, **options):
    """Trade with a battery at seeded hourly prices. Its level bulges past a limit between hours."""
    times = np.arange(hours + 1.0)
    price = np.random.default_rng(0).uniform(0.1, 3, hours + 1)
    grid = Grid(times)
    control = Control(
        grid,
        lambda t, x, u: u,
        0,
        running=lambda t, x, u: np.interp(t, times, price) * u,
        compiled=compiled,
    )
    full = control.path_constraint(lambda t, x, u: x, lb=0, ub=CAPACITY)
    return control.minimize(GP(grid, Matern()), bounds=(-40, 50), constraints=full, **options)


def overflow(power):
    """How far the level of `battery` leaves its limits, by quadrature."""
    t = np.linspace(0, len(power) - 1, 256 * (len(power) - 1) + 1)
    level = cumulative_trapezoid(np.interp(t, np.arange(len(power)), power), t)
    return max(-level.min(), level.max() - CAPACITY, 0)


def pendulum(compiled=False, **options):
    """Bring a pendulum to rest with the least effort, under a speed limit."""
    grid = Grid(np.linspace(0, 2.5, 11))
    control = Control(
        grid,
        lambda t, x, u: [x[1], u - np.sin(x[0])],
        [1, 0],
        running=lambda t, x, u: u**2,
        compiled=compiled,
    )
    slow = control.path_constraint(lambda t, x, u: x[1], lb=-0.6, ub=0.6)
    at_rest = control.terminal_constraint(lambda x: x, lb=0, ub=0)
    return control.minimize(GP(grid, Matern()), constraints=[slow, at_rest], **options)
