"""Edges, faces and neighbours, worked out from the cells' vertices when first needed."""

from functools import cached_property

import numpy as np

from formc.arrays import Array, counting_order, frozen, index_type
from formc.elements.cells import Cell


def _number(columns: list[Array]) -> tuple[Array, Array]:
    """Number the distinct rows in lexicographic order, by a radix sort."""
    size = max(int(column.max(initial=0)) for column in columns) + 1
    order = counting_order(columns[-1], size)
    for column in columns[-2::-1]:
        order = order[counting_order(column[order], size)]
    is_new = np.zeros(len(order), dtype=bool)
    is_new[:1] = True
    for column in columns:
        ordered = column[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    numbers = np.empty_like(order)
    numbers[order] = np.cumsum(is_new, dtype=order.dtype) - 1
    return numbers, order[is_new]


def number_rows(rows: Array) -> tuple[Array, Array]:
    """Number the distinct sets among `rows`. Returns each row's number, and the first row of each number."""
    return _number(list(np.sort(rows, axis=1, kind="stable").T))


def match_rows(rows: Array, known: Array) -> Array:
    """For each of `rows`, the index in `known` of the row that holds the same set, or -1."""
    numbers, first = number_rows(np.vstack([known, rows]).astype(np.int64))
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


class Topology:
    """How the cells of a mesh meet. A *side* is one facet of one cell: `cell * facets per cell + facet`."""

    def __init__(self, cell: Cell, vertices: Array) -> None:
        self.cell = cell
        self.vertices = vertices
        self.num_vertices = int(vertices.max()) + 1
        self._numbered: dict[int, tuple[Array, Array]] = {}

    def _numbering(self, dim: int) -> tuple[Array, Array]:
        if dim not in self._numbered:
            local = self.cell.entities[dim]
            if self.cell.is_simplex:  # Their vertices are sorted already.
                numbers, first = _number([self.vertices.take(column, axis=1).ravel() for column in local.T])
            else:
                numbers, first = number_rows(self.vertices[:, local].reshape(-1, local.shape[1]))
            self._numbered[dim] = frozen(numbers.reshape(len(self.vertices), -1)), first
        return self._numbered[dim]

    def entities(self, dim: int) -> Array:
        """The numbers of each cell's entities of a dimension."""
        if dim == self.cell.dim:
            return np.arange(len(self.vertices), dtype=self.vertices.dtype)[:, None]
        return self._numbering(dim)[0] if dim else self.vertices

    def count(self, dim: int) -> int:
        if dim == self.cell.dim:
            return len(self.vertices)
        return len(self._numbering(dim)[1]) if dim else self.num_vertices

    def entity_vertices(self, dim: int, entities: Array | slice = slice(None)) -> Array:
        """The vertices of the given entities, in the order of a cell that holds them."""
        if dim == self.cell.dim:
            return self.vertices[entities]
        if dim == 0:
            return np.arange(self.num_vertices)[entities, None]
        cells, local = np.divmod(self._numbering(dim)[1][entities], len(self.cell.entities[dim]))
        return np.asarray(self.vertices[cells[:, None], self.cell.entities[dim][local]])

    def side_vertices(self, sides: Array) -> Array:
        cells, facets = np.divmod(sides, len(self.cell.facets))
        return np.asarray(self.vertices[cells[:, None], self.cell.facets[facets]])

    def facets_of(self, sides: Array) -> Array:
        return self.entities(self.cell.dim - 1).ravel()[sides]

    @cached_property
    def sides(self) -> Array:
        """The two sides of each facet, the lower cell first. The second is -1 on the boundary."""
        facets = self.entities(self.cell.dim - 1).ravel()
        every = np.arange(len(facets), dtype=index_type(len(facets)))
        sides = np.full((self.count(self.cell.dim - 1), 2), -1, dtype=every.dtype)
        sides[:, 0] = first = (
            self._numbering(self.cell.dim - 1)[1] if self.cell.dim > 1 else np.unique(facets, return_index=True)[1]
        )
        later = first[facets] != every
        sides[facets[later], 1] = every[later]
        return frozen(sides)

    @cached_property
    def boundary(self) -> Array:
        return frozen(np.flatnonzero(self.sides[:, 1] < 0))

    @cached_property
    def interior(self) -> Array:
        return frozen(np.flatnonzero(self.sides[:, 1] >= 0))

    def sides_within(self, marked: Array) -> Array:
        """The sides whose vertices are all `marked`. This needs no numbering of the facets."""
        inside = marked[self.vertices]
        cells = np.flatnonzero(inside.sum(axis=1, dtype=np.int8) >= self.cell.facets.shape[1])
        row, facet = np.nonzero(inside[cells][:, self.cell.facets].all(axis=2))
        return np.asarray(cells[row] * len(self.cell.facets) + facet)

    def find_sides(self, vertices: Array) -> Array:
        """A side for each row of `vertices`, or -1 where they form no facet."""
        marked = np.zeros(max(self.num_vertices, int(vertices.max(initial=0)) + 1), dtype=bool)
        marked[vertices] = True
        sides = self.sides_within(marked)
        return np.asarray(np.append(sides, -1)[match_rows(vertices, self.side_vertices(sides))])

    def closure(self, sides: Array, dim: int) -> Array:
        """The entities of a dimension in each of the sides, as indices into `entities(dim).ravel()`."""
        local = self.cell.entities[dim]
        within = np.array([np.flatnonzero(np.isin(local, facet).all(axis=1)) for facet in self.cell.facets])
        cells, facets = np.divmod(sides.astype(np.int64), len(self.cell.facets))
        return np.asarray(cells[:, None] * len(local) + within[facets])
