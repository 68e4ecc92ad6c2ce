"""Which dofs of two scalar spaces meet, and the slot of each local entry in that graph.

The graph is a product of incidence matrices, and a slot is found by a search in it. Two things keep the
searches few: the dofs of one edge, face or cell count as a single *node*, and in a symmetric graph the
slot of (j, i) follows from that of (i, j).
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array, counting_order, index_type, spans
from formc.assembly.domains import Domain
from formc.mesh.locality import walking_order
from formc.spaces.space import FunctionSpace

_ENTRIES = 1 << 16  # Worked on at a time.


class Piece(NamedTuple):
    """On each item of a domain, the dofs on one side meet those on a side: all with all, or i with i."""

    domain: Domain
    row_side: int
    column_side: int
    diagonal: bool


class Graph(NamedTuple):
    shape: tuple[int, int]
    indptr: Array
    indices: Array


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
    test: FunctionSpace, trial: FunctionSpace, pieces: list[Piece], by_rows: bool
) -> tuple[Graph, list[Array]]:
    """The graph, with sorted rows, and for each piece the slots [item, local entry].

    If all the columns of a cell are one node, a local row is contiguous in the matrix. `by_rows` then asks for one
    slot for each, counted in such rows.
    """
    grouped = not any(piece.diagonal for piece in pieces)
    one_space = grouped and test.reshaped(()) == trial.reshaped(())
    rows = _Nodes(test, grouped)
    columns = rows if one_space else _Nodes(trial, grouped)
    graph, slots = _graph_of_nodes(rows, columns, pieces, is_scattered=walking_order(test.mesh) is not None)
    if not (rows.grouped or columns.grouped):
        return graph, slots
    return _expanded(graph, slots, pieces, rows, columns, columns.common_width if by_rows else 1)


def _graph_of_nodes(
    rows: _Nodes, columns: _Nodes, pieces: list[Piece], is_scattered: bool
) -> tuple[Graph, list[Array]]:
    row_lists = [piece.domain.select(rows.first, piece.row_side) for piece in pieces]
    column_lists = [piece.domain.select(columns.first, piece.column_side) for piece in pieces]
    places = _meetings(
        _incidence(row_lists, pieces, rows.size), _incidence(column_lists, pieces, columns.size).T.tocsr(), is_scattered
    )
    # With each entry's offset in its row for its value, indexing the matrix finds slots, and transposing mirrors them.
    places.data = _offsets_in_rows(places.indptr)
    mirror = places.tocsc().data if rows is columns and _is_symmetric(pieces) else None
    slots = [
        _search(places, row, column, piece.diagonal, mirror if piece.row_side == piece.column_side else None)
        for piece, row, column in zip(pieces, row_lists, column_lists)
    ]
    return Graph(places.shape, places.indptr, places.indices), slots


def _offsets_in_rows(indptr: Array) -> Array:
    """In the smallest type that holds them, usually a byte. Its sums wrap around, and the difference is right again."""
    lengths = np.diff(indptr)
    kind = np.min_scalar_type(lengths.max(initial=0))
    offsets = np.resize(np.arange(min(int(indptr[-1]), np.iinfo(kind).max + 1), dtype=kind), indptr[-1])
    offsets -= np.repeat(indptr[:-1].astype(kind), lengths)
    return offsets


def _is_symmetric(pieces: list[Piece]) -> bool:
    sides = {(piece.domain.key, piece.row_side, piece.column_side) for piece in pieces}
    return all((domain, second, first) in sides for domain, first, second in sides)


def _meetings(
    rows_of_items: sparse.csr_array, items_of_columns: sparse.csr_array, is_scattered: bool
) -> sparse.csr_array:
    """An entry wherever a row and a column share an item. It is computed transposed, since transposing sorts rows."""
    if not is_scattered or not items_of_columns.nnz:
        return (items_of_columns @ rows_of_items).T.tocsr()
    # Visit the nodes in the order of their cells, which is far kinder to the cache than their own.
    first_items = items_of_columns.indices.take(items_of_columns.indptr[:-1], mode="clip")
    order = counting_order(first_items, items_of_columns.shape[1])
    back = counting_order(order, len(order))
    return (items_of_columns[order] @ rows_of_items)[back].T.tocsr()


def _chunks(count: int, width: int) -> list[slice]:
    return list(spans(0, count, max(_ENTRIES // max(width, 1), 1)))


def _starts(counts: Array) -> Array:
    starts = np.zeros(len(counts) + 1, dtype=index_type(int(counts.sum())))
    np.cumsum(counts, out=starts[1:])
    return starts


def _incidence(lists: list[Array], pieces: list[Piece], size: int) -> sparse.csr_array:
    """A row for each item of each piece, with entries at its nodes. In a diagonal piece each node is an item."""
    lists = [nodes.reshape(-1, 1) if piece.diagonal else nodes for nodes, piece in zip(lists, pieces)]
    bounds = np.cumsum([0, *(nodes.size for nodes in lists)]).tolist()
    count, kind = bounds[-1], index_type(max(size, bounds[-1] + 1))
    starts = [
        np.arange(start, stop, nodes.shape[1], dtype=kind) for nodes, start, stop in zip(lists, bounds, bounds[1:])
    ]
    indptr = np.concatenate([*starts, [count]], dtype=kind)
    if len(lists) == 1:  # Then no copy is needed.
        indices = lists[0].ravel().astype(kind, copy=False)
    else:
        indices = np.concatenate([nodes.ravel() for nodes in lists], dtype=kind)
    return sparse.csr_array((np.ones(count, dtype=bool), indices, indptr), shape=(len(indptr) - 1, size))


def _search(places: sparse.csr_array, row: Array, column: Array, diagonal: bool, mirror: Array | None) -> Array:
    """The slots of each item's entries. With a `mirror`, only those below the diagonal are searched for."""
    m, n = row.shape[1], column.shape[1]
    i, j = (np.arange(m),) * 2 if diagonal else np.divmod(np.arange(m * n), n)
    slots = np.empty((len(row), len(i)), dtype=places.indptr.dtype)
    if mirror is None:
        for span, offsets in _looked_up(places, row, column, (i, j), slots.shape[1]):
            slots[span] = (places.indptr.take(row[span].T)[i] + offsets).T
        return slots
    # Later nodes belong to larger entities, which have shorter rows.
    (i, j), diagonals = np.tril_indices(n, -1), places.indptr[:-1] + places.diagonal()
    for span, offsets in _looked_up(places, row, column, (i, j), slots.shape[1]):
        nodes = row[span].T.astype(np.intp, order="C")
        starts, entries = places.indptr.take(nodes), np.empty((n * n, nodes.shape[1]), dtype=slots.dtype)
        entries[i * n + j] = below = starts[i] + offsets
        entries[j * n + i] = starts[j] + mirror.take(below, mode="wrap")
        entries[:: n + 1] = diagonals.take(nodes)
        slots[span] = entries.T
    return slots


def _looked_up(
    places: sparse.csr_array, row: Array, column: Array, local: tuple[Array, Array], width: int
) -> Iterator[tuple[slice, Array]]:
    """Spans of items that fit the cache at `width` numbers each, and the offsets [entry, item] of `local` entries.

    SciPy is asked for many spans at once. It bisects the rows only in a batch of more than a tenth of the entries,
    and scans them otherwise, which is slow if they are long.
    """
    (i, j), has_long_rows = local, np.diff(places.indptr).max(initial=0) > 8
    queries = max(places.nnz // 8, _ENTRIES) if has_long_rows else _ENTRIES
    for batch in spans(0, len(row), queries // max(len(i), 1) + 1):
        chunks = list(spans(batch.start, batch.stop, _ENTRIES // width + 1))
        rows = np.concatenate([row[span].T[i].ravel() for span in chunks])
        columns = np.concatenate([column[span].T[j].ravel() for span in chunks])
        hits = np.asarray(places[rows, columns]).ravel() if len(i) else i
        del rows, columns
        for span in chunks:
            start, items = (span.start - batch.start) * len(i), span.stop - span.start
            yield span, hits[start : start + items * len(i)].reshape(len(i), items)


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
        for span in _chunks(len(found), m * n):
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
    for span in _chunks(len(runs), run):
        for k in range(1, run):
            runs[span, k] = runs[span, 0] + k
    return Graph(graph.shape, indptr, indices), expanded
