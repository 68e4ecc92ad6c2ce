"""The graph and the slots from a numbering of the pairs of nodes, as a mesh numbers its edges.

This is the quicker way for small blocks. It looks only at the pairs below the diagonal, which must be the same local
pairs on every item. They are on simplices, whose vertices ascend.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from formc.arrays import Array, chunks, index_type, return_freed_memory
from formc.assembly.meetings import Graph, Meeting
from formc.counting import counted_before, number_pairs, transposed

_MOST_NODES = 7  # With more, `by_rows` is as quick, and takes less memory.


class _Slots(NamedTuple):
    """Of each pair's entry and of its mirror image, and of each node's own."""

    below: Array
    above: Array
    diagonal: Array


def suits_pairs(meeting: Meeting) -> bool:
    nodes = meeting.rows
    if meeting.columns is not nodes or nodes.shape[1] > _MOST_NODES or not len(nodes):
        return False
    ascending = np.argsort(nodes[0])
    return all((nodes[:, i] < nodes[:, j]).all() for i, j in zip(ascending, ascending[1:]))


def slots_by_pairs(meetings: list[Meeting], size: int) -> tuple[Graph, list[Array]]:
    """The graph, and for each meeting the slots [item, local entry]."""
    blocks = [_Block(meeting.rows) for meeting in meetings]
    numbers, first, bounds, columns = number_pairs(_listed(blocks, 0), _listed(blocks, 1), (size, size))
    del first
    graph, slots = _mirrored(bounds, columns, _used(blocks, size))
    del columns
    return_freed_memory(5 * numbers.nbytes)  # That many such arrays were alive at once.
    return graph, [block.slots(own, slots) for block, own in zip(blocks, _shares(numbers, blocks))]


class _Block:
    """Its pairs are listed span by span, and in each as [pair, item], since NumPy is quicker along the items."""

    def __init__(self, nodes: Array) -> None:
        self.nodes, self.width = nodes, nodes.shape[1]
        self.below = np.nonzero(nodes[0, :, None] > nodes[0])  # The local rows, and the local columns.
        self.spans = list(chunks(len(nodes), self.width**2))
        self.count = len(nodes) * len(self.below[0])

    def of_span(self, listed: Array, span: slice) -> Array:
        pairs = len(self.below[0])
        return listed[span.start * pairs : span.stop * pairs].reshape(pairs, span.stop - span.start)

    def slots(self, numbers: Array, slots: _Slots) -> Array:
        (i, j), n = self.below, self.width
        found = np.empty((len(self.nodes), n * n), dtype=slots.below.dtype)
        for span in self.spans:
            pairs = self.of_span(numbers, span).astype(np.intp)
            entries = np.empty((n * n, pairs.shape[1]), dtype=found.dtype)
            entries[i * n + j] = slots.below.take(pairs, mode="wrap")
            entries[j * n + i] = slots.above.take(pairs, mode="wrap")
            entries[:: n + 1] = slots.diagonal.take(self.nodes[span].T, mode="wrap")
            found[span] = entries.T
        return found


def _shares(listed: Array, blocks: list[_Block]) -> list[Array]:
    return np.split(listed, np.cumsum([block.count for block in blocks[:-1]], dtype=int))


def _listed(blocks: list[_Block], axis: int) -> Array:
    """The rows (axis 0) or the columns of all the pairs."""
    listed = np.empty(sum(block.count for block in blocks), dtype=blocks[0].nodes.dtype)
    for block, own in zip(blocks, _shares(listed, blocks)):
        for span in block.spans:
            block.of_span(own, span)[:] = block.nodes[span].T[block.below[axis]]
    return listed


def _used(blocks: list[_Block], size: int) -> Array:
    is_used = np.zeros(size, dtype=bool)
    for block in blocks:
        for span in block.spans:
            is_used[block.nodes[span].astype(np.intp)] = True
    return is_used


def _mirrored(bounds: Array, columns: Array, has_diagonal: Array) -> tuple[Graph, _Slots]:
    """From the rows of the lower triangle to the whole graph."""
    size, count = len(has_diagonal), len(columns)
    kind = index_type(2 * count + size)
    upper_bounds, upper_columns, mirrored = transposed(bounds, columns, size, np.arange(count, dtype=kind))
    lengths, upper_lengths = np.diff(bounds), np.diff(upper_bounds)
    indptr = counted_before(lengths + has_diagonal + upper_lengths, 0, kind)

    indices = np.empty(indptr[-1], dtype=kind)
    slots = _Slots(np.empty(count, dtype=kind), np.empty(count, dtype=kind), indptr[:-1] + lengths)
    indices[slots.diagonal[has_diagonal]] = np.flatnonzero(has_diagonal)
    for rows in chunks(size, len(indices) // size):
        own, places = _moved(bounds, rows, indptr[rows])
        indices[places], slots.below[own] = columns[own], places
        own, places = _moved(upper_bounds, rows, indptr[1:][rows] - upper_lengths[rows])
        indices[places], slots.above[mirrored[own].astype(np.intp)] = upper_columns[own], places
    return Graph((size, size), indptr, indices), slots


def _moved(bounds: Array, rows: slice, starts: Array) -> tuple[slice, Array]:
    """The entries of some rows of a triangle, and where they lie if those rows begin at `starts`."""
    own = bounds[rows.start : rows.stop + 1]
    return slice(own[0], own[-1]), np.repeat(starts - own[:-1], np.diff(own)) + np.arange(own[0], own[-1])
