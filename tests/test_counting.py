import numpy as np
import pytest

from formc.counting import buckets, number_pairs
from formc.mesh.topology import number_tuples


@pytest.mark.parametrize("count", [0, 1, 50, 150_000])
@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_tuples_are_numbered_as_numpy_numbers_them(count, width):
    rows = np.random.default_rng(count + width).integers(0, 3 + round(count ** (1 / width)), (count, width))
    _, first, numbers = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    found = number_tuples(list(rows.T))
    assert np.array_equal(found[0], numbers.ravel())
    assert np.array_equal(found[1], first)


def test_pairs_come_in_rows_some_of_which_are_empty():
    numbering = number_pairs(np.array([3, 1, 3, 3, 1]), np.array([7, 2, 0, 7, 7]), (5, 9))
    assert [own.tolist() for own in numbering] == [[3, 0, 2, 3, 1], [1, 4, 2, 0], [0, 0, 2, 2, 4, 4], [2, 7, 0, 7]]


def test_buckets_keep_the_order_of_equal_keys():
    found = buckets(np.array([2, 0, 2, 0]), 4, np.array([5.0, 6.0, 7.0, 8.0]))
    assert [own.tolist() for own in found] == [[0, 2, 2, 4, 4], [1, 3, 0, 2], [6, 8, 5, 7]]
