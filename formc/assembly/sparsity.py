"""The pattern of a matrix, and the slot in its values of every entry of every local block."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array, frozen, index_type, spans
from formc.assembly.domains import Domain
from formc.compiler.reference import Slot
from formc.spaces.space import Space

_PATTERNS_PER_SPACE = 8


class Coupling(NamedTuple):
    """A local block on a domain, and the (test slot, trial slot) pairs that it is added to."""

    domain: Domain
    targets: tuple[tuple[Slot, ...], ...]
    diagonal: bool


@dataclass(frozen=True)
class Scatter:
    """Entry k of item i is added at `slots[i, k]`.

    A block with several targets is gathered in an array of its own, which is then added at each of
    `positions`.
    """

    slots: Array
    positions: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Pattern:
    shape: tuple[int, int]
    indptr: Array
    indices: Array
    scatters: list[Scatter]


def pattern_of(test: Space, trial: Space, couplings: list[Coupling]) -> Pattern:
    """The pattern for these blocks. It stays with the test space, for other forms of the same structure."""
    key = trial._key, *((c.domain.key, c.targets, c.diagonal) for c in couplings)
    known: dict[object, Pattern] = test._cache.setdefault("patterns", {})
    known[key] = known.pop(key, None) or _build(test, trial, couplings)
    if len(known) > _PATTERNS_PER_SPACE:
        del known[next(iter(known))]
    return known[key]


def _build(test: Space, trial: Space, couplings: list[Coupling]) -> Pattern:
    # One graph for each pair of parts serves all their components.
    def piece(coupling: Coupling) -> tuple[bytes, int, int, bool]:
        row, column = coupling.targets[0]
        return coupling.domain.key, row[2], column[2], coupling.diagonal

    pieces: dict[tuple[int, int], dict[object, tuple[Array, Array]]] = defaultdict(dict)
    for coupling in couplings:
        (p, _, row_side), (q, _, column_side) = coupling.targets[0]
        if piece(coupling) not in pieces[p, q]:
            rows = coupling.domain.select(test.parts[p]._dofmap.dofs, row_side)
            columns = coupling.domain.select(trial.parts[q]._dofmap.dofs, column_side)
            pieces[p, q][piece(coupling)] = (rows.reshape(-1, 1), columns.reshape(-1, 1)) if coupling.diagonal else (rows, columns)
    graphs, slots = {}, {}
    for (p, q), listed in pieces.items():
        graphs[p, q], found = graph_of(list(listed.values()), test.parts[p]._dofmap.size, trial.parts[q]._dofmap.size)
        slots[p, q] = dict(zip(listed, found))

    shape = test.num_dofs, trial.num_dofs
    blocks = sorted({(*row[:2], *column[:2]) for coupling in couplings for row, column in coupling.targets})
    if list(graphs) == [(0, 0)] and graphs[0, 0].shape == shape:
        indptr, indices, positions = graphs[0, 0].indptr, graphs[0, 0].indices, None
    else:
        indptr, indices, positions = _interleave(test, trial, graphs, blocks)

    scatters = []
    for coupling in couplings:
        (p, _, _), (q, _, _) = coupling.targets[0]
        local = slots[p, q][piece(coupling)]
        local = local.reshape(coupling.domain.size, -1) if coupling.diagonal and local.size else local
        places = [positions[(*row[:2], *column[:2])] for row, column in coupling.targets] if positions else []
        scatters.append(Scatter(_composed(places[0], local)) if len(places) == 1 else Scatter(local, tuple(places)))
    return Pattern(shape, frozen(indptr), frozen(indices), scatters)


class Graph(NamedTuple):
    shape: tuple[int, int]
    indptr: Array
    indices: Array


def graph_of(pieces: list[tuple[Array, Array]], num_rows: int, num_columns: int) -> tuple[Graph, list[Array]]:
    """The graph in which each row of dofs meets its row of columns, and each piece's slots in it."""

    def incidence(dofs: list[Array], size: int) -> sparse.csr_array:
        kind = index_type(max(size, sum(some.size for some in dofs)))
        widths = np.repeat([0, *(some.shape[1] for some in dofs)], [1, *map(len, dofs)])
        flat = np.concatenate([some.ravel() for some in dofs], dtype=kind)
        return sparse.csr_array((np.ones(len(flat), dtype=bool), flat, np.cumsum(widths, dtype=kind)), (len(widths) - 1, size))

    rows, columns = zip(*pieces)
    product = incidence(list(rows), num_rows).T.tocsr() @ incidence(list(columns), num_columns)
    product.sort_indices()
    product.data = np.arange(product.nnz, dtype=product.indices.dtype)
    slots = []
    for row, column in pieces:
        found = np.empty((len(row), row.shape[1] * column.shape[1]), dtype=product.data.dtype)
        # SciPy bisects the rows only for a batch of more than a tenth of the entries.
        for span in spans(0, len(row), max(product.nnz // 8, 1 << 16) // found.shape[1] + 1):
            i, j = np.repeat(row[span], column.shape[1]), np.tile(column[span], row.shape[1])
            found[span] = np.asarray(product[i, j.ravel()]).reshape(-1, found.shape[1])
        slots.append(found)
    return Graph(product.shape, product.indptr, product.indices), slots


Block = tuple[int, int, int, int]  # Test part and copy, trial part and copy.


def _interleave(
    test: Space, trial: Space, graphs: dict[tuple[int, int], Graph], blocks: list[Block]
) -> tuple[Array, Array, dict[Block, Array]]:
    """Lay the blocks out in one matrix with sorted rows. Also returns where each block's entries went."""

    def rows_of(p: int, a: int) -> slice:
        return slice(test._offsets[p] + a, test._offsets[p + 1], test.parts[p]._copies)

    kind = index_type(max(test.num_dofs, trial.num_dofs, sum(len(graphs[p, q].indices) for p, _, q, _ in blocks)))
    indptr = np.zeros(test.num_dofs + 1, dtype=kind)
    copies: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for p, a, q, b in blocks:
        indptr[1:][rows_of(p, a)] += np.diff(graphs[p, q].indptr)
        copies[p, a, q].append(b)
    np.cumsum(indptr, out=indptr)

    indices, filled, positions = np.empty(indptr[-1], dtype=kind), indptr[:-1].copy(), {}
    for (p, a, q), present in copies.items():
        graph, stride = graphs[p, q], len(present)
        lengths = np.diff(graph.indptr)
        first = np.repeat((filled[rows_of(p, a)] - stride * graph.indptr[:-1].astype(kind)), lengths)
        first += np.arange(0, stride * len(first), stride, dtype=kind)
        filled[rows_of(p, a)] += stride * lengths
        for rank, b in enumerate(present):
            positions[p, a, q, b] = first + rank if rank else first
            indices[positions[p, a, q, b]] = graph.indices * kind(trial.parts[q]._copies) + (trial._offsets[q] + b)
    return indptr, indices, positions


def _composed(positions: Array, slots: Array) -> Array:
    result = np.empty(slots.shape, dtype=positions.dtype)
    for span in spans(0, len(slots), 4096):
        positions.take(slots[span], out=result[span], mode="clip")
    return result
