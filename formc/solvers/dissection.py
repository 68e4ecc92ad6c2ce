"""A nested-dissection order of the unknowns, from cuts near the median of the cells.

The cuts make a binary tree, and a cell's code is its path from the root. An unknown belongs to the lowest node of
the tree that holds all its cells. Eliminating children before their parent keeps the fill within the cuts.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.memos import memo
from formc.mesh.mesh import Mesh
from formc.solvers.layout import Layout
from formc.spaces.space import FunctionSpace

_LEAF = 8  # Cells, at most.


def dissection_order(A: sparse.csr_array, layout: Layout) -> Array:
    """The rows in the order of their elimination. No row may be empty."""
    ranges = [_code_ranges(part) for part in layout.space.parts]
    low, high = (np.concatenate(ends)[layout.dofs] for ends in zip(*ranges))
    # Facet terms couple unknowns that share no cell. Those on the near side of a cut then belong to it too.
    high = np.maximum(high, np.maximum.reduceat(low[A.indices], A.indptr[:-1]))
    height = np.frexp(low ^ high)[1].astype(np.int64)  # Of the node: how many last bits of the codes differ.
    last_leaf = high | ((1 << height) - 1)
    return np.argsort(last_leaf << 6 | height, kind="stable")


@memo
def _code_ranges(space: FunctionSpace) -> tuple[Array, Array]:
    """For each dof, the lowest and the highest code of its cells."""
    codes = _cell_codes(space.mesh)
    rising = np.argsort(codes, kind="stable")
    low, high = np.empty((2, space.dofmap.size), dtype=codes.dtype)
    for ends, cells in ((high, rising), (low, rising[::-1])):  # Of several values for one place, the last stays.
        ends[space.dofmap.dofs[cells].ravel()] = np.repeat(codes[cells], space.element.size)
    return np.repeat(low, space.copies), np.repeat(high, space.copies)


@memo
def _cell_codes(mesh: Mesh) -> Array:
    """Each level cuts all pieces at once, each across the axis along which it is the most cells long."""
    corners = mesh.points[mesh.topology.vertices]
    low, high = corners.min(axis=1), corners.max(axis=1)
    centres, widths, count = (low + high) / 2, high - low, mesh.num_cells
    places = centres.argsort(axis=0, kind="stable").argsort(axis=0)  # Of each cell, along each axis.
    order, codes = np.arange(count), np.zeros(count, dtype=np.int64)  # The cells of a piece stay together.
    while True:
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        sizes = np.diff(starts, append=count)
        if sizes.max() <= _LEAF:
            return np.asarray(codes[np.argsort(order)])
        own, piece = centres[order], np.repeat(np.arange(len(starts)), sizes)
        extents = np.maximum.reduceat(own, starts) - np.minimum.reduceat(own, starts)
        axis = (extents / np.add.reduceat(widths[order], starts)).argmax(axis=1)[piece]
        order = order[np.argsort(piece * count + places[order, axis])]
        codes = 2 * codes + _is_beyond_the_cut(centres[order, axis], starts, sizes)


def _is_beyond_the_cut(positions: Array, starts: Array, sizes: Array) -> Array:
    """Cut each sorted run at a wide gap near its middle. Where cells lie in layers, that gives a thin separator."""
    index = np.arange(len(positions))
    share = (index - np.repeat(starts, sizes)) / np.repeat(sizes, sizes)
    nearness = 1 - abs(share - 0.5) / 0.17
    merit = np.where(nearness > 0, nearness * (np.diff(positions, prepend=0) + 1e-300), -1)
    is_best = merit == np.repeat(np.maximum.reduceat(merit, starts), sizes)
    return np.asarray(index >= np.repeat(np.maximum.reduceat(index * is_best, starts), sizes))
