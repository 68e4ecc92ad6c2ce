"""The equations that a scheme makes of G in one step, and their solution.

Every scheme comes down to this: find a few vectors X, the stages, for which sums of `Term`s vanish.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix, combination
from formc.algebra.sharing import sharing_of
from formc.arrays import Array
from formc.errors import FormError
from formc.language.fields import Info
from formc.memos import Recent
from formc.solvers.dynamics import Dynamics, Piece, State
from formc.solvers.layout import Layout
from formc.solvers.linear import Legacy, LinearSystem
from formc.solvers.means import Target
from formc.solvers.newton import NEWTON_STEPS, Newton
from formc.solvers.options import Options
from formc.spaces.space import product

_KEPT = 6  # How many factorisations: a scheme may take turns with several matrices, and the last step has its own.


Rows: TypeAlias = Literal["all", "evolving", "constraints"]


@dataclass(frozen=True)
class Term:
    """`weight * piece` at a time, in equation `row`. Time derivative d of the state is `base[d] + slopes[d] @ X`."""

    piece: Piece
    time: float
    base: State
    slopes: Sequence[Sequence[float] | Array]
    weight: float = 1.0
    row: int = 0
    rows: Rows = "all"  # Where it counts: in the equations that have a time derivative, or in the others.
    moving: Array | None = None  # A factor for each dof, on the slope of the unknown itself.

    def state(self, X: Array) -> list[Array]:
        changes = [np.dot(slope, X) for slope in self.slopes]
        if self.moving is not None:
            changes[0] = changes[0] * self.moving
        return [base + change for base, change in zip(self.base, changes)]


class _Block(NamedTuple):
    """Where a derivative stands in the matrix of the stages."""

    row: int
    column: int
    jacobian: Hashable  # Which one, and its key.
    rows: Rows


class Stages:
    def __init__(self, system: Dynamics, options: Options, targets: list[Target]) -> None:
        self.system, self.options, self.targets, self.info = system, options, targets, Info()
        self.newton_steps = NEWTON_STEPS
        self._layouts: dict[int, Layout] = {}
        self._legacy = Legacy()  # The factors of one nonlinear step serve the next.
        self._linear: Recent[Hashable, LinearSystem] = Recent()

    @cached_property
    def uncritical(self) -> Stages:
        """The same, but silent about data that do not balance."""
        return Stages(self.system, replace(self.options, balanced=True), self.targets)

    def with_any_solver(self) -> Stages:
        """For coupled stages, which a solver that was chosen for a single one may not suit."""
        options = Options(rtol=self.options.rtol, balanced=self.options.balanced)
        return Stages(self.system, options, self.targets)

    def solve(self, terms: list[Term], start: Array, prescribed: Array, load: Array | float = 0.0) -> Array:
        """The X, one row per stage, for which the terms add up to `load` and the fixed dofs are prescribed."""
        layout = self._layout(len(start))
        shape, held = start.shape, layout.held

        def residual(x: Array) -> Array:
            return (self._sums(terms, x.reshape(shape)) - load).ravel()

        def linearise(x: Array) -> LinearSystem:
            return self._linearised(terms, x.reshape(shape))

        x, prescribed = self._own(start.ravel()), self._own(held.part(prescribed.ravel()))
        if not self._is_linear(terms):
            self.info.history = []
            newton = Newton(residual, linearise, layout, self.options, self.info, self.newton_steps, self._legacy)
            return newton.solve(x, prescribed).reshape(shape)
        linear = linearise(x)
        if linear.means:  # Solve for X, not for its change, so that the data are there to judge their balance by.
            return linear.solve(-residual(0 * x), prescribed).reshape(shape)
        change = linear.solve(-residual(x), held.part(prescribed - x))
        return held.merged(prescribed, x + change).reshape(shape)

    def _own(self, values: Array) -> Array:
        if values.dtype.kind == "c" and self.system.dtype is float:
            raise FormError("The data have become complex during the run. Give a complex initial value.")
        return values.astype(self.system.dtype, copy=False)

    def _is_linear(self, terms: list[Term]) -> bool:
        """A switch is followed a step late. But in what is stored, that would lose some of it."""
        stored = self.system.stored
        return all(term.piece.is_affine if term.piece is stored else term.piece.is_linear for term in terms)

    def _mask(self, rows: Rows) -> Array:
        return self.system.evolves if rows == "evolving" else ~self.system.evolves

    def _sums(self, terms: list[Term], X: Array) -> Array:
        sums = np.zeros(X.shape, self.system.dtype)
        for term in terms:
            if term.piece.is_affine and all(np.any(slope) for slope in term.slopes):  # Its matrices are needed anyway.
                value = term.piece.value_by_matrices(term.time, term.state(X))
            else:
                value = term.piece.value(term.time, term.state(X))
            value = self._own(value)
            sums[term.row] += term.weight * (value if term.rows == "all" else value * self._mask(term.rows))
        return sums

    def _layout(self, count: int) -> Layout:
        """The stages are solved for as one function, in a product of copies of the space."""
        if count not in self._layouts:
            system = self.system
            held = system.constraints.held.repeated(count)
            self._layouts[count] = Layout.of(product(system.space.parts * count), held, system.names * count)
        return self._layouts[count]

    def _linearised(self, terms: list[Term], X: Array) -> LinearSystem:
        """By the chain rule, the matrix is a weighted sum of derivatives. The same sum keeps its factorisation."""
        system = self.system
        weights: dict[_Block, float] = defaultdict(float)
        matrices: dict[Hashable, Matrix] = {}
        may_recur = self._is_linear(terms)
        for term in terms:
            for order, slope in enumerate(term.slopes):
                if not np.any(slope):
                    continue
                jacobian = term.piece.jacobian(order, term.time, term.state(X))
                moving = term.moving if order == 0 else None
                key = term.piece, order, jacobian.key, None if moving is None else moving.tobytes()
                A = jacobian.value
                matrices[key] = A if moving is None else A.with_entries(A.local.data * moving[A.local.indices])
                may_recur = may_recur and not term.piece.varies_in_time(order)
                rows = "all" if term.rows == "evolving" and system.all_evolve else term.rows
                for column in np.flatnonzero(slope).tolist():
                    weights[_Block(term.row, column, key, rows)] += term.weight * slope[column]

        def build() -> LinearSystem:
            layout, parts = self._layout(len(X)), len(system.names)
            A = Matrix(self._summed(weights, matrices, len(X)), sharing_of(layout.space))
            targets = [(stage * parts + part, component) for stage in range(len(X)) for part, component in self.targets]
            return LinearSystem(A, layout, self.options, targets, self.info)

        self._linear.capacity = _KEPT if may_recur else 1
        # Weights that differ by rounding alone count as equal.
        linear = self._linear.get(frozenset((block, f"{weight:.12e}") for block, weight in weights.items()), build)
        linear.info = self.info
        return linear

    def _summed(self, weights: dict[_Block, float], matrices: dict[Hashable, Matrix], count: int) -> sparse.csr_array:
        size = self.system.space.num_dofs
        grid: list[list[list[tuple[float, sparse.csr_array]]]] = [[[] for _ in range(count)] for _ in range(count)]
        for block, weight in weights.items():
            A = matrices[block.jacobian].local
            if block.rows != "all":
                A = sparse.diags_array(1.0 * self._mask(block.rows), format="csr") @ A
            grid[block.row][block.column].append((weight, A))
        sums = [[combination(terms, size) for terms in row] for row in grid]
        return sparse.csr_array(sparse.block_array(sums, format="csr")) if count > 1 else sums[0][0]
