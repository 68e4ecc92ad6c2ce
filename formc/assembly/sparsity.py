"""The pattern of a matrix, and the slot in its values of every entry of every local block."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array, chunks, index_type, return_freed_memory
from formc.assembly.domains import Domain
from formc.assembly.graphs import Piece, graph_of, mirror_image
from formc.assembly.meetings import Graph
from formc.compiler.reference import Slot
from formc.memos import Recent, memo
from formc.spaces.space import Space

_PATTERNS_PER_SPACE = 8
_CHECKSUMS = 2039  # A prime.

Block = tuple[int, int, int, int]  # Test part and copy, trial part and copy.


class _PieceKey(NamedTuple):
    test_part: int
    trial_part: int
    domain: bytes
    row_side: int
    column_side: int
    diagonal: bool

    @property
    def mirrored(self) -> _PieceKey:
        return _PieceKey(self.trial_part, self.test_part, self.domain, self.column_side, self.row_side, self.diagonal)


class Coupling(NamedTuple):
    """A local block on a domain, and the (test slot, trial slot) pairs that it is added to."""

    domain: Domain
    targets: tuple[tuple[Slot, ...], ...]
    diagonal: bool


class Places(NamedTuple):
    """Slots in an array, less a `shift`. The neighbouring components of a vector share theirs, with other shifts."""

    slots: Array
    shift: int = 0


class Scatter(NamedTuple):
    """Item i is added at `local.slots[i]`: with a slot for each entry, or for each row if those are contiguous.

    A block with several targets is gathered in an array of its own, which is then added at each of `positions`.
    """

    local: Places
    positions: tuple[Places, ...] = ()


class Pattern:
    """The first matrix gets the indices themselves, since fresh memory is dear. Its owner is free to change them.

    So later matrices get a copy only after a check, and if that fails the indices are found again by `restore`.
    """

    def __init__(self, graph: Graph, scatters: list[Scatter], restore: Callable[[], Array]) -> None:
        self.shape, self.size, self.scatters = graph.shape, len(graph.indices), scatters
        self._indptr, self._indices, self._restore = graph.indptr, graph.indices, restore
        self._checksums, self._is_lent = _checksums(graph.indices), False

    def matrix(self, values: Array) -> sparse.csr_array:
        if self._is_lent and not np.array_equal(_checksums(self._indices), self._checksums):
            self._indices = self._restore()
        indices, self._is_lent = self._indices.copy() if self._is_lent else self._indices, True
        matrix = sparse.csr_array((values, indices, self._indptr.copy()), shape=self.shape)
        matrix.has_canonical_format = True
        return matrix

    def is_that_of(self, matrix: sparse.csr_array) -> bool:
        return (
            (matrix.format, matrix.shape) == ("csr", self.shape)
            and len(matrix.data) == len(matrix.indices) == self.size
            and np.array_equal(matrix.indptr, self._indptr)
            and np.array_equal(_checksums(matrix.indices), self._checksums)
        )


def _checksums(indices: Array) -> Array:
    """The sums of every so many. They show a change of order too, and take one quick pass."""
    whole = len(indices) // _CHECKSUMS * _CHECKSUMS
    sums = indices[:whole].reshape(-1, _CHECKSUMS).sum(axis=0, dtype=np.int32)
    return np.concatenate([sums, indices[whole:]])


def pattern_of(test: Space, trial: Space, couplings: list[Coupling]) -> Pattern:
    """The pattern for these blocks. It stays with the test space, for other forms of the same structure."""
    key = trial.key, *((c.domain.key, c.targets, c.diagonal) for c in couplings)
    build = partial(_build, test, trial, couplings)

    def new() -> Pattern:
        pattern = Pattern(*build(), restore=lambda: build()[0].indices)
        return_freed_memory(8 * pattern.size)  # Its values can then take the place of the temporaries.
        return pattern

    return _patterns(test).get(key, new)


@memo
def _patterns(test: Space) -> Recent[tuple[object, ...], Pattern]:
    return Recent(_PATTERNS_PER_SPACE)


def _build(test: Space, trial: Space, couplings: list[Coupling]) -> tuple[Graph, list[Scatter]]:
    """One graph for each pair of parts serves all their components."""
    pieces: dict[tuple[int, int], dict[_PieceKey, Piece]] = defaultdict(dict)
    for coupling in couplings:
        (p, _, row_side), (q, _, column_side) = coupling.targets[0]
        pieces[p, q][_key(coupling)] = Piece(coupling.domain, row_side, column_side, coupling.diagonal)
    is_scalar = bool(pieces) and all(len(space.parts) == space.parts[0].copies == 1 for space in (test, trial))
    graphs: dict[tuple[int, int], Graph] = {}
    slots: dict[_PieceKey, Array] = {}
    for (p, q), listed in pieces.items():
        own, mirrors = list(listed.values()), [key.mirrored for key in listed]
        if test == trial and (q, p) in graphs and pieces[q, p].keys() == set(mirrors):
            graphs[p, q], found = mirror_image(test.parts[p], own, graphs[q, p], [slots[key] for key in mirrors])
        else:
            graphs[p, q], found = graph_of(test.parts[p], trial.parts[q], own, whole_rows=is_scalar)
        slots.update(zip(listed, found))
    if is_scalar:
        return graphs[0, 0], [Scatter(Places(slots[_key(coupling)])) for coupling in couplings]
    blocks = sorted({(*row[:2], *column[:2]) for coupling in couplings for row, column in coupling.targets})
    whole, positions = _interleave(test, trial, graphs, blocks)
    return whole, _scatters(couplings, slots, positions)


def _key(coupling: Coupling) -> _PieceKey:
    (p, _, row_side), (q, _, column_side) = coupling.targets[0]
    return _PieceKey(p, q, coupling.domain.key, row_side, column_side, coupling.diagonal)


def _scatters(
    couplings: list[Coupling], slots: dict[_PieceKey, Array], positions: dict[Block, Places]
) -> list[Scatter]:
    """From the slots in the graphs of parts to those in the whole matrix. A block of one target goes straight there."""
    targets = [[(*row[:2], *column[:2]) for row, column in coupling.targets] for coupling in couplings]
    gathered = {_key(coupling) for coupling, blocks in zip(couplings, targets) if len(blocks) > 1}
    # Blocks that differ only in the trial copy share their slots.
    wanted = {(_key(c), blocks[0][:3]): blocks[0] for c, blocks in zip(couplings, targets) if len(blocks) == 1}
    uses, direct = Counter(key for key, _ in wanted), {}
    for (key, shared), block in wanted.items():
        uses[key] -= 1
        local, table = slots[key], positions[block].slots
        is_spare = not uses[key] and key not in gathered and local.dtype == table.dtype
        direct[key, shared] = found = local if is_spare else np.empty(local.shape, dtype=table.dtype)
        for span in chunks(*local.shape):
            found[span] = table.take(local[span], mode="wrap")
    return [
        Scatter(Places(slots[_key(coupling)]), tuple(positions[block] for block in blocks))
        if len(blocks) > 1
        else Scatter(Places(direct[_key(coupling), blocks[0][:3]], positions[blocks[0]].shift))
        for coupling, blocks in zip(couplings, targets)
    ]


def _interleave(
    test: Space, trial: Space, graphs: dict[tuple[int, int], Graph], blocks: list[Block]
) -> tuple[Graph, dict[Block, Places]]:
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
    positions: dict[Block, Places] = {}
    for (p, a, q), present in copies.items():
        graph, stride = graphs[p, q], len(present)
        lengths, shifts = np.diff(graph.indptr), filled[rows_of(p, a)] - stride * graph.indptr[:-1].astype(np.int64)
        filled[rows_of(p, a)] += stride * lengths
        firsts = np.empty(len(graph.indices), dtype=kind)  # The slot of each entry's first component.
        positions |= {(p, a, q, b): Places(firsts, rank) for rank, b in enumerate(present)}
        for rows in chunks(len(lengths), len(firsts) // max(len(lengths), 1)):
            own = slice(*graph.indptr[[rows.start, rows.stop]].tolist())
            places = np.repeat(shifts[rows], lengths[rows]) + np.arange(own.start * stride, own.stop * stride, stride)
            firsts[own], columns = places, graph.indices[own] * kind(trial.parts[q].copies)
            for rank, b in enumerate(present):
                indices[rank:][places] = columns + kind(trial.offsets[q] + b)
    return Graph((test.num_dofs, trial.num_dofs), indptr, indices), positions
