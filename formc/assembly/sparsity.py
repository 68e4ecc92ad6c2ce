"""The pattern of a matrix, and the slot in its values of every entry of every local block."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from formc.arrays import Array, frozen, index_type, spans
from formc.assembly.domains import Domain
from formc.assembly.graphs import Graph, Piece, graph_of
from formc.compiler.reference import Slot
from formc.memos import Recent, memo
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
    key = trial.key, *((c.domain.key, c.targets, c.diagonal) for c in couplings)
    return _patterns(test).get(key, lambda: _build(test, trial, couplings))


@memo
def _patterns(test: Space) -> Recent[tuple[object, ...], Pattern]:
    return Recent(_PATTERNS_PER_SPACE)


def _build(test: Space, trial: Space, couplings: list[Coupling]) -> Pattern:
    # One graph for each pair of parts serves all their components.
    def piece(coupling: Coupling) -> tuple[bytes, int, int, bool]:
        row, column = coupling.targets[0]
        return coupling.domain.key, row[2], column[2], coupling.diagonal

    pieces: dict[tuple[int, int], dict[object, Piece]] = defaultdict(dict)
    for coupling in couplings:
        (p, _, row_side), (q, _, column_side) = coupling.targets[0]
        pieces[p, q][piece(coupling)] = Piece(coupling.domain, row_side, column_side, coupling.diagonal)
    graphs, slots = {}, {}
    for (p, q), listed in pieces.items():
        graphs[p, q], found = graph_of(test.parts[p], trial.parts[q], list(listed.values()))
        slots[p, q] = dict(zip(listed, found))

    shape = test.num_dofs, trial.num_dofs
    blocks = sorted({(*row[:2], *column[:2]) for coupling in couplings for row, column in coupling.targets})
    if list(graphs) == [(0, 0)] and graphs[0, 0].shape == shape:
        indptr, indices, positions = graphs[0, 0].indptr, graphs[0, 0].indices, None
    else:
        indptr, indices, positions = _interleave(test, trial, graphs, blocks)

    del graphs
    scatters, uses = [], Counter(id(slots[c.targets[0][0][0], c.targets[0][1][0]][piece(c)]) for c in couplings)
    for coupling in couplings:
        (p, _, _), (q, _, _) = coupling.targets[0]
        local = slots[p, q][piece(coupling)]
        places = [positions[(*row[:2], *column[:2])] for row, column in coupling.targets] if positions else []
        if len(places) == 1:  # Straight to the matrix. The slots are overwritten if nothing else needs them.
            reusable = uses[id(local)] == 1 and local.dtype == places[0].dtype
            direct = local if reusable else np.empty(local.shape, dtype=places[0].dtype)
            for span in spans(0, len(local), 4096):
                direct[span] = places[0].take(local[span])
            local, places = direct, []
        scatters.append(Scatter(local, tuple(places)))
    return Pattern(shape, frozen(indptr), frozen(indices), scatters)


Block = tuple[int, int, int, int]  # Test part and copy, trial part and copy.


def _interleave(
    test: Space, trial: Space, graphs: dict[tuple[int, int], Graph], blocks: list[Block]
) -> tuple[Array, Array, dict[Block, Array]]:
    """Lay the blocks out in one matrix with sorted rows. Also returns where each block's entries went."""

    def rows_of(p: int, a: int) -> slice:
        return slice(test.offsets[p] + a, test.offsets[p + 1], test.parts[p].copies)

    kind = index_type(max(test.num_dofs, trial.num_dofs, sum(len(graphs[p, q].indices) for p, _, q, _ in blocks)))
    indptr = np.zeros(test.num_dofs + 1, dtype=kind)
    copies: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    for p, a, q, b in blocks:
        indptr[1:][rows_of(p, a)] += np.diff(graphs[p, q].indptr)
        copies[p, a, q].append(b)
    np.cumsum(indptr, out=indptr)

    indices, filled = np.empty(indptr[-1], dtype=kind), indptr[:-1].copy()
    positions: dict[Block, Array] = {}
    for (p, a, q), present in copies.items():
        graph, stride = graphs[p, q], len(present)
        lengths, shifts = np.diff(graph.indptr), filled[rows_of(p, a)] - stride * graph.indptr[:-1].astype(np.int64)
        filled[rows_of(p, a)] += stride * lengths
        positions |= {(p, a, q, b): np.empty(len(graph.indices), dtype=kind) for b in present}
        for rows in spans(0, len(lengths), 4096):
            own = slice(graph.indptr[rows.start], graph.indptr[rows.stop])
            first = np.repeat(shifts[rows], lengths[rows]) + stride * np.arange(own.start, own.stop)
            columns = graph.indices[own] * kind(trial.parts[q].copies)
            for rank, b in enumerate(present):
                positions[p, a, q, b][own] = place = first + rank
                indices[place] = columns + (trial.offsets[q] + b)
    return indptr, indices, positions
