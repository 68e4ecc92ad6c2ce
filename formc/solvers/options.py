"""What a caller chooses about a linear solve, and what is reported back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TypeAlias

from scipy import sparse

from formc.arrays import Array, is_integer
from formc.errors import FormError, SolveError, choices

SOLVERS = ("auto", "direct", "cg", "minres", "gmres")
PRECONDITIONERS = ("auto", "none", "jacobi", "ilu", "amg", "multigrid", "block", "auxiliary", "downwind")

PetscOptions: TypeAlias = Mapping[str, str | float | None]
SolverFunction: TypeAlias = Callable[[sparse.csr_array, Array], Array | tuple[Array, int]]
SolverChoice: TypeAlias = str | SolverFunction | PetscOptions
# The callable takes the matrix, and perhaps the dofs of its rows. It returns a function, a LinearOperator or a matrix.
PreconditionerChoice: TypeAlias = str | Callable[..., object] | None


@dataclass(frozen=True)
class Options:
    solver: str | SolverFunction = "auto"
    preconditioner: PreconditionerChoice = "auto"
    rtol: float = 1e-10
    max_iterations: int | None = None
    condense: bool = False
    balanced: bool = False  # Whether the data are known to be compatible with zero means.
    racing: bool = False  # Whether an iteration stops if a factorisation would be quicker.
    petsc: PetscOptions = field(default_factory=dict)

    def with_solver(self, solver: SolverChoice, preconditioner: PreconditionerChoice) -> Options:
        if isinstance(solver, Mapping):
            return replace(self, solver="auto", preconditioner=preconditioner, petsc=solver)
        return replace(self, solver=solver, preconditioner=preconditioner)

    def __post_init__(self) -> None:
        for kind, value, known in (
            ("solver", self.solver, SOLVERS),
            ("preconditioner", self.preconditioner, PRECONDITIONERS),
        ):
            if not callable(value) and value not in known and (kind, value) != ("preconditioner", None):
                raise FormError(f"There is no {kind} {value!r}. {choices(value, known)} A callable will do too.")
        if self.preconditioner != "auto" and self.solver not in ("cg", "minres", "gmres"):
            raise FormError('A preconditioner goes with solver="cg", "minres" or "gmres".')
        if not (isinstance(self.rtol, Real) and 0 < float(self.rtol) < 1):
            raise FormError(f"`rtol` must lie between 0 and 1, not {self.rtol!r}.")
        if self.max_iterations is not None and not (is_integer(self.max_iterations) and self.max_iterations > 0):
            raise FormError(f"`max_iterations` must be a positive integer, not {self.max_iterations!r}.")


class Singular(SolveError):
    """The matrix is singular to working precision. `vector` is in its null space, if one was found."""

    def __init__(self, vector: Array | None = None) -> None:
        super().__init__("The system is singular.")
        self.vector = vector
