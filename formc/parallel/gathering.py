"""Putting a distributed space and its values together on the first rank, and dealing values out from there.

A cell lists its dofs in the same order wherever it is held, so values travel cell by cell.
"""

from __future__ import annotations

import numpy as np

from formc.arrays import Array
from formc.mesh.mesh import Mesh
from formc.parallel.ranks import MpiRanks
from formc.spaces.space import Space, product


def whole_space(space: Space, ranks: MpiRanks) -> Space | None:
    mesh = space.mesh
    points = _in_order(ranks.point_numbers, mesh.points, ranks)
    cells = _in_order(ranks.cell_numbers, ranks.point_numbers[mesh.blocks[mesh.geometry.element.cell]], ranks)
    with ranks.together():
        whole = Mesh(points, cells, mesh.cell) if ranks.rank == 0 else None
    return None if whole is None else product([part.on_mesh(whole) for part in space.parts])


def collected(values: Array, space: Space, whole: Space | None, ranks: MpiRanks) -> Array:
    own = np.flatnonzero(ranks.owned)
    by_cell = _in_order(ranks.cell_numbers[own], values[space.cell_dofs(own)], ranks)
    if whole is None:
        return np.zeros(0)
    result = np.empty(whole.num_dofs)
    result[whole.cell_dofs(np.arange(len(by_cell)))] = by_cell
    return result


def handed_out(values: Array, space: Space, whole: Space | None, ranks: MpiRanks) -> Array:
    """The values in each rank's own cells, and zeros in its halo."""
    own = np.flatnonzero(ranks.owned)
    wanted = ranks.comm.gather(ranks.cell_numbers[own])
    pieces = None if whole is None else [values[whole.cell_dofs(cells)] for cells in wanted]
    result = np.zeros(space.num_dofs)
    result[space.cell_dofs(own)] = ranks.comm.scatter(pieces)
    return result


def _in_order(numbers: Array, rows: Array, ranks: MpiRanks) -> Array:
    """On the first rank, the rows of all ranks, each in the place of its number."""
    pieces = ranks.comm.gather((numbers, rows))
    if pieces is None:
        return rows[:0]
    count = max(places.max(initial=-1) for places, _ in pieces) + 1
    whole = np.empty((count, rows.shape[1]), dtype=rows.dtype)
    for places, piece in pieces:
        whole[places] = piece
    return whole
