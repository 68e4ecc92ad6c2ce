"""Numbering the degrees of freedom of one element over a mesh: vertices first, then edges, faces and cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from formc.arrays import Array, frozen, index_type
from formc.elements.element import Element
from formc.errors import FormError
from formc.mesh.periodicity import Gluing
from formc.mesh.topology import Topology, canonical_symmetry, match_rows


@dataclass(frozen=True, eq=False)
class DofMap:
    """On cell c, basis function i of the element is `signs[c, i]` times global function `dofs[c, i]`."""

    dofs: Array
    signs: Array | None  # None when they are all +1.
    size: int


def number_dofs(topology: Topology, element: Element, gluings: tuple[Gluing, ...] = ()) -> DofMap:
    num_cells = len(topology.vertices)
    if element.family == "R":
        return DofMap(frozen(np.zeros((num_cells, 1), dtype=np.int32)), None, 1)
    levels = {dim: local for dim, local in enumerate(element.entity_dofs) if local.size}
    sizes = [topology.count(dim) * local.shape[1] for dim, local in levels.items()]
    starts, size = dict(zip(levels, np.cumsum([0, *sizes]).tolist())), sum(sizes)
    if list(levels) == [0] and not gluings:
        return DofMap(topology.vertices, None, size)

    dofs = np.empty((num_cells, element.size), dtype=index_type(size))
    signs = np.ones(dofs.shape, dtype=np.int8)
    for dim, local in levels.items():
        position = np.arange(local.shape[1], dtype=dofs.dtype)
        if not element.cell.is_simplex and 0 < dim < element.cell.dim:
            vertices = topology.vertices[:, element.cell.entities[dim]]
            position, sign = _oriented(element, dim, vertices.reshape(-1, vertices.shape[2]))
            position, signs[:, local] = position.reshape(-1, *local.shape), sign.reshape(-1, *local.shape)
        dofs[:, local] = starts[dim] + topology.entities(dim).astype(dofs.dtype)[:, :, None] * local.shape[1] + position

    shared = [dim for dim in levels if dim < element.cell.dim]
    if gluings and shared:
        links = [_links(topology, element, gluing, dim, starts[dim]) for gluing in gluings for dim in shared]
        number, sign = _merge(size, *(np.concatenate(column) for column in zip(*links)))
        dofs, signs, size = number[dofs].astype(dofs.dtype), signs * sign[dofs], int(number.max()) + 1
    return DofMap(frozen(dofs), None if (signs == 1).all() else frozen(signs), size)


def _oriented(element: Element, dim: int, vertices: Array) -> tuple[Array, Array]:
    """The position and sign of the dofs of entities with these vertices, in their canonical orientation."""
    shape = (len(vertices), element.entity_dofs[dim].shape[1])
    position, sign = np.zeros(shape, dtype=np.int32), np.ones(shape, dtype=np.int8)
    if dim == 0:
        return position, sign
    symmetries = canonical_symmetry(element.cell.entity(dim), vertices)
    for symmetry in np.unique(symmetries):
        change = element.reorientation(dim, int(symmetry))
        if change is None:
            raise FormError(
                f"{element} can be periodic on tetrahedra only if the points of the two boundaries are numbered "
                "in the same order. Renumber the points, or use the lowest degree."
            )
        position[symmetries == symmetry], sign[symmetries == symmetry] = change
    return position, sign


def _links(topology: Topology, element: Element, gluing: Gluing, dim: int, start: int) -> tuple[Array, Array, Array]:
    """The dofs on the glued entities of a dimension, their partners, and the sign between the two."""
    own, other = (
        np.unique(topology.entities(dim).ravel()[topology.closure(sides, dim)])
        for sides in (gluing.sides, gluing.partners)
    )
    vertices = topology.entity_vertices(dim, own)
    if dim:
        shape = element.cell.entity(dim)
        vertices = np.take_along_axis(vertices, shape.symmetries[canonical_symmetry(shape, vertices)], axis=1)
    partner = other[match_rows(gluing.image[vertices], topology.entity_vertices(dim, other))]
    position, sign = _oriented(element, dim, gluing.image[vertices])
    width = position.shape[1]
    dofs, partners = own[:, None] * width + np.arange(width), partner[:, None] * width + position
    return start + dofs.ravel(), start + partners.ravel(), sign.ravel()


def _merge(size: int, dofs: Array, partners: Array, signs: Array) -> tuple[Array, Array]:
    """A new number and a sign for every dof. Chains of links, as at corners, end in one dof."""
    from scipy.sparse.csgraph import connected_components

    # Node d stands for +dof d, and node d + size for -dof d.
    flipped = size * (signs < 0)
    ends = np.concatenate([dofs, dofs + size]), np.concatenate([partners + flipped, partners + size - flipped])
    graph = sparse.coo_matrix((np.ones(len(ends[0])), ends), shape=(2 * size, 2 * size))
    plus, minus = connected_components(graph, directed=False)[1].reshape(2, size)
    return np.unique(np.minimum(plus, minus), return_inverse=True)[1], np.where(plus < minus, 1, -1).astype(np.int8)
