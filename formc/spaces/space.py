"""Function spaces, their products and their parts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from math import prod

import numpy as np

from formc.arrays import Array, is_integer
from formc.elements.cells import Cell
from formc.elements.element import create_element
from formc.errors import FormError
from formc.memos import forget
from formc.mesh.mesh import Mesh
from formc.mesh.periodicity import Gluing, glue
from formc.mesh.regions import Region
from formc.spaces.dofmap import DofMap, number_dofs
from formc.spaces.support import Place, support_of


class Space:
    """What plain and mixed spaces share. A plain space is its own only part."""

    mesh: Mesh
    shape: tuple[int, ...]

    @property
    def parts(self) -> tuple[FunctionSpace, ...]:
        raise NotImplementedError

    @property
    def num_dofs(self) -> int:
        return self.offsets[-1]

    @cached_property
    def offsets(self) -> list[int]:
        """Where each part's dofs begin."""
        return [0, *accumulate(part.dofmap.size * part.copies for part in self.parts)]

    @cached_property
    def key(self) -> str:
        """Equal for spaces that are made alike on one mesh: they are one space."""
        keys = [(p.mesh.serial, p.element, p.shape, p.periodic_key, p.support and p.support.key) for p in self.parts]
        return repr(keys)

    def cell_dofs(self, cells: Array) -> Array:
        """All the dofs of each of some cells of one shape, part by part in the order of the element's basis."""
        ((shape, _, own),) = self.mesh.topology.by_block(cells)
        blocks = []
        for part, offset in zip(self.parts, self.offsets):
            nodes = part.dofmap.dofs[shape][own].astype(np.int64)
            dofs = offset + nodes[:, :, None] * part.copies + np.arange(part.copies)
            blocks.append(dofs.reshape(len(cells), nodes.shape[1] * part.copies))
        return np.hstack(blocks)

    def sub(self, index: int) -> Subspace:
        """A part of a mixed space, or a component of a vector or tensor space."""
        if len(self.parts) == 1:
            return Subspace(self, 0).sub(index)
        if not is_integer(index) or not 0 <= index < len(self.parts):
            raise FormError(f"This space has parts 0 to {len(self.parts) - 1}; there is no part {index!r}.")
        return Subspace(self, int(index))

    def __mul__(self, other: Space) -> MixedSpace:
        return MixedSpace(self.parts + other.parts) if isinstance(other, Space) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class FunctionSpace(Space):
    """A finite element space. `V * Q` is a mixed space, whose dofs are those of V, then those of Q.

    The families are "P" (or "CG", "Lagrange", "Q"), "DG" (or "DQ"), "P+B", "iso", "CR", "RT", "BDM",
    "N1curl", "Trace", "R" and "Quadrature", which has a value at each point of the rule of that degree.
    `on=dx(region)`, `ds(region)` or `dS(region)` gives it dofs on those cells or facets only.

    `shape` makes vectors or tensors of a scalar family, with the components of each node side by side. `broken`
    removes all continuity between cells. `variant` is "gll" (the default), "equispaced" or, for DG, "legendre".
    `periodic` lists pairs of boundary regions to identify.

    >>> mesh = fc.unit_square(2)
    >>> W = fc.FunctionSpace(mesh, "P", 2, shape=(2,)) * fc.FunctionSpace(mesh, "P", 1)
    >>> W.num_dofs, W.sub(0).sub(1).num_dofs
    (59, 25)
    """

    def __init__(
        self,
        mesh: Mesh,
        family: str,
        degree: int,
        shape: int | Sequence[int] = (),
        broken: bool = False,
        variant: str | None = None,
        periodic: Sequence[tuple[Region, Region]] | None = None,
        on: Place | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise FormError(f"A FunctionSpace needs a Mesh first, not {mesh!r}.")
        self.mesh, self.support = mesh, support_of(mesh, on)
        if self.on_facets and (family in ("DG", "DQ") or broken):
            family, broken, variant = "Trace", False, None
        # Of the first block. `element.on(shape)` is that of another.
        self.element, *_ = (create_element(family, cell, degree, broken, variant) for cell in mesh.blocks)
        if self.on_facets and self.family not in ("P", "Trace", "R"):
            raise FormError(f"A space on facets is P, DG or R, not {self.family}.")
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if len(sizes) > 2 or not all(is_integer(size) and size > 0 for size in sizes):
            raise FormError(f"The shape of a space is (), (n,) or (n, m), not {shape!r}.")
        self.shape = tuple(map(int, sizes))
        if self.element.mapping != "identity":
            if mesh.geometry.is_embedded:
                raise FormError(f"{self.family} is not supported on a surface. Use vectors of P or DG.")
            if self.shape not in ((), (mesh.dim,)):
                raise FormError(f"{self.family} is a space of vectors already. For several, write V * V.")
            self.shape = (mesh.dim,)
        self.periodic = _pairs(periodic)
        if self.periodic or self.family == "R":
            mesh.ranks.require_one_process("A periodic space" if self.periodic else "The R space")
        self.gluings: tuple[Gluing, ...] = tuple(glue(mesh, *pair) for pair in self.periodic)
        self.periodic_key = tuple(sorted(hash(np.sort([g.sides, g.partners], None).tobytes()) for g in self.gluings))

    @property
    def family(self) -> str:
        return self.element.family

    @property
    def degree(self) -> int:
        return self.element.degree

    @property
    def parts(self) -> tuple[FunctionSpace, ...]:
        return (self,)

    @property
    def copies(self) -> int:
        """How many times the element repeats. Copy c of its dof i is the space's dof `i * copies + c`."""
        return prod(self.shape) // self.element.value_size

    @cached_property
    def dofmap(self) -> DofMap:
        whole = number_dofs(self.mesh.topology, self.element, self.gluings)
        return self.support.restricted(whole, self.element) if self.support else whole

    @property
    def on(self) -> Place | None:
        return self.support.place if self.support else None

    @property
    def on_facets(self) -> bool:
        return self.support is not None and self.support.facets is not None

    def cells_in(self, shape: Cell) -> Array:
        """The cells of a block in which it has values. The other rows of its tables mean nothing."""
        span = self.mesh.topology.spans[shape]
        return np.flatnonzero(self.support.cells[span]) if self.support else np.arange(span.stop - span.start)

    def sibling(self, family: str, degree: int, shape: tuple[int, ...] = ()) -> FunctionSpace:
        """Another space on the same region, and just as periodic."""
        space = FunctionSpace(self.mesh, family, degree, shape, periodic=self.periodic)
        space.support = self.support
        return space

    def reshaped(self, shape: tuple[int, ...]) -> FunctionSpace:
        space = object.__new__(FunctionSpace)
        vars(space).update(vars(self), shape=shape)
        for derived in ("offsets", "key"):
            vars(space).pop(derived, None)
        forget(space)
        return space

    def on_mesh(self, mesh: Mesh) -> FunctionSpace:
        """The same space on another mesh."""
        return FunctionSpace(mesh, *self._recipe())

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return FunctionSpace, (self.mesh, *self._recipe())

    def _recipe(
        self,
    ) -> tuple[str, int, tuple[int, ...], bool, str | None, Sequence[tuple[Region, Region]], Place | None]:
        variant = None if self.element.variant == "gll" else self.element.variant
        return self.family, self.degree, self.shape, self.element.broken, variant, self.periodic, self.on

    def __repr__(self) -> str:
        shape = f", shape {self.shape}" if self.shape and self.element.mapping == "identity" else ""
        variant = f", {self.element.variant}" if self.element.variant != "gll" else ""
        place = f", on {self.support}" if self.support else ""
        return f"<{self.element}{shape}{variant}{', periodic' if self.periodic else ''}{place}>"


class MixedSpace(Space):
    """A product of spaces on one mesh."""

    def __init__(self, parts: Sequence[FunctionSpace]) -> None:
        self._parts = tuple(parts)
        self.mesh = parts[0].mesh
        self.shape = (sum(prod(part.shape) for part in parts),)
        if any(part.mesh is not self.mesh for part in parts):
            raise FormError("The parts of a mixed space are on two meshes. Build them all on one Mesh object.")

    @property
    def parts(self) -> tuple[FunctionSpace, ...]:
        return self._parts

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return MixedSpace, (self._parts,)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))


class Subspace:
    """A part of a space, or one component of a part, that knows its place in the whole."""

    def __init__(self, whole: Space, part: int, component: int | None = None) -> None:
        self.whole, self.part, self.component = whole, part, component
        self.mesh = whole.mesh

    @property
    def dofs(self) -> Array:
        """The numbers of its dofs in the whole space."""
        return np.arange(*self.span.indices(self.whole.num_dofs))

    @property
    def num_dofs(self) -> int:
        return len(self.dofs)

    @property
    def span(self) -> slice:
        start, stop = self.whole.offsets[self.part : self.part + 2]
        if self.component is None:
            return slice(start, stop)
        return slice(start + self.component, stop, self.whole.parts[self.part].copies)

    def collapse(self) -> FunctionSpace:
        """The same functions, as a space of their own."""
        part = self.whole.parts[self.part]
        return part if self.component is None else part.reshaped(())

    def sub(self, index: int) -> Subspace:
        space = self.collapse()
        if space.element.mapping != "identity":
            raise FormError(f"The components of {space.family} have no dofs of their own. Use the whole vector.")
        if not space.shape or not is_integer(index) or not 0 <= index < space.copies:
            raise FormError(f"The space {space} has no component {index!r}.")
        return Subspace(self.whole, self.part, int(index))

    def __repr__(self) -> str:
        component = "" if self.component is None else f"component {self.component} of "
        return f"<{component}part {self.part} of {self.whole}>"


def as_space(space: Space | Subspace) -> Space:
    """The space that an argument stands for, where its place in a larger one does not matter."""
    if isinstance(space, Subspace):
        return space.collapse()
    if not isinstance(space, Space):
        raise FormError(f"A FunctionSpace is needed here, not {space!r}.")
    return space


def product(parts: Sequence[FunctionSpace]) -> Space:
    return parts[0] if len(parts) == 1 else MixedSpace(parts)


def _pairs(periodic: Sequence[tuple[Region, Region]] | None) -> tuple[tuple[Region, Region], ...]:
    pairs = list(periodic or ()) if isinstance(periodic, Sequence | None) else [periodic]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise FormError(f'`periodic` is a list of pairs, like [("left", "right")]; got {periodic!r}.')
    return tuple((first, second) for first, second in pairs)
