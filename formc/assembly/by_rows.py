"""From the rows and columns of local entries to a graph with sorted rows, and each entry's slot in it.

A counting sort brings together the local rows of each global row. Their entries are then sorted by column, a few
thousand rows at a time so that all stays in the cache. Equal neighbours in that order share a slot.
"""

from __future__ import annotations

import numpy as np

from formc import limits
from formc.arrays import AT_A_TIME, Array, chunks, index_type
from formc.assembly.meetings import Graph, Meeting
from formc.counting import buckets, counted_before, starts_of_runs
from formc.errors import FormError


def slots_by_rows(meetings: list[Meeting], shape: tuple[int, int]) -> tuple[Graph, list[Array]]:
    """The graph, and for each meeting the slots [item, local entry]."""
    bounds = np.cumsum([0, *(meeting.size for meeting in meetings)]).tolist()
    count, kind = bounds[-1], index_type(max(bounds[-1] + 1, *shape))
    limits.require(count * shape[1], 2**61, "The local entries times the columns of the matrix are {}", FormError)
    entries = np.empty(count, dtype=kind)  # Each holds its column at first, and its slot in the end.
    tables = [
        entries[start:stop].reshape(len(rows), rows.shape[1] * columns.shape[1])
        for (rows, columns), start, stop in zip(meetings, bounds, bounds[1:])
    ]
    for meeting, table in zip(meetings, tables):
        _write_columns(meeting, table)

    local_rows = _LocalRows(meetings, shape[0])
    indptr, indices = np.zeros(shape[0] + 1, dtype=kind), np.empty(count, dtype=kind)
    for rows in local_rows.spans():
        places, row_bounds = local_rows.entries_of(rows)
        columns, places = _sorted_by_column(entries, places, row_bounds)
        is_new = starts_of_runs(columns, row_bounds)
        counted = counted_before(is_new, indptr[rows.start], kind)
        entries[places] = counted[1:] - 1
        indices[counted[0] : counted[-1]] = columns.compress(is_new)
        indptr[rows.start : rows.stop + 1] = counted[row_bounds]
    indices.resize(indptr[-1], refcheck=False)  # The rest was never touched, and so took no memory.
    return Graph(shape, indptr, indices), tables


def _write_columns(meeting: Meeting, table: Array) -> None:
    rows, columns = meeting
    local = np.tile(np.arange(columns.shape[1]), rows.shape[1])
    for span in chunks(len(table), len(local)):
        table[span] = columns[span].take(local, axis=1, mode="wrap")


class _LocalRows:
    """The rows of all the local blocks, by their global row. Each is a run of consecutive entries."""

    def __init__(self, meetings: list[Meeting], size: int) -> None:
        listed = [meeting.rows.ravel() for meeting in meetings]
        self._bounds, self._order, _ = buckets(listed[0] if len(listed) == 1 else np.concatenate(listed), size)
        # For each meeting: the length of its runs, the number of its first run, and that of its first entry.
        self._lengths = np.array([meeting.columns.shape[1] for meeting in meetings])
        self._first_runs = np.cumsum([0, *map(len, listed[:-1])])
        self._first_entries = np.cumsum([0, *(meeting.size for meeting in meetings[:-1])])

    def spans(self) -> list[slice]:
        """Spans of global rows with about `AT_A_TIME` entries each."""
        step = AT_A_TIME // int(self._lengths.max()) + 1
        cuts = np.searchsorted(self._bounds, np.arange(step, len(self._order), step, dtype=self._bounds.dtype))
        cuts = np.unique([0, *cuts, len(self._bounds) - 1]).tolist()
        return list(map(slice, cuts, cuts[1:]))

    def entries_of(self, rows: slice) -> tuple[Array, Array]:
        """The numbers of the entries of some global rows, and where each row begins and ends among those."""
        bounds = self._bounds[rows.start : rows.stop + 1]
        runs = self._order[bounds[0] : bounds[-1]].astype(np.intp)
        meeting = np.searchsorted(self._first_runs, runs, "right") - 1 if len(self._lengths) > 1 else 0
        lengths = self._lengths[meeting]
        starts = self._first_entries[meeting] + (runs - self._first_runs[meeting]) * lengths
        before = counted_before(np.broadcast_to(lengths, runs.shape), 0, np.int64)
        places = np.repeat(starts - before[:-1], lengths)
        places += np.arange(len(places))
        return places, before[bounds - bounds[0]]


def _sorted_by_column(entries: Array, places: Array, row_bounds: Array) -> tuple[Array, Array]:
    """The columns of some entries and their places, sorted within each row. One integer holds both meanwhile."""
    bits = len(entries).bit_length()
    keys = entries.take(places, mode="wrap").astype(np.int64)
    keys <<= bits
    keys |= places
    _sort_rows(keys, row_bounds)
    return keys >> bits, keys & ((1 << bits) - 1)


def _sort_rows(keys: Array, bounds: Array) -> None:
    """The rows of one length go together. Short sorts are quick on any processor, and long ones are not."""
    is_descent = np.empty(len(keys) + 1, dtype=bool)
    np.less(keys[1:], keys[:-1], out=is_descent[1:-1])
    is_descent[bounds] = False
    if not is_descent.any():  # As when the columns are those of a discontinuous space.
        return
    lengths = np.diff(bounds)
    for length in np.flatnonzero(np.bincount(lengths)[2:]) + 2:
        # A window begins at every key, and only those of whole rows are used. sliding_window_view is slow to make.
        windows = np.ndarray((len(keys) - length + 1, length), keys.dtype, keys, strides=keys.strides * 2)
        starts = bounds[:-1].compress(lengths == length)
        rows = windows[starts]
        rows.sort(axis=1)
        windows[starts] = rows
