"""Finite elements: a small description that can be hashed, and what follows from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain
from math import comb

import numpy as np

from formc import limits
from formc.arrays import Array, is_integer
from formc.elements import bases
from formc.elements.bases import Basis, Derivative
from formc.elements.cells import CELLS, Cell, normal_to
from formc.elements.quadrature import quadrature
from formc.errors import FormError, choices

_ALIASES = {"CG": "P", "Lagrange": "P", "Q": "P", "DQ": "DG"}
_LOWEST_DEGREE = {"P": 1, "DG": 0, "P+B": 1, "iso": 1, "CR": 1, "RT": 1, "BDM": 1, "N1curl": 1, "Trace": 0, "R": 0}
_LOWEST_DEGREE["Quadrature"] = 0
_ON_EVERY_CELL = ("P", "DG", "Trace", "R", "Quadrature")
_MAPPINGS = {"RT": "contravariant", "BDM": "contravariant", "N1curl": "covariant"}
# What is single-valued on an interior facet.
_CONTINUITY = dict.fromkeys(["Quadrature", "DG", "CR"], "none")
_CONTINUITY |= {"RT": "normal", "BDM": "normal", "N1curl": "tangential"}


@dataclass(frozen=True)
class Element:
    """A scalar or Piola-mapped element. Spaces repeat a scalar one to make vectors and tensors."""

    family: str
    cell: Cell
    degree: int
    broken: bool = False
    variant: str = "gll"

    def __str__(self) -> str:
        return f"{'broken ' if self.broken else ''}{self.family} {self.degree}"

    def on(self, cell: Cell) -> Element:
        """The same element on another shape of cell."""
        return self if cell == self.cell else _on(self, cell)

    @property
    def mapping(self) -> str:
        return _MAPPINGS.get(self.family, "identity")

    @property
    def continuity(self) -> str:
        return "none" if self.broken else _CONTINUITY.get(self.family, "full")

    @property
    def value_size(self) -> int:
        return 1 if self.mapping == "identity" else self.cell.dim

    @property
    def is_macro(self) -> bool:
        return self.family == "iso"

    @property
    def basis(self) -> Basis:
        return _basis(self)

    @cached_property
    def size(self) -> int:
        return len(self.basis.interpolation)

    @cached_property
    def entity_dofs(self) -> list[list[Array]]:
        """`entity_dofs[d][e]` lists the dofs that the cells around entity e of dimension d share."""
        if not self.broken:
            return [[np.array(dofs, dtype=int) for dofs in level] for level in self.basis.entity_dofs]
        shared = [[np.zeros(0, dtype=int)] * len(level) for level in self.cell.entities[:-1]]
        return [*shared, [np.arange(self.size)]]

    def has_dofs_on(self, *dims: int) -> bool:
        return any(len(dofs) for dim in dims for dofs in self.entity_dofs[dim])

    def closure_dofs(self, dim: int, entity: int) -> Array:
        """The dofs on an entity and on its boundary."""
        corners = set(self.cell.corners[dim][entity])
        pairs = zip(chain(*self.cell.corners), chain(*self.entity_dofs))
        return np.concatenate([dofs for own, dofs in pairs if corners.issuperset(own)])

    def tabulate(self, points: Array, derivative: Derivative = (), facet: int | None = None) -> Array:
        """A reference derivative of every basis function, with axes (point, dof, component)."""
        derivative = derivative or (0,) * self.cell.dim
        table = self._product(points, derivative) if self.factors else self.basis.tabulate(points, derivative, facet)
        # Zeros and ones should be exact: they decide sparsity, and which side of a boundary a point is on.
        plain = np.round(table * 64) / 64 + 0.0
        return np.where(abs(table - plain) < 1e-14 * abs(table).max(initial=1), plain, table)

    def _product(self, points: Array, derivative: Derivative) -> Array:
        """From the 1D bases. At a high degree, that is far quicker than Basix's sum over all the polynomials."""
        assert self.factors
        line, order = self.factors
        table = np.ones((len(points), self.size, 1))
        nodes = np.unravel_index(np.argsort(order), (line.size,) * self.cell.dim)
        for axis, count in enumerate(derivative):
            table *= line.basis.tabulate(points[:, [axis]], (count,), None)[:, nodes[axis]]
        return table

    def derivative_degree(self, derivative: Derivative) -> int:
        """The highest degree in a reference derivative of the basis; negative if it vanishes."""
        degree = self.basis.superdegree
        if self.cell.is_simplex:
            return degree - sum(derivative)
        if self.cell.name == "pyramid" and degree:  # Its functions are rational.
            return degree
        orders = derivative if self.cell.is_box else (derivative[0] + derivative[1], derivative[2])
        return -1 if max(orders) > degree else degree - min(orders)

    @cached_property
    def factors(self) -> tuple[Element, Array] | None:
        """For a product of 1D Lagrange elements: that element, and the dofs in the order of the product."""
        if not self.cell.is_box or self.family not in ("P", "DG") or self.variant == "legendre":
            return None
        line = Element(self.family, CELLS["interval"], self.degree, variant=self.variant)
        index = abs(self.basis.points[:, :, None] - line.basis.points[:, 0]).argmin(axis=2)
        return line, np.lexsort(index.T[::-1])

    def reorientation(self, shape: Cell, symmetry: int) -> tuple[Array, Array] | None:
        """How the dofs of an edge or face change when its vertices are taken in another order.

        Dof j in the first order is `sign[j]` times dof `position[j]` in the new one. Returns
        (position, sign), or None if the dofs mix.
        """
        return _reorientation(self, shape, symmetry)


def create_element(family: str, cell: Cell, degree: int, broken: bool, variant: str | None) -> Element:
    """Check a user's choice of element, and give it its canonical description."""
    known = [*_LOWEST_DEGREE, *_ALIASES]
    if family not in known:
        raise FormError(f"There is no element family {family!r}. {choices(family, known)}")
    family = _ALIASES.get(family, family)
    if not (cell.is_simplex or cell.is_box) and family not in _ON_EVERY_CELL:
        raise FormError(f"There is no {family} element on a {cell.name}. It takes {', '.join(_ON_EVERY_CELL)}.")
    _check_degree(family, cell, degree)
    if cell.dim == 1 and family in (*_MAPPINGS, "CR"):
        raise FormError(f'{family} needs a 2D or 3D mesh. In 1D, use "P".')
    if not cell.is_simplex and family in ("BDM", "CR"):
        raise FormError(f"{family} needs triangles or tetrahedra, and this mesh has {cell.name} cells.")
    if broken and family in ("R", "Trace", "Quadrature"):
        raise FormError(f"A {family} space cannot be broken.")
    if family == "P" and broken:
        family = "DG"
    variants = {"DG": ["gll", "equispaced", "legendre"], "P": ["gll", "equispaced"], "P+B": ["gll", "equispaced"]}
    if variant is not None and variant not in variants.get(family, []):
        raise FormError(f"{family} has no variant {variant!r}. {choices(variant, variants.get(family, []))}")
    if variant == "legendre" and cell.name == "pyramid":
        raise FormError('DG has no variant "legendre" on a pyramid.')
    variant = variant if variant and degree > 0 else "gll"
    return Element(family, cell, int(degree), bool(broken) and family != "DG", variant)


def _check_degree(family: str, cell: Cell, degree: int) -> None:
    if not is_integer(degree):
        raise FormError(f"The degree of an element must be an integer, not {degree!r}.")
    if degree < _LOWEST_DEGREE[family]:
        advice = ""
        if family in ("RT", "N1curl"):
            advice = f' Degrees count as in FEniCS: the textbook {family}0 is ("{family}", 1)'
            advice += ', and pairs with ("DG", 0).' if family == "RT" else "."
        elif family == "P":
            advice = ' Piecewise constants are ("DG", 0).'
        raise FormError(f"The lowest degree of {family} is {_LOWEST_DEGREE[family]}, not {degree}.{advice}")
    highest = {
        "R": 0,
        "CR": 1,
        "P+B": cell.dim if cell.is_simplex else 1,  # Beyond this, P holds the bubble already.
        "iso": {"triangle": 2, "tetrahedron": 1}.get(cell.name, degree),
    }.get(family, degree)
    if degree > highest:
        raise FormError(f"The highest degree of {family} on a {cell.name} is {highest}, not {degree}.")
    what = f"{family} of degree {degree} would have at least {{}} dofs on each {cell.name}"
    size = _least_size(family, cell, int(degree))
    limits.require(size, limits.DOFS_PER_CELL, what, FormError, "Refine the mesh instead.")


def _least_size(family: str, cell: Cell, degree: int) -> int:
    """A lower bound on the dofs of an element, from the polynomials that it holds."""
    dim = cell.dim - 1 if family == "Trace" else cell.dim
    if family in _MAPPINGS:
        components, complete = dim, degree - 1
    else:
        components, complete = 1, {"iso": 2 * degree, "Quadrature": degree // 2}.get(family, degree)
    return components * int((complete + 1) ** dim if cell.is_box else comb(complete + dim, dim))


@cache
def _on(element: Element, cell: Cell) -> Element:
    return replace(element, cell=cell)


@cache
def _basis(element: Element) -> Basis:
    cell, degree = element.cell, element.degree
    match element.family:
        case "P" | "DG" | "R":
            return bases.lagrange(cell, degree, element.variant, discontinuous=element.family != "P")
        case "P+B":
            return bases.with_bubble(cell, degree, element.variant)
        case "iso":
            return bases.iso(cell, degree)
        case "Quadrature":
            return bases.at_points(cell, degree)
        case "Trace":
            return bases.trace(cell, degree)
    return bases.by_moments(element.family, cell, degree)


@cache
def _reorientation(element: Element, shape: Cell, symmetry: int) -> tuple[Array, Array] | None:
    """Compare the traces of an entity's basis functions, seen from the two orders of its vertices."""
    cell, dim = element.cell, shape.dim
    entity = cell.by_shape(dim)[shape][0]
    dofs = element.entity_dofs[dim][entity]
    points = quadrature(shape, 2 * element.basis.superdegree + 2, macro=element.is_macro).points

    def traces(order: Array) -> Array:
        corners = cell.vertices[cell.entities[dim][entity][order]]
        values = element.tabulate(shape.embed(points, corners), facet=entity)[:, dofs]
        if element.mapping != "identity":
            axes = shape.axes(corners)
            values = values @ (axes.T if element.mapping == "covariant" else normal_to(axes)[:, None])
        return values.transpose(0, 2, 1).reshape(-1, len(dofs))

    change = np.linalg.lstsq(traces(shape.symmetries[0]), traces(shape.symmetries[symmetry]), rcond=None)[0].T
    position = abs(change).argmax(axis=1)
    sign = np.sign(change[np.arange(len(dofs)), position])
    return (position, sign) if np.allclose(change, sign[:, None] * np.eye(len(dofs))[position], atol=1e-7) else None
