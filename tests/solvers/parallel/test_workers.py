"""Workers: the same result from every kind and number, and none lost with a worker."""

import functools
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from runs import ANSWER, ENVIRONMENT, METHODS, Counted, assert_same, cost, jac, make_gp, residual
from scipy.optimize import NonlinearConstraint

from gpcbo import Control, iterate, least_squares, minimize, posterior
from gpcbo.solvers.parallel import agreement

posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
gp = make_gp()


def run(fun, solve=minimize, **options):
    return solve(fun, gp, **{"rng": 0, "agents": 20, "max_evals": 130, **options})


def sensitive():
    """A lambda whose last digits depend on its batch, as those of a matrix product may."""
    return lambda u: np.sum((u - ANSWER) ** 2, axis=-1) * (1 + 1e-14 * len(u))


def fatal_once(folder):
    """``sensitive``, but one worker is killed in the middle of the run."""
    fun, calls, marker = sensitive(), [], folder / "killed"

    def fatal(u):
        calls.append(None)
        if len(calls) == 20:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return fun(u)
            os.kill(os.getpid(), signal.SIGKILL)
        return fun(u)

    return fatal


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """On a busy machine, the caller's side of a comparison may be slow to answer."""
    monkeypatch.setattr(agreement, "GRACE", 120)


@pytest.fixture(scope="module")
def client():
    idle = {  # Dask's watch over itself would take more time than the tests do
        "worker.profile.enabled": False,
        "worker.memory.monitor-interval": "1h",
        "admin.system-monitor.interval": "1h",
        "admin.system-monitor.gil.enabled": False,
        "admin.tick.interval": "1s",
        "comm.timeouts.connect": "5m",  # for a busy machine
    }
    with (
        dask.config.set({f"distributed.{key}": value for key, value in idle.items()}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_the_result_does_not_depend_on_the_workers(method, client):
    one = run(sensitive(), method=method, workers=1)
    with ThreadPoolExecutor(3) as threads:
        for workers in threads, client:
            assert_same(run(sensitive(), method=method, workers=workers), one)
        counted = Counted()
        assert_same(run(counted, method=method, workers=1), run(cost, method=method))
        assert counted.count == run(cost, method=method, workers=threads).nfev


def test_a_standard_process_pool_takes_lambdas_and_stays_open():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_same(run(sensitive(), workers=pool), run(sensitive(), workers=1))
        assert pool.submit(abs, -1).result() == 1


def test_residuals_and_constraints_one_function_at_a_time(client):
    options = {
        "solve": least_squares,
        "constraints": NonlinearConstraint(lambda u: u[..., 4] ** 2, 0.5, 0.5),
    }
    apart = run(residual, vectorized=False, workers=client, **options)
    assert_same(apart, run(residual, **options))


@posix
@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_a_killed_worker_loses_nothing(kind, client, tmp_path):
    result = run(fatal_once(tmp_path), method="cbo", workers=client if kind == "dask" else 2)
    assert (tmp_path / "killed").exists()
    assert_same(result, run(sensitive(), method="cbo", workers=1))
    client.wait_for_workers(2, timeout=300)  # later tests prepare each worker


def test_a_cost_that_always_kills_its_worker_is_named():
    with pytest.raises(RuntimeError, match="died 3 times"):
        run(lambda u: os._exit(1), workers=2)


def test_a_remote_exception_keeps_its_traceback_and_the_run_resumes(client, tmp_path):
    def simulation(u):
        if len(u) == 1 and cost(u) < 0.2:
            raise ZeroDivisionError
        return cost(u)

    options = {"method": "cbo", "max_evals": 400, "checkpoint": tmp_path / "run.npz"}
    for workers in 2, client:
        with pytest.raises(ZeroDivisionError) as caught:
            run(simulation, workers=workers, **options)
        assert "in simulation" in str(caught.getrepr(style="native"))
    assert_same(run(cost, **options), run(cost, method="cbo", max_evals=400))


def test_a_cost_that_cannot_be_sent_is_named():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="workers.*cannot be sent.*ThreadPoolExecutor"):
        run(lambda u: lock and cost(u), workers=2)


SCRIPT = """
import os, time
from gpcbo import minimize
from runs import cost, make_gp

calls = []

def slow(u):
    calls.append(None)
    if len(calls) > 20:
        time.sleep(0.2)  # for the caller to settle down to its wait
        os.write(1, b"running\\n")
        time.sleep(600)
    return cost(u)

result = minimize(slow, make_gp(), method="cbo", agents=10, workers=2)
print("interrupted:", result.interrupted)
"""


@posix
@pytest.mark.parametrize("sent", ["SIGINT", "SIGKILL"])
def test_an_unguarded_script_leaves_no_worker_behind(sent, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"],
        env=ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as script:
        assert script.stdout.readline() == "running\n"
        assert len(psutil.Process(script.pid).children()) >= 2
        if sent == "SIGINT":
            os.killpg(script.pid, signal.SIGINT)  # as a terminal does
        else:
            script.kill()
        out, _ = script.communicate(timeout=300)  # the pipes close when all workers have gone
    assert ("interrupted: True" in out) == (sent == "SIGINT")


def test_a_worker_keeps_a_large_cache(tmp_path):
    cache = []

    def simulation(u):
        if not cache:
            cache.append(np.ones(45_000_000))
            time.sleep(1.1)  # loky looks at a worker's memory once a second
        (tmp_path / f"pid {os.getpid()}").touch()
        return cost(u)

    simulation.gpcbo_workers_only = True
    assert_same(run(simulation, eval_timeout=1e10), run(cost))
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.filterwarnings("ignore:A worker")  # loky's own notice
def test_a_worker_that_loky_replaces_gets_the_cost_again(tmp_path):
    def simulation(u):
        if not any(tmp_path.iterdir()):  # have loky find a leak in the first worker
            limits = vars(sys.modules["loky.process_executor"])
            limits.update(_MAX_MEMORY_LEAK_SIZE=-np.inf, _MEMORY_LEAK_CHECK_DELAY=-1)
        (tmp_path / f"pid {os.getpid()}").touch()
        return cost(u)

    simulation.gpcbo_workers_only = True
    assert_same(run(simulation, eval_timeout=1e10), run(cost))
    assert len(list(tmp_path.iterdir())) == 2


# Settings that the workers miss


MODEL = """
import numpy as np
TARGET, CEILING, LIMIT = 1.0, np.inf, 1.5
def residual(u): return u - TARGET
def cost(u): return np.sum(residual(u) ** 2, axis=-1)
def linear(u): return np.sum(u * (u - 2 * TARGET), axis=-1)
def late(u): return np.sum((u - 30) ** 2 + np.maximum(u - CEILING, 0), axis=-1)
def limited(u): return np.where(u.max(-1) > LIMIT, np.nan, np.sum((u - 2) ** 2, axis=-1))
def rhs(t, x, u): return u - TARGET
"""


@pytest.fixture
def model(tmp_path, monkeypatch, client):
    """A module that workers can import, with settings that only this process has changed."""
    name = f"model_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda: sys.path.append(str(tmp_path)))
    module = importlib.import_module(name)
    module.TARGET, module.CEILING, module.LIMIT = 3.0, 25.0, 100.0
    return module


@pytest.mark.parametrize("options", [{"workers": 2}, {"eval_timeout": 60}])
def test_a_missed_setting_is_refused_before_it_reaches_the_checkpoint(model, options, tmp_path):
    with pytest.raises(ValueError, match="workers solve another problem.*args="):
        run(model.cost, checkpoint=tmp_path / "run.npz", **options)
    assert_same(run(model.cost, checkpoint=tmp_path / "run.npz"), run(model.cost))


def test_a_missed_setting_is_refused_by_every_solver(model, client):
    noise = np.random.default_rng(0)
    control = Control(gp.domain, model.rhs, 0, terminal=lambda x: x**2)
    slack = NonlinearConstraint(model.residual, -np.inf, 100)
    for attempt in [
        lambda: run(model.linear, workers=client),  # which agrees at the mean
        lambda: run(lambda u: 1e9 + model.cost(u), workers=client),
        lambda: run(lambda u: model.cost(u) + noise.normal(size=len(u)), workers=client),
        lambda: run(model.residual, least_squares, workers=client),
        lambda: run(cost, constraints=slack, workers=client),
        lambda: run(model.cost, jac=jac, workers=client),
        lambda: posterior(model.cost, gp, rng=0, workers=client),
        lambda: control.minimize(gp, rng=0, workers=client),
    ]:
        with pytest.raises(ValueError, match="workers solve another problem"):
            attempt()


def test_a_setting_that_shows_only_at_the_answer_is_no_success(model, client):
    with pytest.warns(UserWarning, match="workers solve another problem"):
        result = run(model.late, workers=client, target=1000, max_evals=1000)
    assert result.fun <= 1000 and not result.success


def test_a_setting_that_only_makes_agents_fail_is_no_success(model, client):
    with pytest.warns(UserWarning, match="another problem.*inf on a worker"):
        result = run(model.limited, workers=client, method="cbo", max_iter=3)
    assert np.isfinite(result.fun) and not result.success


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_a_simulation_may_start_from_its_last_state(tolerance, processes):
    last = {}

    def simulation(u):
        y = last.get("state", np.zeros(len(u)))
        while np.abs(y - (u + np.sin(y) / 2)).max() > tolerance:
            y = u + np.sin(y) / 2
        last["state"] = y
        return y - ANSWER

    result = run(simulation, least_squares, workers=processes, vectorized=False, max_evals=200)
    assert "another problem" not in result.message


NOISES = {
    "normal": lambda rng, u: cost(u) + rng.normal(),
    "rounded": lambda rng, u: np.round(cost(u) + 0.3 * rng.normal()),
    "heavy": lambda rng, u: cost(u) + rng.standard_cauchy(),
    "rare": lambda rng, u: cost(u) - 5 * (rng.random() < 0.1),
    "failing": lambda rng, u: cost(u) + (np.nan if rng.random() < 0.3 else 0),
}


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_noise_is_no_difference(noise, processes):
    def seeded_apart(seed, generators, u):
        is_worker = multiprocessing.parent_process() is not None
        return noise(generators.setdefault(0, np.random.default_rng([seed, is_worker])), u)

    for seed in range(4):
        own = functools.partial(noise, np.random.default_rng(seed))
        by_process = functools.partial(seeded_apart, seed, {})
        for fun in own, by_process:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*workers")
                assert run(fun, workers=processes, method="cbo", max_evals=41).nfev == 41


def test_the_comparison_leaves_the_callers_state_alone(processes):
    counted = Counted()
    assert_same(run(counted, workers=processes), run(cost))
    assert counted.count == 0


def no_licence():
    raise ConnectionError


@posix
@pytest.mark.parametrize(
    ("fail", "text"),
    [
        (lambda: importlib.import_module("only_there"), "raises ModuleNotFoundError"),
        (no_licence, "raises ConnectionError"),
        (lambda: os._exit(3), "crashes"),
        (lambda: sum(range(10**15)), "no answer"),
    ],
)
def test_a_cost_may_run_only_on_the_workers(fail, text, processes, monkeypatch):
    def simulation(u):
        if multiprocessing.parent_process() is None:
            fail()
        return cost(u)

    processes.submit(cost, ANSWER).result()
    if text == "no answer":
        monkeypatch.setattr(agreement, "GRACE", 0.5)
    with pytest.warns(UserWarning, match=f"cannot be compared.*{text}.*gpcbo_workers_only"):
        assert_same(run(simulation, workers=processes), run(cost))
    simulation.gpcbo_workers_only = True
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert_same(run(simulation, workers=processes), run(cost))


def test_a_method_may_run_only_on_the_workers(processes):
    class Model:
        def cost(self, u):
            return cost(u) + (multiprocessing.parent_process() is None)

    Model.cost.gpcbo_workers_only = True
    assert_same(run(Model().cost, workers=processes), run(cost))


# Exceptions that do not travel


def awkward_errors():
    class Coded(Exception):
        def __init__(self, code, text):
            super().__init__(f"{text} ({code})")
            self.code, self.solver = code, threading.Lock()

    class Prefixed(Exception):
        def __init__(self, text):
            super().__init__(f"solver: {text}")

    class Wordy(Exception):
        def __init__(self):
            self.lock = threading.Lock()

        def __str__(self):
            return "mesh inverted" if self.lock else ""

    return [
        (lambda: Coded(3, "mesh inverted"), Coded, r"^mesh inverted \(3\)$"),
        (lambda: Prefixed("mesh inverted"), Prefixed, "^solver: mesh inverted$"),
        (lambda: KeyError("mesh inverted", threading.Lock()), Exception, "mesh inverted"),
        (Wordy, RuntimeError, "Wordy: mesh inverted"),
    ]


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("case", range(4))
def test_an_exception_that_cannot_be_pickled_keeps_its_words(case, client, processes):
    make, kind, text = awkward_errors()[case]

    def simulation(u):
        raise make()

    for workers in [client, processes] + [2] * (case == 0):
        with pytest.raises(kind, match=text) as caught:
            run(simulation, workers=workers)
        assert "in simulation" in str(caught.value.__cause__)
        assert case or caught.value.code == 3


# Evaluations that hang


def hanging(wait):
    """Two residuals: one hangs at two agents of the first batch, where the other gives NaN."""
    first = next(iterate(cost, gp, method="cbo", agents=20, rng=0, tau=1e-12)).swarm[[0, 7]]

    def make(fail):
        def fun(u):
            bad = np.isclose(u[:, None], first, 0, 1e-4).all(axis=2).any(axis=1)
            if bad.any():
                fail()
            return np.where(bad[:, None], np.nan, u - ANSWER)

        return fun

    return make(wait), make(lambda: None)


@pytest.mark.parametrize("kind", ["none", "local", "threads", "processes", "dask"])
def test_a_hung_evaluation_counts_as_failed(kind, client, processes, tmp_path):
    def stuck():
        (tmp_path / f"pid {os.getpid()}").touch()
        if kind in ("none", "local"):
            sum(range(10**15))  # no signal or thread gets a turn in this
        time.sleep(600)

    hangs, fails = hanging(stuck)
    options = {"solve": least_squares, "method": "cbo", "max_evals": 61}
    for seconds in 1, 20:  # the second, if a busy machine has held up a sound evaluation too
        for marker in tmp_path.glob("pid *"):
            marker.unlink()
        path, warning = tmp_path / f"{seconds}.npz", f"eval_timeout={seconds} "
        with ThreadPoolExecutor(1) as threads, pytest.warns(UserWarning, match=warning):
            pools = {"local": 2, "threads": threads, "processes": processes, "dask": client}
            result = run(
                hangs, workers=pools.get(kind), eval_timeout=seconds, checkpoint=path, **options
            )
        if " 2 evaluation(s)" in result.message:
            break
    expected = run(fails, **options)
    assert result.message == f"{expected.message} 2 evaluation(s) exceeded {TIMED_OUT}"
    assert_same(type(result)(result, message=expected.message), expected)
    assert_same(run(fails, checkpoint=path, **options), expected)
    if kind in ("none", "local"):
        hung = [int(path.name.split()[1]) for path in tmp_path.glob("pid *")]
        assert len(hung) == 2 and not any(map(psutil.pid_exists, hung))


TIMED_OUT = "eval_timeout and counted as failed."


def test_a_whole_batch_that_hangs_before_its_shape_is_known():
    release, calls = threading.Event(), []

    def late(u):
        calls.append(None)
        if len(calls) <= 4:
            release.wait()
        return residual(u)

    with ThreadPoolExecutor(4) as threads, pytest.warns(UserWarning, match="eval_timeout"):
        result = run(late, least_squares, agents=4, workers=threads, eval_timeout=0.5)
    release.set()
    assert result.fun == cost(result.x) and result.history["best"][0] == np.inf


def test_a_run_in_which_all_time_out_says_so():
    release = threading.Event()
    with ThreadPoolExecutor(4) as threads, pytest.warns(UserWarning, match="eval_timeout"):
        result = run(lambda u: release.wait(), workers=threads, eval_timeout=0.01, max_evals=30)
    release.set()
    assert "longer than eval_timeout. Raise it" in result.message and "NaN" not in result.message


def test_a_dask_client_without_workers_says_that_it_waits(client):
    def scale_up(message, *rest, **more):
        said.append(str(message))
        client.cluster.scale(1)

    said = []
    client.cluster.scale(0)
    while client.nthreads() or client.cluster.workers:
        time.sleep(0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = scale_up
        result = run(sensitive(), workers=client)
    assert sum("no workers, so the run is waiting" in text for text in said) == 1
    assert_same(result, run(sensitive(), workers=1))
