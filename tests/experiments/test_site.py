"""The site of a small project. `make test` builds the real one."""

import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

import gpcbo
from compendium.run import LEFT_OUT, run
from compendium.site import api, check, contents
from compendium.site.__main__ import render
from compendium.site.pages import Pages

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # of Sphinx's plug-ins

KERNEL = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
DRAWING = '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>'


def write(root, files):
    for name, content in files.items():
        if isinstance(content, list):
            content = nbformat.writes(new_notebook(cells=content, metadata=KERNEL))
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content, encoding="utf-8")


def build(root, readme):
    """The faults of a site whose front page is ``readme``, and a reader of its pages."""
    slider = new_output("display_data", {"text/html": "<input type='range'>"})
    files = {
        "README.md": f"# Front\n\n{readme}\n",
        "docs/page.md": "# Page\n\n## The `rng` argument\n\n$x[0](y)$",
        "notebooks/one.ipynb": [new_markdown_cell("# As written")],
        "notebooks/new.ipynb": [new_code_cell("untitled = 1", outputs=[slider])],
        "paper_figures/one/one.ipynb": [
            new_markdown_cell("# As stored\n\n[Up](../../notebooks/../README.md)\n\n## A run"),
            new_code_cell(LEFT_OUT, outputs=[slider], metadata={"tags": ["remove-input"]}),
        ],
        "paper_figures/one/figure.svg": DRAWING,
        "paper_figures/one/table.md": "| a |\n|---|\n| 1 |",
        "paper_figures/one/history.csv": "a\n1",
        "code/solver.py": "answer = 42",
    }
    write(root, files)
    pages = Pages(root, root / "build" / "source")
    pages.write_front_page({"The manual": [pages.add(root / "docs" / "page.md")]})
    faults = pages.faults + render(pages.source, root / "build" / "site")
    return faults, lambda name: (root / "build" / "site" / name).read_text("utf-8")


def test_every_kind_of_link_leads_to_its_content(tmp_path):
    readme = (
        "[run](notebooks/one.ipynb#a-run) [copy](paper_figures/one/one.ipynb) "
        "[unrun](paper_figures/new/new.ipynb) [heading](docs/page.md#the-rng-argument) "
        "[code](code/solver.py) [folder](paper_figures/one) "
        "[data](paper_figures/one/history.csv) `f[0](x)` ![drawn](paper_figures/one/figure.svg)"
    )
    faults, read = build(tmp_path, readme)
    assert faults == []
    found = re.findall(r'href="([^"]+)"[^>]*><span[^>]*>(\w+)<', read("index.html"))
    links = {text: address for address, text in found}
    assert links["run"] == "notebooks/one.html#a-run" and links["copy"] == "notebooks/one.html"
    assert "As stored" in read(links["copy"]) and "type='range'" in read(links["copy"])
    assert "leaves out" not in read(links["copy"])
    assert "untitled" in read(links["unrun"]) and "type='range'" not in read(links["unrun"])
    assert ">42<" in read(links["code"]) and read(links["data"]) == "a\n1"
    assert "figure.svg" in read(links["folder"]) and "f[0](x)" in read("index.html")
    assert "_static/tex-svg-full.js" in read("docs/page.html")


@pytest.mark.parametrize(
    ("readme", "fault"),
    [
        ("[a](docs/page.md#no-such-heading)", "warnings"),
        ("### A heading that skips a level", "warnings"),
        ("![a](lost.png)", "README.md: lost.png is not in the project"),
    ],
)
def test_a_warning_or_a_broken_link_is_a_fault(tmp_path, readme, fault):
    assert fault in "\n".join(build(tmp_path, readme)[0])


def test_raw_html_is_checked_too(tmp_path):
    sound = '<a href="b.html#here"></a><a href="https://example.org"></a><img src="data:,">'
    broken = '<a href="b.html#gone"></a><img src="c.png"><script src="//example.org/a.js"></script>'
    write(tmp_path, {"a.html": sound + broken, "b.html": '<p id="here">'})
    assert check.faults(tmp_path) == [
        "a.html: b.html#gone has no such anchor.",
        "a.html: c.png is not in the site.",
        "a.html loads //example.org/a.js from elsewhere.",
    ]


def test_a_page_that_the_contents_lack_is_added_and_a_lost_one_is_named(tmp_path):
    write(tmp_path, dict.fromkeys(["a.md", "new.md", "z.md"], ""))
    parts = contents.parts(tmp_path, {"First": ["z.md", "*.md"], "Last": ["a.md", "*.md"]})
    names = {caption: [file.stem for file in files] for caption, files in parts.items()}
    assert names == {"First": ["z", "new"], "Last": ["a"]}
    with pytest.raises(SystemExit, match="lists lost.md"):
        contents.parts(tmp_path, {"First": ["lost.md"]})


def test_the_reference_has_every_public_name_once(tmp_path):
    text = "".join((tmp_path / f"{page[1:]}.rst").read_text() for page in api.write(tmp_path))
    public = [*gpcbo.__all__, *gpcbo.problems.__all__, "solution", "swarm", "convergence"]
    assert sorted(re.findall(r"::(\w+)\n", text)) == sorted(public)


def test_a_stored_copy_has_one_parameter_cell_and_no_storing_code(tmp_path, capsys):
    parameters = (
        'name = "α"; tau = 0.5  # τ, the step\nalpha = 3e5\n'
        'cbo = {\n    "agents": 5,  # N\n    "lam": 1.0,\n}\nseeds = [0]'
    )
    storing = {"tags": ["storing"]}
    cells = [
        new_code_cell(parameters, metadata={"tags": ["parameters"]}),
        new_markdown_cell("How it is stored", metadata=storing),
        new_code_cell("import sys; print('a warning', file=sys.stderr)", metadata=storing),
        new_code_cell("print('stored')\n2 * tau", metadata=storing),
    ]
    write(tmp_path, {"demo.ipynb": cells})
    changes = dict(tau=2, alpha=300000, cbo={"agents": 70}, seeds=[0, 1])
    run(tmp_path / "demo.ipynb", tmp_path / "out", **changes)

    merged, shown = nbformat.read(tmp_path / "out" / "demo.ipynb", as_version=4).cells
    assert merged.source == (
        'name = "α"; tau = 2.0  # τ, the step\nalpha = 3e5\n'
        'cbo = {\n    "agents": 70,  # N\n    "lam": 1.0,\n}\nseeds = [0, 1]\n'
        f'output = "{(tmp_path / "out").as_posix()}"'
    )
    assert shown.source == LEFT_OUT and [o.data["text/plain"] for o in shown.outputs] == ["4.0"]
    assert "a warning" in capsys.readouterr().err
