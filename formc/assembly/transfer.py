"""Interpolation from one space to another, as a sparse matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import prod
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse

from formc.arrays import Array, index_type, spans
from formc.assembly.domains import at_points, in_cells
from formc.assembly.interpolation import Interpolant, samples_inside
from formc.assembly.sampling import Sampler
from formc.elements.cells import Cell
from formc.elements.element import Element
from formc.errors import FormError
from formc.language.data import Data
from formc.language.expressions import shaped
from formc.language.fields import Field
from formc.language.leaves import COORDINATES, Expr
from formc.language.walks import entries
from formc.mesh.location import pull_back, refuse_outside, search
from formc.spaces.space import FunctionSpace, Space, Subspace, as_space, product

_ENTRIES = 1 << 22  # Worked on at a time.
_NO_DATA = Data.of(None)


def interpolation_matrix(V: Space | Subspace, W: Space | Subspace) -> sparse.csr_array:
    """The sparse P for which `P @ v.values` is `interpolate(v, W).values`, for every Field v in V.

    The spaces may be on one mesh or on two.

    >>> P = fc.interpolation_matrix(V, fc.FunctionSpace(mesh, "P", 2))
    >>> P.shape, np.unique(P.data).tolist()
    ((81, 25), [0.5, 1.0])
    """
    V, W = as_space(V), as_space(W)
    for space in (V, W):
        space.mesh.ranks.require_one_process("interpolation_matrix")
    if (source := V.mesh.geometry.dim) != (target := W.mesh.geometry.dim):
        raise FormError(f"A Field on a {source}D mesh cannot be interpolated on a {target}D one.")
    if any(part.on_facets for part in (*V.parts, *W.parts)):
        raise FormError("interpolation_matrix does not take spaces on facets. Use interpolate.")
    basis = _Basis(V)
    components = entries(basis.field)
    if len(components) != prod(W.shape):
        raise FormError(f"A Field in {V} has {len(components)} components, and one in {W} has {prod(W.shape)}.")
    blocks = []
    for part in W.parts:
        own, components = components[: prod(part.shape)], components[prod(part.shape) :]
        blocks.append((_on_one_mesh if V.mesh is W.mesh else _between_meshes)(basis, own, part))
        if part.family == "R" and not basis.is_constant[blocks[-1].indices].all():
            raise FormError("Only a constant can be interpolated in an R space. For a mean value, use project.")
    return sparse.csr_array(sparse.vstack(blocks, format="csr"))


def from_cells(V: FunctionSpace, W: FunctionSpace, table_of: Callable[[Element, Element], Array]) -> sparse.csr_array:
    """The matrix from one copy of V to one of W that is the same table [dof of W, dof of V] on all cells of a shape.

    That is so for interpolation between elements of one mapping, and for the derivatives of de Rham's sequence.
    """
    blocks = []
    for shape, rows, cells, index in holders(W):
        table = table_of(V.element.on(shape), W.element.on(shape))
        weights = np.where(abs(table) < 1e-12 * abs(table).max(), 0, table)[index]
        if V.dofmap.signs:
            weights *= V.dofmap.signs[shape][cells]
        if W.dofmap.signs:
            weights *= W.dofmap.signs[shape][cells, index, None]
        blocks.append((rows, _by_rows(weights, V.dofmap.dofs[shape][cells], V.dofmap.size)))
    return _in_order(blocks, 1)


def interpolation_table(scalar: Element, target: Element, component: int = 0) -> Array:
    """The dofs of each function of a scalar element, taken as one reference component of another's."""
    return np.asarray(target.basis.interpolation[:, component] @ scalar.tabulate(target.basis.points)[:, :, 0])


class _Basis:
    """A Field without continuity can be the same local basis function on all cells at once.

    So one run of a kernel gives that function's column in the matrix of every cell.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.field = space, Field(product([_broken(part) for part in space.parts]))
        self.sizes = {
            shape: sum(part.element.on(shape).size * part.copies for part in space.parts) for shape in space.mesh.blocks
        }
        self.is_constant = np.repeat([part.family == "R" for part in space.parts], np.diff(space.offsets))

    def in_turn(self, shape: Cell, cells: Array) -> Iterator[int]:
        """Make the Field each of the global basis functions of some cells of a block in turn."""
        own = self.field.space.cell_dofs(self.space.mesh.topology.spans[shape].start + cells)
        signs = np.hstack([_signs(part, shape, cells) for part in self.space.parts])
        for k in range(self.sizes[shape]):
            self.field.values[own[:, k]] = signs[:, k]
            yield k
            self.field.values[own[:, k]] = 0


def _broken(space: FunctionSpace) -> FunctionSpace:
    if space.family == "Trace":
        raise FormError("A Field in a Trace space has no values inside the cells, so it cannot be interpolated.")
    family = "DG" if space.family == "R" else space.family
    variant = None if space.element.variant == "gll" else space.element.variant
    is_broken = family != "Quadrature"
    broken = FunctionSpace(space.mesh, family, space.degree, space.shape, broken=is_broken, variant=variant)
    broken.support = space.support
    return broken


def _signs(space: FunctionSpace, shape: Cell, cells: Array) -> Array:
    if not space.dofmap.signs:
        return np.ones((len(cells), space.element.on(shape).size * space.copies))
    return np.repeat(space.dofmap.signs[shape][cells], space.copies, axis=1)


class Holders(NamedTuple):
    """Dofs of one copy; for each, its last cell, from which `interpolate` takes it; and its number there."""

    shape: Cell
    dofs: Array
    cells: Array
    local: Array

    def in_spans(self, size: int) -> Iterator[Holders]:
        """With at most so many consecutive cells in each."""
        for span in spans(0, int(self.cells.max()) + 1, size):
            if len(own := np.flatnonzero((self.cells >= span.start) & (self.cells < span.stop))):
                yield Holders(self.shape, self.dofs[own], self.cells[own], self.local[own])


def holders(space: FunctionSpace) -> list[Holders]:
    found, is_taken = [], np.zeros(space.dofmap.size, dtype=bool)
    for shape, table in reversed(space.dofmap.dofs.items()):
        places = np.full(space.dofmap.size, -1)
        cells = space.cells_in(shape)
        places[table[cells]] = cells[:, None] * table.shape[1] + np.arange(table.shape[1])
        if len(dofs := np.flatnonzero((places >= 0) & ~is_taken)):
            found.append(Holders(shape, dofs, *np.divmod(places[dofs], table.shape[1])))
            is_taken[dofs] = True
    return found


def _on_one_mesh(basis: _Basis, components: list[Expr], W: FunctionSpace) -> sparse.csr_array:
    interpolant, blocks = Interpolant(shaped(components, W.shape), W), []
    for whole in holders(W):
        element, start = W.element.on(whole.shape), W.mesh.topology.spans[whole.shape].start
        for shape, rows, holder, index in whole.in_spans(_ENTRIES // (len(element.basis.points) * len(components)) + 1):
            cells, own = np.unique(holder, return_inverse=True)
            weights = np.empty((len(rows), W.copies, basis.sizes[shape]))
            for k in basis.in_turn(shape, cells):
                _, values = interpolant(_NO_DATA, shape, cells, np.arange(element.size))
                weights[:, :, k] = _without_rounding(values, axis=(1, 2))[own, index]
            columns = basis.space.cell_dofs(start + holder)[:, None]
            blocks.append((rows, _by_rows(weights, columns, basis.space.num_dofs)))
    return _in_order(blocks, W.copies)


def _between_meshes(basis: _Basis, components: list[Expr], W: FunctionSpace) -> sparse.csr_array:
    """The product of two matrices: the values at W's points, and W's dofs as sums of those."""
    sampler, count, blocks = Sampler(components, basis.space.mesh), len(components), []
    units = [Sampler(list(unit), W.mesh, mapping=W.element.mapping) for unit in np.array(sp.eye(count))]
    for whole in holders(W):
        element = W.element.on(whole.shape)
        per_cell = len(element.basis.points) * count
        size = _ENTRIES // (per_cell * max(*basis.sizes.values(), element.size * W.copies)) + 1
        for shape, rows, holder, index in whole.in_spans(size):
            cells, own = np.unique(holder, return_inverse=True)
            at_the_points = _values_at(basis, sampler, *_located(W, shape, cells, sampler))

            # Axes: c is a component, p a copy, v a pulled-back component of it, q a point, e a cell, d a local dof.
            pulled = np.array([unit(in_cells(shape, cells, element.basis.points), _NO_DATA) for unit in units])
            pulled = pulled.reshape(count, W.copies, element.value_size, -1, len(cells))
            sums = np.einsum("dvq,cpvqe->edpqc", element.basis.interpolation, pulled)
            sums *= _signs(W, shape, cells).reshape(len(cells), -1, W.copies, 1, 1)
            columns = own[:, None, None] * per_cell + np.arange(per_cell)
            weights = _without_rounding(sums[own, index].reshape(len(rows), W.copies, per_cell), axis=(2,))
            blocks.append((rows, _by_rows(weights, columns, len(cells) * per_cell) @ at_the_points))
    matrix = _in_order(blocks, W.copies)
    matrix.sort_indices()
    return matrix


def _values_at(basis: _Basis, sampler: Sampler, points: Array, cells: Array, reference: Array) -> sparse.csr_array:
    """The matrix from a Field's dofs to its components at points that have been located."""
    V, blocks = basis.space, []
    for which, domain in at_points(V.mesh, points, cells, reference):
        shape = domain.setting.cells[0]
        turns = basis.in_turn(shape, cells[which] - V.mesh.topology.spans[shape].start)
        values = _without_rounding(np.stack([sampler(domain, _NO_DATA)[:, 0].T for _ in turns], axis=2), axis=(1, 2))
        blocks.append((np.arange(len(points))[which], _by_rows(values, V.cell_dofs(cells[which])[:, None], V.num_dofs)))
    return _in_order(blocks, len(sampler.expressions))


def _located(W: FunctionSpace, shape: Cell, cells: Array, source: Sampler) -> tuple[Array, Array, Array]:
    """W's points in some cells; their cells in another mesh, and their reference coordinates there.

    A discontinuous W takes its values from within each cell.
    """
    mesh = source.mesh
    reference, centre, dim = W.element.on(shape).basis.points, shape.vertices.mean(axis=0), mesh.geometry.dim
    within = reference + 1e-6 * samples_inside(W) * (centre - reference)
    place = Sampler(list(COORDINATES[:dim]), W.mesh)
    points, near = (place(in_cells(shape, cells, X), _NO_DATA).T.reshape(-1, dim) for X in (reference, within))
    sources, _ = search(mesh, near, 1e-8, source.preferred)
    refuse_outside(points[sources < 0])
    return points, sources, pull_back(mesh, sources, points, 0.0)[0]


def _in_order(blocks: list[tuple[Array, sparse.csr_array]], copies: int) -> sparse.csr_array:
    """One matrix, from blocks with ascending lists of the rows that they are. Each row has so many copies."""
    if len(blocks) == 1:
        return blocks[0][1]
    rows = np.concatenate([own for own, _ in blocks])
    order = (np.argsort(rows)[:, None] * copies + np.arange(copies)).ravel()
    return sparse.csr_array(sparse.vstack([matrix for _, matrix in blocks], format="csr"))[order]


def _without_rounding(values: Array, axis: tuple[int, ...]) -> Array:
    return np.where(abs(values) <= 1e-14 * abs(values).max(axis=axis, keepdims=True, initial=0), 0, values)


def _by_rows(weights: Array, columns: Array, width: int) -> sparse.csr_array:
    """The matrix whose rows have the weights along the last axis, in these columns."""
    kind = index_type(max(width, weights.size + 1))
    starts = np.arange(0, weights.size + 1, weights.shape[-1], dtype=kind)
    arrays = weights.ravel(), np.broadcast_to(columns, weights.shape).astype(kind, order="C").ravel(), starts
    matrix = sparse.csr_array(arrays, shape=(len(starts) - 1, width))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix
