"""What the solvers need of a linear algebra library. SciPy with PyAMG is one, and PETSc with SLEPc the other.

A backend only runs its library's methods. Scaling, the test of the true residual, the search for singularity,
zero means, Newton's method and time stepping stand above it, and are the same for both.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.language.fields import Info
from formc.solvers.layout import Layout
from formc.solvers.options import Options


class Factors(ABC):
    name: str

    @abstractmethod
    def solve(self, b: Array, transposed: bool = False) -> Array: ...

    def unrefined(self) -> Factors:
        """The same without any refinement, which is good enough for a preconditioner."""
        return self


@dataclass
class EarlierFactors:
    """The factors of another matrix, which had been equilibrated by `scale`, as a choice of preconditioner."""

    factors: Factors
    scale: Array
    uses: int = 0

    def __call__(self, A: object) -> Callable[[Array], Array]:
        return self._apply

    def _apply(self, r: Array) -> Array:
        self.uses += 1
        return np.asarray(self.scale * self.factors.solve(self.scale * r))


class KrylovMethod(ABC):
    kind: str  # Such as "cg".
    name: str  # Such as "cg with amg".

    @abstractmethod
    def run(self, b: Array, rtol: float, budget: int) -> tuple[Array, int]:
        """Try to solve from zero, in at most `budget` iterations. Returns what it has reached, and the iterations."""


@dataclass(frozen=True)
class Sought:
    """Which eigenvalues: those of largest modulus, or else the `rightmost`."""

    count: int
    rtol: float
    rightmost: bool = False


@dataclass(frozen=True)
class Equations:
    """A nonlinear system in the free dofs."""

    residual: Callable[[Array], Array]
    jacobian: Callable[[Array], Matrix]
    layout: Layout
    is_exact: bool  # Whether the Jacobian is the true derivative, as a line search needs.


class Backend(ABC):
    can_factorise = True
    can_reuse_factors = False  # Whether `krylov` takes those of an earlier matrix as its preconditioner.

    @abstractmethod
    def check(self, options: Options) -> None:
        """Refuse options that this backend does not have."""

    @abstractmethod
    def candidates(self, A: Matrix, layout: Layout, options: Options) -> Iterable[Options]:
        """What to try in turn. The solver of each is "direct", a callable, or else a case for `krylov`."""

    @abstractmethod
    def factorise(self, A: Matrix, layout: Layout | None) -> Factors:
        """For a matrix that is equilibrated. Raises `Singular` if it meets a zero pivot."""

    @abstractmethod
    def krylov(self, A: Matrix, scale: Array, layout: Layout, options: Options, pinned: list[Array]) -> KrylovMethod:
        """`scale` equilibrates A. `pinned` holds vectors on which A is nearly singular by construction."""

    @abstractmethod
    def eigenpairs(self, operator: Callable[[Array], Array], start: Array, sought: Sought) -> tuple[Array, Array]:
        """Eigenvalues, and their vectors as columns. Here a vector holds only the rows that this rank owns."""

    def has_own_newton(self, options: Options) -> bool:
        """Whether the caller has asked for the library's nonlinear solver."""
        return False

    def own_newton(self, equations: Equations, start: Array, options: Options, info: Info) -> Array:
        """Where that solver gets to from `start`. `options.max_iterations` limits its steps."""
        raise NotImplementedError
