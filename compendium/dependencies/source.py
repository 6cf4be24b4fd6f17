"""Read one Python file or notebook, without running it."""

from __future__ import annotations

import ast
import hashlib
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

MAGIC = re.compile(r"^[ \t]*(%%?|!)[A-Za-z].*", re.MULTILINE)  # a line for IPython


@dataclass
class Source:
    """What a file does, and what it asks for. Names are dotted, as in ``gpcbo.problems.poisson``.

    Attributes:
        digest: A hash of the code, less its comments, docstrings, layout and ``table``.
        imports: Each name that an import binds, and what it may stand for. Those in functions too.
        loads: All that is imported.
        uses: All that the code reaches through its imports.
        names: Those that the file binds.
        strings: Its string literals.
        table: The module of each key, where the file imports modules on demand.
        is_opaque: Whether it has lines that are not Python, which might run anything.
    """

    digest: str
    imports: dict[str, set[str]] = field(default_factory=dict)
    loads: set[str] = field(default_factory=set)
    uses: set[str] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    strings: set[str] = field(default_factory=set)
    table: dict[str, Any] = field(default_factory=dict)
    is_opaque: bool = False


def read(path: Path, table_names: tuple[str, ...] = ()) -> Source:
    """A file's ``Source``. The dictionaries called ``table_names`` make up its table."""
    try:
        tree, has_magics = _parse(path)
    except (SyntaxError, ValueError):  # only the stages that load this file should fail
        return Source(digest(path.read_bytes()), is_opaque=True)
    tree = _WithoutProse().visit(tree)
    table = _take_table(tree, table_names)
    source = Source(digest(_spelt(tree).encode()), table=table, is_opaque=has_magics)
    for node in ast.walk(tree):
        _note(node, source)
    _note_uses(tree, source)
    return source


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _parse(path: Path) -> tuple[ast.Module, bool]:
    """The syntax tree, and whether lines for IPython were left out of it."""
    if path.suffix != ".ipynb":
        return ast.parse(path.read_bytes()), False
    cells = json.loads(path.read_bytes())["cells"]
    text = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    try:
        return ast.parse(text), False
    except SyntaxError:
        return ast.parse(MAGIC.sub("", text)), True


class _WithoutProse(ast.NodeTransformer):
    """Removes docstrings, placeholders, the version, and what is there for a type checker."""

    def visit_Expr(self, node: ast.Expr) -> Any:
        return None if isinstance(node.value, ast.Constant) else node

    def visit_Assign(self, node: ast.Assign) -> Any:
        match node:
            case ast.Assign([ast.Name("__version__")], ast.Constant()):
                return None  # a release changes no result
        return node

    def visit_Pass(self, node: ast.Pass) -> None:
        return None

    def visit_If(self, node: ast.If) -> Any:
        self.generic_visit(node)
        is_for_checker = ast.unparse(node.test) in ("TYPE_CHECKING", "typing.TYPE_CHECKING")
        return node.orelse if is_for_checker else node


def _take_table(tree: ast.Module, names: tuple[str, ...]) -> dict[str, Any]:
    """The entries of the named dictionaries, which are left empty in the tree."""
    table: dict[str, Any] = {}
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)) if name in names:
                assert node.value is not None
                table |= ast.literal_eval(node.value)
                node.value = ast.Dict([], [])
    return table


def _spelt(node: Any) -> str:
    """A tree as text. Unlike ``ast.dump``, this is the same in every version of Python.

    Versions differ by fields that are empty, and by empty pieces of f-strings.
    """
    match node:
        case ast.Constant(value):
            return f"Constant({value!a})"
        case ast.JoinedStr(pieces):
            return "f" + _spelt([each for each in pieces if getattr(each, "value", None) != ""])
        case ast.AST():
            fields = sorted(ast.iter_fields(node))
            filled = [f"{key}={_spelt(value)}" for key, value in fields if value not in (None, [])]
            return f"{type(node).__name__}({','.join(filled)})"
        case list():
            return f"[{','.join(map(_spelt, node))}]"
    return ascii(node)


def _note(node: ast.AST, source: Source) -> None:
    """Add to ``source`` what one node imports, binds or spells out."""
    match node:
        case ast.Import(aliases):
            for alias in aliases:
                source.loads.add(alias.name)
                bound = alias.name if alias.asname else alias.name.partition(".")[0]
                source.imports.setdefault(alias.asname or bound, set()).add(bound)
        case ast.ImportFrom(module, aliases, level):
            prefix = "." * level + (f"{module}." if module else "")
            for alias in aliases:
                source.loads.add(prefix + alias.name)
                bound = alias.asname or alias.name
                source.imports.setdefault(bound, set()).add(prefix + alias.name)
        case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
            source.names.add(name)
        case ast.Constant(str(text)):
            source.strings.add(text)


def _note_uses(node: ast.AST, source: Source) -> None:
    """Add each whole chain of attributes that starts at an imported name."""
    attributes: list[str] = []
    while isinstance(node, ast.Attribute):
        attributes.insert(0, node.attr)
        node = node.value
    if isinstance(node, ast.Name):
        for imported in source.imports.get(node.id, ()):
            source.uses.add(".".join([imported, *attributes]))
    for child in ast.iter_child_nodes(node):
        _note_uses(child, source)
