"""The progress bar shows when somebody watches, and only then."""

import io
import re
import sys

import pytest
from jupyter_client.manager import start_new_kernel
from runs import assert_same, cost, make_gp

from gpcbo import minimize


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(**options):
    return minimize(cost, make_gp(), rng=0, max_evals=500, **options)


def test_the_bar_shows_cost_spread_and_time_left(capsys):
    result = run(progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert re.search(r"100%.*\d\d:\d\d left.*spread \d", last)
    assert f"cost {result.fun:.6g}" in last and f"nfev {result.nfev}" in last
    assert_same(result, run())
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("progress", "ci", "shown"), [(None, "", True), (None, "true", False), (False, "", False)]
)
def test_in_a_terminal(progress, ci, shown, monkeypatch):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setattr(sys, "stderr", Terminal())
    run(progress=progress)
    assert ("spread" in sys.stderr.getvalue()) == shown


CELL = """
from gpcbo import GP, Grid, Matern, minimize
result = minimize(lambda u: (u**2).sum(axis=1), GP(Grid([0, 1, 2]), Matern()), max_evals=200, {})
"""


def test_in_a_real_kernel(monkeypatch, request, tmp_path):
    """JupyterLab lets a cell ask for input; papermill, nbconvert and nbval do not."""
    monkeypatch.delenv("CI", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))  # another kernel may have locked the history
    root = str(request.config.rootpath)
    manager, client = start_new_kernel(startup_timeout=300, kernel_name="python3", cwd=root)

    def output(code, live):
        messages = []
        reply = client.execute_interactive(code, allow_stdin=live, output_hook=messages.append)
        assert reply["content"]["status"] == "ok"
        return "".join(
            str(m["content"].get("text", m["content"].get("data", ""))) for m in messages
        )

    try:
        assert output(CELL.format(""), live=False) == ""
        assert "spread" in output(CELL.format("workers=2"), live=True)
        shown = output("result", live=True)
        assert "nfev" in shown and len(shown) < 500
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
