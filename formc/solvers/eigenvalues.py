"""Eigenvalue problems by shift and invert, and inf-sup constants."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.algebra.sharing import Sharing
from formc.arrays import Array, is_integer, real_array, spans
from formc.assembly.assembler import assembler_of, matrix_of
from formc.assembly.constraints import Conditions, constraints_of, spaces_of_system
from formc.errors import FormError, SolveError
from formc.language.data import Data, Params
from formc.language.fields import Field, new_field
from formc.language.forms import Form, as_form
from formc.solvers.backend import Sought
from formc.solvers.direct import Direct
from formc.solvers.layout import Layout, constant
from formc.solvers.linear import inverse_of
from formc.solvers.options import Singular
from formc.solvers.spectra import outermost


def eigenpairs(
    a: Form, m: Form, bcs: Conditions = (), k: int = 6, *, params: Params = None, shift: float = 0.0
) -> tuple[Array, list[Field]]:
    """The `k` eigenvalues of a(u, v) = lambda m(u, v) nearest to `shift`, ascending, and their Fields.

    The Fields are zero where `bcs` hold, and have m(u, u) = 1.

    >>> values, modes = fc.eigenpairs(dot(grad(u), grad(v)) * dx, u * v * dx, [fc.DirichletBC(V, 0)], k=1)
    >>> round(float(values[0]))
    23
    """
    space = spaces_of_system(a, 0)[0]
    if spaces_of_system(m, 0)[0] != space:
        raise FormError("The two forms of an eigenvalue problem must be on one space.")
    assert a.trial
    layout, data = Layout(space, constraints_of(a, bcs).free, a.trial.names), Data.of(params)
    sharing = layout.sharing
    if not is_integer(k) or not 1 <= k <= sharing.count:
        raise FormError(f"`k` must be a whole number from 1 to the number of free dofs, {sharing.count}; got {k!r}.")
    A, M = (matrix_of(form, data).among(layout.dofs) for form in (a, m))
    if M.is_zero:
        raise SolveError("The form m is zero, so there are no eigenvalues.")
    values, vectors = _nearest(A, M, layout, k, float(real_array(shift, "`shift`", FormError)))
    if (abs(values.imag) > 1e-7 * abs(values).max()).any():
        raise SolveError(f"The eigenvalues are complex ({values.round(6).tolist()}), and formc's Fields are real.")
    fields = []
    for value, vector in zip(values.real, vectors.T):
        vector = _real_multiple(vector, sharing)
        terms = sharing.norm(A.size @ abs(vector)) + abs(value) * sharing.norm(M.size @ abs(vector))
        if not sharing.norm(A @ vector - value * (M @ vector)) <= 1e-7 * terms:
            raise SolveError(f"The eigenvalue {value:g} failed its check. Move `shift` nearer to it, but not onto one.")
        fields.append(new_field(space, a.trial.names))
        fields[-1].values[layout.dofs] = vector / np.sqrt(abs(sharing.inner(vector, M @ vector)) or 1.0)
    return values.real, fields


def _real_multiple(vector: Array, sharing: Sharing) -> Array:
    """An eigenvector of a real eigenvalue, turned so that its largest entry is 1."""
    return np.asarray((vector / sharing.inner(sharing.at_peak(vector), vector)).real)


def _nearest(A: Matrix, M: Matrix, layout: Layout, k: int, shift: float) -> tuple[Array, Array]:
    """The eigenvalues nearest to sigma are 1/mu + sigma for the largest eigenvalues mu of inv(A - sigma M) M."""
    sharing, (sigma, solve) = A.sharing, _shifted_inverse(A, M, layout, shift)

    def operator(own: Array) -> Array:
        return sharing.own(solve(M @ sharing.spread(own)))

    sought = Sought(2 * k + 4, 1e-11)  # A Krylov method is slow to find the last copies of a repeated eigenvalue.
    try:
        inverses, own = outermost(operator, operator(sharing.own(sharing.random())), sought, sharing.ranks)
    except SolveError as error:
        raise SolveError(f"{error} Try another `shift` or a smaller `k`.") from None
    finite = np.flatnonzero(abs(inverses) > 1e-13 * abs(inverses).max())
    if len(finite) < k:
        raise SolveError(f"There are only {len(finite)} finite eigenvalues, and {k} were asked for.")
    values = sigma + 1 / inverses[finite]
    chosen = np.argsort(abs(values - shift), kind="stable")[:k]
    chosen = chosen[np.argsort(values[chosen].real, kind="stable")]
    values, vectors = values[chosen], sharing.spread(own[:, finite[chosen]])
    return _orthogonal(A, M, values, vectors) if A.is_symmetric and M.is_symmetric else (values, vectors)


def _shifted_inverse(A: Matrix, M: Matrix, layout: Layout, shift: float) -> tuple[float, Callable[[Array], Array]]:
    """A solver for A - sigma M, with sigma the shift; or just below it, if that is an eigenvalue, as 0 often is."""
    typical = float(A.sharing.total(A.row_sizes) / A.sharing.total(M.row_sizes)) or 1.0
    for sigma, limit in ((shift, 1e11), (shift - 1e-7 * typical, None)):
        with suppress(Singular):
            return sigma, inverse_of(Matrix(sparse.csr_array(A.local - sigma * M.local), A.sharing), layout, limit)
    raise SolveError("a and m have a null vector in common, such as a free pressure constant. Fix it at one vertex.")


def _orthogonal(A: Matrix, M: Matrix, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Rayleigh-Ritz, which makes the vectors of a repeated eigenvalue orthogonal in M. It needs M definite on them.

    Rounding can make a repeated eigenvalue a conjugate pair. The real part of one vector and the imaginary part of
    the other then span its space.
    """
    from scipy import linalg

    if (abs(values.imag) > 1e-7 * abs(values).max()).any():
        return values, vectors
    basis = np.where(values.imag < 0, vectors.imag, vectors.real)
    try:
        ritz_values, weights = linalg.eigh(A.sharing.inner(basis, A @ basis), A.sharing.inner(basis, M @ basis))
    except linalg.LinAlgError:
        return values, vectors
    return ritz_values, basis @ weights


class InfSup(NamedTuple):
    constant: float  # Over the pressures that are not in the kernel.
    spurious_modes: int  # The dimension of the kernel, less one if the constant pressure is in it.


def inf_sup_constant(
    b: Form, velocity_norm: Form, pressure_norm: Form, bcs: Conditions = (), params: Params = None
) -> InfSup:
    """The discrete inf-sup constant of b(v, q), and the number of spurious pressure modes.

    The norms are given as inner products, and `bcs` hold the velocity. A pair is stable if it has no
    spurious modes and its constant stays away from zero under refinement. The work is that of a dense
    eigenvalue problem of the size of the pressure space.

    >>> U = fc.FunctionSpace(mesh, "P", 2, shape=(2,))
    >>> s, r = fc.TrialFunction(U), fc.TestFunction(U)
    >>> norms = inner(grad(s), grad(r)) * dx, u * v * dx
    >>> fc.inf_sup_constant(v * div(s) * dx, *norms, [fc.DirichletBC(U, 0)]).spurious_modes
    0
    """
    from scipy import linalg

    V, Q = (spaces_of_system(norm, 0)[0] for norm in (velocity_norm, pressure_norm))
    V.mesh.ranks.require_one_process("inf_sup_constant")
    spaces = [function.space for function in as_form(b).arguments]
    if spaces not in ([Q, V], [V, Q]):
        raise FormError(
            f"b must couple a function of the velocity norm's space, {V}, with one of the pressure norm's, {Q}."
        )
    free, data = constraints_of(velocity_norm, bcs).free, Data.of(params)
    B = assembler_of(b, data).matrix(data)
    B = (B if spaces == [Q, V] else sparse.csr_array(B.T))[:, free]
    M = matrix_of(pressure_norm, data).local.toarray()
    schur = np.zeros(M.shape)
    try:
        solve = Direct(matrix_of(velocity_norm, data).among(free))
        for span in spans(0, len(M), 256):
            schur[:, span] = B @ solve(B[span].toarray().T)
        squares = linalg.eigvalsh(schur, M)
    except (Singular, linalg.LinAlgError):
        raise SolveError(
            "One of the norms is no norm on its space. Add conditions on the velocity, or an L2 term."
        ) from None
    kernel = int((squares <= 1e-11 * squares[-1]).sum()) if squares[-1] > 0 else len(squares)
    one = np.concatenate([np.repeat(constant(part), part.copies) for part in Q.parts])
    free_constant = one @ schur @ one <= 1e-11 * squares[-1] * (one @ M @ one)
    return InfSup(float(np.sqrt(squares[kernel])) if kernel < len(squares) else 0.0, kernel - int(free_constant))
