"""A stage depends on all of the project's code that it runs, and not on what should leave it be.

Edits are made to a copy of the project, and no stage is run for them: one counts as run again if
its list of code changes. What the stages really execute is found by probe.py.
"""

import ast
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from dvc.repo import Repo

from compendium import checkpoints
from compendium.dependencies import __main__ as listing
from compendium.dependencies.closure import Project
from compendium.dependencies.source import read

ROOT = Path(__file__).parents[2]
SOURCES = ("gpcbo", "compendium", "notebooks")
PAPER = {"gp_samples", "bvp_1d", "poisson", "nonlinear_poisson", "noise", "ivp_and_energy"}
PAPER |= {"open_questions", "shepherd_run", "shepherd_descent", "shepherd", "verdict"}
PAPER |= {"shepherd_modal_run"}
PEERS = {"peers_multimodal", "peers_bvp", "peers_shepherd", "peers_cases"}
# The other stages that probe.py runs. Between them they load by each of gpcbo's tables.
PROBED = {"ours_cbo", "ours_cbs", "gallery_robin", "gallery_eigenvalue"}
# The other stages on which edits are tried. Those that share a list of code come together.
WATCHED = {"ours", "ours_cbo", "ours_cbs", "shepherd_default_run", "shepherd_jac_run"}
WATCHED |= {"fingerprints", "gallery_robin"}
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:dvc")


@pytest.fixture(scope="module")
def stages():
    """As DVC resolves them."""
    with Repo(str(ROOT), config={"core": {"no_scm": True}}) as repo:
        repo.index.check_graph()
        yield repo.index.stages


@pytest.fixture(scope="module")
def lists(stages):
    return listing.lists(stages, Project())


@pytest.fixture
def copy(tmp_path):
    """A copy of the project's sources."""
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*cache*"))
    shutil.copy(ROOT / "params.yaml", tmp_path)
    return tmp_path


@pytest.fixture
def rerun(stages, lists, copy):
    """Gives the stages whose list the edits to ``copy`` have changed."""

    watched = [stage for stage in stages if group(stage) in PAPER | PEERS | WATCHED]

    def changed():
        new = listing.lists(watched, Project(copy))
        paths = {path for path in new if new[path] != lists[path]}
        return {group(stage) for stage in watched if paths & set(deps(stage))}

    return changed


def group(stage):
    return stage.name.partition("@")[0]


def deps(stage):
    return [Path(dep.def_path) for dep in stage.deps if dep not in stage.params]


def upstream(stages, name):
    """The groups that ``dvc repro name`` considers."""
    (stage,) = [stage for stage in stages if stage.name == name]
    graph, found = stage.repo.index.graph, [stage]
    for each in found:
        found += [other for other in graph.successors(each) if other not in found]
    return set(map(group, found))


def append(file, text):
    file.write_text(file.read_text(encoding="utf-8") + text, encoding="utf-8")


def replace(file, old, new):
    text = file.read_text(encoding="utf-8")
    assert old in text
    file.write_text(text.replace(old, new, 1), encoding="utf-8")


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")


def notebook(*sources):
    return json.dumps({"cells": [{"cell_type": "code", "source": each} for each in sources]})


def probe(commands):
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("probe.py")],
        input=json.dumps(commands),
        text=True,
        stdout=subprocess.PIPE,
    )
    assert done.returncode == 0, "a stage has failed in miniature: see the captured stderr"
    return json.loads(done.stdout)


# Code that a stage runs


def test_a_stage_lists_all_the_code_that_it_executes(stages, lists):
    wanted = (PAPER | PEERS | PROBED) - {"verdict"}
    samples = {group(stage): stage for stage in reversed(stages) if group(stage) in wanted}
    executed = probe([stage.cmd for stage in samples.values()])
    for name, stage in samples.items():
        files = set(executed[stage.cmd])
        assert "gpcbo/gp/process.py" in files
        if name in PEERS:  # the fingerprints stand for the library
            assert files - set(listing.code([stage], Project())) == set(), name
            files = {file for file in files if not file.startswith("gpcbo/")}
        (listed,) = [lists[path] for path in deps(stage) if path in lists]
        assert files - set(listed) == set(), name


def test_the_probe_sees_what_only_a_worker_loads(tmp_path, monkeypatch):
    start = "subprocess.run([sys.executable, '-c', 'import gpcbo.references.lbfgs'], check=True)"
    write(tmp_path, {"parent.py": f"import subprocess, sys\n{start}"})
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "gpcbo/references/lbfgs.py" in probe(["python -m parent"])["python -m parent"]


def test_every_python_stage_depends_on_its_code(stages, lists):
    for stage in stages:
        if "compendium/python" in stage.cmd:
            folders = {Path("gpcbo"), Path("compendium")} <= set(deps(stage))
            assert folders or lists.keys() & set(deps(stage)), stage.name


def test_each_peer_depends_on_a_fingerprint_that_follows_its_problem(stages, lists):
    covered = lists[listing.LISTS / "fingerprints.txt"]
    for stage in stages:
        if any(path.is_relative_to(listing.PEERS) for path in deps(stage)):
            assert any(path.parent.name == "fingerprints" for path in deps(stage))
    peers = [stage for stage in stages if group(stage) in PEERS]
    library = {name for name in listing.code(peers, Project()) if name.startswith("gpcbo/")}
    assert library <= set(covered)


def test_no_result_is_made_of_a_docstring_or_a_comment(lists):
    """The hashes would not see it change. A script's docstring may be its ``--help``."""
    as_help = re.compile(r"description=__doc__|stage\(__doc__")
    for name in set().union(*lists.values()):
        if name.endswith((".py", ".ipynb")):
            text = as_help.sub("", (ROOT / name).read_text(encoding="utf-8"))
            assert not re.search(r"__doc__|getdoc|getsource|getcomments", text), name


# The four edits


def test_comments_docstrings_layout_and_the_version_rerun_nothing(copy, rerun):
    for file in copy.rglob("*.py"):
        tree = ast.parse(file.read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                node.body.insert(0, ast.Expr(ast.Constant("Another docstring.")))
        file.write_text(f"# Another comment\n{ast.unparse(tree)}\n", encoding="utf-8")
    append(copy / "compendium/python", "# Another comment\n")
    replace(copy / "gpcbo/__init__.py", "__version__ = '", "__version__ = '9")
    assert rerun() == set()


def test_code_outside_the_core_reruns_neither_the_paper_nor_the_peers(copy, rerun):
    for file in [*(copy / "gpcbo/solvers").rglob("*.py"), copy / "gpcbo/_released.py"]:
        append(file, "\nEDITED = True\n")
    append(copy / "gpcbo/problems/control.py", "\nEDITED = True\n")
    changed = rerun()
    assert {"ours", "shepherd_default_run", "gallery_robin", "fingerprints"} <= changed
    assert not changed & (PAPER | PEERS)


def test_code_in_the_core_reruns_the_paper_and_checks_the_peers_problems(copy, rerun):
    append(copy / "gpcbo/domain/stencils.py", "\nEDITED = True\n")
    changed = rerun()
    assert PAPER - {"verdict"} | {"fingerprints"} <= changed
    assert not changed & PEERS


def test_a_problem_reruns_only_the_stages_that_import_it(copy, rerun):
    append(copy / "gpcbo/problems/bvp.py", "\nEDITED = True\n")
    changed = rerun()
    assert {"poisson", "fingerprints"} <= changed
    assert not changed & {"shepherd_run", "shepherd_descent", "shepherd_default_run"}


def test_the_peers_own_code_reruns_them(copy, rerun):
    append(copy / "compendium/comparison/peers.py", "\nEDITED = True\n")
    assert rerun() & (PAPER | PEERS) == PEERS - {"peers_cases"}


def test_a_new_variant_reruns_only_the_stages_that_name_it(copy, rerun):
    write(copy, {"gpcbo/cbo/heavy_ball.py": "class HeavyBall: ..."})
    home = '_HOMES = {"HeavyBall": "gpcbo.cbo.heavy_ball",'
    replace(copy / "gpcbo/__init__.py", "_HOMES = {", home)
    stub = "if TYPE_CHECKING:\n    from gpcbo.cbo.heavy_ball import HeavyBall as HeavyBall"
    replace(copy / "gpcbo/__init__.py", "if TYPE_CHECKING:", stub)
    entry = 'METHODS = {"heavy_ball": ("gpcbo.cbo.heavy_ball", "HeavyBall"),'
    replace(copy / "gpcbo/solvers/methods.py", "METHODS = {", entry)
    assert rerun() == set()
    replace(copy / "params.yaml", "\npoisson:\n", "\npoisson:\n  other: gpcbo:HeavyBall\n")
    replace(copy / "params.yaml", "  robin:\n", "  robin:\n    method: heavy_ball\n")
    assert rerun() == {"poisson", "gallery_robin"}


# How code is found

LIBRARY = {
    "gpcbo/__init__.py": '_HOMES = {"A": "gpcbo.a", "B": "gpcbo.b"}\n'
    '_MODULES = {"problems": "gpcbo.problems"}',
    "gpcbo/a.py": "",
    "gpcbo/b.py": "",
    "gpcbo/problems/__init__.py": '_MODULES = {"one": "c", "two": "d"}',
    "gpcbo/problems/c.py": "",
    "gpcbo/problems/d.py": "from ..b import B",
    "helper.py": "from gpcbo import problems",
    "variants/__init__.py": "",
    "variants/mine.py": "import beside",
    "variants/beside.py": "",
}


@pytest.mark.parametrize(
    ("source", "reached"),
    [
        ("import gpcbo", ""),
        ("from gpcbo import A", "a"),
        ("import gpcbo as g\ng.B.option", "b"),
        ("def later():\n    from gpcbo.a import A", "a"),
        ("if TYPE_CHECKING:\n    import gpcbo.a\nelse:\n    import gpcbo.b", "b"),
        ("import gpcbo\ngpcbo.problems.one()", "c"),
        ("from gpcbo.problems import two", "b d"),
        ("from gpcbo import problems\ngetattr(problems, name)", "b c d"),
        ("from gpcbo import *", "a b c d"),
        ("from helper import problems\nproblems.one()", "c helper"),
        ("import scipy\nscipy.A", ""),
        ("import_module('gpcbo.a')", "a"),
        ("method = 'gpcbo:B'", "b"),
        ("method = 'variants.mine:method'", "beside mine"),
        ("method = 'variants/mine.py:method'", "beside mine"),
        ("from gpcbo.optimize import minimize", "a b c d"),  # a path of an earlier release
        ("from gpcbo import optimize", "a b c d"),
        ("import helper\n%time run()", "a b c d helper"),
        ("this is no Python", "a b c d"),
    ],
)
def test_what_a_notebook_reaches(tmp_path, source, reached):
    write(tmp_path, LIBRARY | {"lesson.ipynb": notebook(source)})
    files = [Path(name) for name in Project(tmp_path).code(["lesson.ipynb"])]
    modules = {file.stem for file in files if file.suffix == ".py"} - {"__init__"}
    assert sorted(modules) == reached.split()


def test_an_entry_that_points_elsewhere_is_a_change(tmp_path):
    write(tmp_path, LIBRARY | {"run.py": "import gpcbo.a, gpcbo.b\ngpcbo.A"})
    before = Project(tmp_path).code(["run"])
    replace(tmp_path / "gpcbo/__init__.py", '"A": "gpcbo.a"', '"A": "gpcbo.b"')
    assert Project(tmp_path).code(["run"]) != before


def test_programs_that_differ_have_different_hashes(tmp_path):
    programs = ["x = 0", "x = 0.0", "x = False", "x = None", "x = ''", "x = '0'", "x = b'0'"]
    programs += ["x = f'{y}'", "x = f'{y!r}'", "x = f'{y:.2f}'", "x = f'{y} '", "x = 'y'", "x = y"]
    programs += ["x = y[1:]", "x = y[:1]", "x = {**y}", "x = {None: y}", "x = '# a'", "x = '# b'"]
    programs += ["if a:\n  b\nc", "if a:\n  b\n  c", "if a:\n  pass\nelse:\n  b", "if a:\n  b"]
    hashes = set()
    for program in programs:
        write(tmp_path, {"one.py": program})
        hashes.add(read(tmp_path / "one.py").digest)
    assert len(hashes) == len(programs)


def test_the_hash_is_the_same_in_every_python(tmp_path):
    """Python 3.11, 3.12 and 3.14 agree on this one, though their trees of the program differ."""
    program = "class A:\n  def f(self, x=None):\n    return f'{x:>{self.width}} ξ' '!' f'{x=}'"
    write(tmp_path, {"one.py": program})
    assert read(tmp_path / "one.py").digest == "484958db2ef5f5f0"


def test_a_checkpoint_outlives_a_comment_but_not_an_edit(tmp_path, monkeypatch):
    write(tmp_path, LIBRARY | {"run.py": "import gpcbo.a"})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(checkpoints, "Project", lambda: Project(tmp_path))

    def folder():
        with checkpoints.resumable("run", {"method": "variants/mine.py:m"}, "run.py") as found:
            return found

    first = folder()
    append(tmp_path / "gpcbo/a.py", "# a comment\n")
    append(tmp_path / "gpcbo/b.py", "unused = 1\n")
    assert folder() == first
    append(tmp_path / "gpcbo/a.py", "x = 1\n")
    second = folder()
    append(tmp_path / "variants/mine.py", "\nx = 1\n")
    assert len({first, second, folder()}) == 3


# The pipeline


def test_dvc_follows_a_file_that_a_parameter_names(copy, stages, monkeypatch):
    """With DVC itself, the real first stage, and one stage that counts its runs."""
    (first,) = [stage for stage in stages if stage.name == "code"]
    assert {f"{path}/" for path in deps(first)} >= set(listing.WATCHED)
    code = {
        "cmd": f"{sys.executable} -m compendium.dependencies",
        "deps": [str(path) for path in deps(first)],
        "outs": [{str(listing.LISTS): {"cache": False}}],
    }
    own = {"cmd": "echo run >> log", "deps": [f"{listing.LISTS}/own.txt"], "params": ["method"]}
    pipeline = json.dumps({"stages": {"code": code, "own": own}})
    write(copy, {"dvc.yaml": pipeline, "params.yaml": "method: mine.py:m", "mine.py": "m = 1\n"})
    write(copy, {".dvcignore": "__pycache__/\n"})
    monkeypatch.chdir(copy)
    monkeypatch.setenv("DVC_NO_ANALYTICS", "1")
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(copy / "site"))
    Repo.init(str(copy), no_scm=True).close()

    def status():
        with Repo(str(copy)) as repo:
            return repo.status()

    def runs():
        with Repo(str(copy)) as repo:
            repo.reproduce("own")
        return (copy / "log").read_text().count("run")

    assert runs() == 1 and not status()
    append(copy / "mine.py", "# a comment\n")
    assert runs() == 1
    with Repo(str(copy)) as repo:
        repo.commit(None, force=True)
    append(copy / "mine.py", "m = 2\n")
    assert "code" in status()
    assert runs() == 2 and not status()
    append(copy / "dvc.yaml", "\n")
    assert "code" in status()


def test_the_verdict_needs_the_papers_stages_alone(stages):
    assert upstream(stages, "verdict") == PAPER | {"code"}


@pytest.mark.parametrize("name", ["default_method", "shepherd_default"])
def test_a_new_ablation_is_no_change_to_the_notebooks_that_do_not_show_it(stages, name):
    (stage,) = [stage for stage in stages if stage.name == name]
    assert not any(map(Path("paper_figures/runs/ours/ablation.json").is_relative_to, deps(stage)))


def test_sources_exist_and_results_are_kept_in_git(stages):
    for stage in stages:
        sources = [path for path in deps(stage) if not path.is_relative_to("paper_figures")]
        assert all((ROOT / path).exists() for path in sources), stage.name
        assert not any(out.use_cache for out in stage.outs), stage.name
