"""Which dofs of two scalar spaces meet, and the slot of each local entry in that graph.

The dofs of one edge, face or cell count as a single *node* while the graph is found, which leaves far fewer entries.
"""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

import numpy as np

from formc.arrays import Array, chunks, index_type
from formc.assembly.by_pairs import slots_by_pairs, suits_pairs
from formc.assembly.by_rows import slots_by_rows
from formc.assembly.domains import Domain
from formc.assembly.meetings import Graph, Meeting
from formc.counting import counted_before, transposed
from formc.spaces.space import FunctionSpace


class Piece(NamedTuple):
    """On each item of a domain, the dofs on one side meet those on a side: all with all, or i with i."""

    domain: Domain
    row_side: int
    column_side: int
    diagonal: bool


class _Nodes:
    """The runs of consecutive dofs that belong to one entity. A node goes by the number of its first dof.

    `first` has the nodes of each cell, `of_local` the place in that row of each local dof's node, and `width` the
    length of the run that begins at each dof. Unless they are `grouped`, every dof is a node.
    """

    def __init__(self, space: FunctionSpace, grouped: bool) -> None:
        self.dofs, self.size = space.dofmap.dofs, space.dofmap.size
        elements = {shape: space.element.on(shape) for shape in self.dofs}
        groups = {shape: [own for own in chain(*e.entity_dofs) if len(own)] for shape, e in elements.items()}
        self.grouped = (
            grouped and not space.on_facets and any(len(groups[shape]) < e.size for shape, e in elements.items())
        )
        self.first, self.of_local = dict(self.dofs), {shape: np.arange(e.size) for shape, e in elements.items()}
        self.width = np.full(self.size, not self.grouped, dtype=np.int32)
        if not self.grouped:
            return
        for shape, listed in groups.items():
            self.first[shape] = np.column_stack([np.minimum.reduce(self.dofs[shape].T[local]) for local in listed])
            alive = self.first[shape][space.cells_in(shape)] if space.support else self.first[shape]
            for k, local in enumerate(listed):
                self.of_local[shape][local] = k
                self.width[alive[:, k]] = len(local)

    @property
    def common_width(self) -> int:
        """That of the nodes, if each cell has just one and they are all alike; otherwise 1."""
        sizes = {len(local) if not local.any() else 1 for local in self.of_local.values()}
        return sizes.pop() if len(sizes) == 1 else 1


def graph_of(
    test: FunctionSpace, trial: FunctionSpace, pieces: list[Piece], whole_rows: bool
) -> tuple[Graph, list[Array]]:
    """The graph, with sorted rows, and for each piece the slots [item, local entry].

    If all the columns of a cell are one node, a local row is contiguous in the matrix. `whole_rows` then asks for one
    slot for each, counted in such rows.
    """
    grouped = not any(piece.diagonal for piece in pieces)
    one_space = grouped and test.reshaped(()) == trial.reshaped(())
    rows = _Nodes(test, grouped)
    columns = rows if one_space else _Nodes(trial, grouped)
    meetings = [_meeting(piece, rows, columns) for piece in pieces]
    if all(map(suits_pairs, meetings)):
        graph, slots = slots_by_pairs(meetings, rows.size)
    else:
        graph, slots = slots_by_rows(meetings, (rows.size, columns.size))
    for k, (domain, side, _, diagonal) in enumerate(pieces):
        if diagonal:
            slots[k] = slots[k].reshape(domain.size, len(rows.of_local[domain.setting.cells[side]]))
    if not (rows.grouped or columns.grouped):
        return graph, slots
    return _expanded(graph, slots, pieces, rows, columns, columns.common_width if whole_rows else 1)


def mirror_image(
    test: FunctionSpace, pieces: list[Piece], graph: Graph, slots: list[Array]
) -> tuple[Graph, list[Array]]:
    """What `graph_of` would find, given what it has found with the test and trial functions exchanged."""
    numbers = np.arange(len(graph.indices), dtype=graph.indices.dtype)
    indptr, indices, origins = transposed(graph.indptr, graph.indices, graph.shape[1], numbers)
    moved = np.empty_like(numbers)
    moved[origins] = numbers
    found = []
    for (domain, row_side, _, _), old in zip(pieces, slots):
        height = test.element.on(domain.setting.cells[row_side]).size
        exchanged = np.arange(old.shape[1]).reshape(-1, height).T.ravel()
        found.append(new := np.empty_like(old))
        for span in chunks(*old.shape):
            new[span] = moved.take(old[span].take(exchanged, axis=1, mode="wrap"), mode="wrap")
    return Graph(graph.shape[::-1], indptr, indices), found


def _meeting(piece: Piece, rows: _Nodes, columns: _Nodes) -> Meeting:
    """In a diagonal piece, each node is an item."""
    own = piece.domain.select(rows.first, piece.row_side)
    is_square = rows is columns and piece.row_side == piece.column_side
    lists = own, own if is_square else piece.domain.select(columns.first, piece.column_side)
    return Meeting(*(nodes.reshape(-1, 1) if piece.diagonal else nodes for nodes in lists))


def _starts(counts: Array) -> Array:
    return counted_before(counts, 0, index_type(int(counts.sum())))


def _expanded(
    graph: Graph, slots: list[Array], pieces: list[Piece], rows: _Nodes, columns: _Nodes, run: int
) -> tuple[Graph, list[Array]]:
    """From a graph of nodes to the graph of their dofs.

    All the dofs of a node have the same row. So the slot of an entry is the start of its row, plus the offset of its
    column's node in that row, plus the place of its column in that node. All of these count in runs of columns.
    """
    runs_before = _starts(columns.width[graph.indices] // run)
    row_starts = runs_before[graph.indptr]
    node_offsets = runs_before[:-1]
    node_offsets -= np.repeat(row_starts[:-1], np.diff(graph.indptr))
    indptr = _starts(np.repeat(np.diff(row_starts).astype(np.int64) * run, rows.width))
    indices, starts = np.empty(indptr[-1], dtype=indptr.dtype), indptr // run

    expanded = []
    for (domain, row_side, column_side, _), node_slots in zip(pieces, slots):
        row_shape, column_shape = domain.setting.cells[row_side], domain.setting.cells[column_side]
        of_row, of_column = rows.of_local[row_shape], columns.of_local[column_shape][::run]
        m, n = len(of_row), len(of_column)
        found = np.empty((len(node_slots), m, n), dtype=indptr.dtype)
        for span in chunks(len(found), m * n):
            row_dofs = domain.select(rows.dofs, row_side, span)
            column_dofs = domain.select(columns.dofs, column_side, span)[:, ::run]
            in_node = column_dofs - domain.select(columns.first, column_side, span)[:, of_column]
            by_nodes = node_offsets.take(node_slots[span]).reshape(len(row_dofs), rows.first[row_shape].shape[1], -1)
            in_row = by_nodes.take(of_column, axis=2)  # [item, row node, column dof]
            in_row += in_node[:, None]
            np.add(in_row.take(of_row, axis=1), starts.take(row_dofs)[:, :, None], out=found[span])
            indices[::run][found[span].ravel().astype(np.intp)] = column_dofs.repeat(m, axis=0).ravel()
        expanded.append(found.reshape(len(found), m * n))
    runs = indices.reshape(-1, run)  # So far, each has only its first column.
    for span in chunks(len(runs), run):
        for k in range(1, run):
            runs[span, k] = runs[span, 0] + k
    return Graph(graph.shape, indptr, indices), expanded
