"""Both ways to place local entries, against SciPy's sum of duplicates."""

import numpy as np
import pytest
from scipy import sparse

from formc.assembly.by_pairs import slots_by_pairs, suits_pairs
from formc.assembly.by_rows import slots_by_rows
from formc.assembly.meetings import Meeting


def check(meetings, shape, graph, slots):
    rows = np.concatenate([np.repeat(own.rows, own.columns.shape[1], axis=1).ravel() for own in meetings])
    columns = np.concatenate([np.tile(own.columns, own.rows.shape[1]).ravel() for own in meetings])
    expected = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=shape).tocsr()
    assert np.array_equal(graph.indptr, expected.indptr)
    assert np.array_equal(graph.indices, expected.indices)
    assert [own.shape for own in slots] == [(len(r), r.shape[1] * c.shape[1]) for r, c in meetings]
    places = np.concatenate([own.ravel() for own in slots])
    assert np.array_equal(graph.indices[places], columns)
    assert np.array_equal(np.searchsorted(graph.indptr, places, "right") - 1, rows)


@pytest.mark.parametrize(
    "shape, blocks",
    [
        ((9, 7), [(20, 3, 2)]),
        ((500, 3), [(40, 1, 1), (0, 2, 5), (7, 4, 3)]),
        ((1, 40_000), [(30_000, 1, 3)]),
        ((9000, 9000), [(3000, 6, 6), (900, 9, 9)]),
        ((4, 4), [(0, 3, 3)]),
    ],
)
def test_by_rows(shape, blocks):
    random = np.random.default_rng(0)
    meetings = [
        Meeting(*(random.integers(0, size, (items, width), dtype=np.int32) for size, width in zip(shape, widths)))
        for items, *widths in blocks
    ]
    check(meetings, shape, *slots_by_rows(meetings, shape))


@pytest.mark.parametrize("size, blocks", [(30, [(5, 1)]), (40, [(60, 3), (1, 2), (9, 7)]), (20_000, [(12_000, 4)])])
def test_by_pairs(size, blocks):
    random, meetings = np.random.default_rng(1), []
    for items, width in blocks:
        ascending = random.integers(0, size - 4 * width, (items, 1)) + random.integers(1, 4, (items, width)).cumsum(1)
        nodes = ascending[:, random.permutation(width)].astype(np.int32)
        meetings.append(Meeting(nodes, nodes))
    assert all(map(suits_pairs, meetings))
    check(meetings, (size, size), *slots_by_pairs(meetings, size))


@pytest.mark.parametrize("nodes", [[[0, 1, 2], [1, 3, 2]], [[0, 1, 2], [1, 1, 2]], [[0, 0, 2]]])
def test_pairs_need_distinct_nodes_in_one_order(nodes):
    nodes = np.array(nodes)
    assert not suits_pairs(Meeting(nodes, nodes))
