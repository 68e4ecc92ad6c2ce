"""PETSc's linear solvers, and what their preconditioners are told of the problem."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from formc.algebra.matrix import Matrix, reciprocal
from formc.arrays import Array
from formc.parallel.settings import MUMPS, Configuration, Fields, reason
from formc.parallel.sharing import MpiSharing
from formc.solvers.backend import Factors, KrylovMethod
from formc.solvers.layout import Layout, rigid_modes
from formc.solvers.options import PetscOptions, Singular

_REASONS = PETSc.KSP.ConvergedReason


class Ksp:
    """A KSP for a matrix, which takes and gives formc's vectors."""

    def __init__(self, A: Matrix, settings: PetscOptions) -> None:
        self.sharing = mpi_sharing(A)
        PETSc.garbage_cleanup(self.sharing.ranks.comm)  # Only now can the ranks free earlier solvers, together.
        self.ksp = PETSc.KSP().create(self.sharing.ranks.comm)
        self.ksp.setOperators(as_petsc(A))
        self.configuration = Configuration(self.ksp, settings)
        self.name = name_of(self.ksp)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        load = self.sharing.as_vector(b)
        solution = load.duplicate()
        with self.configuration.in_force():
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(load, solution)
        x = self.sharing.from_vector(solution)
        load.destroy()
        solution.destroy()
        return x


class Mumps(Ksp, Factors):
    def __init__(self, A: Matrix) -> None:
        super().__init__(A, MUMPS)
        self.solve(np.ones(self.sharing.size))
        if self.ksp.getConvergedReason() < 0:
            raise Singular


class _Spring(NamedTuple):
    """What holds a free constant: a raised diagonal entry, which pulls with `force` when the constant is added."""

    constant: Array  # It is 1 at the pin.
    pin: Array  # 1 in the raised row, and 0 in the others.
    force: float

    @staticmethod
    def of(A: Matrix, constant: Array) -> _Spring:
        pull = A @ constant
        pin = A.sharing.at_peak(pull)
        height = float(A.sharing.inner(pin, constant))
        return _Spring(constant / height, pin, float(A.sharing.inner(pin, pull)) / height)


class PetscKrylov(Ksp, KrylovMethod):
    """PETSc's methods have absolute tolerances inside, so they get the matrix without its units.

    They are quicker with a null space than with a matrix that is nearly singular, so they get it without its springs.
    """

    def __init__(self, A: Matrix, scale: Array, layout: Layout, settings: PetscOptions, pinned: list[Array]) -> None:
        self.scale = _coarsened(scale, layout)
        A = A.scaled(self.scale)
        self.springs = [_Spring.of(A, constant / self.scale) for constant in pinned]
        for spring in self.springs:
            A = A.plus_diagonal(-spring.force * spring.pin)
        super().__init__(A, {"ksp_atol": 0, **settings})
        self.kind, self.strictest = self.ksp.getType(), float(settings.get("ksp_rtol") or 1)
        if self.springs:
            constants = [self.sharing.as_vector(spring.constant) for spring in self.springs]
            self.ksp.getOperators()[0].setNullSpace(_span(constants))
        with self.configuration.in_force():
            inform(self.ksp, A, self.scale, layout, settings)

    def _with_springs(self, b: Array) -> Array:
        """Each spring alone carries the net load on its constant, and that says how far its pin moves."""
        inner = self.sharing.inner
        loads = [inner(spring.constant, b) for spring in self.springs]
        x = self.solve(b - sum(load * spring.pin for load, spring in zip(loads, self.springs)))
        for load, spring in zip(loads, self.springs):
            x += (load / spring.force - inner(spring.pin, x)) * spring.constant
        return x

    def run(self, b: Array, rtol: float, budget: int) -> tuple[Array, int]:
        # With a margin, since the true residual is measured with the finer scale.
        self.ksp.setTolerances(rtol=max(min(rtol / 3, 1e-2, self.strictest), 1e-14), max_it=budget)
        x = self.scale * self._with_springs(self.scale * b)
        stop = self.ksp.getConvergedReason()
        if stop < 0 and stop not in (_REASONS.DIVERGED_MAX_IT, _REASONS.DIVERGED_BREAKDOWN):
            raise ValueError(f"PETSc stopped with {reason(self.ksp)}")
        return x, self.ksp.getIterationNumber()


def mpi_sharing(A: Matrix) -> MpiSharing:
    assert isinstance(A.sharing, MpiSharing)
    return A.sharing


def as_petsc(A: Matrix, out: PETSc.Mat | None = None) -> PETSc.Mat:
    return A.sharing.as_matrix(A.sharing, lambda _: A.local, out, diagonal=True)


def name_of(ksp: PETSc.KSP) -> str:
    return f"{ksp.getType()} with {ksp.getPC().getType()}"


def _coarsened(scale: Array, layout: Layout) -> Array:
    """The scale in steps of 256 from each part's commonest value.

    Multigrid counts on constants being nearly null vectors. So a part is scaled as a whole, and only the rows that
    are far out, like those of a penalty, get a scale of their own.
    """
    exponents, lowest = np.log2(scale).round().astype(int), np.finfo(float).minexp
    for rows, sharing in layout.by_part:
        counts = np.bincount(sharing.own(exponents[rows]) - lowest, minlength=-2 * lowest)
        commonest = sharing.ranks.total(counts).argmax() + lowest
        exponents[rows] = commonest + 8 * np.round((exponents[rows] - commonest) / 8)
    return np.asarray(np.exp2(exponents))


def inform(ksp: PETSc.KSP, A: Matrix, scale: Array, layout: Layout, settings: PetscOptions) -> None:
    """Give a preconditioner the rigid motions, the fields and a Schur complement. A has been scaled by `scale`."""
    sharing, pc = mpi_sharing(A), ksp.getPC()
    if len(layout.space.parts) == 1:
        ksp.getOperators()[1].setNearNullSpace(_rigid_motions(sharing, scale, layout))
    elif pc.getType() == "fieldsplit":
        fields = Fields(A, layout)
        groups = [_dofs_of(parts, sharing, layout) for parts in fields.groups]
        for number, (dofs, parts) in enumerate(zip(groups, fields.groups)):
            pc.setFieldSplitIS((str(number), _index_set(dofs, parts, sharing, layout)))
        if settings.get("pc_fieldsplit_type") == "schur" and "pc_fieldsplit_schur_precondition" not in settings:
            kinds = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # Its older name.
            pc.setFieldSplitSchurPreType(kinds.USER, _schur_diagonal(A, layout, groups[-1]))


def _rigid_motions(sharing: MpiSharing, scale: Array, layout: Layout) -> PETSc.NullSpace:
    """They are given at the fixed dofs too, so that no aggregate of nodes is left without them."""
    numbering = sharing.numbering
    everywhere = MpiSharing(sharing.ranks, numbering, numbering.numbers, numbering.slots)
    typical = np.exp2(sharing.total(np.log2(scale)) / sharing.count)
    modes = rigid_modes(layout.space.parts[0]).copy()
    modes[layout.dofs] *= np.minimum(typical / scale, 2.0**16)[:, None]  # Beyond that, a row is as good as fixed.
    return _span([everywhere.as_vector(mode) for mode in modes.T])


def _span(vectors: list[PETSc.Vec]) -> PETSc.NullSpace:
    """PETSc wants an orthonormal basis."""
    basis: list[PETSc.Vec] = []
    for vector in vectors:
        for earlier in basis:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > 1e-10:
            basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis, comm=vectors[0].comm)


def _dofs_of(parts: list[int], sharing: MpiSharing, layout: Layout) -> Array:
    """The dofs of some parts that this rank owns, fixed or free."""
    space, numbering = layout.space, sharing.numbering
    dofs = np.concatenate([np.arange(*space.offsets[part : part + 2]) for part in parts])
    return np.asarray(dofs[numbering.slots[dofs] < numbering.sizes[0]])


def _index_set(dofs: Array, parts: list[int], sharing: MpiSharing, layout: Layout) -> PETSc.IS:
    rows = PETSc.IS().createGeneral(sharing.numbering.numbers[dofs], sharing.ranks.comm)
    rows.setBlockSize(layout.space.parts[parts[0]].copies if len(parts) == 1 else 1)
    return rows


def _schur_diagonal(A: Matrix, layout: Layout, second: Array) -> PETSc.Mat:
    """The diagonal of the Schur complement on the `second` dofs. That will do where it is like a mass matrix."""
    sharing = mpi_sharing(A)
    is_first = sharing.agreed(~np.isin(layout.dofs, second))
    diagonal = np.ones(layout.space.num_dofs)
    diagonal[layout.dofs] = A.diagonal - A.coupling(is_first * reciprocal(A.diagonal))
    vector = PETSc.Vec().createWithArray(diagonal[second], size=(len(second), None), comm=sharing.ranks.comm)
    schur = PETSc.Mat().createAIJ((vector.getSizes(),) * 2, nnz=(1, 0), comm=sharing.ranks.comm)
    schur.setDiagonal(vector)
    return schur
