"""Static condensation: eliminating the unknowns that belong to one cell, with batched dense solves."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.errors import SolveError
from formc.spaces.space import Space


class Condensation:
    """The Schur complement `matrix` of A on the `shared` unknowns, with the sign that makes it positive.

    A holds the rows and columns of the `free` dofs of the space.
    """

    def __init__(self, A: sparse.csr_array, space: Space, free: Array) -> None:
        space.mesh.ranks.require_one_process("condense")
        number = np.full(space.num_dofs, -1)
        number[free] = np.arange(len(free))
        candidates = [number[dofs] for dofs in _interior_dofs(space)]
        candidates = [dofs for dofs in candidates if _blocks(A, dofs) is not None]
        diagonal = A.diagonal()
        # A multiplier, with its zero diagonal, goes only if the cell's other unknowns determine it.
        for chosen in (candidates, [dofs for dofs in candidates if diagonal[dofs].all()]):
            blocks = _blocks(A, np.hstack(chosen)) if chosen else None
            if blocks is not None and (inverses := _inverses(blocks)) is not None:
                break
        else:
            raise SolveError(
                "There is nothing to condense: no unknowns are coupled to their own cell alone by an invertible "
                "block. Use broken or DG spaces with a Trace unknown, or elements with interior dofs."
            )
        self.local = np.hstack(chosen).ravel()
        self.shared = np.setdiff1d(np.arange(len(free)), self.local)
        cells = np.arange(len(inverses) + 1, dtype=A.indices.dtype)
        self._inverse = sparse.bsr_array((inverses, cells[:-1], cells), shape=(len(self.local),) * 2).tocsr()
        rows = A[self.shared]
        self._inward, self._outward = A[self.local][:, self.shared], rows[:, self.local]
        schur = rows[:, self.shared] - self._outward @ (self._inverse @ self._inward)
        self._sign = -1.0 if (schur.diagonal() < 0).all() else 1.0
        self.matrix = sparse.csr_array(self._sign * schur)
        self.matrix.sort_indices()

    def load(self, b: Array) -> Array:
        return np.asarray(self._sign * (b[self.shared] - self._outward @ (self._inverse @ b[self.local])))

    def solve(self, b: Array, solve_shared: Callable[[Array], Array]) -> Array:
        x = np.empty(len(b))
        x[self.shared] = solve_shared(self.load(b))
        x[self.local] = self._inverse @ (b[self.local] - self._inward @ x[self.shared])
        return x


def _interior_dofs(space: Space) -> list[Array]:
    """For each part that has any, the dofs that no other cell shares: [cell, dof]."""
    found = []
    for part, offset in zip(space.parts, space.offsets):
        inner = part.dofmap.dofs[:, part.element.entity_dofs[-1][0]].astype(np.int64)
        if inner.size and part.family != "R":
            found.append((offset + inner[:, :, None] * part.copies + np.arange(part.copies)).reshape(len(inner), -1))
    return found


def _blocks(A: sparse.csr_array, dofs: Array) -> Array | None:
    """The dense block of each row of dofs, or None if dofs of different rows are coupled."""
    entries = A[dofs.ravel()][:, dofs.ravel()].tocoo()
    (cell, i), (other, j) = np.divmod(entries.row, dofs.shape[1]), np.divmod(entries.col, dofs.shape[1])
    if entries.data[cell != other].any():
        return None
    blocks, own = np.zeros((len(dofs), dofs.shape[1], dofs.shape[1])), cell == other
    blocks[cell[own], i[own], j[own]] = entries.data[own]
    return blocks


def _inverses(blocks: Array) -> Array | None:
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
    return np.asarray(inverses * scale) if abs(inverses).max() < 1e11 else None
