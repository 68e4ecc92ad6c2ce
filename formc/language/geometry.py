"""Geometric quantities of cells and facets."""

from __future__ import annotations

import sympy as sp
from sympy.printing.printer import Printer

from formc.errors import FormError
from formc.language.leaves import TIME, Expr, Leaf, Tensor, sided_latex, sided_text
from formc.language.lifetimes import note_new
from formc.language.matrices import FormMatrix
from formc.mesh.mesh import Mesh

_TEXT = {"normal": "n[{}]", "diameter": "h", "volume": "cell_volume", "area": "facet_area", "position": "x[{}]"}
_LATEX = {"normal": "n_{{{}}}", "diameter": "h", "volume": "|K|", "area": "|F|", "position": "x_{{{}}}"}


class Geometric(Leaf):
    quantity: str
    index: int

    def __new__(cls, mesh: Mesh, quantity: str, index: int = 0, side: str = "") -> Expr:
        if not isinstance(mesh, Mesh):
            raise FormError(f"A geometric quantity needs a Mesh, not {mesh!r}.")
        note_new(0, mesh)
        key = (quantity, index, side, mesh.serial)
        return super().__new__(cls, key, mesh=mesh, quantity=quantity, index=index, side=side)

    def _eval_is_positive(self) -> bool | None:
        return None if self.quantity in ("normal", "position") else True

    def partial(self, variable: str) -> Expr:
        curved = self.mesh.geometry.element.degree > 1 or self.mesh.cell == "hexahedron"
        if self.quantity == "normal" and curved and variable != TIME:
            raise FormError("The normal of a curved facet cannot be differentiated. Differentiate first, then apply n.")
        return sp.S.Zero

    def restricted(self, side: str) -> Geometric:
        return self if self.quantity == "area" else Geometric(self.mesh, self.quantity, self.index, side)

    def _sympystr(self, printer: Printer) -> str:
        return sided_text(_TEXT[self.quantity].format(self.index), self.side)

    def _latex(self, printer: Printer) -> str:
        return sided_latex(_LATEX[self.quantity].format(self.index), self.side)


def FacetNormal(mesh: Mesh) -> Tensor:
    """The outward unit normal. On an interior facet, `plus(n)` points out of the plus cell.

    >>> n = fc.FacetNormal(mesh)
    >>> round(fc.assemble(x * n[0] * ds), 12)
    1.0
    """
    first = Geometric(mesh, "normal")
    return FormMatrix([first, *(Geometric(mesh, "normal", axis) for axis in range(1, mesh.dim))])


def CellDiameter(mesh: Mesh) -> Expr:
    """The largest distance between two vertices of the cell.

    >>> round(fc.assemble(fc.CellDiameter(fc.unit_interval(4)) * dx), 12)
    0.25
    """
    return Geometric(mesh, "diameter")


def CellVolume(mesh: Mesh) -> Expr:
    """The length, area or volume of the cell.

    >>> round(fc.assemble(1 / fc.CellVolume(mesh) * dx)) == mesh.num_cells
    True
    """
    return Geometric(mesh, "volume")


def FacetArea(mesh: Mesh) -> Expr:
    """The length or area of the facet; 1 in 1D.

    >>> round(fc.assemble(1 / fc.FacetArea(fc.unit_square(3)) * ds))
    12
    """
    return Geometric(mesh, "area")
