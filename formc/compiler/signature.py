"""The cache key of a form: all that its code depends on, and neither the mesh nor any value."""

import hashlib
from functools import cache
from pathlib import Path

import basix
import numpy as np
import sympy as sp

from formc.compiler.check import Checked
from formc.compiler.rendering import TEMPLATES
from formc.language.functions import Component, Function
from formc.language.geometry import Geometric
from formc.language.leaves import Expr, is_symbol, name_of
from formc.language.naming import Named
from formc.language.slots import OpenData
from formc.numerics.numpy_names import has_quick_tangent
from formc.version import __version__


@cache
def toolchain() -> str:
    """A digest of the versions, of what the processor decides, of the templates and of the compiler's own source."""
    versions = __version__, sp.__version__, np.__version__, basix.__version__
    digest = hashlib.sha256(repr((versions, has_quick_tangent())).encode())
    package = Path(__file__).parents[1]
    sources = [
        path for layer in ("numerics", "elements", "language", "compiler") for path in (package / layer).glob("*.py")
    ]
    for path in sorted([*sources, *TEMPLATES.glob("*.jinja")], key=lambda path: (path.parent.name, path.name)):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def signature(checked: Checked) -> str:
    lines: list[object] = []
    numbers: dict[Expr, int] = {}

    def described(function: Function) -> object:
        number = checked.fields.index(function) if function in checked.fields else None
        parts = [(part.element, part.shape, part.on_facets) for part in function.space.parts]
        return function.role, number, function.names, parts, function.is_complex

    def number(node: Expr) -> int:
        if node not in numbers:
            if isinstance(node, Component):
                line: object = described(node.function), node.part, node.index, node.orders, node.side
            elif isinstance(node, Geometric):
                line = node.key[:4]
            elif isinstance(node, Named):
                line = tuple(node.label), number(node.value)
            elif is_symbol(node):
                line = name_of(node), checked.parameters.index(node) if node in checked.parameters else None
                line += tuple(sorted(node.assumptions0.items()))
            elif node.is_Atom:
                line = sp.srepr(node)
            else:
                line = isinstance(node, OpenData), type(node).__name__, [number(arg) for arg in node.args]
            numbers[node] = len(lines)
            lines.append(line)
        return numbers[node]

    for group in checked.groups:
        terms = [
            (number(t.integrand), t.origin is None or number(t.origin), t.measure.degree, t.measure.rule)
            for t in group.terms
        ]
        lines.append((group.measure.kind, group.setting, terms))
    is_periodic = bool(checked.gluings)
    cells = list(checked.mesh.blocks), checked.mesh.geometry.dim, is_periodic, checked.has_complex_numbers
    header = toolchain(), checked.elements, cells, checked.mapping, list(map(described, checked.arguments))
    return hashlib.sha256(ascii((header, lines)).encode()).hexdigest()[:40]
