"""What a linear solver may know about the unknowns behind the rows of its matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from formc.algebra.matrix import Matrix
from formc.algebra.sharing import Sharing, sharing_of
from formc.arrays import Array
from formc.assembly.held import Held
from formc.assembly.interpolation import interpolate
from formc.language.leaves import COORDINATES
from formc.spaces.collective import collective_memo
from formc.spaces.space import FunctionSpace, Space


@dataclass(frozen=True, eq=False)
class Layout:
    """Row i belongs to dof `dofs[i]` of the space."""

    space: Space
    dofs: Array
    names: tuple[str, ...]
    conditions: Held | None = None  # Those of which `dofs` are the free ones, for the systems that have such.

    @staticmethod
    def of(space: Space, held: Held, names: tuple[str, ...]) -> Layout:
        return Layout(space, held.free, names, held)

    @property
    def held(self) -> Held:
        assert self.conditions
        return self.conditions

    def restricted(self, A: Matrix, with_springs: bool = True) -> Matrix:
        """The rows and columns of the dofs. See `Held.projected`."""
        if self.held.oblique is not None:
            A = Matrix(self.held.projected(A.local, with_springs), A.sharing)
        return A.among(self.dofs)

    def rows(self, part: int) -> slice:
        return slice(*np.searchsorted(self.dofs, self.space.offsets[part : part + 2]).tolist())

    @cached_property
    def sharing(self) -> Sharing:
        return sharing_of(self.space).among(self.dofs)

    @cached_property
    def parts(self) -> list[int]:
        """The parts that have rows, on any rank."""
        return [p for p in range(len(self.space.parts)) if self.sharing.among(self.rows(p)).count]

    @cached_property
    def by_part(self) -> list[tuple[slice, Sharing]]:
        return [(self.rows(part), self.sharing.among(self.rows(part))) for part in self.parts]

    def norms(self, values: Array) -> Array:
        """Of each of the `parts`."""
        return np.array([sharing.norm(values[rows]) for rows, sharing in self.by_part])

    def of_part(self, part: int) -> Layout:
        dofs = self.dofs[self.rows(part)] - self.space.offsets[part]
        return Layout(self.space.parts[part], dofs, self.names[part : part + 1])

    def among(self, rows: Array) -> Layout:
        return Layout(self.space, self.dofs[rows], self.names)

    def rigid_modes(self, part: int) -> Array:
        """The constants of a part, then its rotations if it is a displacement: [row of the part, mode]."""
        return rigid_modes(self.space.parts[part])[self.of_part(part).dofs]


def constant(space: FunctionSpace) -> Array:
    """The dofs of the function 1, in one component."""
    values = np.ones(space.dofmap.size)
    for shape, dofs in space.dofmap.dofs.items():
        if not np.allclose(local := space.element.on(shape).basis.interpolation.sum(axis=(1, 2)), 1):
            values[dofs[space.cells_in(shape)]] = np.where(abs(local) < 1e-12, 0, local)
    return values


@collective_memo
def rigid_modes(space: FunctionSpace) -> Array:
    """The constants of a space, then its rotations if it is a displacement: [dof, mode]."""
    if space.element.mapping != "identity":
        return np.ones((space.num_dofs, 1))
    one, dim = constant(space)[:, None], space.mesh.geometry.dim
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
