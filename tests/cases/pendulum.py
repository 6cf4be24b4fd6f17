"""A weak pendulum, swung upwards for 40 steps by plans that look 15 steps ahead.

The model is that of UM-ARM-Lab/pytorch_mppi, tests/pendulum.py. A planner maps the state, the last
plan moved on by a step, and a generator to a result.
"""

import numpy as np
from scipy import optimize

from gpcbo import GP, Grid, Matern, minimize

HORIZON = 15
LIMIT = 2  # of the torque
PLANS = GP(Grid(0.05 * np.arange(HORIZON)), Matern())


def step(angle, speed, torque):
    speed = speed + 0.05 * (15 * np.sin(angle) + 3 * torque)
    angle, speed = angle + 0.05 * speed, np.clip(speed, -8, 8)
    return angle, speed, ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + 0.1 * speed**2


def ahead(plans, angle, speed):
    total = 0
    for torque in plans.T:
        angle, speed, cost = step(angle, speed, torque)
        total = total + cost
    return total


def closed_loop(planner, seed=0):
    """The total cost, and the plans."""
    rng = np.random.default_rng(seed)
    state, guess, total, plans = (np.pi, 1.0), np.zeros(HORIZON), 0.0, []
    for _ in range(40):
        plan = planner(state, guess, rng)
        angle, speed, cost = step(*state, plan.x[0])
        state, guess, total = (angle, speed), np.r_[plan.x[1:], plan.x[-1]], total + cost
        plans.append(plan)
    return total, plans


def whole_search(state, guess, rng, **options):
    return minimize(ahead, PLANS, args=state, bounds=(-LIMIT, LIMIT), x0=guess, rng=rng, **options)


def last_plan(state, guess, rng):
    return whole_search(state, guess, rng, without="restarts")


def best_of_draws(state, guess, rng):
    starts = np.vstack([guess, np.clip(LIMIT * PLANS.sample(100, rng), -LIMIT, LIMIT)])
    plan = last_plan(state, starts[ahead(starts, *state).argmin()], rng)
    plan.nfev += len(starts)
    return plan


def lbfgsb(state, guess, rng, starts=4):
    points = [guess, *rng.uniform(-LIMIT, LIMIT, (starts - 1, HORIZON))]
    bounds = [(-LIMIT, LIMIT)] * HORIZON
    runs = [optimize.minimize(ahead, x, state, "L-BFGS-B", bounds=bounds) for x in points]
    plan = min(runs, key=lambda run: run.fun)
    plan.nfev = sum(run.nfev for run in runs)
    return plan
