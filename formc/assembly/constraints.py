"""Dirichlet conditions, and their symmetric elimination from a linear system."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from formc.algebra.sharing import sharing_of
from formc.arrays import Array, promoted
from formc.assembly.directions import Frames
from formc.assembly.dirichlet import DirichletBC
from formc.assembly.held import Held
from formc.errors import FormError
from formc.language.data import Data
from formc.language.fields import Field
from formc.language.printing import quote
from formc.spaces.space import Space, Subspace

Conditions = DirichletBC | Iterable[DirichletBC] | None


def listed(bcs: Conditions) -> list[DirichletBC]:
    if bcs is None:
        return []
    found = list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in found:
        if not isinstance(bc, DirichletBC):
            hint = " `params` comes after `bcs`: name it, as in params={...}." if isinstance(bcs, dict) else ""
            hint = " solve returns the solution, and takes no Field to fill." if isinstance(bcs, Field) else hint
            raise FormError(f"`bcs` must be a list of DirichletBC, not of {quote(bc)}.{hint}")
    return found


class Constraints:
    """All the Dirichlet conditions on one space."""

    def __init__(self, bcs: Conditions, space: Space) -> None:
        self.bcs, fixed = listed(bcs), np.zeros(space.num_dofs, dtype=bool)
        for bc in self.bcs:
            if (whole := bc.view.whole) != space:
                advice = "Use W.sub(i) of the mixed space." if whole in space.parts else "Use the unknown's own space."
                other = "" if whole.mesh is space.mesh else " of another mesh"
                raise FormError(f"{bc} is on {whole}{other}, but the unknown is in {space}. {advice}")
            fixed[bc.dofs] |= bc.along is None
        self.space, self.sharing = space, sharing_of(space)
        turned = dict.fromkeys(bc.view.part for bc in self.bcs if bc.along is not None and bc.groups)
        self._frames = {part: self._frames_of(part) for part in turned}
        # The owner decides: to a rank that holds a copy, the edge of its halo looks like a boundary.
        self.held = self._with_frames(fixed) if turned else Held(self.sharing.agreed(fixed) > 0)
        self.fixed, self.free = self.held.fixed, self.held.free

    def _on_part(self, part: int) -> list[DirichletBC]:
        """Those that hold anywhere. A periodic space may have no boundary left."""
        return [bc for bc in self.bcs if bc.view.part == part and bc.groups]

    def _by_node(self, values: Array, part: int) -> Array:
        return values[Subspace(self.space, part).span].reshape(-1, self.space.parts[part].copies)

    def _frames_of(self, part: int) -> Frames:
        every, own = np.arange(self.space.num_dofs), self.space.parts[part]
        conditions = [
            self._by_node(np.isin(every, bc.dofs), part) if bc.along is None else bc.rows()
            for bc in self._on_part(part)
        ]
        topology = self.space.mesh.topology
        is_two_sided = topology.sides[:, 1] >= 0
        if own.support:
            is_two_sided &= own.support.cells[topology.sides // topology.facets_per_cell].all(axis=1)
        return Frames(conditions, is_two_sided)

    def _with_frames(self, fixed: Array) -> Held:
        """A held direction that lies along an axis is a fixed dof like any other."""
        size, oblique = len(fixed), []
        for part, frames in self._frames.items():
            dofs = self._by_node(np.arange(size), part)[frames.nodes]
            fixed[dofs] = is_whole = (frames.held == np.eye(frames.dim)).all(axis=2)
            node, i, j = np.nonzero((abs(frames.held) > 1e-12) & ~is_whole[:, :, None])
            oblique.append(sparse.csr_array((frames.held[node, i, j], (dofs[node, i], dofs[node, j])), (size, size)))
        total = sum(oblique[1:], oblique[0])
        return Held(fixed, total if total.nnz else None)

    def values(self, data: Data) -> Array:
        """The prescribed values, with zeros in all that is free."""
        values = np.zeros(len(self.fixed))
        with self.sharing.ranks.together():
            for bc in self.bcs:
                if bc.along is None:
                    values = bc.written(values, data)
        for part, frames in self._frames.items():
            given = []
            for bc in self._on_part(part):
                if bc.along is None:
                    given.append(self._by_node(bc.written(np.zeros(len(values)), data), part))
                else:
                    given.append(bc.row_values(data))
            own = frames.values(given)
            values = promoted(values, own)
            self._by_node(values, part)[frames.nodes] = own
        return self.sharing.agreed(values)

    def eliminate(self, A: sparse.csr_array) -> sparse.csr_array:
        """The matrix that is the identity on what is held."""
        if not self.bcs:
            return A
        held = sparse.diags_array(self.fixed.astype(float), format="csr")
        held = held if self.held.oblique is None else held + self.held.oblique
        keep = sparse.eye_array(len(self.fixed), format="csr") - held
        result = sparse.csr_array(keep @ A @ keep + held)
        result.sort_indices()
        return result
