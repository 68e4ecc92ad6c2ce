"""Interpolation from one space to another, as a sparse matrix."""

from __future__ import annotations

from collections.abc import Iterator
from math import prod

import numpy as np
import sympy as sp
from scipy import sparse

from formc.arrays import Array, index_type, spans
from formc.assembly.domains import Domain, at_points, in_cells
from formc.assembly.interpolation import Interpolant, samples_inside
from formc.assembly.sampling import Sampler
from formc.errors import FormError
from formc.language.data import Data
from formc.language.expressions import shaped
from formc.language.fields import Field
from formc.language.leaves import COORDINATES, Expr
from formc.language.walks import entries
from formc.mesh.location import pull_back, refuse_outside, search
from formc.mesh.mesh import Mesh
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
    return _transfer(as_space(V), as_space(W))


def from_cells(V: FunctionSpace, W: FunctionSpace, table: Array) -> sparse.csr_array:
    """The matrix from one copy of V to one of W that is the same `table` [dof of W, dof of V] on every cell.

    That is so for interpolation between elements of one mapping, and for the derivatives of de Rham's sequence.
    """
    cells, index = holders(W)
    weights = np.where(abs(table) < 1e-12 * abs(table).max(), 0, table)[index]
    if V.dofmap.signs is not None:
        weights *= V.dofmap.signs[cells]
    if W.dofmap.signs is not None:
        weights *= W.dofmap.signs[cells, index, None]
    return _by_rows(weights, V.dofmap.dofs[cells], V.dofmap.size)


def _transfer(V: Space, W: Space) -> sparse.csr_array:
    for space in (V, W):
        space.mesh.ranks.require_one_process("interpolation_matrix")
    if V.mesh.dim != W.mesh.dim:
        raise FormError(f"A Field on a {V.mesh.dim}D mesh cannot be interpolated on a {W.mesh.dim}D one.")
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


class _Basis:
    """A Field without continuity can be the same local basis function on all cells at once.

    So one run of a kernel gives that function's column in the matrix of every cell.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.field = space, Field(product([_broken(part) for part in space.parts]))
        self.size = sum(part.element.size * part.copies for part in space.parts)
        self.is_constant = np.repeat([part.family == "R" for part in space.parts], np.diff(space.offsets))

    def in_turn(self, cells: Array) -> Iterator[int]:
        """Make the Field each of the cells' global basis functions in turn."""
        own, signs = self.field.space.cell_dofs(cells), np.hstack([_signs(part, cells) for part in self.space.parts])
        for k in range(self.size):
            self.field.values[own[:, k]] = signs[:, k]
            yield k
            self.field.values[own[:, k]] = 0


def _broken(space: FunctionSpace) -> FunctionSpace:
    if space.family == "Trace":
        raise FormError("A Field in a Trace space has no values inside the cells, so it cannot be interpolated.")
    family = "DG" if space.family == "R" else space.family
    variant = None if space.element.variant == "gll" else space.element.variant
    return FunctionSpace(space.mesh, family, space.degree, space.shape, broken=True, variant=variant)


def _signs(space: FunctionSpace, cells: Array) -> Array:
    signs = space.dofmap.signs
    return np.repeat(np.ones((len(cells), space.element.size)) if signs is None else signs[cells], space.copies, axis=1)


def holders(space: FunctionSpace) -> tuple[Array, Array]:
    """For each dof of one copy, the cell from which `interpolate` takes it, which is its last; and its number there."""
    dofs = space.dofmap.dofs
    places = np.empty(space.dofmap.size, dtype=np.int64)
    places[dofs.ravel()] = np.arange(dofs.size)
    return np.divmod(places, space.element.size)


def _on_one_mesh(basis: _Basis, components: list[Expr], W: FunctionSpace) -> sparse.csr_array:
    interpolant, local = Interpolant(shaped(components, W.shape), W), np.arange(W.element.size)
    holder, index = holders(W)
    weights = np.empty((len(holder), W.copies, basis.size))
    for span in spans(0, W.mesh.num_cells, _ENTRIES // (len(W.element.basis.points) * len(components)) + 1):
        cells, rows = np.arange(span.start, span.stop), np.flatnonzero((holder >= span.start) & (holder < span.stop))
        for k in basis.in_turn(cells):
            _, values = interpolant(_NO_DATA, cells, local)
            weights[rows, :, k] = _without_rounding(values, axis=(1, 2))[holder[rows] - span.start, index[rows]]
    return _by_rows(weights, basis.space.cell_dofs(holder)[:, None], basis.space.num_dofs)


def _between_meshes(basis: _Basis, components: list[Expr], W: FunctionSpace) -> sparse.csr_array:
    """The product of two matrices: the values at W's points, and W's dofs as sums of those."""
    V, element, count = basis.space, W.element, len(components)
    sampler = Sampler(components, V.mesh)
    units = [Sampler(list(unit), W.mesh, mapping=element.mapping) for unit in np.array(sp.eye(count))]
    (holder, index), per_cell = holders(W), len(element.basis.points) * count
    blocks, order = [], []
    for span in spans(0, W.mesh.num_cells, _ENTRIES // (per_cell * max(basis.size, element.size * W.copies)) + 1):
        cells, rows = np.arange(span.start, span.stop), np.flatnonzero((holder >= span.start) & (holder < span.stop))
        domain, located = in_cells(W.mesh, cells, element.basis.points), _located(W, cells, V.mesh)
        sources = located.select(np.arange(V.mesh.num_cells), 0)
        values = np.stack([sampler(located, _NO_DATA)[:, 0].T for _ in basis.in_turn(sources)], axis=2)
        at_the_points = _by_rows(_without_rounding(values, axis=(1, 2)), V.cell_dofs(sources)[:, None], V.num_dofs)

        # Axes: c is a component, p a copy, v a pulled-back component of it, q a point, e a cell and d a local dof.
        pulled = np.array([unit(domain, _NO_DATA) for unit in units]).reshape(
            count, W.copies, element.value_size, -1, len(cells)
        )
        sums = np.einsum("dvq,cpvqe->edpqc", element.basis.interpolation, pulled)
        sums *= _signs(W, cells).reshape(len(cells), -1, W.copies, 1, 1)
        own = holder[rows] - span.start
        columns = own[:, None, None] * per_cell + np.arange(per_cell)
        weights = sums[own, index[rows]].reshape(len(rows), W.copies, per_cell)
        blocks.append(_by_rows(_without_rounding(weights, axis=(2,)), columns, len(cells) * per_cell) @ at_the_points)
        order.append((rows[:, None] * W.copies + np.arange(W.copies)).ravel())
    matrix = sparse.csr_array(sparse.vstack(blocks, format="csr"))[np.argsort(np.concatenate(order))]
    matrix.sort_indices()
    return matrix


def _located(W: FunctionSpace, cells: Array, mesh: Mesh) -> Domain:
    """W's points in some cells, as points of another mesh. A discontinuous W takes its values from within each cell."""
    reference, centre = W.element.basis.points, W.element.cell.vertices.mean(axis=0)
    within = reference + 1e-6 * samples_inside(W) * (centre - reference)
    place = Sampler(list(COORDINATES[: mesh.dim]), W.mesh)
    points, near = (place(in_cells(W.mesh, cells, X), _NO_DATA).T.reshape(-1, mesh.dim) for X in (reference, within))
    sources, _ = search(mesh, near, 1e-8)
    refuse_outside(points[sources < 0])
    return at_points(points, sources, pull_back(mesh, sources, points, 0.0)[0])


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
