"""Copy the project's files into a folder of Sphinx's sources, and point their links at the site.

The files are written to be read in the repository, where a link may lead to any file or folder.
So whatever a page links to gets a page too, or else becomes a download.
"""

from __future__ import annotations

import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import nbformat

# Code and formulae are matched first, so that `f[0](x)` is not taken for a link.
LINK = re.compile(
    r"(?P<ticks>`+)(?s:.*?)(?P=ticks)|\$\$(?s:.*?)\$\$|\$[^$\n]+\$"
    r"|(?P<image>!\[[^\]]*)?\]\((?![a-z]+:|#)(?P<path>[^)#\s]+)(?P<anchor>#[^)\s]*)?\)"
)
IMAGES = {".png", ".gif", ".svg", ".jpg"}
LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml", ".toml": "toml", "": "text"}
ORPHAN = "---\norphan: true\nnosearch: true\n---\n\n"  # for a page that only links lead to


class Pages:
    """Writes the pages of files under ``root`` into ``source``, and collects their broken links."""

    def __init__(self, root: Path, source: Path) -> None:
        self.root, self.source = root, source
        self.faults: list[str] = []
        self._begun = {"/index.md"}
        self._notebooks = _by_name(root / "notebooks")
        self._stored = _by_name(root / "paper_figures")

    def add(self, file: Path) -> str:
        """Give a file or a folder its page, unless it has one. Returns its address in Sphinx."""
        if file == self.root / "README.md":
            return "/index.md"
        if file.suffix == ".ipynb" and file == self._stored.get(file.name):
            file = self._notebooks.get(file.name, file)
        name = self._name(file)
        if file.suffix not in {".md", ".ipynb", *IMAGES, *LANGUAGES} and not file.is_dir():
            return self._copy(file)

        address = f"/{name}" if file.suffix in (".md", ".ipynb") else f"/files/{name}.md"
        if address not in self._begun:
            self._begun.add(address)
            self._write(address, self._page(file))
        return address

    def write_front_page(self, parts: dict[str, list[str]]) -> None:
        """Write the README, with the table of contents from the addresses of each part."""
        readme = self.root / "README.md"
        text = self._relinked(readme.read_text("utf-8"), readme)
        for caption, addresses in parts.items():
            entries = "\n".join(addresses)
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
        self._write("/index.md", text)

    def _page(self, file: Path) -> str:
        if file.suffix == ".ipynb":
            return self._notebook(file)
        title = f"# `{self._name(file)}`\n\n"
        if file.suffix == ".md":
            text = self._relinked(file.read_text("utf-8"), file)
            header = "---\norphan: true\n---\n\n"  # a stored table is in no part of the contents
            return header + (text if _has_title(text) else title + text)
        if file.is_dir():
            return ORPHAN + title + self._listing(file)
        if file.suffix in IMAGES:
            return ORPHAN + title + f"![{file.stem}]({self._copy(file)})\n"
        language = LANGUAGES[file.suffix]
        code = f"```{{literalinclude}} {self._copy(file)}\n:language: {language}\n```\n"
        return ORPHAN + title + code

    def _notebook(self, file: Path) -> str:
        """The stored copy of a notebook, or else the notebook as written, with no outputs."""
        shown = self._stored.get(file.name, file)
        notebook = nbformat.read(shown, as_version=4)
        for cell in notebook.cells:
            if cell.cell_type == "markdown":
                cell.source = self._relinked(cell.source, shown)
            elif cell.cell_type == "code" and file.name not in self._stored:
                cell.outputs, cell.execution_count = [], None
            for output in cell.get("outputs", ()):
                if table := output.get("data", {}).get("text/markdown"):
                    output.data["text/markdown"] = self._relinked(table, shown)

        original = f"{{download}}`{self._name(file)} <{self._copy(file)}>`"
        if file.name in self._stored:
            note = f"This is the stored run of {original}, without the code that stores results."
        else:
            note = f"This is {original} as written. No run of it is stored, so it has no figures."
        note += " To run it, start `make lab` in a clone."
        if not notebook.cells or not _has_title(notebook.cells[0].source):
            notebook.cells.insert(0, nbformat.v4.new_markdown_cell(f"# `{file.name}`"))
        title, _, rest = notebook.cells[0].source.lstrip().partition("\n")
        notebook.cells[0].source = f"{title}\n\n{{.origin}}\n{note}\n\n{rest}"
        notebook.metadata.orphan = True
        notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
        return nbformat.writes(notebook)

    def _listing(self, folder: Path) -> str:
        """A folder's files as links, and then its figures."""
        files = sorted(file for file in folder.iterdir() if not file.name.startswith((".", "__p")))
        links = [f"- [`{f.name}`]({self.add(f)})\n" for f in files if f.suffix not in IMAGES]
        figures = [f"\n![{f.stem}]({self._copy(f)})\n" for f in files if f.suffix in IMAGES]
        return "".join(links + figures)

    def _relinked(self, text: str, page: Path) -> str:
        """The Markdown of ``page``, with each relative link pointed at the site."""

        def replace(link: re.Match[str]) -> str:
            if not link["path"]:
                return link[0]
            target = Path(os.path.normpath(page.parent / unquote(link["path"])))
            if target.name not in self._stored and self.root / "paper_figures" in target.parents:
                target = self._notebooks.get(target.name, target)  # its stage has yet to run
            if not (target.exists() and self.root in target.parents):
                self.faults.append(f"{self._name(page)}: {link['path']} is not in the project.")
                return link[0]
            if link["image"]:
                return f"{link['image']}]({self._copy(target)})"
            return f"]({self.add(target)}{link['anchor'] or ''})"

        return LINK.sub(replace, text)

    def _copy(self, file: Path) -> str:
        """Put a file, unchanged, where Sphinx does not take it for a page."""
        copy = self.source / "_copies" / self._name(file)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
        return f"/_copies/{self._name(file)}"

    def _write(self, address: str, text: str) -> None:
        file = self.source / address.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding="utf-8")

    def _name(self, file: Path) -> str:
        return file.relative_to(self.root).as_posix()


def _by_name(folder: Path) -> dict[str, Path]:
    return {file.name: file for file in sorted(folder.rglob("*.ipynb"))}


def _has_title(text: str) -> bool:
    return text.lstrip().startswith("# ")
