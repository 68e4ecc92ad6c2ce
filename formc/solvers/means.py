"""The constraint of zero mean, without a dense row in the factorisation.

The bordered system A x + C m = b, C.T x = 0 is solved through A with one diagonal entry raised for each
constraint, which is as sparse as A and not singular. The multipliers m measure how far the data are from
being compatible.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp

from formc.algebra.matrix import Matrix, reciprocal
from formc.arrays import Array, is_integer
from formc.assembly.assembler import vector_of
from formc.errors import FormError, SolveError
from formc.language.data import Data
from formc.language.functions import Component, TestFunction
from formc.language.supports import own_measure
from formc.language.walks import entries
from formc.solvers.layout import Layout, constant
from formc.spaces.collective import collective_memo
from formc.spaces.space import FunctionSpace, Space, Subspace

Target = tuple[int, int]  # A part, and a component of it.
# A share of the data. Quadrature and interpolation leave some imbalance in data that are compatible.
_INCOMPATIBLE, _SUSPICIOUS = 2e-2, 1e-4


class Balanced(tuple[int, ...]):
    """A `zero_mean` for data that balance exactly, however coarsely a mesh resolves them."""


FreeConstants: TypeAlias = bool | int | sp.Expr | Space | Subspace | Sequence["FreeConstants"] | None


def targets_of(zero_mean: FreeConstants, space: Space) -> list[Target]:
    """The components that `zero_mean` names: True, or a part as W.sub(1), its number, function or space."""
    if zero_mean is None or zero_mean is False:
        return []
    if isinstance(zero_mean, list | tuple):
        return sorted({target for entry in zero_mean for target in targets_of(entry, space)})
    if isinstance(zero_mean, sp.Basic | sp.MatrixBase):
        leaves = [leaf for leaf in entries(zero_mean) if isinstance(leaf, Component) and leaf.function.space == space]
        found = [(leaf.part, leaf.index) for leaf in leaves]
    elif isinstance(zero_mean, Subspace) and zero_mean.whole == space:
        copies = range(space.parts[zero_mean.part].copies)
        found = [(zero_mean.part, c) for c in copies if zero_mean.component in (None, c)]
    else:
        named = [p for p in range(len(space.parts)) if _may_mean(zero_mean, space, p)]
        found = [(named[0], c) for c in range(space.parts[named[0]].copies)] if len(named) == 1 else []
    if not found or any(space.parts[p].element.mapping != "identity" for p, _ in found):
        raise FormError(
            f"zero_mean={zero_mean!r} names no single part of {space} that has constants. Write, say, W.sub(1)."
        )
    return found


def _may_mean(zero_mean: FreeConstants, space: Space, number: int) -> bool:
    """Whether True, a number or a space can stand for a part. True stands for the only one, or for a pressure."""
    part = space.parts[number]
    if zero_mean is True:
        return len(space.parts) == 1 or not (part.shape or part.family in ("Trace", "R"))
    return bool((number if is_integer(zero_mean) else part) == zero_mean)


class ZeroMean:
    """`matrix` is the pinned matrix, and `solve` turns a solver for it into one for the bordered system."""

    def __init__(self, A: Matrix, layout: Layout, targets: list[Target]) -> None:
        self.A, self.inner = A, A.sharing.inner
        self.names = sorted({layout.names[part] for part, _ in targets})
        # A column for each target: the integrals of its basis, its constant, and a 1 at the dof that is pinned.
        self.C, self.Z, self.pins = np.zeros((3, A.sharing.size, len(targets)))
        self.stiffness = np.zeros(len(targets), A.local.dtype)
        for k, target in enumerate(targets):
            self.C[:, k], self.Z[:, k] = _integrals_and_constant(layout, target)
            self.pins[:, k], self.stiffness[k] = _pin(A, self.Z[:, k], layout.rows(target[0]))
        self.matrix = A.plus_diagonal(self.pins @ self.stiffness)
        # Usually the constants are null vectors on both sides, and one solve does it all.
        self.plain = all(A.annihilates(z) and A.annihilates(z, transposed=True) for z in self.Z.T)
        self.multipliers: Array = np.zeros(len(targets))
        self._responses: Array | None = None
        # How firmly the problem may hold the constant by itself, beside the spring.
        self._slack = 0.5 if not self.plain and _leaks_only(A, layout, self.Z) else 1e-6

    def solve(self, b: Array, pinned: Callable[[Array], Array]) -> Array:
        if self.plain:
            x = pinned(self.balanced(b))
            return np.asarray(x - self.mean_part(x))
        if self._responses is None:
            self._responses = self._respond(pinned)
        # Add the responses to the multipliers, and to pulls that cancel the springs: those are x's values at the pins.
        x, count = pinned(b), len(self.stiffness)
        changes, tests = np.hstack([self._responses, self.Z]), np.hstack([self.pins, self.C])
        amounts = np.linalg.solve(self.inner(tests, changes) - np.eye(2 * count, k=count), -self.inner(tests, x))
        self.multipliers = amounts[:count]
        return np.asarray(x + changes @ amounts)

    def balanced(self, b: Array) -> Array:
        """The load less what no solution could balance, where that is known beforehand."""
        if not self.plain:
            return b
        self.multipliers = self.inner(self.Z, b) / self.inner(self.Z, self.C).diagonal()
        return np.asarray(b - self.C @ self.multipliers)

    def _respond(self, pinned: Callable[[Array], Array]) -> Array:
        """Find the true null vectors, by pulling at each spring. Returns the response to each multiplier."""
        self.Z = np.column_stack([pinned(pull) for pull in (self.pins * self.stiffness).T])
        if abs(self.inner(self.pins, self.Z) - np.eye(len(self.stiffness))).max() > self._slack:
            raise SolveError(
                f"The problem fixes the constant in {', '.join(map(repr, self.names))} already, through a boundary "
                "condition or a term without derivatives. Leave out zero_mean."
            )
        return np.column_stack([pinned(-integrals) for integrals in self.C.T])

    def mean_part(self, x: Array) -> Array:
        """The null vector that has the means of x."""
        return np.asarray(self.Z @ np.linalg.solve(self.inner(self.C, self.Z), self.inner(self.C, x)))

    def report(self, b: Array, x: Array) -> None:
        """Say so if the last solve had to change the data b by more than discretisation explains."""
        excess = abs(self.multipliers * self.inner(self.Z, self.C).diagonal())
        size = self.inner(abs(self.Z), abs(b) + 1e-6 * (self.A.size @ abs(x)))
        share = float((excess / (size + 1e-300)).max())
        message = (
            f"The data are incompatible with a free constant in {', '.join(map(repr, self.names))}: the sources and "
            f"the boundary fluxes must balance, and they miss by {excess.max():.3g}, or {share:.2%} of their size. "
        )
        if share > _INCOMPATIBLE:
            raise SolveError(message + "Correct the data, or refine the mesh if it does not resolve them.")
        if share > _SUSPICIOUS:
            warnings.warn(message + "The difference was spread evenly over the domain.", stacklevel=5)


def _leaks_only(A: Matrix, layout: Layout, constants: Array) -> bool:
    """Whether the constants act only on nodes that slip. On curved faces, those let a little through."""
    if layout.conditions is None or (oblique := layout.conditions.oblique) is None:
        return False
    slips = np.diff(oblique.indptr)[layout.dofs] > 0
    forces, terms = abs(A @ constants)[~slips], A.size @ abs(constants)
    return bool(forces.max(initial=0) <= 1e-10 * terms.max())


def _integrals_and_constant(layout: Layout, target: Target) -> tuple[Array, Array]:
    space, (part, component) = layout.space, target
    integrals, one = np.zeros((2, space.num_dofs))
    span = Subspace(space, part, component).span
    integrals[span], one[span] = basis_integrals(space.parts[part]), constant(space.parts[part])
    if not space.mesh.ranks.every(np.count_nonzero(one[layout.dofs]) == np.count_nonzero(one)):
        raise SolveError(
            f"{layout.names[part]!r} has a Dirichlet condition, which fixes its constant already. "
            "Leave out either that or zero_mean."
        )
    return integrals[layout.dofs], one[layout.dofs]


def _pin(A: Matrix, one: Array, rows: slice) -> tuple[Array, float]:
    """Where to attach a spring, and how stiff: as stiff as the part's stiffest dof, with the other parts condensed."""
    others = reciprocal(A.diagonal)
    others[rows] = 0
    schur = A.diagonal - A.coupling(others, wanted=one != 0)
    pin = A.sharing.at_peak(schur * one if A.sharing.some(schur * one) else one)
    return pin, A.sharing.inner(pin, schur).item() or 1.0


@collective_memo
def basis_integrals(space: FunctionSpace) -> Array:
    """The integral of each basis function of one component."""
    form = TestFunction(space.reshaped(())) * own_measure(space)
    return vector_of(form, Data.of(None))
