"""Eigenvalue problems by shift and invert, and inf-sup constants."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.arrays import Array, is_integer, number_array, spans
from formc.assembly.assembler import assembler_of, matrix_of
from formc.assembly.constraints import Conditions, Constraints
from formc.assembly.systems import System, spaces_of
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
    a: Form, m: Form, bcs: Conditions = (), k: int = 6, *, params: Params = None, shift: complex = 0.0
) -> tuple[Array, list[Field]]:
    """The `k` eigenvalues of a(u, v) = lambda m(u, v) nearest to `shift`, ascending, and their Fields.

    The Fields are zero where `bcs` hold, and have m(u, conjugate(u)) of modulus 1. Complex eigenvalues ascend by
    their real parts. Each result is real unless it has to be complex.

    >>> values, modes = fc.eigenpairs(dot(grad(u), grad(v)) * dx, u * v * dx, [fc.DirichletBC(V, 0)], k=1)
    >>> round(float(values[0]))
    23
    """
    if spaces_of(m) != spaces_of(a):
        raise FormError("The two forms of an eigenvalue problem must be on one space.")
    system, data = System(*spaces_of(a), bcs), Data.of(params)
    layout = Layout.of(system.space, system.constraints.held, a.arguments[1].names)
    sharing = layout.sharing
    if not is_integer(k) or not 1 <= k <= sharing.count:
        raise FormError(f"`k` must be a whole number from 1 to the number of free dofs, {sharing.count}; got {k!r}.")
    A, M = layout.restricted(system.matrix(a, data)), layout.restricted(system.matrix(m, data), with_springs=False)
    if M.is_zero:
        raise SolveError("The form m is zero, so there are no eigenvalues.")
    values, vectors = _nearest(A, M, layout, k, number_array(shift, "`shift`", FormError).item())
    is_real, is_hermitian = not (A.is_complex or M.is_complex), A.is_hermitian and M.is_hermitian
    values = values.real if (is_real or is_hermitian) and _are_real(values) else values
    fields = []
    for value, vector in zip(values, vectors.T):
        vector = vector / sharing.inner(sharing.at_peak(vector), vector)
        vector = vector.real if is_real and np.isrealobj(values) else vector
        terms = sharing.norm(A.size @ abs(vector)) + abs(value) * sharing.norm(M.size @ abs(vector))
        if not sharing.norm(A @ vector - value * (M @ vector)) <= 1e-7 * terms:
            raise SolveError(f"The eigenvalue {value:g} failed its check. Move `shift` nearer to it, but not onto one.")
        fields.append(new_field(layout.space, layout.names, dtype=vector.dtype))
        fields[-1].values[layout.dofs] = vector / np.sqrt(abs(sharing.inner(vector.conj(), M @ vector)) or 1.0)
    return values, fields


def _are_real(values: Array) -> bool:
    return bool((abs(values.imag) <= 1e-7 * abs(values).max()).all())


def _nearest(A: Matrix, M: Matrix, layout: Layout, k: int, shift: complex) -> tuple[Array, Array]:
    """The eigenvalues nearest to sigma are 1/mu + sigma for the largest eigenvalues mu of inv(A - sigma M) M."""
    sharing = A.sharing
    sigma, solve = _shifted_inverse(A, M, layout, shift)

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
    if isinstance(shift, complex) and not (A.is_complex or M.is_complex) and _are_real(values):
        return _nearest(A, M, layout, k, shift.real)  # They are the same ones, and their vectors are then real.
    return _orthogonal(A, M, values, vectors) if A.is_hermitian and M.is_hermitian else (values, vectors)


def _shifted_inverse(A: Matrix, M: Matrix, layout: Layout, shift: complex) -> tuple[complex, Callable[[Array], Array]]:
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

    if not _are_real(values):
        return values, vectors
    basis = vectors if A.is_complex or M.is_complex else np.where(values.imag < 0, vectors.imag, vectors.real)
    try:
        ritz_values, weights = linalg.eigh(*(A.sharing.inner(basis.conj(), own @ basis) for own in (A, M)))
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

    V, Q = (System(*spaces_of(norm), ()).space for norm in (velocity_norm, pressure_norm))
    V.mesh.ranks.require_one_process("inf_sup_constant")
    spaces = [function.space for function in as_form(b).arguments]
    if spaces not in ([Q, V], [V, Q]):
        raise FormError(
            f"b must couple a function of the velocity norm's space, {V}, with one of the pressure norm's, {Q}."
        )
    layout, data = Layout.of(V, Constraints(bcs, V).held, ()), Data.of(params)
    B = assembler_of(b, data).matrix(data)
    B = B if spaces == [Q, V] else sparse.csr_array(B.T)
    B = (B if layout.held.oblique is None else B - B @ layout.held.oblique)[:, layout.dofs]
    if B.dtype.kind == "c":
        raise FormError("inf_sup_constant takes real forms only.")
    M = matrix_of(pressure_norm, data).local.toarray()
    schur = np.zeros(M.shape)
    try:
        solve = Direct(layout.restricted(matrix_of(velocity_norm, data)))
        for span in spans(0, len(M), 256):
            schur[:, span] = B @ solve(B[span].toarray().T)
        squares = linalg.eigvalsh(schur, M)
    except (Singular, linalg.LinAlgError):
        raise SolveError(
            "One of the norms is no norm on its space. Add conditions on the velocity, or an L2 term; and give the "
            "velocity and the pressure spaces of their own, not parts of a mixed one."
        ) from None
    kernel = int((squares <= 1e-11 * squares[-1]).sum()) if squares[-1] > 0 else len(squares)
    one = np.concatenate([np.repeat(constant(part), part.copies) for part in Q.parts])
    free_constant = one @ schur @ one <= 1e-11 * squares[-1] * (one @ M @ one)
    return InfSup(float(np.sqrt(squares[kernel])) if kernel < len(squares) else 0.0, kernel - int(free_constant))
