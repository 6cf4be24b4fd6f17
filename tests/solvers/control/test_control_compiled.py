import argparse
import math
import pickle
import subprocess
import sys
import types
from collections import ChainMap, deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from gpcbo import GP, Control, Grid, Matern, minimize
from gpcbo.solvers.control import source

GRID = Grid(np.linspace(0, 1, 6))
U = np.random.default_rng(0).normal(size=(4, 6, 2))
NOISE = np.random.default_rng(0)
TURN = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])


def drag(v, *, scale=0.5):
    return scale * v * abs(v)


def idioms(t, x, u):
    a, b, c = x
    push = u[0] - drag(b)
    push += np.where((a > 0) & ~(b > 1), 1, -0.5) + np.clip(c, -0.2, None) + np.clip(a, 0, 0.3)
    push = push + np.interp(t, [0.1, 0.5, 0.9], [1, 3, 2]) + np.interp(a, [-1, 1], [0, 1])
    push = push + ((a > 0) + (b > 0)) * np.heaviside(t - 0.4, 1) + special.expit(a) * special.erf(b)
    sizes = np.sum(x**2, axis=0) + np.linalg.norm(u, axis=0) + np.maximum(x, 0).max(axis=0)
    mixed = np.exp(-(np.array([a, b]) ** 2))[1] + np.polyval([1, 0, 2], c) + 2.0**a + sizes**-1.5
    mixed = mixed + np.select([a > 1, b > 0], [a, 2 * b], 0.5) + np.tanh(u).mean(axis=0)
    mixed = mixed + np.sum(x > -0.2, axis=0) + ((t > 0.1) + (t > 0.5)) + (a + 1) // 0.1 / 10
    rates = (TURN @ x)[0], push, np.arctan2(mixed, np.hypot(*u)) + np.stack([a, b]).min(axis=0)
    return [*(u[1] * rate for rate in rates[:2]), rates[2] + np.zeros_like(a)]


def test_the_idioms_of_numpy_compile_to_the_same_numbers():
    answers = []
    for compiled in (False, True):
        control = Control(
            GRID,
            idioms,
            [0, 1, -0.5],
            running=lambda t, x, u: 1,
            terminal=lambda x: -x[0],
            components=2,
            compiled=compiled,
        )
        path = control.path_constraint(lambda t, x, u: [x[1], 2, t * u[0]], ub=0)
        end = control.terminal_constraint(lambda x: x, 0, 0)
        answers.append([control.cost(U), control.trajectory(U), path.fun(U), end.fun(U[0])])
    for plain, fast in zip(*answers, strict=True):
        assert np.isfinite(plain).all()
        assert_allclose(fast, plain, rtol=1e-11, strict=True)


@pytest.mark.filterwarnings("error")
def test_a_blown_up_agent_harms_no_other():
    control = Control(GRID, lambda t, x, u: u * x**2, 1, terminal=abs, substeps=8, compiled=True)
    u = np.outer([-1, 50, np.nan, 0], np.ones(6))
    assert_allclose(control.cost(u), [0.5, np.inf, np.inf, 1], rtol=1e-6)
    assert np.isnan(control.path_constraint(lambda t, x, u: t, ub=9).fun(u)[1]).all()


RATE, TABLE, SETTINGS = 1.0, np.array([1.0]), {"gain": [1.0]}


@dataclass
class Plant:
    mass: float = 1.0

    def weight(self):
        return self.mass * RATE

    def __call__(self, t, x, u, extra):
        return self.weight() * TABLE[0] * SETTINGS["gain"][0] * extra()


def test_nothing_that_the_functions_read_is_frozen(monkeypatch):
    plant, local = Plant(), 1.0
    monkeypatch.setitem(globals(), "TABLE", np.array([1.0]))
    rhs = partial(plant, extra=lambda: local)
    control = Control(GRID, rhs, 0, terminal=lambda x: x, compiled=True)
    cost = partial(control.cost, np.zeros(6))
    costs = [cost()]
    monkeypatch.setitem(globals(), "RATE", 2.0)
    costs.append(cost())
    TABLE[0] = 2
    costs.append(cost())
    monkeypatch.setitem(globals(), "TABLE", np.array([4.0, 0.0]))
    costs.append(cost())
    monkeypatch.setitem(SETTINGS, "gain", [2.0])
    costs.append(cost())
    plant.mass = 2
    costs.append(cost())
    local = 2.0
    assert_allclose([*costs, cost()], 2.0 ** np.arange(7))


@dataclass(slots=True)
class Slotted:
    values: np.ndarray


def test_an_edit_takes_effect_wherever_the_setting_is_kept(tmp_path):
    options, slotted, module = argparse.Namespace(a=1.0), Slotted(np.ones(1)), types.ModuleType("m")
    chain, queue, file = ChainMap({"a": 1}), deque([1.0]), tmp_path / "rate.txt"
    module.a = 1.0
    file.write_text("1")

    def rhs(t, x, u):
        rate = options.a * slotted.values[0] * vars(module)["a"] * chain["a"] * queue[0]
        return (u + 1) * (rate * float(file.read_text()))

    control = Control(GRID, rhs, 0, terminal=lambda x: x, compiled=True)
    edits = [
        lambda: None,
        partial(setattr, options, "a", 2.0),
        partial(slotted.values.fill, 2),
        partial(setattr, module, "a", 2.0),
        partial(chain.update, a=2.0),
        partial(queue.appendleft, 2.0),
        partial(file.write_text, "2"),
    ]
    for count, edit in enumerate(edits):
        edit()
        assert_allclose(control.cost(np.zeros(6)), 2.0**count)


def test_an_edit_takes_effect_in_a_branch_that_no_agent_has_met():
    far = argparse.Namespace(fine=1.0, table=np.array([0.0, 0.0, 1.0]), law=np.minimum)

    def terminal(x):
        return np.where(x > 900, far.law(far.fine, 5 + 0 * x), 0)

    control = Control(GRID, lambda t, x, u: u, 0, terminal=terminal, compiled=True)
    limit = control.terminal_constraint(lambda x: np.interp(x, [0, 900, 901], far.table), ub=0)
    near, distant = np.zeros(6), np.full(6, 1000)
    assert control.cost(near) == limit.fun(near) == 0
    far.fine = far.table[2] = 3.0
    assert control.cost(near) == limit.fun(near) == 0
    assert control.cost(distant) == limit.fun(distant) == 3
    far.law = np.maximum
    assert control.cost(distant) == 5


def test_threads_do_not_take_each_others_traces_for_edits():
    control = Control(GRID, lambda t, x, u: u * x**2, 0.1, terminal=abs, compiled=True)
    expected = control.cost(U[..., 0])
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(2) as pool:
            costs = list(pool.map(control.cost, [U[..., 0]] * 300))
    finally:
        sys.setswitchinterval(interval)
    assert_array_equal(costs, [expected] * 300)


def test_values_that_differ_from_numpys_are_refused_before_their_branch_is_met():
    """In an ordinary array of symbols, NumPy takes every imaginary part for zero."""
    control = Control(GRID, lambda t, x, u: u * x**2, 0.1, terminal=abs, compiled=True)
    limit = control.terminal_constraint(lambda x: (x > 0.5) * np.array([1j * x]).imag[0], ub=0)
    for _ in range(2):
        with pytest.raises(TypeError, match="fun: at t=1 it gives .* in NumPy, but 0 compiled"):
            limit.fun(np.zeros(6))


def mistranslated(monkeypatch):
    """A model with a fault of translation that shows only beyond x = 900."""
    monkeypatch.setitem(source._SPELLINGS[float], "fmin", "np.fmax({}, {})")

    def terminal(x):
        return np.where(x > 900, np.fmin(x, x + 0.01), 0)

    return Control(GRID, lambda t, x, u: u, 0, terminal=terminal, compiled=True)


def test_values_are_compared_again_as_a_run_goes_on(monkeypatch):
    control = mistranslated(monkeypatch)
    for _ in range(15):
        control.cost(np.zeros(6))
    with pytest.raises(TypeError, match="gives 1000 in NumPy, but 1000.01 compiled"):
        control.cost(np.full(6, 1000))


def test_values_are_compared_at_the_answer(monkeypatch):
    control = mistranslated(monkeypatch)
    control.cost(np.zeros(6))
    with pytest.raises(TypeError, match=r"gives 1000 in NumPy, but 1000\.01 compiled"):
        control.cost.check(np.full(6, 1000))
    sound = Control(GRID, lambda t, x, u: u, 0, terminal=lambda x: x, compiled=True)
    limit = sound.terminal_constraint(lambda x: np.where(x > 900, np.fmin(x, 2000), 0), ub=0)
    limit.fun(np.zeros(6))
    with pytest.raises(TypeError, match="gives 1000 in NumPy, but 2000 compiled"):
        limit.fun.check(np.full(6, 1000))


def test_round_off_is_no_reason_to_refuse():
    def values(t, x, u):
        zero = x**5 - x * x * (x * x) * x
        return [zero, np.sign(zero), np.sin(1e18 * x**3), np.exp(1e-14 * u) - 1, 1e30 * zero]

    control = Control(GRID, lambda t, x, u: u * x**2, 0.1, terminal=abs, compiled=True)
    found = control.path_constraint(values, ub=0).fun(np.vstack([U[..., 0], np.full(6, 50)]))
    assert np.abs(found[:-1, ::5]).max() < 1e-18


@pytest.mark.parametrize("compiled", [False, True])
def test_the_advice_on_complex_states_works(compiled):
    """z′ = (i u − 1) z and w′ = i u w |w|², so that both turn by the integral of u."""

    def rhs(t, x, u):
        z = np.stack([x[0] + 1j * x[1], x[2] + 1j * x[3]])
        dz = np.diag([-1, 0]) @ z + 1j * u * np.stack([z[0], z[1] ** 2 * z[1].conj()])
        return [dz[0].real, dz[0].imag, np.real(dz[1]), np.imag(dz[1])]

    def terminal(x):
        z = x[0] + 1j * x[1]
        return abs(z - np.exp(1j * x[2])) + np.angle(z)

    with pytest.raises(TypeError, match=r"z = x\[0\] \+ 1j \* x\[1\].*np.stack"):
        Control(GRID, lambda t, x, u: 1j * u * x, 1, compiled=compiled).cost(np.ones(6))
    control = Control(GRID, rhs, [1, 0, 1, 0], terminal=terminal, substeps=20, compiled=compiled)
    z, w = np.exp(2j - 1), np.exp(2j)
    end = control.trajectory(np.full(6, 2))[-1]
    assert_allclose(end, [z.real, z.imag, w.real, w.imag], rtol=1e-6)
    assert_allclose(control.cost(np.full(6, 2)), abs(z - np.exp(1j * w.real)) + 2, rtol=1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_function_may_change_its_time_in_place(compiled):
    def rhs(t, x, u):
        t -= 1
        return t

    control = Control(GRID, rhs, 0, terminal=lambda x: x, final_time="T", compiled=compiled)
    assert_allclose([control.cost(np.zeros(6), T=4) for _ in range(2)], 4)


@pytest.mark.parametrize(
    ("running", "match"),
    [
        (lambda t, x, u: u if t < 0.5 else 0, "branches on a value: use np.where"),
        (lambda t, x, u: math.sin(t), "not math.sin"),
        (lambda t, x, u: special.j0(x), "calls j0"),
        (lambda t, x, u: np.complex128(1j) * x, "real and imaginary parts"),
        (lambda t, x, u: 1j, "real and imaginary parts"),
        (lambda t, x, u: np.sum([x > 0, u > 0], axis=0), "adds truth values .* np.stack"),
        (lambda t, x, u: np.exp(x > 0), "truth value in float16"),
        (lambda t, x, u: x.astype(np.float32), "converts to float32"),
        (lambda t, x, u: np.interp(x, [1, 0], [2, 3]), "sort the table"),
        (lambda t, x, u, rng=NOISE: x + rng.normal(), "change from call to call"),
    ],
)
def test_what_cannot_be_compiled_is_named(running, match):
    control = Control(GRID, lambda t, x, u: u, 0, running=running, compiled=True)
    with pytest.raises(TypeError, match=f"cannot compile .*running: .*{match}.*compiled=False"):
        control.cost(np.zeros(6))


def test_it_pickles_and_workers_change_nothing():
    control = Control(GRID, lambda t, x, u: u * x**2, 0.1, terminal=abs, compiled=True)
    before, expected = cloudpickle.dumps(control), control.cost(U[..., 0])
    assert len(cloudpickle.dumps(control)) == len(before)
    assert_array_equal(pickle.loads(before).cost(U[..., 0]), expected)
    options = {"method": "cbo", "max_iter": 2, "rng": 0}
    alone, shared = (  # with a timeout, the one worker is another process
        minimize(control.cost, GP(GRID, Matern()), eval_timeout=seconds, **options)
        for seconds in (None, 60)
    )
    assert_array_equal(alone.swarm, shared.swarm)


def test_numba_is_loaded_only_when_asked_for():
    code = (
        "import sys; from gpcbo import Control, Grid;"
        "Control(Grid([0, 1]), lambda t, x, u: u, 0, scheme='radau').cost([1, 1]);"
        "sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
