"""The checks that the map of each cell is one to one, and that no two cells overlap."""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np
from scipy import sparse

from formc.arrays import Array, spans, stacked
from formc.elements.cells import Cell, normal_to
from formc.errors import MeshError
from formc.mesh.geometry import Geometry, determinant, gradient_tables, is_affine
from formc.mesh.topology import Topology, canonical_symmetry, number_rows

_BLOCK = 1 << 14
_ORDER = "If you gave the arrays, check that the nodes are in meshio's order"


def check_cells(geometry: Geometry, topology: Topology) -> None:
    positive, is_flat, is_tangled = np.hstack([_signs(geometry, shape) for shape in topology.blocks])
    straight = "Check that its nodes are in meshio's order, or mesh again"
    curved = "Mesh again, more finely where the boundary bends or, in Gmsh, with Mesh.HighOrderOptimize = 2"
    is_straight = geometry.element.degree == 1
    named = ". If the cells form a surface, name their type" if topology.dim == 3 else ""
    for bad, fault, advice in (
        (is_flat, "flat: it has no volume", f"Remove it, or mesh the domain again{named}"),
        (is_tangled, "tangled: it turns inside out", straight if is_straight else f"{curved}. {_ORDER}"),
    ):
        if bad.any():
            index, count = int(bad.argmax()), f"{bad.sum()} of the {len(bad)} cells {'are' if bad.sum() > 1 else 'is'}"
            shape = list(topology.blocks)[topology.block_of(np.array(index))]
            corners = geometry.points[topology.vertices[index, : len(shape.vertices)]].tolist()
            raise MeshError(f"Cell {index}, with vertices {corners}, is {fault}. In all, {count} so. {advice}.")
    if geometry.is_embedded:  # Its cells have no sign, and any number may meet.
        cells, keys = np.arange(len(positive)), number_rows(stacked(geometry.nodes.values()))[0]
    else:
        cells, keys = _facets_that_may_overlap(topology, positive)
    if len(twins := cells[keys == np.bincount(keys, minlength=1).argmax()]) > 1:
        raise MeshError(
            f"Cells {twins[0]} and {twins[1]} overlap: they lie on the same side of a facet that they "
            "share. The mesh is tangled, or a cell is listed twice."
        )


def _signs(geometry: Geometry, cell: Cell) -> Array:
    """Whether each cell's Jacobian determinant is positive, whether it vanishes, and whether it has both signs."""
    element, nodes, samples = geometry.element.on(cell), geometry.nodes[cell], cell.vertices[:1]
    if not is_affine(element):
        lattice = basix.create_lattice(cell.basix_type, 2 * element.degree, basix.LatticeType.equispaced, True)
        samples = np.asarray(lattice)
    tables, found = gradient_tables(element, samples), np.empty((3, len(nodes)), dtype=bool)
    for span in spans(0, len(nodes), _BLOCK // len(samples) + 1):
        x = geometry.coordinates(nodes[span])
        J = tables @ (x - x[:, :1])[:, None]
        det, lengths = determinant(_in_its_plane(J) if geometry.is_embedded else J), abs(J).max(axis=(0, 2))
        # The rounding of the determinant, given the rounding of the coordinates.
        noise = 2e-15 * lengths.prod(axis=0) * (1 + abs(x[:, 0]).max(axis=0) / (lengths.min(axis=0) + 1e-280))
        largest = abs(det).max(axis=0)
        slack = noise + 1e-9 * largest
        found[:, span] = det.sum(axis=0) > 0, largest <= noise, (det.min(axis=0) < -slack) & (det.max(axis=0) > slack)
    return found


def _in_its_plane(J: Array) -> Array:
    """J[axis, direction, point, cell], in an orthonormal basis of each cell's mean tangents."""
    basis: list[Array] = []
    for tangent in J.mean(axis=2).transpose(1, 0, 2):
        for unit in 2 * basis:  # Twice, or rounding would leave a flat cell a second direction.
            tangent = tangent - unit * (unit * tangent).sum(axis=0)
        basis.append(tangent / (np.linalg.norm(tangent, axis=0) + 1e-300))
    return np.asarray(np.einsum("lac,akpc->lkpc", basis, J))


def oriented_facets(cell: Cell, vertices: Array, positive: Array) -> Iterator[tuple[list[int], Array, Array]]:
    """For each shape of facet: its local numbers, its vertices [cell * facet, corner], and the cell's side of it.

    Two cells of one orientation lie on different sides of a facet that they share.
    """
    for shape, local in cell.facet_shapes.items():
        facing, mirrored = _conventions(cell, shape)
        facets = vertices.take(cell.facets[local, : len(shape.vertices)], axis=1).reshape(-1, len(shape.vertices))
        side = (positive[:, None] ^ facing).ravel()
        yield local, facets, side if cell.is_simplex else side ^ mirrored[canonical_symmetry(shape, facets)]


@cache
def _conventions(cell: Cell, shape: Cell) -> tuple[Array, Array]:
    """Whether the vertices of each facet turn about its outward normal, and whether each symmetry reverses them."""
    facing = [
        normal_to(shape.axes(corners)) @ cell.facet_normals[f] > 0 for f, corners in cell.placements(shape, False)
    ]
    mirrored = [np.linalg.det(shape.axes(shape.vertices[order])) < 0 for order in shape.symmetries]
    return np.array(facing), np.array(mirrored)


def _facets_that_may_overlap(topology: Topology, positive: Array) -> tuple[Array, Array]:
    """Some cells, each with a key for a side of one of its facets. Two with one key overlap.

    Counting (lowest vertex, hash) pairs is far quicker than numbering the facets. Repeats are then compared in full.
    """
    salt = np.random.default_rng(0).integers(2**28, size=topology.num_vertices, dtype=np.int32)
    size = sum(len(cell.facets) * len(vertices) for cell, vertices in topology.blocks.items())
    (lowest, hashes), filled = np.empty((2, size), dtype=topology.vertices.dtype), 0
    for cell, vertices in topology.blocks.items():
        for span in spans(0, len(vertices), _BLOCK):
            for _, facets, side in oriented_facets(cell, vertices[span], positive[topology.spans[cell]][span]):
                rows, filled = slice(filled, filled + len(side)), filled + len(side)
                lowest[rows] = facets[:, 0] if cell.is_simplex else facets.min(axis=1)
                hashes[rows] = sum((salt.take(column) for column in facets.T), side)
    counts = sparse.csr_array((np.ones(size, dtype=np.int8), (lowest, hashes)), (len(salt), 2**30 + 1))
    if counts.nnz == size:
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    crowded = np.diff(counts.indptr) < np.bincount(lowest, minlength=len(salt))
    suspects = np.flatnonzero(crowded[topology.vertices].any(axis=1))
    cells, corners, sides = zip(
        *(
            (np.repeat(suspects[which], len(local)), facets, side)
            for cell, which, own in topology.by_block(suspects)
            for local, facets, side in oriented_facets(cell, topology.blocks[cell][own], positive[suspects[which]])
        )
    )
    return np.concatenate(cells), 2 * number_rows(stacked(corners))[0] + np.concatenate(sides)
