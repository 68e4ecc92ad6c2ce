"""What a linear solver may know about the unknowns behind the rows of its matrix."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.assembly.interpolation import interpolate
from formc.language.leaves import COORDINATES
from formc.memos import memo
from formc.spaces.space import FunctionSpace, Space


@dataclass(frozen=True, eq=False)
class Layout:
    """Row i belongs to dof `dofs[i]` of the space."""

    space: Space
    dofs: Array
    names: tuple[str, ...]

    def rows(self, part: int) -> slice:
        return slice(*np.searchsorted(self.dofs, self.space.offsets[part : part + 2]).tolist())

    @property
    def parts(self) -> list[int]:
        """The parts that have rows."""
        return [p for p in range(len(self.space.parts)) if self.rows(p).stop > self.rows(p).start]

    def of_part(self, part: int) -> Layout:
        dofs = self.dofs[self.rows(part)] - self.space.offsets[part]
        return Layout(self.space.parts[part], dofs, self.names[part : part + 1])

    def among(self, rows: Array) -> Layout:
        return Layout(self.space, self.dofs[rows], self.names)

    def rigid_modes(self, part: int) -> Array:
        """The constants of a part, then its rotations if it is a displacement: [row of the part, mode]."""
        return rigid_modes(self.space.parts[part])[self.of_part(part).dofs]

    def rigid_null_vector(self, A: sparse.csr_array) -> tuple[int, Array] | None:
        """A part, and a constant or a rigid motion of it that the matrix takes to zero, if there is one."""
        size = abs(A)
        for part in self.parts:
            if self.space.parts[part].element.mapping == "identity":
                modes = np.zeros((A.shape[0], self.rigid_modes(part).shape[1]))
                modes[self.rows(part)] = self.rigid_modes(part)
                modes = modes[:, modes.any(axis=0)]
                scale = size @ abs(modes).sum(axis=1)
                images = (A @ modes) / (scale + 1e-2 * scale.max(initial=0) + 1e-300)[:, None]
                for weights in np.linalg.svd(images, full_matrices=False)[2][-1:]:
                    if abs(modes @ weights).max() > 1e-8 and annihilates(A, size, modes @ weights):
                        return part, modes @ weights
        return None


def annihilates(A: sparse.csr_array, size: sparse.csr_array, z: Array) -> bool:
    """Whether A z is zero but for rounding, row by row. `size` is |A|. Some rows may be nothing but rounding."""
    terms = size @ abs(z)
    return bool((abs(A @ z) <= 1e-12 * terms + 2e-15 * terms.max()).all())


def constant(space: FunctionSpace) -> Array:
    """The dofs of the function 1, in one component."""
    element, dofmap = space.element, space.dofmap
    local = element.basis.interpolation.sum(axis=(1, 2))
    if np.allclose(local, 1):
        return np.ones(dofmap.size)
    values = np.zeros(dofmap.size)
    values[dofmap.dofs] = np.where(abs(local) < 1e-12, 0, local)
    return values


@memo
def rigid_modes(space: FunctionSpace) -> Array:
    """The constants of a space, then its rotations if it is a displacement: [dof, mode]."""
    if space.element.mapping != "identity":
        return np.ones((space.num_dofs, 1))
    one, dim = constant(space)[:, None], space.mesh.dim
    modes = [np.kron(one, np.eye(space.copies))]
    if space.shape == (dim,) and dim > 1 and space.family != "R" and not space.periodic:
        position = interpolate(list(COORDINATES[:dim]), space).values.reshape(-1, dim)
        low, high = space.mesh.bounds()
        position = (position - one * (low + high) / 2) / (high - low).max()
        for i, j in combinations(range(dim), 2):
            rotation = np.zeros(position.shape)
            rotation[:, i], rotation[:, j] = -position[:, j], position[:, i]
            modes.append(rotation.reshape(-1, 1))
    return np.hstack(modes)
