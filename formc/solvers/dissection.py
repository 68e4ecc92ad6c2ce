"""A nested-dissection order of the unknowns, from cuts near the median of the cells.

The cuts make a binary tree, and a cell's code is its path from the root. An unknown belongs to the lowest node of
the tree that holds all its cells. Eliminating children before their parent keeps the fill within the cuts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from formc.algebra.matrix import bands
from formc.arrays import Array, stacked
from formc.memos import Recent, memo
from formc.mesh.mesh import Mesh
from formc.solvers.layout import Layout
from formc.spaces.space import FunctionSpace

_LEAF = 8  # Cells, at most.


@dataclass(frozen=True, eq=False)
class Dissection:
    """Row i belongs to the node that is `heights[i]` levels above the leaf `leaves[i]`."""

    leaves: Array
    heights: Array

    @cached_property
    def order(self) -> Array:
        """The rows in the order of their elimination."""
        last_leaf = self.leaves | ((1 << self.heights) - 1)
        return np.argsort(last_leaf << 6 | self.heights, kind="stable")

    @cached_property
    def fronts(self) -> tuple[Array, Array]:
        """For each node, its own rows, and about how many later rows fill couples them to.

        A child borders on its parent's rows, and on half of what its parent borders on.
        """
        leaves, nodes, passed_on = np.unique(self.leaves), np.zeros(1, dtype=int), np.zeros(1)
        owns, borders = [], []
        for height in range(max(int(leaves[-1]).bit_length(), self.heights.max()), -1, -1):
            parents, nodes = nodes, np.unique(leaves >> height)
            borders.append(passed_on[np.searchsorted(parents, nodes >> 1)])
            members = np.searchsorted(nodes, self.leaves[self.heights == height] >> height)
            owns.append(np.bincount(members, minlength=len(nodes)).astype(float))
            passed_on = owns[-1] + borders[-1] / 2
        return np.concatenate(owns), np.concatenate(borders)


def dissection_of(A: sparse.csr_array, layout: Layout) -> Dissection:
    """No row may be empty. It is kept for the next matrix with as many entries, and would be valid for any."""
    return _kept(layout).get(A.nnz, lambda: _dissected(A, layout))


@memo
def _kept(layout: Layout) -> Recent[int, Dissection]:
    return Recent()


def _dissected(A: sparse.csr_array, layout: Layout) -> Dissection:
    ranges = [_code_ranges(part) for part in layout.space.parts]
    low, high = (np.concatenate(ends)[layout.dofs] for ends in zip(*ranges))
    # Facet terms couple unknowns that share no cell. Those on the near side of a cut then belong to it too.
    for rows, entries, starts in bands(A):
        high[rows] = np.maximum(high[rows], np.maximum.reduceat(low.take(A.indices[entries]), starts[:-1]))
    return Dissection(high, np.frexp(low ^ high)[1].astype(np.int64))  # How many last bits of the codes differ.


@memo
def _code_ranges(space: FunctionSpace) -> tuple[Array, Array]:
    """For each dof, the lowest and the highest code of its cells."""
    codes = _cell_codes(space.mesh)
    rising = np.argsort(codes, kind="stable")
    rising = rising[space.support.cells[rising]] if space.support else rising
    (low, high), dofs = np.empty((2, space.dofmap.size), dtype=codes.dtype), stacked(space.dofmap.dofs.values())
    for ends, cells in ((high, rising), (low, rising[::-1])):  # Of several values for one place, the last stays.
        ends[dofs[cells].ravel()] = np.repeat(codes[cells], dofs.shape[1])
    return np.repeat(low, space.copies), np.repeat(high, space.copies)


@memo
def _cell_codes(mesh: Mesh) -> Array:
    """Each level cuts all pieces at once, each across the axis along which it is the most cells long."""
    corners = np.ascontiguousarray(mesh.points.T)[:, mesh.topology.vertices.T]  # [axis, corner, cell]
    low, high = corners.min(axis=1), corners.max(axis=1)
    centres, widths, count = (low + high) / 2, high - low, mesh.num_cells
    order, codes = np.arange(count), np.zeros(count, dtype=np.int64)  # The cells of a piece stay together.
    while True:
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        sizes = np.diff(starts, append=count)
        if sizes.max() <= _LEAF:
            return np.asarray(codes[np.argsort(order)])
        first, last = (end.reduceat(centres, starts, axis=1) for end in (np.minimum, np.maximum))
        cells_across = (last - first) / (np.add.reduceat(widths, starts, axis=1) + 1e-300)  # Over the piece's size.
        axis, pieces = cells_across.argmax(axis=0), np.arange(len(starts))
        first, length = first[axis, pieces], (last - first)[axis, pieces] + 1e-300
        positions = centres.take(np.repeat(axis * count, sizes) + np.arange(count))
        shares = (positions - np.repeat(first, sizes)) / np.repeat(length, sizes)
        moves = np.argsort(np.repeat(2 * pieces, sizes) + shares)
        order, centres, widths = order[moves], centres.take(moves, axis=1), widths.take(moves, axis=1)
        codes = 2 * codes + _is_beyond_the_cut(positions[moves], starts, sizes)


def _is_beyond_the_cut(positions: Array, starts: Array, sizes: Array) -> Array:
    """Cut each sorted run at a wide gap near its middle. Where cells lie in layers, that gives a thin separator."""
    index = np.arange(len(positions))
    share = (index - np.repeat(starts, sizes)) / np.repeat(sizes, sizes)
    nearness = 1 - abs(share - 0.5) / 0.17
    merit = np.where(nearness > 0, nearness * (np.diff(positions, prepend=0) + 1e-300), -1)
    is_best = merit == np.repeat(np.maximum.reduceat(merit, starts), sizes)
    return np.asarray(index >= np.repeat(np.maximum.reduceat(index * is_best, starts), sizes))
