"""Conditions that prescribe directions of a vector, and what several of them come to at one node."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.assembly.domains import in_cells
from formc.assembly.interpolation import Group, Interpolant
from formc.elements.quadrature import quadrature
from formc.errors import FormError
from formc.language.data import Data
from formc.language.geometry import Geometric
from formc.language.walks import nodes
from formc.mesh.geometry import determinant, gradient_tables

_CORNER = np.cos(np.radians(40))  # Facets whose directions differ by more than this are no pieces of one wall.
_NO_DATA = Data.of(None)


class Rows(NamedTuple):
    """A condition as equations `directions[k] . u[nodes[k]] = value[k]`. A node has one from each facet that holds it.

    Those of one wall are added up with their `weights`. `integrals` holds each basis function times the direction,
    integrated over the facet, and `masses` the function alone. If the sums of these are used, no flux passes the wall.
    """

    nodes: Array
    directions: Array
    weights: Array
    integrals: Array
    masses: Array
    are_solid: Array  # Whether the function has an integral on a flat facet. A quadratic triangle's vertex has none.
    facets: Array  # -1 where the direction does not depend on the facet.


def rows_of(direction: Interpolant, groups: list[Group]) -> Rows:
    by_facet = any(isinstance(n, Geometric) and n.quantity == "normal" for n in nodes(*direction.sampler.expressions))
    found = []
    for group in groups:
        dofs, vectors = direction(_NO_DATA, *group)
        if vectors.dtype.kind == "c":
            raise FormError("`along` must be a real vector.")
        ones = np.ones(dofs.shape)
        plain = ones, vectors, ones, ones > 0, -ones.astype(int)
        columns = dofs, vectors, *(_on_facets(direction, group) if by_facet else plain)
        found.append([column.reshape(dofs.size, *column.shape[2:]) for column in columns])
    return Rows(*map(np.concatenate, zip(*found)))


def _on_facets(direction: Interpolant, group: Group) -> tuple[Array, Array, Array, Array, Array]:
    """The last five columns of `Rows`, by [cell, dof]."""
    shape, cells, local, facet = group
    assert facet is not None
    space, geometry = direction.space, direction.space.mesh.geometry
    kind, corners = shape.entity(shape.dim - 1, facet), shape.vertices[shape.facets[facet]]
    rule = quadrature(kind, space.degree * (1 + space.element.is_macro) + 2 * geometry.element.degree)
    X = kind.embed(rule.points, corners)
    slopes = np.einsum("tk,kqn->tqn", kind.axes(corners), gradient_tables(geometry.element.on(shape), X))
    tangents = slopes @ geometry.coordinates(geometry.nodes[shape][cells])[:, None]  # [axis, tangent, point, cell]
    stretch = np.ones((1, len(cells)))
    if kind.dim:
        stretch = np.sqrt(determinant(np.einsum("asqc,atqc->stqc", tangents, tangents)))
    measures = rule.weights[:, None] * stretch
    basis = space.element.on(shape).tabulate(X, facet=facet)[:, local, 0]
    vectors = direction.sampler(in_cells(shape, cells, X, facet), _NO_DATA)
    numbers = space.mesh.topology.entities_in(shape, shape.dim - 1)[cells, facet]
    integrals = np.einsum("qc,qi,aqc->cia", measures, basis, vectors)
    are_solid = np.tile(abs(rule.weights @ basis) > 1e-10, (len(cells), 1))
    facets = np.repeat(numbers[:, None], len(local), axis=1)
    return measures.T @ abs(basis), integrals, measures.T @ basis, are_solid, facets


class _Level(NamedTuple):
    """The equations on which one condition has the last word, [node, equation, axis]; and their pseudo-inverse."""

    equations: Array
    inverse: Array


class Frames:
    """All the conditions on one part of a space, at the `nodes` where some direction is prescribed.

    Each condition is `Rows`, or flags [node, component] for the dofs that it fixes. Later ones come first, and an
    earlier one holds as well as it can in the directions that they leave free.
    """

    def __init__(self, conditions: Sequence[Rows | Array], is_two_sided: Array) -> None:
        listed = {k: own for k, own in enumerate(conditions) if isinstance(own, Rows)}
        rows = Rows(*map(np.concatenate, zip(*listed.values())))
        origin = np.repeat(list(listed), [len(own.nodes) for own in listed.values()])
        self.nodes, node = np.unique(rows.nodes, return_inverse=True)
        self.dim = rows.directions.shape[1]
        if not (lengths := np.linalg.norm(rows.directions, axis=1)).all():
            raise FormError("`along` is zero at some nodes, so it has no direction there.")
        family = np.where(rows.facets < 0, origin + 1, 0)  # The facets of one wall may come from several conditions.
        keys = node * (len(conditions) + 1) + family
        is_either_way = (rows.facets >= 0) & is_two_sided[rows.facets]
        wall, signs = _walls(keys, rows.directions / lengths[:, None], is_either_way)
        signs *= ~_is_overruled(wall, rows.facets, origin)
        equations, self._sums = _summed(rows, wall, signs)

        # For each equation: its node, the last condition that has a share in it, and its number at the node.
        self._node, self._origin = np.zeros((2, len(equations)), dtype=int)
        self._node[wall] = node
        np.maximum.at(self._origin, wall, origin)
        self._slot = _ranks_within(self._node)
        self._levels: dict[int, _Level] = {}
        left = np.tile(np.eye(self.dim), (len(self.nodes), 1, 1))  # The projector on what is still free.
        for k, own in reversed(list(enumerate(conditions))):
            if isinstance(own, Rows):
                table, mine = np.zeros((len(self.nodes), self._slot.max() + 1, self.dim)), self._origin == k
                table[self._node[mine], self._slot[mine]] = equations[mine]
            else:
                table = own[self.nodes, :, None] * np.eye(self.dim)
            inverse = _pseudo_inverse(table @ left)
            self._levels[k] = _Level(table, inverse)
            left = left - inverse @ table @ left
        self.held = np.eye(self.dim) - np.where(abs(left) < 1e-12, 0, left)  # The projector at each node.

    def values(self, given: Sequence[Array]) -> Array:
        """[node, component], from each condition's value for every row; or for flags, its values [node, component]."""
        raw = np.concatenate([own for own in given if own.ndim == 1])
        sums, found = self._sums @ raw, np.zeros((len(self.nodes), self.dim, 1))
        for k, (equations, inverse) in self._levels.items():
            if given[k].ndim == 1:
                wanted, mine = np.zeros(equations.shape[:2], sums.dtype), self._origin == k
                wanted[self._node[mine], self._slot[mine]] = sums[mine]
            else:
                wanted = given[k][self.nodes]
            found = found + inverse @ (wanted[:, :, None] - equations @ found)
        return found[:, :, 0]


def _walls(keys: Array, units: Array, is_either_way: Array) -> tuple[Array, Array]:
    """Among the rows of each key, number the groups of like directions. Also gives each row's sign in its group."""
    wall, signs, count = np.full(len(keys), -1), np.ones(len(keys)), 0
    while len(left := np.flatnonzero(wall < 0)):
        _, first, group = np.unique(keys[left], return_index=True, return_inverse=True)
        cosines = (units[left] * units[left[first[group]]]).sum(axis=1)
        # The two lips of a slit have one direction. So have the two sides of a facet, however the wall bends.
        joins = (cosines > _CORNER) | (cosines < -np.where(is_either_way[left], _CORNER, 0.999))
        wall[left[joins]], signs[left[joins]] = count + group[joins], np.sign(cosines[joins])
        count += len(first)
    return wall, signs


def _is_overruled(wall: Array, facets: Array, origin: Array) -> Array:
    """Whether a later condition prescribes the same direction on the same facet."""
    same = np.unique(np.column_stack([wall, facets]), axis=0, return_inverse=True)[1].ravel()
    latest = np.zeros(same.max() + 1, dtype=int)
    np.maximum.at(latest, same, origin)
    return np.asarray(origin < latest[same])


def _summed(rows: Rows, wall: Array, signs: Array) -> tuple[Array, sparse.csr_array]:
    """For each wall at each node, an equation of length 1; and the matrix that gives its value from the rows' own."""

    def adding(factors: Array | float) -> sparse.csr_array:
        return sparse.csr_array((signs * factors, (wall, np.arange(len(wall)))))

    integrals, means = adding(1.0) @ rows.integrals, adding(rows.weights) @ rows.directions
    # A function without an integral carries next to no flux, and what little it has on a curved wall points anywhere.
    is_sound = np.bincount(wall, rows.are_solid) > 0
    is_sound &= np.linalg.norm(integrals, axis=1) > 0.05 * np.linalg.norm(means, axis=1)
    equations = np.where(is_sound[:, None], integrals, means)
    lengths = np.linalg.norm(equations, axis=1)
    return equations / lengths[:, None], adding(np.where(is_sound[wall], rows.masses, rows.weights) / lengths[wall])


def _ranks_within(keys: Array) -> Array:
    """For each entry, how many before it have its key."""
    order, ranks = np.argsort(keys, kind="stable"), np.empty(len(keys), dtype=int)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def _pseudo_inverse(tables: Array) -> Array:
    """Of matrices with rows no longer than 1. What rounding leaves of a row that is held already is no equation."""
    U, values, Vt = np.linalg.svd(tables, full_matrices=False)
    inverses = np.divide(1, values, out=np.zeros(values.shape), where=values > 1e-6)
    return np.asarray((Vt.transpose(0, 2, 1) * inverses[:, None]) @ U.transpose(0, 2, 1))
