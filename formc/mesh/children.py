"""The cells that refinement makes, each as a part of its parent's reference cell; and what follows from that."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from formc.arrays import Array, spans, stacked
from formc.elements.cells import Cell
from formc.mesh.geometry import Geometry
from formc.mesh.ordering import geometry_element
from formc.mesh.topology import Topology, number_tuples


@dataclass(frozen=True)
class Children:
    """Cells of one shape, with parents of one shape."""

    shape: Cell
    parent: Cell
    parents: Array  # Within their block.
    vertices: Array
    corners: Array  # In the parent's reference cell: [child, corner, axis]. One row may serve all.

    def among(self, chosen: Array | slice) -> Children:
        corners = self.corners[chosen] if len(self.corners) > 1 else self.corners
        return replace(self, parents=self.parents[chosen], vertices=self.vertices[chosen], corners=corners)

    def cells_of(self, topology: Topology) -> Array:
        """The parents, as numbers in their whole mesh."""
        return np.asarray(topology.spans[self.parent].start + self.parents)

    def facing_as(self, orientations: Array) -> Iterator[Children]:
        """With their vertices in an order that turns as their parents face."""
        turns = np.linalg.det(self.shape.axes(self.corners.transpose(1, 0, 2)).transpose(1, 0, 2))
        agree = turns * orientations[self.parents] > 0
        yield self.among(agree)
        yield self.among(~agree).reordered(self.shape.mirror)

    def reordered(self, order: list[int]) -> Children:
        return replace(self, vertices=self.vertices[:, order], corners=self.corners[:, order])


def placed(geometry: Geometry, shape: Cell, cells: Array, reference: Array) -> Array:
    """Where reference points [cell, point, axis] lie in space. One row of them may serve all the cells."""
    element, found = geometry.element.on(shape), np.empty((len(cells), reference.shape[1], geometry.dim))
    step = len(cells) + 1 if len(reference) == 1 else 4096  # Tables for each cell take much memory.
    for span in spans(0, len(cells), step):
        own = reference[span]
        tables = element.tabulate(own.reshape(-1, shape.dim)).reshape(*own.shape[:2], -1)
        found[span] = tables @ geometry.points[geometry.nodes[shape][cells[span]]]
    return found


def with_all_nodes(geometry: Geometry, points: Array, families: list[Children]) -> tuple[Array, list[Array]]:
    """The points with those of curved children added, and the children's nodes in Basix's order.

    A node is known by the vertices that it lies between, and by their weights.
    """
    if geometry.element.degree == 1:
        return points, [own.vertices for own in families]
    nodes = [[own.vertices] for own in families]
    for dim in range(1, geometry.element.cell.dim + 1):
        keys, positions = zip(*(_nodes_inside(geometry, own, dim) for own in families))
        if not (filled := [own.reshape(-1, own.shape[2]) for own in keys if own.size]):
            continue
        numbers, first = number_tuples(list(np.vstack(filled).T))
        ends = np.cumsum([own.shape[0] * own.shape[1] for own in keys])
        for listed, own, new in zip(nodes, keys, np.split(len(points) + numbers, ends)):
            listed.append(new.reshape(own.shape[:2]))
        points = np.vstack([points, np.vstack([own.reshape(-1, geometry.dim) for own in positions])[first]])
    return points, [np.hstack(listed) for listed in nodes]


def _nodes_inside(geometry: Geometry, children: Children, dim: int) -> tuple[Array, Array]:
    """For the nodes inside the entities of a dimension, their keys and their positions: [child, node, ...]."""
    element, most = geometry.element.on(children.shape), 2**dim
    if not len(dofs := np.concatenate(element.entity_dofs[dim])):
        return np.zeros((len(children.parents), 0, 2 * most), dtype=int), np.zeros((0, 0, geometry.dim))
    weights = geometry_element(children.shape, 1).tabulate(element.basis.points[dofs])[..., 0]
    # Whole weights compare exactly. Every shape's keys have `most` places, filled up with 0 for no vertex.
    whole = np.pad(np.rint(weights * element.degree**3).astype(int), [(0, 0), (0, most)])
    heaviest = np.argsort(-whole, axis=1)[:, :most]
    whole = np.take_along_axis(whole, heaviest, axis=1)
    vertices = np.where(whole > 0, children.vertices.take(heaviest, axis=1, mode="clip") + 1, 0)
    order = np.argsort(vertices, axis=2)
    keys = [np.take_along_axis(np.broadcast_to(own, order.shape), order, axis=2) for own in (vertices, whole)]
    return np.concatenate(keys, axis=2), placed(geometry, children.parent, children.parents, weights @ children.corners)


def pieces_of(topology: Topology, families: list[Children], dim: int, slots: Array) -> Array:
    """The vertices of the children's entities that lie in some of the parents' entities of the same dimension."""
    found = zip(families, inherited(topology, families, dim, slots))
    return stacked(own.vertices[rows[:, None], own.shape.entities[dim][local]] for own, (rows, local) in found)


def inherited(topology: Topology, families: list[Children], dim: int, slots: Array) -> Iterator[tuple[Array, Array]]:
    """For each family, those entities as (children, their local numbers)."""
    is_chosen = np.zeros((len(topology.vertices), topology.width(dim)), dtype=bool)
    is_chosen.flat[slots] = True
    has_any = np.asarray(is_chosen.any(axis=1))
    for family in families:
        own = family.among(near := np.flatnonzero(has_any[family.cells_of(topology)]))
        inside = lie_within(own.parent, dim, own.corners[:, own.shape.entities[dim]])
        rows, local = np.nonzero((inside & is_chosen[own.cells_of(topology), None, : inside.shape[2]]).any(axis=2))
        yield near[rows], local


def lie_within(cell: Cell, dim: int, corners: Array) -> Array:
    """Whether sets of reference points [..., point, axis] lie in each entity of a dimension: [..., entity].

    They do if they lie on all the facets that hold the entity.
    """

    def facets_holding(points: Array) -> Array:
        return np.asarray((abs(cell.beyond(points)) < 1e-6).all(axis=-2) @ 2 ** np.arange(len(cell.facets)))

    needed = facets_holding(cell.vertices[cell.entities[dim]])
    return np.asarray(facets_holding(corners)[..., None] & needed == needed)
