"""SymPy expressions, forms and meshes as Python source that makes them again. Names stay string literals."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Iterable

import numpy as np
import sympy as sp
from sympy.printing.precedence import PRECEDENCE, precedence
from sympy.printing.str import StrPrinter

from formc.compiler.listing import Names
from formc.errors import FormError
from formc.language.functions import Component
from formc.language.geometry import Geometric
from formc.language.leaves import AXES, Expr, is_symbol, is_variable, name_of, sided_text
from formc.language.naming import Named
from formc.language.printing import quote
from formc.language.sides import SWITCHES, Limit
from formc.language.slots import OpenData
from formc.language.walks import nodes
from formc.mesh.generators import grid, tag_sides
from formc.mesh.mesh import Mesh
from formc.numerics.evaluation import is_double

_GEOMETRY = {
    "normal": ("n", "FacetNormal"),
    "cell normal": ("nu", "CellNormal"),
    "diameter": ("h", "CellDiameter"),
    "volume": ("volume", "CellVolume"),
    "area": ("area", "FacetArea"),
}
_WIDTH = 88


def string(text: str) -> str:
    return json.dumps(text) if text.isascii() else ascii(text)


def wrapped(head: str, body: str, tail: str = "", indent: int = 0) -> str:
    """A statement or an item, broken inside brackets if it is too long for a line."""
    margin = " " * indent
    if len(margin + head + body + tail) <= _WIDTH:
        return margin + head + body + tail
    body, lines = body[1:-1] if head[-1:].isalnum() else body, [""]  # After a name, the brackets are a call's.
    for word in re.findall(r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^ "'*]|\*\*)+ ?|\* ?| """, body):
        if len(margin + lines[-1] + word) > _WIDTH - 4:
            lines.append("")
        lines[-1] += word
    inner = "".join(f"\n{margin}    {line.strip()}" for line in lines if line.strip())
    return f"{margin}{head}({inner}\n{margin}){tail}"


def _sided(text: str, side: str) -> str:
    return f"fc.{sided_text(text, side)}" if side else text


class Speller(StrPrinter):  # type: ignore[misc]
    """Prints expressions, and collects the `definitions` of the names that it uses."""

    printmethod = "_no_method_of_their_own"

    def __init__(self, reserved: Iterable[str]) -> None:
        super().__init__()
        self.names = Names([*reserved, *AXES, "t", "l", "I", "O", "sp", "fc", "list", "str"])
        self.variables: set[str] = set()
        self.definitions: dict[Hashable, tuple[str, str]] = {}
        self.functions: dict[tuple[str, int], str] = {}  # By role and part.

    def define(self, key: Hashable, wish: str, value: str) -> str:
        if key not in self.definitions:
            self.definitions[key] = self.names.fresh(wish), value
        return self.definitions[key][0]

    def _print(self, node: Expr, **options: object) -> str:
        if isinstance(node, sp.MatrixBase):
            return f"sp.Matrix({self._print(list(node) if node.cols == 1 else node.tolist())})"
        if not isinstance(node, sp.Basic):
            return f"[{', '.join(map(self._print, node))}]" if isinstance(node, list) else repr(node)
        if isinstance(node, Component | Geometric | Limit):
            return _sided(self._leaf(node), node.side)
        if isinstance(node, Named):
            return self.define(node, node.name, f"fc.named({string(node.name)}, {self._print(node.value)})")
        if is_symbol(node):
            if is_variable(node):
                self.variables.add(node.name)
                return str(node.name)
            return self.define(("symbol", name_of(node)), name_of(node), f"sp.Symbol({string(name_of(node))})")
        if isinstance(node, OpenData):
            name = node.func.__name__
            return self.define(node, name, f"sp.Function({string(name)})({', '.join(map(self._print, node.args))})")
        if node.is_Float:
            return repr(float(node)) if is_double(node) else f'sp.Float("{sp.Float(node, 17)}", precision=53)'
        if node.is_Integer or node.is_Add or node.is_Mul or node in (sp.true, sp.false):
            return str(super()._print(node))
        if node.is_Rational:
            return f"sp.Rational({node.p}, {node.q})"
        if node.is_Atom:
            return f"sp.{node}"
        if node.is_Pow:
            return self._power(node)
        if isinstance(node, sp.Tuple | sp.functions.elementary.piecewise.ExprCondPair):
            return f"({', '.join(map(self._print, node.args))}{',' * (len(node.args) == 1)})"
        if getattr(sp, type(node).__name__, None) is not type(node):
            raise FormError(f"{quote(node)} cannot be written as SymPy text.")
        text = f"sp.{type(node).__name__}({', '.join(map(self._print, node.args))})"
        # A coordinate takes its side from the jump that it decides, so that is where the side is written.
        if isinstance(node, (sp.Piecewise, *SWITCHES)) and isinstance(node, sp.Expr):
            sides = {n.side for n in nodes(node) if isinstance(n, Limit)}
            return _sided(text, sides.pop()) if len(sides) == 1 else text
        return text

    def _power(self, node: Expr) -> str:
        base = self._print(node.base)
        if abs(node.exp) == sp.S.Half:
            return f"sp.sqrt({base})" if node.exp > 0 else f"1/sp.sqrt({base})"
        if precedence(node.base) <= PRECEDENCE["Pow"] or base.startswith("-"):
            base = f"({base})"
        exponent = self._print(node.exp)
        return f"{base}**{exponent}" if node.exp.is_Integer and node.exp > 0 else f"{base}**({exponent})"

    def _leaf(self, node: Expr) -> str:
        if isinstance(node, Limit):
            return self._print(node.args[0])
        if isinstance(node, Geometric):
            text, variables = self._geometric(node), node.by
        else:
            text, variables = self.functions[node.role, node.part], node.differentiated_by
        self.variables.update(variables)
        if node.subscripts:
            text += f"[{', '.join(node.subscripts)}]"
        return f"{text}.diff({', '.join(variables)})" if variables else text
        return text + (f".diff({', '.join(node.differentiated_by)})" if node.differentiated_by else "")

    def _geometric(self, node: Geometric) -> str:
        if node.quantity == "projector":
            self.variables.update(axes := AXES[: node.mesh.geometry.dim])
            return self.define(node.quantity, "P", f"fc.grad([{', '.join(axes)}], domain=mesh)")
        wish, maker = _GEOMETRY[node.quantity]
        return self.define(node.quantity, wish, f"fc.{maker}(mesh)")


def spell_mesh(mesh: Mesh) -> tuple[str, Mesh | None]:
    """An expression for the mesh: a call of a generator if one makes it. Also returns what that would make."""
    axes = [np.unique(column) for column in mesh.points.T]
    counts = [len(axis) - 1 for axis in axes]
    (cell, cells), *others = mesh.blocks.items()
    is_plain = (cell.is_simplex or cell.is_box) and mesh.geometry.element.degree == 1 and not mesh.geometry.is_embedded
    if is_plain and not others and np.prod([len(axis) for axis in axes]) == len(mesh.points):
        axes = [np.linspace(axis[0], axis[-1], len(axis)) for axis in axes]
        made = tag_sides(grid(axes, cell), axes)
        if np.array_equal(made.points, mesh.points) and np.array_equal(made.blocks[cell], cells):
            lower, upper = (tuple(float(axis[k]) for axis in axes) for k in (0, -1))
            if mesh.dim == 1:
                return f"fc.interval({lower[0]!r}, {upper[0]!r}, {counts[0]})", made
            maker = "rectangle" if mesh.dim == 2 else "box"
            return f"fc.{maker}({lower}, {upper}, {tuple(counts)}, {string(mesh.cell)})", made
    if others:
        blocks = ", ".join(f"{string(shape.name)}: {rows.tolist()}" for shape, rows in mesh.blocks.items())
        return f"fc.Mesh({mesh.points.tolist()}, {{{blocks}}})", None
    return f"fc.Mesh({mesh.points.tolist()}, {cells.tolist()}, {string(mesh.cell)})", None
