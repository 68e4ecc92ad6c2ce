"""What is given, and what is found, when the entries of local blocks are placed in a matrix."""

from typing import NamedTuple

from formc.arrays import Array


class Meeting(NamedTuple):
    """On each item, all of `rows[item]` meet all of `columns[item]`."""

    rows: Array
    columns: Array

    @property
    def size(self) -> int:
        return int(self.rows.size * self.columns.shape[1])


class Graph(NamedTuple):
    """Its rows are sorted. A *slot* is a place in `indices`."""

    shape: tuple[int, int]
    indptr: Array
    indices: Array
