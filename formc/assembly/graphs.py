"""Which dofs of two scalar spaces meet, and the slot of each local entry in that graph.

The graph is a product of incidence matrices, and a slot is found by a search in it. Two things keep the
searches few: the dofs of one edge, face or cell count as a single *node*, and in a symmetric graph the
slot of (j, i) follows from that of (i, j).
"""

from __future__ import annotations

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
    """The runs of consecutive dofs that belong to one entity. A node goes by the number of its first dof."""

    def __init__(self, space: FunctionSpace, grouped: bool) -> None:
        self.dofs, self.size = space.dofmap.dofs, space.dofmap.size
        groups = [local for level in space.element.entity_dofs for local in level if len(local)]
        self.grouped = grouped and len(groups) < space.element.size
        self.first, self.of_local, self.width = (
            self.dofs,
            np.arange(space.element.size),
            np.ones(self.size, dtype=np.int32),
        )
        if self.grouped:
            self.first = np.column_stack([np.minimum.reduce(self.dofs.T[local]) for local in groups])
            self.width[:] = 0
            for k, local in enumerate(groups):
                self.of_local[local], self.width[self.first[:, k]] = k, len(local)


def graph_of(test: FunctionSpace, trial: FunctionSpace, pieces: list[Piece]) -> tuple[Graph, list[Array]]:
    """The graph, with sorted rows, and for each piece the slots [item, local entry]."""
    grouped = not any(piece.diagonal for piece in pieces)
    rows = _Nodes(test, grouped)
    one_space = grouped and (test.element, test.periodic_key) == (trial.element, trial.periodic_key)
    columns = rows if one_space else _Nodes(trial, grouped)
    pairs = [(p.domain.select(rows.first, p.row_side), p.domain.select(columns.first, p.column_side)) for p in pieces]
    listed = [
        (row.reshape(-1, 1), column.reshape(-1, 1)) if p.diagonal else (row, column)
        for p, (row, column) in zip(pieces, pairs)
    ]
    first = _incidence([row for row, _ in listed], rows.size)
    second = _incidence([column for _, column in listed], columns.size).T.tocsr()
    if walking_order(test.mesh) is None or not second.nnz:
        places = (second @ first).T.tocsr()  # Transposing sorts the rows.
    else:  # Visit the nodes in the order of their cells, which is far kinder to the cache than their own.
        order = counting_order(second.indices.take(second.indptr[:-1], mode="clip"), second.shape[1])
        places = (second[order] @ first)[counting_order(order, len(order))].T.tocsr()
    del first, second
    places.data = np.arange(places.nnz, dtype=places.indices.dtype)
    sides = {(p.domain.key, p.row_side, p.column_side) for p in pieces}
    mirror = places.tocsc().data if one_space and all((key, b, a) in sides for key, a, b in sides) else None
    slots = [
        _search(places, row, column, p.diagonal, mirror if p.row_side == p.column_side else None)
        for p, (row, column) in zip(pieces, pairs)
    ]
    graph = Graph(places.shape, places.indptr, places.indices)
    del places, mirror
    return _expanded(graph, slots, pieces, rows, columns) if rows.grouped or columns.grouped else (graph, slots)


def _chunks(count: int, width: int) -> list[slice]:
    return list(spans(0, count, max(_ENTRIES // max(width, 1), 1)))


def _starts(counts: Array) -> Array:
    starts = np.zeros(len(counts) + 1, dtype=index_type(int(counts.sum())))
    np.cumsum(counts, out=starts[1:])
    return starts


def _incidence(lists: list[Array], size: int) -> sparse.csr_array:
    """One row for each row of nodes."""
    count = sum(nodes.size for nodes in lists)
    kind, stops = index_type(max(size, count + 1)), np.cumsum([0, *(nodes.size for nodes in lists)])
    starts = [np.arange(start, stop, nodes.shape[1], dtype=kind) for nodes, start, stop in zip(lists, stops, stops[1:])]
    indptr = np.concatenate([*starts, [count]], dtype=kind)
    flat = (
        np.concatenate([nodes.ravel() for nodes in lists], dtype=kind)
        if lists[1:]
        else lists[0].ravel().astype(kind, copy=False)
    )
    return sparse.csr_array((np.ones(count, dtype=bool), flat, indptr), shape=(len(indptr) - 1, size))


def _search(places: sparse.csr_array, row: Array, column: Array, diagonal: bool, mirror: Array | None) -> Array:
    """The slots of each item's entries. With a `mirror`, only those above the diagonal are searched for."""
    m, n = row.shape[1], column.shape[1]
    i, j = (np.arange(m),) * 2 if diagonal else np.divmod(np.arange(m * n), n)
    found = np.empty((len(row), len(i)), dtype=places.data.dtype)
    if mirror is not None:
        i, j = np.triu_indices(n, 1)
        centre = places.diagonal()
    # SciPy bisects the rows only in a batch of more than a tenth of the entries, which pays if they are long.
    long_rows = np.diff(places.indptr).max(initial=0) > 8
    for batch in spans(0, len(row), max(places.nnz // 4 * long_rows, _ENTRIES) // max(len(i), 1) + 1):
        chunks = list(spans(batch.start, batch.stop, _ENTRIES // found.shape[1] + 1))
        queries = tuple(
            np.concatenate([nodes[span].T[k].ravel() for span in chunks]) for nodes, k in ((row, i), (column, j))
        )
        hits = np.asarray(places[queries]).ravel() if len(i) else i
        for span in chunks:
            own = hits[(span.start - batch.start) * len(i) : (span.stop - batch.start) * len(i)]
            entries = own = own.reshape(len(i), span.stop - span.start)
            if mirror is not None:
                entries = np.empty((n * n, own.shape[1]), dtype=found.dtype)
                entries[i * n + j], entries[j * n + i], entries[:: n + 1] = (
                    own,
                    mirror.take(own),
                    centre.take(row[span].T),
                )
            found[span] = entries.T
    return found


def _expanded(
    graph: Graph, slots: list[Array], pieces: list[Piece], rows: _Nodes, columns: _Nodes
) -> tuple[Graph, list[Array]]:
    """From a graph of nodes to the graph of their dofs."""
    widths = columns.width[graph.indices]
    ends = _starts(widths)
    row_starts = ends[graph.indptr]
    offsets = ends[:-1] - np.repeat(row_starts[:-1], np.diff(graph.indptr))  # Of each node within its row.
    indptr = _starts(np.repeat(np.diff(row_starts), rows.width))
    indices = np.empty(indptr[-1], dtype=indptr.dtype)

    expanded = []
    for piece, node_slots in zip(pieces, slots):
        m, n = len(rows.of_local), len(columns.of_local)
        found = np.empty((len(node_slots), m, n), dtype=indptr.dtype)
        for span in _chunks(len(found), m * n):
            own, other = (
                piece.domain.select(nodes.dofs, side, span)
                for nodes, side in ((rows, piece.row_side), (columns, piece.column_side))
            )
            within = other - piece.domain.select(columns.first, piece.column_side, span)[:, columns.of_local]
            part = (
                offsets.take(node_slots[span]).reshape(len(own), rows.first.shape[1], -1).take(columns.of_local, axis=2)
            )
            part += within[:, None]
            np.add(part.take(rows.of_local, axis=1), indptr.take(own)[:, :, None], out=found[span])
            indices[found[span].ravel().astype(np.intp)] = other.repeat(m, axis=0).ravel()
        expanded.append(found.reshape(len(found), m * n))
    return Graph(graph.shape, indptr, indices), expanded
