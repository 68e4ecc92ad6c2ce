"""Sets of nodes, as Abaqus and Exodus have them, as tags of points and of the facets and edges that they span."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from formc.arrays import Array, stacked
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Tag


def free_name(mesh: Mesh, key: Tag, kind: str) -> Tag:
    """Files number the groups of each dimension apart. A condition on facets must not take in a point by chance."""
    is_taken = isinstance(key, int) and any(
        key in tags.members or key in tags.aliases for tags in (mesh.facet_tags, mesh.edge_tags)
    )
    return f"{kind} {key}" if is_taken else key


def tag_node_sets(mesh: Mesh, sets: dict[Tag, Array]) -> None:
    """Numbers beyond the mesh's points stand for nodes that belong to no cell."""
    sets = {free_name(mesh, name, "point"): np.unique(own[own < len(mesh.points)]) for name, own in sets.items()}
    if not (sets := {name: own for name, own in sets.items() if len(own)}):
        return
    topology, starts = mesh.topology, np.cumsum([0, *map(len, sets.values())])
    holding = _incidence(np.concatenate(list(sets.values())), starts, len(mesh.points))
    sides = topology.sides[topology.boundary, 0]
    loose = {}  # Each set's vertices that lie on none of its facets.
    for name, spanned in zip(sets, _spanned(holding, topology.side_vertices(sides))):
        if sets[name].max() >= topology.num_vertices:  # A set with nodes between vertices means to leave out others.
            spanned = spanned[np.isin(_on_edges(mesh, sides[spanned]), sets[name]).all(axis=1)]
        if len(spanned) and name not in mesh.facet_tags.members:
            mesh.facet_tags.put(name, sides[spanned])
        mesh.point_tags.put(name, sets[name])
        on_facets = topology.side_vertices(mesh.facet_tags.members.get(name, sides[:0]))
        loose[name] = np.setdiff1d(sets[name][sets[name] < topology.num_vertices], on_facets)
    if mesh.dim == 1 or not any(len(own) for own in loose.values()):
        return
    # An edge between two of the set's facets may only cut a corner, so one of its ends must lie on none of them.
    edges = _edge_nodes(mesh)
    for name, spanned in zip(sets, _spanned(holding, edges)):
        ends = edges[spanned, :2]
        if len(ends := ends[np.isin(ends, loose[name]).any(axis=1)]) and name not in mesh.edge_tags.members:
            mesh.edge_tags.put(name, ends)


def _on_edges(mesh: Mesh, sides: Array) -> Array:
    """The nodes on the edges of each side. Those inside a face do not count, since a file may have none."""
    topology, geometry, tables, places = mesh.topology, mesh.geometry, [], []
    for shape, facet, cells in topology.by_entity(mesh.dim - 1, sides):
        element = geometry.element.on(shape)
        inside = element.entity_dofs[2][facet] if mesh.dim == 3 else np.zeros(0, dtype=int)
        tables.append(geometry.nodes[shape][cells][:, np.setdiff1d(element.closure_dofs(mesh.dim - 1, facet), inside)])
        places.append((topology.spans[shape].start + cells) * topology.facets_per_cell + facet)
    if not tables:
        return np.zeros((0, 1), dtype=int)
    found = np.concatenate(places)
    order = np.argsort(found)
    return stacked(tables)[order[np.searchsorted(found[order], sides)]]


def _edge_nodes(mesh: Mesh) -> Array:
    """The two ends of each edge; then the nodes between them."""
    topology, ends = mesh.topology, mesh.topology.entity_vertices(1)
    inner = np.empty((len(ends), mesh.geometry.element.degree - 1), dtype=ends.dtype)
    for shape, nodes in mesh.geometry.nodes.items():
        inner[topology.entities_in(shape, 1)] = nodes[:, np.array(mesh.geometry.element.on(shape).entity_dofs[1])]
    return np.hstack([ends, inner])


def _incidence(nodes: Array, starts: Array, size: int) -> sparse.csr_array:
    """Row k has ones at the nodes from `starts[k]` to the next start."""
    return sparse.csr_array((np.ones(len(nodes)), nodes, starts), (len(starts) - 1, size))


def _spanned(holding: sparse.csr_array, entities: Array) -> Iterator[Array]:
    """For each set, the entities of which it holds every node."""
    starts = np.arange(0, entities.size + 1, entities.shape[1])
    counts = holding @ _incidence(entities.ravel(), starts, holding.shape[1]).T
    for start, stop in zip(counts.indptr, counts.indptr[1:]):
        yield np.sort(counts.indices[start:stop][counts.data[start:stop] == entities.shape[1]])
