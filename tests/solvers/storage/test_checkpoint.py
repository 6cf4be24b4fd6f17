"""Checkpoints: resumption to the last bit, real kills, and files that must be refused."""

import errno
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from runs import ANSWER, ENVIRONMENT, METHODS, Counted, assert_same, cost, jac, make_gp, residual
from scipy.optimize import NonlinearConstraint

import gpcbo.solvers.storage.checkpoint
from gpcbo import iterate, least_squares, load, minimize
from gpcbo.solvers.storage import files

every_method = pytest.mark.parametrize("method", METHODS)
posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
gp = make_gp()
CHECKED = 3  # agents, at most, that a resumption evaluates again


def run(fun=cost, solve=minimize, gp=gp, **options):
    return solve(fun, gp, **{"rng": 0, "agents": 20, "max_evals": 600, **options})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "run.npz"


CAP = NonlinearConstraint(lambda u: u[..., 4:6] ** 2, [0.5, 0], 0.5)
KINDS = {
    "cbo": (cost, {"method": "cbo"}),
    "adaptive": (cost, {}),
    "residual": (residual, {"solve": least_squares}),
    "bounds": (cost, {"bounds": (None, 0.8), "x0": ANSWER / 2}),
    "constraints": (cost, {"constraints": CAP}),
    "jac": (cost, {"jac": jac}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_many_interruptions_end_where_none_would(kind, path):
    fun, options = KINDS[kind]
    whole = run(fun, vectorized=False, **options)
    counted = Counted(fun)
    for counted.limit in [7, *range(30, whole.nfev, whole.nfev // 8), whole.nfev - 1]:
        assert run(counted, vectorized=False, checkpoint=path, **options).interrupted
    assert os.listdir(path.parent) == [path.name]
    assert_same(run(fun, vectorized=False, checkpoint=path, **options), whole)


@every_method
def test_no_evaluation_is_made_twice(method, path):
    seen, stops = [], [7, 333]

    def fragile(u):
        if len(seen) in stops:
            stops.remove(len(seen))
            raise OSError("the licence server is away")
        seen.append(1)
        return cost(u)

    for _ in range(2):
        with pytest.raises(OSError, match="licence"):
            run(fragile, method=method, vectorized=False, checkpoint=path)
    for resumptions in 2, 3:  # the second time, the run has finished
        result = run(fragile, method=method, vectorized=False, checkpoint=path)
        assert 2 * resumptions <= len(seen) - result.nfev <= CHECKED * resumptions
        assert_same(result, run(method=method))


@every_method
def test_higher_limits_continue_a_run(method, path):
    for limit in {"max_iter": 2}, {"max_evals": 110}, {"target": 1e-2}, {}:
        assert_same(run(method=method, checkpoint=path, **limit), run(method=method, **limit))
    with pytest.raises(ValueError, match="already used.*Raise max_evals"):
        run(method=method, checkpoint=path, max_evals=100)


def test_each_time_limited_call_gets_further(path):
    options = {"vectorized": False, "max_evals": 60, "checkpoint": path}
    assert [run(max_time=1e-9, **options).nfev for _ in range(3)] == [1, 2, 3]
    assert_same(run(**options), run(max_evals=60))


@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_a_run_resumes_with_its_used_generator_or_with_none(kind, path):
    rng = np.random.Generator(kind(5))
    run(rng=rng, checkpoint=path, max_evals=200)
    run(rng=rng, checkpoint=path, max_evals=400)
    assert_same(run(rng=None, checkpoint=path), run(rng=np.random.Generator(kind(5))))


def test_iterate_resumes(path):
    for step in run(solve=iterate, method="cbo", checkpoint=path):
        if step.nit == 4:
            break
    assert next(run(solve=iterate, method="cbo", checkpoint=path)).nit == 5


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"gp": make_gp(0.6)}, "gp differs"),
        ({"gp": gp.condition([1.0], [0.0])}, "gp differs"),
        ({"bounds": (-3, 3)}, "bounds differs"),
        ({"method": "adaptive"}, "method differs"),
        ({"agents": 21}, r"agents differs \(20, now 21\)"),
        ({"tau": 0.1}, "tau differs"),
        ({"rng": 1}, "rng differs"),
        ({"x0": ANSWER}, "x0 differs"),
        ({"constraints": CAP}, "constraints differs"),
        ({"fun": residual, "solve": least_squares}, "function differs"),
        ({"fun": lambda u: 1.001 * cost(u)}, "cost or a constraint has changed"),
    ],
)
def test_another_problem_is_refused(change, text, path):
    run(method="cbo", max_evals=100, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"run.npz belongs to another problem.*{text}"):
        run(**{"method": "cbo", "checkpoint": path, **change})
    assert path.read_bytes() == before


def test_damage_anywhere_is_refused_or_harmless(path):
    whole = run(method="cbo", max_evals=100, checkpoint=path)
    good, rng = path.read_bytes(), np.random.default_rng(0)
    for damaged in b"", b"my notes", good[: len(good) // 2], good[:-1]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="run.npz is damaged"):
            run(method="cbo", max_evals=100, checkpoint=path)
        assert path.read_bytes() == damaged
    refused = 0
    for at in rng.integers(len(good), size=40):
        path.write_bytes(damaged := good[:at] + bytes([good[at] ^ 4]) + good[at + 1 :])
        try:  # some bytes of a zip file, such as its dates, mean nothing here
            assert_same(run(method="cbo", max_evals=100, checkpoint=path), whole)
        except ValueError as error:
            assert "is damaged" in str(error) and path.read_bytes() == damaged
            refused += 1
    assert refused > 25


def test_a_newer_format_is_refused(path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(files, "VERSION", files.VERSION + 1)
        run(max_evals=100, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="run.npz has the newer format.*Upgrade"):
        run(checkpoint=path)
    assert path.read_bytes() == before


def test_results_and_checkpoints_are_not_mistaken_for_each_other(path, tmp_path):
    result = run(max_evals=100, checkpoint=path)
    result.save(tmp_path / "result.npz")
    with pytest.raises(ValueError, match="is a gpcbo result, not a gpcbo checkpoint"):
        run(checkpoint=tmp_path / "result.npz")
    with pytest.raises(ValueError, match="is a gpcbo checkpoint, not a gpcbo result"):
        load(path)


def test_an_unwritable_path_fails_before_any_evaluation(tmp_path):
    (tmp_path / "file").touch()
    for bad in tmp_path, tmp_path / "file" / "run.npz":
        with pytest.raises(ValueError, match="checkpoint"):
            run(Counted(limit=0, error=AssertionError), checkpoint=bad)


def test_a_call_that_fails_at_once_leaves_no_file(path):
    with pytest.raises(ValueError, match="vectorized=False"):
        run(lambda u: 1.0, checkpoint=path)
    assert os.listdir(path.parent) == []


def test_a_full_disk_spares_the_run_and_the_old_file(path, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    run(max_evals=100, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert_same(run(checkpoint=path), run())
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_writes_are_throttled_but_a_burst_after_a_long_wait_is_kept(path, monkeypatch):
    def writes(seconds):
        """How often a run of 100 evaluations writes, if the n-th ends at ``seconds(n)``."""
        counted, written = Counted(), []
        clock = type("Clock", (), {"monotonic": staticmethod(lambda: seconds(counted.count))})
        monkeypatch.setattr(gpcbo.solvers.storage.checkpoint, "time", clock)
        monkeypatch.setattr(files, "write", lambda *arguments: written.append(counted.count))
        run(counted, max_evals=100, vectorized=False, checkpoint=path)
        return written

    assert len(writes(lambda n: n / 100)) <= 6
    assert set(writes(lambda n: 60 * np.ceil(n / 20))) == set(range(1, 101))


def test_ctrl_c_inside_a_write_still_gives_the_best_agent(path, monkeypatch):
    def interrupted(file, **arrays):
        monkeypatch.undo()
        try:
            raise KeyboardInterrupt
        finally:  # as zipfile does, if it has just opened a member
            raise ValueError("Can't close the ZIP file while there is an open writing handle")

    def arm(x):
        monkeypatch.setattr(np, "savez", interrupted)
        monkeypatch.setattr(gpcbo.solvers.storage.checkpoint, "time", clock)

    clock = type("Clock", (), {"monotonic": staticmethod(lambda: time.monotonic() + 1e6)})
    assert run(callback=arm, checkpoint=path).interrupted
    assert_same(run(checkpoint=path), run())


SCRIPT = """
import itertools, signal, sys, time
import gpcbo.solvers.storage.checkpoint
from gpcbo import minimize
from runs import cost, make_gp

calls = itertools.count()

def slow(u):
    print(flush=True)
    if next(calls) == 100:  # the signal is late, or Python has dropped it in a finaliser
        time.sleep(30)
        signal.raise_signal(signal.SIGINT)
    time.sleep(0.002)
    return cost(u)

gpcbo.solvers.storage.checkpoint.WRITE_SHARE = 1e9  # so that kills hit writes
gpcbo.solvers.storage.checkpoint.SHORTEST_WAIT = 0
result = minimize(slow, make_gp(), method=sys.argv[1], checkpoint=sys.argv[2],
                  agents=20, max_evals=600, rng=0, vectorized=False)
sys.exit(42 if result.interrupted else 0)
"""


@posix
@pytest.mark.parametrize(
    ("method", "signals"), [("adaptive", "SIGKILL SIGINT SIGKILL"), ("cbo", "SIGINT SIGKILL")]
)
def test_real_kills_at_random_moments(method, signals, path):
    rng, evaluations = np.random.default_rng(0), 0
    for sent in (signal.Signals[name] for name in signals.split()):
        with subprocess.Popen(
            [sys.executable, "-c", SCRIPT, method, path],
            stdout=subprocess.PIPE,
            env=ENVIRONMENT,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as child:
            evaluations += len(child.stdout.read(rng.integers(10, 60)))
            time.sleep(rng.uniform(0, 0.02))
            child.send_signal(sent)
            evaluations += len(child.stdout.read())
        assert child.returncode == (42 if sent == signal.SIGINT else -sent)
    counted = Counted()
    result = run(counted, method=method, checkpoint=path, vectorized=False)
    assert_same(result, run(method=method))
    repeated = len(signals.split()) * (1 + CHECKED)  # one is in flight
    assert evaluations + counted.count <= result.nfev + repeated
    assert os.listdir(path.parent) == [path.name]


# Two runs on one path


def test_a_second_run_in_this_process_is_refused(path):
    steps = run(solve=iterate, method="cbo", checkpoint=path)
    next(steps)
    for _ in range(2):  # a refusal does not release the lock
        with pytest.raises(ValueError, match="run.npz is in use by another run, in this process"):
            run(Counted(limit=0, error=AssertionError), method="cbo", checkpoint=path)
    steps.close()
    assert_same(run(method="cbo", checkpoint=path), run(method="cbo"))


HOLDER = """
import os, sys
from gpcbo import minimize
from runs import cost, make_gp

def hold(x):
    if os.fork() == 0:  # a forked worker, which outlives the run
        print("holding", flush=True)
    sys.stdin.read()
    os._exit(0)

minimize(cost, make_gp(), method="cbo", agents=20, rng=0, checkpoint=sys.argv[1], callback=hold)
"""


@posix
def test_another_process_is_refused_until_the_first_is_killed(path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], env=ENVIRONMENT, **pipes) as first:
        assert first.stdout.readline() == b"holding\n"
        before = path.read_bytes()
        with pytest.raises(ValueError, match="in use by another run, in another process"):
            run(method="cbo", checkpoint=path)
        assert path.read_bytes() == before
        first.kill()
        first.wait()
        assert_same(run(method="cbo", checkpoint=path), run(method="cbo"))
    assert os.listdir(path.parent) == [path.name]


@posix
def test_a_file_system_without_locks_is_named_and_used(path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.lockf", unsupported)
    with pytest.warns(RuntimeWarning, match="cannot be locked"):
        assert_same(run(method="cbo", checkpoint=path), run(method="cbo"))
