"""What conditions prescribe of a vector: whole dofs, and oblique directions among the dofs of a node."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from formc.arrays import Array


@dataclass(frozen=True, eq=False)
class Held:
    """`oblique` is the orthogonal projector on the held directions that are no `fixed` dofs, if there are any.

    Their dofs stay in every system. Projecting instead of rotating them keeps the basis that preconditioners know.
    """

    fixed: Array
    oblique: sparse.csr_array | None = None

    @cached_property
    def free(self) -> Array:
        return np.flatnonzero(~self.fixed)

    def part(self, x: Array) -> Array:
        """Of a vector, what is prescribed."""
        return np.asarray(x * self.fixed if self.oblique is None else x * self.fixed + self.oblique @ x)

    def merged(self, prescribed: Array, x: Array) -> Array:
        """The held part of the first, and the rest of the second."""
        found = np.where(self.fixed, prescribed, x)
        return found if self.oblique is None else found + self.oblique @ (prescribed - x)

    def gap(self, prescribed: Array, x: Array) -> Array:
        """What x lacks to satisfy the conditions. In an oblique direction, rounding does not count."""
        gap = self.part(prescribed - x)
        return gap if self.oblique is None else gap * (self.fixed | (abs(gap) > 1e-13 * abs(x).max()))

    def tested(self, F: Array) -> Array:
        """The free rows of a residual, without the reactions of the oblique directions."""
        return np.asarray((F if self.oblique is None else F - self.oblique @ F)[self.free])

    def projected(self, A: sparse.csr_array, with_springs: bool) -> sparse.csr_array:
        """The matrix without the oblique directions. Springs as stiff as their nodes make it regular again."""
        if (H := self.oblique) is None:
            return A
        P = sparse.eye_array(A.shape[0], format="csr") - H
        result = P @ A @ P
        if with_springs:
            # The same for all the dofs of a node, or it would spoil symmetry.
            stiffness = (abs(H).sign() @ A.diagonal()) / np.maximum(np.diff(H.indptr), 1)  # The mean diagonal.
            result = result + sparse.diags_array(np.where(stiffness == 0, 1, stiffness)) @ H
        result = sparse.csr_array(result)
        result.sort_indices()
        return result

    def repeated(self, count: int) -> Held:
        """For a product of copies of the space."""
        oblique = None if self.oblique is None else sparse.csr_array(sparse.block_diag([self.oblique] * count))
        return Held(np.tile(self.fixed, count), oblique)
