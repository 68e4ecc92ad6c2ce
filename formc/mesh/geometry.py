"""The map from the reference cell, for use outside kernels, and the checks that it is one to one."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from scipy import sparse

from formc.arrays import Array, spans
from formc.elements.cells import Cell, normal_to
from formc.elements.element import Element
from formc.errors import MeshError
from formc.mesh.topology import canonical_symmetry, number_rows

_BLOCK = 1 << 14
_ORDER = "If you gave the arrays, check that the nodes are in meshio's order"


@dataclass(frozen=True, eq=False)
class Geometry:
    """Cell c is the image of the reference cell under the function of `element` whose dofs are `points[nodes[c]]`."""

    element: Element
    points: Array
    nodes: Array  # In Basix's order, each simplex with ascending vertices.

    def coordinates(self, nodes: Array) -> Array:
        """Of the cells with these rows of `nodes`, as kernels take them: [axis, node, cell]."""
        return np.asarray(self._columns.take(nodes.T, axis=1, mode="clip"))

    @cached_property
    def _columns(self) -> Array:
        return np.ascontiguousarray(self.points.T)


def is_affine(element: Element) -> bool:
    return element.cell.is_simplex and element.degree == 1


def gradient_tables(element: Element, points: Array) -> Array:
    """The reference gradients of the basis, with axes (direction, point, node)."""
    return np.array([element.tabulate(points, tuple(axis))[:, :, 0] for axis in np.eye(element.cell.dim, dtype=int)])


def determinant(J: Array) -> Array:
    """The determinants of matrices held in the first two axes."""
    if len(J) == 1:
        return np.asarray(J[0, 0])
    return np.asarray(sum((-1) ** k * J[0, k] * determinant(np.delete(J[1:], k, axis=1)) for k in range(len(J))))


def orientations(geometry: Geometry) -> Array:
    """Whether each cell's Jacobian determinant is positive. Refuses a cell where it has no one sign."""
    element, points, nodes = geometry.element, geometry.points, geometry.nodes
    cell = element.cell
    samples = cell.vertices[:1]
    if not is_affine(element):
        lattice = basix.create_lattice(cell.basix_type, 2 * element.degree, basix.LatticeType.equispaced, True)
        samples = np.asarray(lattice)
    tables = gradient_tables(element, samples)
    positive, is_flat, is_tangled = np.empty((3, len(nodes)), dtype=bool)
    for span in spans(0, len(nodes), _BLOCK // len(samples)):
        x = geometry.coordinates(nodes[span])
        J = tables @ (x - x[:, :1])[:, None]
        det, lengths = determinant(J), abs(J).max(axis=(0, 2))
        # The rounding of the determinant, given the rounding of the coordinates.
        noise = 2e-15 * lengths.prod(axis=0) * (1 + abs(x[:, 0]).max(axis=0) / (lengths.min(axis=0) + 1e-280))
        largest = abs(det).max(axis=0)
        slack = noise + 1e-9 * largest
        flat, tangled = largest <= noise, (det.min(axis=0) < -slack) & (det.max(axis=0) > slack)
        is_flat[span], is_tangled[span], positive[span] = flat, tangled, det.sum(axis=0) > 0
    straight = "Check that its nodes are in meshio's order, or mesh again"
    curved = "Mesh again, more finely where the boundary bends or, in Gmsh, with Mesh.HighOrderOptimize = 2"
    for bad, fault, advice in (
        (is_flat, "flat: it has no volume", "Remove it, or mesh the domain again"),
        (is_tangled, "tangled: it turns inside out", straight if element.degree == 1 else f"{curved}. {_ORDER}"),
    ):
        if bad.any():
            index, count = int(bad.argmax()), f"{bad.sum()} of the {len(bad)} cells {'are' if bad.sum() > 1 else 'is'}"
            corners = points[nodes[index, : len(cell.vertices)]].tolist()
            raise MeshError(f"Cell {index}, with vertices {corners}, is {fault}. In all, {count} so. {advice}.")
    return positive


def check_overlaps(cell: Cell, vertices: Array, positive: Array) -> None:
    """Refuse two cells on the same side of a facet: a folded mesh, or a cell that is listed twice."""
    shape = cell.facet
    facing = [normal_to(shape.axes(cell.vertices[f])) @ n > 0 for f, n in zip(cell.facets, cell.facet_normals)]
    mirrored = np.array([np.linalg.det(shape.axes(shape.vertices[order])) < 0 for order in shape.symmetries])

    def oriented_facets(cells: slice | Array) -> tuple[Array, Array]:
        facets = vertices[cells].take(cell.facets, axis=1).reshape(-1, cell.facets.shape[1])
        side = (positive[cells, None] ^ np.array(facing)).ravel()
        return facets, side if cell.is_simplex else side ^ mirrored[canonical_symmetry(shape, facets)]

    # Counting (lowest vertex, hash) pairs is far quicker than numbering the facets. Repeats are then compared in full.
    salt = np.random.default_rng(0).integers(2**28, size=int(vertices.max()) + 1, dtype=np.int32)
    lowest, hashes = np.empty((2, len(vertices), len(cell.facets)), dtype=vertices.dtype)
    for span in spans(0, len(vertices), _BLOCK):
        facets, side = oriented_facets(span)
        lowest[span] = (facets[:, 0] if cell.is_simplex else facets.min(axis=1)).reshape(-1, len(cell.facets))
        hashes[span] = sum((salt.take(column) for column in facets.T), side).reshape(-1, len(cell.facets))
    counts = sparse.csr_array(
        (np.ones(hashes.size, dtype=np.int8), (lowest.ravel(), hashes.ravel())), (len(salt), 2**30 + 1)
    )
    if counts.nnz < hashes.size:
        crowded = np.diff(counts.indptr) < np.bincount(lowest.ravel(), minlength=len(salt))
        suspects = np.flatnonzero(crowded[lowest].any(axis=1))
        facets, side = oriented_facets(suspects)
        keys = 2 * number_rows(facets)[0] + side
        twins = suspects[np.flatnonzero(keys == np.bincount(keys).argmax()) // len(cell.facets)]
        if len(twins) > 1:
            raise MeshError(
                f"Cells {twins[0]} and {twins[1]} overlap: they lie on the same side of a facet that they "
                "share. The mesh is tangled, or a cell is listed twice."
            )
