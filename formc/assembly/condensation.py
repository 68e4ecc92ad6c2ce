"""Static condensation: eliminating the unknowns that belong to one cell, with batched dense solves."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from formc.arrays import Array, index_type
from formc.elements.cells import Cell
from formc.errors import SolveError
from formc.spaces.space import Space


class Condensation:
    """The Schur complement `matrix` of A on the `shared` unknowns, with the sign that makes it positive.

    A holds the rows and columns of the `free` dofs of the space.
    """

    def __init__(self, A: sparse.csr_array, space: Space, free: Array) -> None:
        space.mesh.ranks.require_one_process("condense")
        if len({part.support and part.support.key for part in space.parts if not part.on_facets}) > 1:
            raise SolveError("condense needs all the parts with dofs inside cells to live on the same cells.")
        number = np.full(space.num_dofs, -1)
        number[free] = np.arange(len(free))
        candidates = [{shape: number[dofs] for shape, dofs in part.items()} for part in _interior_dofs(space)]
        candidates = [part for part in candidates if _blocks(A, list(part.values())) is not None]
        diagonal = A.diagonal()
        # A multiplier, with its zero diagonal, goes only if the cell's other unknowns determine it.
        for chosen in (candidates, [part for part in candidates if all(diagonal[own].all() for own in part.values())]):
            by_shape = ([part[shape] for part in chosen if shape in part] for shape in space.mesh.blocks)
            tables = [np.hstack(listed) for listed in by_shape if listed]
            inverses = [_inverse(blocks) for blocks in _blocks(A, tables) or ()] if tables else []
            if inverses and all(inverse is not None for inverse in inverses):
                break
        else:
            raise SolveError(
                "There is nothing to condense: no unknowns are coupled to their own cell alone by an invertible "
                "block. Use broken or DG spaces with a Trace unknown, or elements with interior dofs."
            )
        self.local = np.concatenate([table.ravel() for table in tables])
        self.shared = np.setdiff1d(np.arange(len(free)), self.local)
        self._inverse = sparse.csr_array(sparse.block_diag(inverses, format="csr")) if inverses[1:] else inverses[0]
        rows = A[self.shared]
        self._inward, self._outward = A[self.local][:, self.shared], rows[:, self.local]
        schur = rows[:, self.shared] - self._outward @ (self._inverse @ self._inward)
        self._sign = -1.0 if (schur.diagonal().real < 0).all() else 1.0
        self.matrix = sparse.csr_array(self._sign * schur)
        self.matrix.sort_indices()

    def load(self, b: Array) -> Array:
        return np.asarray(self._sign * (b[self.shared] - self._outward @ (self._inverse @ b[self.local])))

    def solve(self, b: Array, solve_shared: Callable[[Array], Array]) -> Array:
        x = np.empty(len(b), np.result_type(b, self.matrix.dtype))
        x[self.shared] = solve_shared(self.load(b))
        x[self.local] = self._inverse @ (b[self.local] - self._inward @ x[self.shared])
        return x


def _interior_dofs(space: Space) -> list[dict[Cell, Array]]:
    """For each part that has any, and by shape, the dofs that no other cell shares: [cell, dof]."""
    found = []
    for part, offset in zip(space.parts, space.offsets):
        if part.family == "R" or part.on_facets:
            continue
        own = {}
        for shape, dofs in part.dofmap.dofs.items():
            inner = dofs[part.cells_in(shape)][:, part.element.on(shape).entity_dofs[-1][0]].astype(np.int64)
            if inner.size:
                own[shape] = (offset + inner[:, :, None] * part.copies + np.arange(part.copies)).reshape(len(inner), -1)
        if own:
            found.append(own)
    return found


def _blocks(A: sparse.csr_array, tables: list[Array]) -> list[Array] | None:
    """The dense block of each row of each table of dofs, or None if dofs of different rows are coupled."""
    every, found, start = np.concatenate([dofs.ravel() for dofs in tables]), [], 0
    for dofs in tables:
        entries, width = A[dofs.ravel()][:, every].tocoo(), dofs.shape[1]
        (cell, i), (other, j) = np.divmod(entries.row, width), np.divmod(entries.col - start, width)
        if entries.data[cell != other].any():
            return None
        blocks, own = np.zeros((len(dofs), width, width), A.dtype), cell == other
        blocks[cell[own], i[own], j[own]] = entries.data[own]
        found.append(blocks)
        start += dofs.size
    return found


def _inverse(blocks: Array) -> sparse.csr_array | None:
    # Scale as the diagonal or its Schur complement suggests, so that units and contrasts do not matter.
    diagonal = abs(np.einsum("cii->ci", blocks))
    weights = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    sizes = np.where(diagonal > 0, diagonal, np.einsum("cij,cji,cj->ci", abs(blocks), abs(blocks), weights))
    if not sizes.all():
        return None
    scale = sizes[:, :, None] ** -0.5 * sizes[:, None, :] ** -0.5
    try:
        inverses = np.linalg.inv(blocks * scale)
    except np.linalg.LinAlgError:
        return None
    if not abs(inverses).max() < 1e11:
        return None
    cells = np.arange(len(blocks) + 1, dtype=index_type(blocks.size))
    return sparse.bsr_array((inverses * scale, cells[:-1], cells), shape=(diagonal.size,) * 2).tocsr()
