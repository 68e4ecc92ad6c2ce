"""Edges, faces and neighbours, worked out from the cells' vertices when first needed."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from formc.arrays import Array, by_length, frozen, index_type, stacked, widened
from formc.counting import number_pairs
from formc.elements.cells import Cell


def number_tuples(columns: list[Array]) -> tuple[Array, Array]:
    """Number the distinct rows in lexicographic order. Also returns the first row of each number."""
    size = max(int(column.max(initial=0)) for column in columns) + 1
    numbers, count = columns[0], size
    for column in columns[1:] or [np.zeros_like(numbers)]:
        numbers, first, _, _ = number_pairs(numbers, column, (count, size))
        count = len(first)
    return numbers, first


def number_rows(rows: Array) -> tuple[Array, Array]:
    """Number the distinct sets among `rows`. Returns each row's number, and the first row of each number."""
    if rows.shape[1] > 2 and (rows[:, -1] == rows[:, -2]).any():  # Which vertex a short row repeats must not matter.
        repeats = np.diff(rows, axis=1, prepend=-1) == 0
        rows = np.where(repeats, rows.max(axis=1, keepdims=True), rows)
    return number_tuples(_ascending(list(rows.T)))


def _ascending(columns: list[Array]) -> list[Array]:
    """Each row sorted. NumPy's own sort is slow for rows as short as those of edges and faces."""
    if len(columns) > 4:
        return list(np.sort(np.column_stack(columns), axis=1, kind="stable").T)
    for stop in range(1, len(columns)):
        for k in range(stop, 0, -1):
            pair = columns[k - 1 : k + 1]
            columns[k - 1 : k + 1] = np.minimum(*pair), np.maximum(*pair)
    return columns


def match_rows(rows: Array, known: Array) -> Array:
    """For each of `rows`, the index in `known` of the row that holds the same set, or -1."""
    numbers, first = number_rows(stacked([known, rows]).astype(np.int64))
    index = np.full(len(first), -1)
    index[numbers[: len(known)]] = np.arange(len(known))
    return np.asarray(index[numbers[len(known) :]])


def canonical_symmetry(shape: Cell, vertices: Array) -> Array:
    """For each row of `vertices`, the symmetry that puts it in the order on which all cells agree."""
    candidates = vertices[:, shape.symmetries].astype(np.int64)
    return np.asarray(((candidates[:, :, 0] << 32) + candidates[:, :, 1]).argmin(axis=1))


def matching_symmetry(shape: Cell, vertices: Array, target: Array) -> Array:
    """For each row of `vertices`, the symmetry that turns it into that row of `target`."""
    return np.asarray((vertices[:, shape.symmetries[:, :2]] == target[:, None, :2]).all(axis=2).argmax(axis=1))


def centres(points: Array, rows: Array) -> Array:
    """The mean of each row's vertices."""
    found = np.empty((len(rows), points.shape[1]))
    for which, own in by_length(rows):
        found[which] = points[own].mean(axis=1)
    return found


class Topology:
    """How the cells of a mesh meet. They are numbered block by block, and each block has one shape.

    Tables have a row for every cell, in which a smaller cell repeats its last entry. A *slot* is a place in such
    a table, `cell * width + column`. A *side* is one facet of one cell: a slot of the table of facets.
    """

    def __init__(self, blocks: dict[Cell, Array]) -> None:
        self.blocks, self.dim = blocks, next(iter(blocks)).dim
        self.vertices = stacked(blocks.values())
        self.num_vertices = int(self.vertices.max()) + 1
        self._starts = np.cumsum([0, *map(len, blocks.values())]).tolist()
        self.spans = dict(zip(blocks, map(slice, self._starts, self._starts[1:])))
        self.facets_per_cell = self.width(self.dim - 1)
        self._numbered: dict[int, tuple[Array, Array]] = {}

    @property
    def is_simplicial(self) -> bool:
        return all(shape.is_simplex for shape in self.blocks)

    def width(self, dim: int) -> int:
        return max(len(shape.entities[dim]) for shape in self.blocks)

    def by_block(self, cells: Array) -> Iterator[tuple[Cell, Array | slice, Array]]:
        """For each shape among some cells: which of them have it, and their numbers within its block."""
        if len(self.blocks) == 1:
            yield next(iter(self.blocks)), slice(None), cells
            return
        for shape, span in self.spans.items():
            if len(which := np.flatnonzero((cells >= span.start) & (cells < span.stop))):
                yield shape, which, cells[which] - span.start

    def by_entity(self, dim: int, slots: Array) -> Iterator[tuple[Cell, int, Array]]:
        """Slots as (a shape, one of its entities, cells within its block)."""
        cells, columns = np.divmod(slots, self.width(dim))
        for shape, which, own in self.by_block(cells):
            for entity in np.unique(columns[which]).tolist():
                yield shape, entity, own[columns[which] == entity]

    def block_of(self, cells: Array) -> Array:
        return np.asarray(np.searchsorted(self._starts, cells, "right") - 1)

    def _corners(self, dim: int) -> Array:
        """[block, entity, corner]"""
        corners = max(shape.entities[dim].shape[1] for shape in self.blocks)
        return np.array([widened(widened(shape.entities[dim], corners).T, self.width(dim)).T for shape in self.blocks])

    def is_real(self, dim: int) -> Array:
        """Which places in the table of a dimension are no repeats."""
        rows = [np.arange(self.width(dim)) < len(shape.entities[dim]) for shape in self.blocks]
        return np.repeat(rows, np.diff(self._starts), axis=0)

    def slots(self, dim: int, chosen: Array) -> Array:
        """Wherever cells hold the `chosen` entities, given by a boolean for each."""
        return np.flatnonzero(chosen[self.entities(dim)] & self.is_real(dim))

    def sides_of(self, cells: Array) -> Array:
        rows, facets = np.nonzero(self.is_real(self.dim - 1)[cells])
        return np.asarray(cells[rows].astype(np.int64) * self.facets_per_cell + facets)

    def _numbering(self, dim: int) -> tuple[Array, Array]:
        """The table of entities, and the first slot of each."""
        if dim not in self._numbered:
            corners = self._corners(dim)
            if self.is_simplicial:  # Their vertices are sorted already.
                numbers, first = number_tuples([self.vertices.take(column, axis=1).ravel() for column in corners[0].T])
            else:
                blocks = zip(self.blocks.values(), corners)
                numbers, first = number_rows(stacked(rows[:, own].reshape(-1, own.shape[1]) for rows, own in blocks))
            self._numbered[dim] = frozen(numbers.reshape(len(self.vertices), -1)), first
        return self._numbered[dim]

    def entities(self, dim: int) -> Array:
        """The numbers of each cell's entities of a dimension."""
        if dim == self.dim:
            return np.arange(len(self.vertices), dtype=self.vertices.dtype)[:, None]
        return self._numbering(dim)[0] if dim else self.vertices

    def entities_in(self, shape: Cell, dim: int) -> Array:
        """The same for one block, without repeats."""
        return self.entities(dim)[self.spans[shape], : len(shape.entities[dim])]

    def count(self, dim: int) -> int:
        if dim == self.dim:
            return len(self.vertices)
        return len(self._numbering(dim)[1]) if dim else self.num_vertices

    def entity_vertices(self, dim: int, entities: Array | slice = slice(None)) -> Array:
        """The vertices of the given entities, in the order of a cell that holds them."""
        if dim == self.dim:
            return self.vertices[entities]
        if dim == 0:
            return np.arange(self.num_vertices)[entities, None]
        return self._slot_vertices(dim, self._numbering(dim)[1][entities])

    def _slot_vertices(self, dim: int, slots: Array) -> Array:
        cells, columns = np.divmod(slots, self.width(dim))
        blocks = self.block_of(cells) if len(self.blocks) > 1 else 0
        return np.asarray(self.vertices[cells[:, None], self._corners(dim)[blocks, columns]])

    def side_vertices(self, sides: Array) -> Array:
        return self._slot_vertices(self.dim - 1, sides)

    def facets_of(self, sides: Array) -> Array:
        return self.entities(self.dim - 1).ravel()[sides]

    @cached_property
    def sides(self) -> Array:
        """The first and the last side of each facet. The last is -1 on the boundary."""
        facets = self.entities(self.dim - 1).ravel()
        every = np.arange(len(facets), dtype=index_type(len(facets)))
        sides = np.full((self.count(self.dim - 1), 2), -1, dtype=every.dtype)
        sides[:, 0] = first = self._numbering(self.dim - 1)[1]
        later = first[facets] != every
        if len(self.blocks) > 1:
            later &= self.is_real(self.dim - 1).ravel()
        sides[facets[later], 1] = every[later]
        return frozen(sides)

    @cached_property
    def boundary(self) -> Array:
        return frozen(np.flatnonzero(self.sides[:, 1] < 0))

    @cached_property
    def interior(self) -> Array:
        return frozen(np.flatnonzero(self.sides[:, 1] >= 0))

    @cached_property
    def junctions(self) -> Array:
        """The facets of more than two cells, as a network has them."""
        facets = self.entities(self.dim - 1)[self.is_real(self.dim - 1)]
        return frozen(np.flatnonzero(np.bincount(facets) > 2))

    def sides_within(self, marked: Array) -> Array:
        """The sides whose vertices are all `marked`. This needs no numbering of the facets."""
        found = []
        for shape, vertices in self.blocks.items():
            inside = marked[vertices]
            cells = np.flatnonzero(inside.sum(axis=1, dtype=np.int8) >= shape.dim)
            row, facet = np.nonzero(inside[cells][:, shape.facets].all(axis=2))
            found.append((self.spans[shape].start + cells[row]) * self.facets_per_cell + facet)
        return np.concatenate(found)

    def find_sides(self, vertices: Array) -> Array:
        """A side for each row of `vertices`, or -1 where they form no facet."""
        marked = np.zeros(max(self.num_vertices, int(vertices.max(initial=0)) + 1), dtype=bool)
        marked[vertices] = True
        sides = self.sides_within(marked)
        return np.asarray(np.append(sides, -1)[match_rows(vertices, self.side_vertices(sides))])

    def closure(self, sides: Array, kind: Cell) -> Array:
        """The entities of one shape that lie in the sides."""
        found = [np.zeros(0, dtype=int)]
        for shape, facet, cells in self.by_entity(self.dim - 1, sides):
            listed = shape.by_shape(kind.dim).get(kind, [])
            within = [e for e in listed if np.isin(shape.entities[kind.dim][e], shape.facets[facet]).all()]
            found.append(self.entities_in(shape, kind.dim)[cells][:, within].ravel())
        return np.unique(np.concatenate(found))
