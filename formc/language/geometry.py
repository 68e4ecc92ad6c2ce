"""Geometric quantities of cells and facets."""

from __future__ import annotations

import sympy as sp
from sympy.printing.printer import Printer

from formc.errors import FormError
from formc.language.leaves import AXES, Expr, Leaf, Tensor, sided_latex, sided_text
from formc.language.lifetimes import note_new
from formc.language.matrices import FormMatrix
from formc.memos import memo
from formc.mesh.geometry import without_circumcentre
from formc.mesh.mesh import Mesh

_TEXT = {"diameter": "h", "volume": "cell_volume", "area": "facet_area"}
_TEXT |= {"normal": "n", "cell normal": "nu", "projector": "P", "position": "x", "circumcentre": "c"}
_LATEX = _TEXT | {"volume": "|K|", "area": "|F|", "cell normal": r"\nu"}
SIZES = ("diameter", "volume", "area")
OF_SURFACES = ("cell normal", "projector")


class Geometric(Leaf):
    """The "projector" takes a vector to its tangential part. Entry (i, j) has the index 3 i + j."""

    quantity: str
    index: int
    by: str  # The coordinate by which it has been differentiated, if any.

    def __new__(cls, mesh: Mesh, quantity: str, index: int = 0, side: str = "", by: str = "") -> Expr:
        if not isinstance(mesh, Mesh):
            raise FormError(f"A geometric quantity needs a Mesh, not {mesh!r}.")
        if quantity == "circumcentre":
            _require_circumcentres(mesh)
        note_new(0, mesh)
        key = (quantity, index, side, by, mesh.serial)
        return super().__new__(cls, key, mesh=mesh, quantity=quantity, index=index, side=side, by=by)

    def _eval_is_positive(self) -> bool | None:
        return True if self.quantity in SIZES else None

    def partial(self, variable: str) -> Expr:
        geometry = self.mesh.geometry
        if variable not in AXES[: geometry.dim] or geometry.is_affine:
            return sp.S.Zero
        if self.quantity == "normal" and (geometry.element.degree > 1 or geometry.dim == 3):
            raise FormError("The normal of a curved facet cannot be differentiated. Differentiate first, then apply n.")
        if self.quantity in OF_SURFACES and self.by:
            raise FormError("The curvature of a surface cannot be differentiated. Put it in a Field first.")
        if self.quantity in OF_SURFACES:
            return Geometric(self.mesh, self.quantity, self.index, self.side, variable)
        return sp.S.Zero

    def restricted(self, side: str) -> Geometric:
        return self if self.quantity == "area" else Geometric(self.mesh, self.quantity, self.index, side, self.by)

    @property
    def subscripts(self) -> list[str]:
        if self.quantity == "projector":
            return list(map(str, divmod(self.index, 3)))
        return [] if self.quantity in SIZES else [str(self.index)]

    def _sympystr(self, printer: Printer) -> str:
        indices = f"[{','.join(self.subscripts)}]" if self.subscripts else ""
        return sided_text(_TEXT[self.quantity] + indices + (f"_{self.by}" if self.by else ""), self.side)

    def _latex(self, printer: Printer) -> str:
        below = ",".join(filter(None, ["".join(self.subscripts), self.by]))
        return sided_latex(_LATEX[self.quantity] + (f"_{{{below}}}" if below else ""), self.side)


@memo
def _require_circumcentres(mesh: Mesh) -> None:
    with mesh.ranks.together():
        if len(lacking := without_circumcentre(mesh.geometry)):
            raise FormError(
                "CellCircumcentre is for simplices and rectangles. No circle or sphere passes through all the "
                f"vertices of cell {lacking[0]}, and {len(lacking)} of the {mesh.num_cells} cells are like that."
            )


def projector(mesh: Mesh, i: int, j: int, side: str = "") -> Expr:
    return Geometric(mesh, "projector", 3 * min(i, j) + max(i, j), side)


def _vector(mesh: Mesh, quantity: str) -> Tensor:
    first = Geometric(mesh, quantity)
    return FormMatrix([first, *(Geometric(mesh, quantity, axis) for axis in range(1, mesh.geometry.dim))])


def FacetNormal(mesh: Mesh) -> Tensor:
    """The outward unit normal. On an interior facet, `plus(n)` points out of the plus cell.

    On a surface or a curve it is the conormal, tangent to its own cell. At a kink, `minus(n)` is not `-plus(n)`.

    >>> n = fc.FacetNormal(mesh)
    >>> round(fc.assemble(x * n[0] * ds), 12)
    1.0
    """
    return _vector(mesh, "normal")


def CellNormal(mesh: Mesh) -> Tensor:
    """The unit normal of a surface, or of a curve in the plane. Neighbouring cells face the same way if they can.

    >>> roof = fc.Mesh([[0, 0, 0], [4, 0, 3], [0, 1, 0]], [[0, 1, 2]])
    >>> fc.evaluate(fc.CellNormal(roof), [0, 0.5, 0]).round(12).tolist()
    [-0.6, 0.0, 0.8]
    """
    normal = _vector(mesh, "cell normal")
    if mesh.geometry.dim != mesh.dim + 1:
        flat = " A mesh in the plane z = 0 is an ordinary 2D mesh." if mesh.geometry.dim == 2 else ""
        raise FormError(f"CellNormal is for a surface in 3D or a curve in 2D, and {mesh} is neither.{flat}")
    return normal


def CellCircumcentre(mesh: Mesh) -> Tensor:
    """The point that is equally far from all the vertices of a simplex or a rectangle. It may lie outside the cell.

    >>> corner = fc.Mesh([[0, 0], [4, 0], [0, 2]], [[0, 1, 2]])
    >>> fc.evaluate(fc.CellCircumcentre(corner), [1, 1]).tolist()
    [2.0, 1.0]
    """
    return _vector(mesh, "circumcentre")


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
