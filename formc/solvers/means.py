"""The constraint of zero mean, without a dense row in the factorisation.

The bordered system A x + C m = b, C.T x = 0 is solved through A with one diagonal entry raised for each
constraint, which is as sparse as A and not singular. The multipliers m measure how far the data are from
being compatible.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from formc.arrays import Array, is_integer
from formc.assembly.assembler import assembler_of
from formc.errors import FormError, SolveError
from formc.language.data import Data
from formc.language.forms import dK, dx
from formc.language.functions import Component, TestFunction
from formc.language.walks import entries
from formc.memos import memo
from formc.solvers.layout import Layout, annihilates, constant
from formc.spaces.space import FunctionSpace, Space, Subspace

Target = tuple[int, int]  # A part, and a component of it.
# A share of the data. Quadrature and interpolation leave some imbalance in data that are compatible.
_INCOMPATIBLE, _SUSPICIOUS = 2e-2, 1e-4


class Balanced(tuple[int, ...]):
    """A `zero_mean` for data that balance exactly, however coarsely a mesh resolves them."""


def targets_of(zero_mean: Any, space: Space) -> list[Target]:
    """The components that `zero_mean` names: True, or a part as W.sub(1), its number, function or space."""
    if zero_mean is None or zero_mean is False:
        return []
    if isinstance(zero_mean, list | tuple):
        return sorted({target for entry in zero_mean for target in targets_of(entry, space)})
    parts, found = list(enumerate(space.parts)), []
    if isinstance(zero_mean, sp.Basic | sp.MatrixBase):
        leaves = [leaf for leaf in entries(zero_mean) if isinstance(leaf, Component) and leaf.function.space == space]
        found = [(leaf.part, leaf.index) for leaf in leaves]
    elif isinstance(zero_mean, Subspace) and zero_mean.whole == space:
        copies = range(space.parts[zero_mean.part].copies)
        found = [(zero_mean.part, c) for c in copies if zero_mean.component in (None, c)]
    else:
        if zero_mean is True:
            parts = [
                (p, part) for p, part in parts if len(parts) == 1 or not (part.shape or part.family in ("Trace", "R"))
            ]
        else:
            parts = [(p, part) for p, part in parts if (p if is_integer(zero_mean) else part) == zero_mean]
        found = [(p, c) for p, part in parts for c in range(part.copies)] if len(parts) == 1 else []
    if not found or any(space.parts[p].element.mapping != "identity" for p, _ in found):
        raise FormError(
            f"zero_mean={zero_mean!r} names no single part of {space} that has constants. Write, say, W.sub(1)."
        )
    return found


class ZeroMean:
    """`matrix` is the pinned matrix, and `solve` turns a solver for it into one for the bordered system."""

    def __init__(self, A: sparse.csr_array, layout: Layout, targets: list[Target]) -> None:
        space, size = layout.space, abs(A)
        self.names = sorted({layout.names[part] for part, _ in targets})
        self.C, self.Z = np.zeros((2, A.shape[0], len(targets)))
        diagonal = A.diagonal()
        weights = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
        self.pins, self.stiffness = np.zeros(len(targets), dtype=int), np.zeros(len(targets))
        for k, (part, component) in enumerate(targets):
            view = Subspace(space, part, component)
            whole = np.zeros((2, space.num_dofs))
            whole[:, view.span] = basis_integrals(space.parts[part]), constant(space.parts[part])
            self.C[:, k], self.Z[:, k] = whole[:, layout.dofs]
            if np.count_nonzero(self.Z[:, k]) < np.count_nonzero(whole[1]):
                raise SolveError(
                    f"{layout.names[part]!r} has a Dirichlet condition, which fixes its constant already. "
                    "Leave out either that or zero_mean."
                )
            others = weights.copy()
            others[layout.rows(part)] = 0
            schur = diagonal - A.multiply(A.T) @ others
            self.pins[k] = (
                abs(schur * self.Z[:, k]).argmax() if (schur * self.Z[:, k]).any() else abs(self.Z[:, k]).argmax()
            )
            self.stiffness[k] = schur[self.pins[k]] or 1.0
        pins = self.pins.astype(A.indices.dtype)
        self.matrix = sparse.csr_array(A + sparse.csr_array((self.stiffness, (pins, pins)), shape=A.shape))
        # Usually the constants are null vectors on both sides, and one solve does it all.
        self.plain = all(annihilates(M, S, z) for M, S in ((A, size), (A.T, size.T)) for z in self.Z.T)
        self.multipliers = np.zeros(len(targets))
        self._size = size
        self._responses: Array | None = None

    def solve(self, b: Array, pinned: Callable[[Array], Array]) -> Array:
        C, Z, count = self.C, self.Z, len(self.pins)
        if self.plain:
            self.multipliers = (Z.T @ b) / (Z * C).sum(axis=0)
            x = pinned(b - C @ self.multipliers)
            return np.asarray(x - self.mean_part(x))
        if self._responses is None:
            units = np.zeros(C.shape)
            units[self.pins, np.arange(count)] = self.stiffness
            self._responses = np.column_stack([pinned(column) for column in np.hstack([units, -C]).T])
            self.Z = self._responses[:, :count]
            if abs(self.Z[self.pins] - np.eye(count)).max() > 1e-6:
                raise SolveError(
                    f"The problem fixes the constant in {', '.join(map(repr, self.names))} already, through a boundary "
                    "condition or a term without derivatives. Leave out zero_mean."
                )
        x, R = pinned(b), self._responses
        self.multipliers = np.linalg.solve(R[self.pins, count:], -x[self.pins])
        x = x + R[:, count:] @ self.multipliers
        return np.asarray(x - self.mean_part(x))

    def mean_part(self, x: Array) -> Array:
        """The null vector that has the means of x."""
        return np.asarray(self.Z @ np.linalg.solve(self.C.T @ self.Z, self.C.T @ x))

    def report(self, b: Array, x: Array) -> None:
        """Say so if the last solve had to change the data b by more than discretisation explains."""
        excess = abs(self.multipliers * (self.Z * self.C).sum(axis=0))
        report_imbalance(excess, abs(self.Z).T @ (abs(b) + 1e-6 * (self._size @ abs(x))), self.names)


def report_imbalance(excess: Array, size: Array, names: list[str]) -> None:
    share = float((excess / (size + 1e-300)).max())
    message = (
        f"The data are incompatible with a free constant in {', '.join(map(repr, names))}: the sources and the "
        f"boundary fluxes must balance, and they miss by {excess.max():.3g}, or {share:.2%} of their size. "
    )
    if share > _INCOMPATIBLE:
        raise SolveError(message + "Correct the data, or refine the mesh if it does not resolve them.")
    if share > _SUSPICIOUS:
        warnings.warn(message + "The difference was spread evenly over the domain.", stacklevel=6)


@memo
def basis_integrals(space: FunctionSpace) -> Array:
    """The integral of each basis function of one component."""
    form = TestFunction(space.reshaped(())) * (dK if space.family == "Trace" else dx)
    return assembler_of(form, Data.of(None)).vector(Data.of(None))
