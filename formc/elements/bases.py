"""The basis functions and degrees of freedom of each family, from Basix."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import prod

import basix
import numpy as np

from formc.arrays import Array
from formc.elements.cells import Cell
from formc.elements.quadrature import quadrature

Derivative = tuple[int, ...]  # The order along each axis.
VARIANTS = {
    "gll": basix.LagrangeVariant.gll_warped,
    "equispaced": basix.LagrangeVariant.equispaced,
    "legendre": basix.LagrangeVariant.legendre,
}
# Moments of given data are integrated this many degrees beyond what the element itself needs.
_EXTRA_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions on a reference cell, and the functionals that they are dual to.

    `tabulate(points, derivative, facet)` has axes (point, dof, component). The dofs of a function f are
    the sum of `interpolation[dof, component, point] * f(points)[component, point]`.
    """

    tabulate: Callable[[Array, Derivative, int | None], Array]
    entity_dofs: list[list[list[int]]]
    points: Array
    interpolation: Array
    superdegree: int  # No function has a higher degree (in each variable, on tensor-product cells).


@cache
def _basix(
    family: str, cell: Cell, degree: int, variant: str = "", discontinuous: bool = False
) -> basix.finite_element.FiniteElement:
    nodes = VARIANTS.get(variant, basix.LagrangeVariant.unset)
    return basix.create_element(
        basix.ElementFamily[family], cell.basix_type, degree, nodes, discontinuous=discontinuous
    )


# Basix complains at exit of every element that is still alive, so only that cache holds them.
atexit.register(_basix.cache_clear)


def _from_basix(family: str, cell: Cell, degree: int, variant: str = "", discontinuous: bool = False) -> Basis:
    description = family, cell, degree, variant, discontinuous

    def tabulate(points: Array, derivative: Derivative, facet: int | None) -> Array:
        tables = _basix(*description).tabulate(sum(derivative), np.ascontiguousarray(points, dtype=float))
        return np.array(np.asarray(tables)[basix.index(*derivative)])

    element = _basix(*description)
    matrix = np.array(element.interpolation_matrix).reshape(element.dim, element.value_size, -1)
    return Basis(tabulate, element.entity_dofs, np.array(element.points), matrix, element.embedded_superdegree)


def lagrange(cell: Cell, degree: int, variant: str = "gll", discontinuous: bool = False) -> Basis:
    if cell.name == "pyramid" and degree:
        return _on_a_pyramid(cell, degree, variant, discontinuous)
    return _from_basix("P", cell, degree, variant, discontinuous)


def _on_a_pyramid(cell: Cell, degree: int, variant: str, discontinuous: bool) -> Basis:
    """Basix has equispaced nodes only. On edges and faces they move to where the neighbouring cells have theirs."""
    even = _from_basix("P", cell, degree, "equispaced")
    nodes = even.points.copy()
    for dim in (1, 2):
        for e, dofs in enumerate(even.entity_dofs[dim]):
            own = lagrange(shape := cell.entity(dim, e), degree, variant)
            nodes[dofs] = shape.embed(own.points[own.entity_dofs[dim][0]], cell.vertices[cell.corners[dim][e]])
    to_nodal = np.linalg.inv(even.tabulate(nodes, (0, 0, 0), None)[:, :, 0])

    def tabulate(points: Array, derivative: Derivative, facet: int | None) -> Array:
        table = even.tabulate(points, derivative, None)
        if any(derivative) and (at_apex := points[:, 2] > 1 - 1e-9).any():
            # There a derivative depends on the direction of approach. Along the axis it is a polynomial.
            depths = np.sin(np.pi / 2 * np.arange(1, degree + 2) / (degree + 1)) ** 2
            below = even.tabulate([0, 0, 1] + np.outer(depths, [0.5, 0.5, -1]), derivative, None)
            # Lagrange's polynomials through these depths, at the depth 0.
            weights = [prod(other / (other - depth) for other in depths if other != depth) for depth in depths]
            table[at_apex] = np.tensordot(weights, below, 1)
        return np.asarray(table[:, :, 0] @ to_nodal)[:, :, None]

    entity_dofs = _basix("P", cell, degree, "equispaced", discontinuous).entity_dofs
    return Basis(tabulate, entity_dofs, nodes, even.interpolation, degree)


def iso(cell: Cell, degree: int) -> Basis:
    """Lagrange on the cell's uniform refinement."""
    whole = _from_basix("iso", cell, degree, "equispaced")
    if cell.is_simplex and cell.dim > 1:
        return whole
    piece = lagrange(cell, degree, "equispaced")

    # On these cells Basix 0.11 gets the derivatives wrong, so tabulate on the piece that holds each point.
    def tabulate(points: Array, derivative: Derivative, facet: int | None) -> Array:
        shifts = (points > 0.5).astype(float)
        dofs = abs((shifts[:, None, None] + piece.points[:, None]) / 2 - whole.points).sum(axis=3).argmin(axis=2)
        table = np.zeros((len(points), len(whole.points), 1))
        np.put_along_axis(table, dofs[:, :, None], piece.tabulate(2 * points - shifts, derivative, None), axis=1)
        return np.asarray(table * 2 ** sum(derivative))

    return replace(whole, tabulate=tabulate)


def with_bubble(cell: Cell, degree: int, variant: str) -> Basis:
    """Lagrange plus the cell bubble, whose dof is what the Lagrange part misses at the midpoint."""
    bubble_degree = cell.dim + 1 if cell.is_simplex else 2
    nodal = lagrange(cell, degree, variant)
    bubble = _from_basix("bubble", cell, bubble_degree)

    def tabulate(points: Array, derivative: Derivative, facet: int | None) -> Array:
        return np.concatenate([part.tabulate(points, derivative, facet) for part in (nodal, bubble)], axis=1)

    points = np.vstack([nodal.points, bubble.points])
    interpolation = np.eye(len(points))
    interpolation[-1, :-1] = -nodal.tabulate(bubble.points, (0,) * cell.dim, None)[0, :, 0]
    entity_dofs = [*nodal.entity_dofs[:-1], [[len(points) - 1]]]
    return Basis(tabulate, entity_dofs, points, interpolation[:, None], bubble_degree)


def by_moments(family: str, cell: Cell, degree: int) -> Basis:
    """RT, BDM, N1curl or CR, with moments that are accurate for functions outside the space too."""
    description = "N1E" if family == "N1curl" else family, cell, degree, "" if family == "CR" else "legendre"
    element = _basix(*description)

    def moment_degree(dim: int) -> int:
        inside = dim == cell.dim
        if family == "CR" or not cell.is_simplex:
            return degree - 1
        return {"RT": degree - 1 - inside, "BDM": degree - inside, "N1curl": degree - dim}[family]

    # Basix's own rule is exact for polynomials of the moments' degree: project on those first.
    points, blocks = [], []
    for dim, level in enumerate(element.entity_dofs):
        for e, dofs in enumerate(level):
            if dofs:
                corners = cell.vertices[cell.entities[dim][e]]
                samples, projection = _projection(cell.entity(dim, e), corners, moment_degree(dim), element.x[dim][e])
                block = np.zeros((element.dim, element.value_size, len(samples)))
                block[dofs] = element.M[dim][e][..., 0] @ projection
                points.append(samples)
                blocks.append(block)
    return replace(_from_basix(*description), points=np.vstack(points), interpolation=np.concatenate(blocks, axis=2))


def at_points(cell: Cell, degree: int) -> Basis:
    """One value at each point of a rule, and none anywhere else."""
    nodes = quadrature(cell, degree).points

    def tabulate(points: Array, derivative: Derivative, facet: int | None) -> Array:
        table = abs(points[:, None] - nodes).max(axis=2) < 1e-12
        assert not any(derivative) and table.any(axis=1).all()
        return np.asarray(table[:, :, None], dtype=float)

    entity_dofs: list[list[list[int]]] = [[[] for _ in level] for level in cell.entities]
    entity_dofs[-1] = [list(range(len(nodes)))]
    return Basis(tabulate, entity_dofs, nodes, np.eye(len(nodes))[:, None], max(degree, 1))


def trace(cell: Cell, degree: int) -> Basis:
    """A discontinuous Lagrange basis on each facet, with the facet's L2 projection as interpolation."""
    from scipy.linalg import block_diag

    shapes = [cell.entity(cell.dim - 1, f) for f in range(len(cell.facets))]
    corners = [cell.vertices[own] for own in cell.corners[-2]]
    on_facet = {shape: lagrange(shape, degree, discontinuous=True) for shape in shapes if shape.dim}
    nodes = [on_facet[shape].points if shape.dim else shape.vertices for shape in shapes]
    ends = np.cumsum([len(own) for own in nodes])
    dofs = np.split(np.arange(ends[-1]), ends[:-1])

    def tabulate(points: Array, derivative: Derivative, facet: int | None) -> Array:
        assert facet is not None and not any(derivative)
        shape, table = shapes[facet], np.zeros((len(points), ends[-1], 1))
        local = _local_coordinates(shape, corners[facet], points)
        table[:, dofs[facet]] = on_facet[shape].tabulate(local, (0,) * shape.dim, None) if shape.dim else 1
        return table

    samples, projections = zip(
        *(_projection(shape, c, degree, shape.embed(own, c)) for shape, c, own in zip(shapes, corners, nodes))
    )
    entity_dofs: list[list[list[int]]] = [[[] for _ in level] for level in cell.entities]
    entity_dofs[-2] = [own.tolist() for own in dofs]
    return Basis(tabulate, entity_dofs, np.vstack(samples), block_diag(*projections)[:, None], degree)


def _local_coordinates(shape: Cell, corners: Array, points: Array) -> Array:
    return np.asarray((points - corners[0]) @ np.linalg.pinv(shape.axes(corners)))


def _projection(shape: Cell, corners: Array, degree: int, targets: Array) -> tuple[Array, Array]:
    """Points of an entity, and the matrix from f at those points to its L2 projection at `targets`."""
    if shape.dim == 0:
        return corners, np.ones((1, 1))

    def orthonormal(points: Array) -> Array:
        kind = basix.PolynomialType.legendre
        return np.asarray(basix.tabulate_polynomials(kind, shape.basix_type, degree, points))

    rule = quadrature(shape, 2 * degree + _EXTRA_DEGREE)
    at_targets = orthonormal(_local_coordinates(shape, corners, targets))
    return shape.embed(rule.points, corners), at_targets.T @ (orthonormal(rule.points) * rule.weights)
