"""The points at which a kernel samples its integrand, and the tables of basis functions there."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from formc.arrays import Array
from formc.compiler.check import Checked
from formc.compiler.degrees import Quadrature
from formc.compiler.program import Binds, Node, Program, Value, Varies, fields
from formc.compiler.reference import derivative_letters
from formc.elements.bases import Derivative
from formc.elements.cells import Cell
from formc.elements.element import Element
from formc.elements.quadrature import Rule, quadrature


@dataclass(frozen=True)
class Points:
    """A rule on the "cell" or on a "facet"; or points whose tables are "given" when the kernel is called."""

    on: str
    quadrature: Quadrature = Quadrature(0)
    shape: Cell | None = None  # Of that cell or facet.


class Basis(NamedTuple):
    """A reference derivative of one component of all the basis functions of an element."""

    element: Element
    derivative: Derivative
    component: int = 0
    side: int = 0


@dataclass(frozen=True, eq=False)
class Table:
    values: Array
    comment: str


class Tables:
    """Makes the nodes that hold tables, each once per module."""

    def __init__(self, program: Program, checked: Checked) -> None:
        self.program, self.elements = program, checked.elements
        self._is_mixed = len(checked.mesh.blocks) > 1
        self._oriented = checked.oriented and any(group.measure.kind == "dS" for group in checked.groups)
        self._values: dict[tuple[Basis, Points], Array] = {}

    def rule(self, points: Points) -> Rule:
        chosen = points.quadrature
        if points.shape is None:
            return Rule(np.zeros((1, 0)), np.ones(1))
        return quadrature(points.shape, chosen.degree, chosen.scheme, chosen.macro)

    def count(self, points: Points) -> int:
        return len(self.rule(points).weights)

    def _suffix(self, points: Points) -> str:
        return {"cell": f"AT_{self.count(points)}", "facet": f"AT_FACET_{self.count(points)}", "given": "AT_POINTS"}[
            points.on
        ]

    def constant(self, name: str, values: Array, comment: str) -> Node:
        return self.program.given((name, values.shape, values.tobytes()), name, Table(values, comment))

    def weights(self, points: Points) -> Node:
        return self.constant(f"WEIGHTS_{self._suffix(points)}", self.rule(points).weights, f"The {points.quadrature}.")

    def facet(self, side: int) -> Node:
        return self.program.given(("facet", side), "facet" + "_minus" * side, ("facet", side))

    def normal(self, axis: int, cell: Cell, facet: Cell, side: int) -> Value:
        """A component of the scaled outward normal of the reference facet."""
        normals = cell.facet_normals[[number for number, _ in cell.placements(facet, self._oriented)]]
        comment = "Outward normals of the reference cell, scaled by the size of their facets: [facet, axis]."
        table = self.constant(self._on(cell, "NORMALS"), normals, comment)
        return Value(Fraction(1), self.program.view(f"{{0}}[{{1}}, {axis}]", table, self.facet(side)))

    def _on(self, cell: Cell, name: str) -> str:
        return f"{cell.name.upper()}_{name}" if self._is_mixed else name

    def values(self, basis: Basis, points: Points) -> Array:
        """A table's numbers: [point, dof] on the cell, and [placement, point, dof] on facets."""
        basis = basis._replace(side=0)
        if (basis, points) not in self._values:
            where, (element, derivative, component, _) = self.rule(points).points, basis
            if points.on == "cell":
                table = element.tabulate(where, derivative)
            else:
                assert points.shape
                placements = element.cell.placements(points.shape, self._oriented)
                placed = [(points.shape.embed(where, corners), f) for f, corners in placements]
                table = np.array([element.tabulate(X, derivative, facet) for X, facet in placed])
            self._values[basis, points] = table[..., component]
        return self._values[basis, points]

    def table(self, basis: Basis, points: Points) -> Node:
        """The node of a table with axes [point, dof]."""
        name, comment = _described(basis)
        name = self._on(basis.element.cell, f"{name}_{self._suffix(points)}")
        if points.on == "given":
            source = (
                "table",
                self.elements.index(basis.element.on(self.elements[0].cell)),
                basis.derivative,
                basis.component,
            )
            return self.program.given(source, f"{_described(basis)[0]}_{self._suffix(points)}".lower(), source)
        axes = "[point, dof]" if points.on == "cell" else "[facet, point, dof]"
        node = self.constant(name, self.values(basis, points), f"{comment}: {axes}.")
        return node if points.on == "cell" else self.program.view("{0}[{1}]", node, self.facet(basis.side))

    def is_constant(self, basis: Basis) -> bool:
        element = basis.element
        return element.derivative_degree(basis.derivative) == 0 and not element.is_macro and element.family != "Trace"

    def row(self, basis: Basis) -> Array:
        """The values of a basis that is constant on the cell."""
        return basis.element.tabulate(basis.element.cell.vertices.mean(axis=0)[None], basis.derivative)[
            0, :, basis.component
        ]

    def row_node(self, basis: Basis) -> Node:
        name, comment = _described(basis)
        return self.constant(
            self._on(basis.element.cell, name), self.row(basis), f"{comment}, which is constant: [dof]."
        )

    def factors(self, basis: Basis, points: Points) -> tuple[list[Node], Node] | None:
        """A table as a product of 1D tables, and the dofs in the product's order; where that saves work."""
        line = self.rule(points).line
        if points.on != "cell" or line is None or basis.element.degree < 2 or basis.element.factors is None:
            return None
        element, order = basis.element.factors
        tables = []
        for derivative in basis.derivative:
            name, comment = _described(Basis(element, (derivative,)))
            values = element.tabulate(line.points, (derivative,))[:, :, 0]
            tables.append(self.constant(f"LINE_{name}_AT_{len(values)}", values, f"{comment} in 1D: [point, dof]."))
        name = _described(basis._replace(derivative=()))[0]
        return tables, self.constant(f"{name}_ORDER", order, "The dofs in the order of the product of 1D bases.")

    def evaluate(self, basis: Basis, points: Points, dofs: Node) -> Value:
        """The function whose dofs, with axes [dof, cell], are in a node."""
        program, size = self.program, basis.element.size
        if self.is_constant(basis):
            row = self.row(basis)
            if np.count_nonzero(row) <= 2:
                entries = [(float(row[i]), program.view(f"{{0}}[{i}]", dofs)) for i in np.flatnonzero(row)]
                return program.total(Value(*entry) for entry in entries)
            template, operands, varies, count = "{0} @ {1}", [self.row_node(basis), dofs], Varies.BY_CELL, 1
        else:
            template = "combine({0}, {1})" if points.on == "given" else "{0} @ {1}"
            operands, varies, count = [dofs], Varies.BY_POINT, self.count(points)
            if factors := self.factors(basis, points):
                lines, order = factors
                ordered = program.operation("{0}[{1}]", [dofs, order], size=size)
                template = f"along_axes({fields(len(lines) + 1)})"
                operands, size = [ordered, *lines], len(lines) * (basis.element.degree + 1)
            else:
                operands.insert(0, self.table(basis, points))
        binds = Binds.SUM if "@" in template else Binds.ATOM
        node = program.operation(template, operands, binds, varies=varies, size=count, flops=2 * size)
        return Value(Fraction(1), node)


def _described(basis: Basis) -> tuple[str, str]:
    element, letters = basis.element, derivative_letters(basis.derivative)
    component = f"component {basis.component} of " if element.value_size > 1 else ""
    words = [f"{element.family.replace('+', '')}{element.degree}", str(basis.component) * bool(component), letters]
    what = f"the {letters} derivative of " if letters else ""
    comment = f"{what}{component}the {element} basis"
    return "_".join(filter(None, words)).upper(), comment[0].upper() + comment[1:]
