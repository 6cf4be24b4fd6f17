"""The shepherd's compiled cost against NumPy and ``jax.jit(vmap)``, on one batch of GP draws.

Compilation is not timed, and each contender gets the best of its settings and repeats. JAX runs in
float32 like the kernel, on all cores, and is offered the kernel's single exponential for sheep.
NumPy is the float64 definition; it runs on one core, so the kernel is timed on one core as well.
"""

from __future__ import annotations

import timeit
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numba
import numpy as np

from gpcbo.problems import Shepherd

AGENTS = 100


def jax_cost(problem: Shepherd, one_exponential: bool) -> Callable:
    """The batched cost as one compiled scan, with x and y in separate arrays."""
    start = jnp.asarray(problem.trajectory(np.zeros(problem.shape)).sheep[0].T)
    dt, (w1, w2, w3) = problem.dt, problem.weights

    def force(x, others, potential):
        c_r, l_r, c_a, l_a = potential
        dx, dy = x[0][:, None] - others[0], x[1][:, None] - others[1]
        r = jnp.sqrt(dx**2 + dy**2 + 1e-12)
        slow = jnp.exp(-r / l_a)
        fast = slow**4 if one_exponential and l_a == 4 * l_r else jnp.exp(-r / l_r)
        scale = (c_r / l_r * fast - c_a / l_a * slow) / r
        return jnp.stack([(scale * dx).sum(axis=1), (scale * dy).sum(axis=1)])

    def step(state, u):
        x, v, d = state
        flock = force(x, x, problem.sheep_potential) / problem.sheep
        v += dt * (flock + force(x, d, problem.dog_potential) - problem.damping * v)
        x += dt * v
        miss = x.mean(axis=1) - jnp.array(problem.target)
        excess = x.var(axis=1).sum() - problem.target_variance
        running = w1 * excess**2 + w2 * miss @ miss + w3 * u @ u
        return (x, v, d + dt * u.reshape(-1, 2).T), dt * running

    def cost(u):
        return jax.lax.scan(step, (start, 0 * start, jnp.array(problem.dogs).T), u)[1].sum()

    batched = jax.jit(jax.vmap(cost))
    return lambda u: np.asarray(batched(u))


def in_pieces(cost: Callable, size: int, u: np.ndarray) -> np.ndarray:
    """Small pieces of a batch keep the temporaries in the processor's cache."""
    return np.concatenate([cost(u[i : i + size]) for i in range(0, len(u), size)])


def seconds(cost: Callable, u: np.ndarray, repeats: int) -> float:
    cost(u)
    return min(timeit.repeat(partial(cost, u), number=1, repeat=repeats))


def main() -> None:
    problem = Shepherd()
    laws = [problem.gp(nu=nu, variance=variance) for nu in (0.5, 2.5) for variance in (1, 16)]
    u = np.concatenate([gp.sample(AGENTS // 4, rng=seed) for seed, gp in enumerate(laws)])
    exact = in_pieces(problem.cost_reference, 1, u)

    def fastest(costs: list[Callable], trial: np.ndarray) -> Callable:
        return min(costs, key=lambda cost: seconds(cost, trial, 2))

    numpy = fastest([partial(in_pieces, problem.cost_reference, n) for n in (1, 4, 12)], u[:12])
    jitted = [jax_cost(problem, one_exponential) for one_exponential in (False, True)]
    peer = fastest([partial(in_pieces, cost, n) for cost in jitted for n in (10, AGENTS)], u)
    kernel = seconds(problem.cost, u, 100)
    with patch.object(numba.config, "NUMBA_NUM_THREADS", 1):
        alone = seconds(problem.cost, u, 50)
    rows = [
        (f"kernel, {numba.config.NUMBA_NUM_THREADS} threads", kernel, problem.cost(u)),
        ("kernel, 1 thread", alone, problem.cost(u)),
        ("jax.jit(vmap)", seconds(peer, u, 5), peer(u)),
        ("NumPy", seconds(numpy, u, 2), exact),
    ]
    print(f"| {AGENTS} controls | ms | time / kernel's | largest relative error |")
    print("|---|---|---|---|")
    for name, time, costs in rows:
        error = "the reference" if costs is exact else f"{np.abs(costs / exact - 1).max():.1e}"
        print(f"| {name} | {1e3 * time:.1f} | {time / kernel:.1f} | {error} |")

    print("\n| Call | ms |\n|---|---|")
    for agents in (1, 16, 64, 400):
        time = seconds(problem.cost, np.resize(u, (agents, *problem.shape)), 20)
        print(f"| cost, batch of {agents} | {1e3 * time:.2f} |")
    print(f"| cost_and_gradient | {1e3 * seconds(problem.cost_and_gradient, u[0], 50):.2f} |")


if __name__ == "__main__":
    main()
