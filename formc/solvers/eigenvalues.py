"""Eigenvalue problems by shift and invert, and inf-sup constants."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from formc.arrays import Array, is_integer, real_array, spans
from formc.assembly.assembler import assemble
from formc.assembly.constraints import Conditions, constraints_of, restricted, spaces_of_system
from formc.errors import FormError, SolveError
from formc.language.data import Params
from formc.language.fields import new_field
from formc.language.forms import Form, as_form
from formc.solvers.direct import Direct
from formc.solvers.iterative import is_symmetric
from formc.solvers.layout import constant
from formc.solvers.options import Singular

_DENSE_UP_TO = 200


def eigenpairs(
    a: Form, m: Form, bcs: Conditions = (), k: int = 6, *, params: Params = None, shift: float = 0.0
) -> tuple[Array, list[Any]]:
    """The `k` eigenvalues of a(u, v) = lambda m(u, v) nearest to `shift`, ascending, and their Fields.

    The Fields are zero where `bcs` hold, and have m(u, u) = 1.

    >>> values, modes = fc.eigenpairs(dot(grad(u), grad(v)) * dx, u * v * dx, [fc.DirichletBC(V, 0)], k=1)
    >>> round(float(values[0]))
    23
    """
    space = spaces_of_system(a, 0)[0]
    space.mesh.needs_one_process("eigenpairs")
    if spaces_of_system(m, 0)[0] != space:
        raise FormError("The two forms of an eigenvalue problem must be on one space.")
    assert a.trial
    free = constraints_of(a, bcs).free
    if not is_integer(k) or not 1 <= k <= len(free):
        raise FormError(f"`k` must be a whole number from 1 to the number of free dofs, {len(free)}; got {k!r}.")
    A, M = (restricted(assemble(form, params), free) for form in (a, m))
    if not M.count_nonzero():
        raise SolveError("The form m is zero, so there are no eigenvalues.")
    values, vectors = _nearest(A, M, k, float(real_array(shift, "`shift`", FormError)))
    if (abs(values.imag) > 1e-7 * abs(values).max()).any():
        raise SolveError(f"The eigenvalues are complex ({values.round(6).tolist()}), and formc's Fields are real.")
    fields = []
    for value, vector in zip(values.real, vectors.T):
        peak = vector[abs(vector).argmax()]
        vector = (vector / peak).real
        scale = np.linalg.norm(abs(A) @ abs(vector)) + abs(value) * np.linalg.norm(abs(M) @ abs(vector))
        if not np.linalg.norm(A @ vector - value * (M @ vector)) <= 1e-7 * scale:
            raise SolveError(f"The eigenvalue {value:g} failed its check. Move `shift` nearer to it, but not onto one.")
        fields.append(new_field(space, a.trial.names))
        fields[-1].values[free] = vector / np.sqrt(abs(vector @ (M @ vector)) or 1.0)
    return values.real, fields


def _nearest(A: sparse.csr_array, M: sparse.csr_array, k: int, shift: float) -> tuple[Array, Array]:
    from scipy.sparse import linalg

    n, scale = A.shape[0], abs(A).sum() / abs(M).sum()
    for sigma in (shift, shift - 1e-7 * (scale or 1.0)):  # The shift may be an eigenvalue, as 0 often is.
        try:
            solve = Direct(sparse.csr_array(A - sigma * M), limit=1e11 if sigma == shift else None)
            break
        except Singular:
            continue
    else:
        raise SolveError(
            "a and m have a null vector in common, such as a free pressure constant. Fix it at one vertex."
        )
    symmetric = is_symmetric(A) and is_symmetric(M) and (M.diagonal() >= 0).all()
    wanted = 2 * k + 4  # Lanczos's method is slow to find the last copies of a repeated eigenvalue.
    if n <= max(_DENSE_UP_TO, 3 * wanted):
        inverses, vectors = _dense(solve(M.toarray()), M.toarray() if symmetric else None)
    else:
        start = solve(M @ np.random.default_rng(0).standard_normal(n))
        try:
            if symmetric and _is_definite(M):
                inverse = linalg.LinearOperator(A.shape, solve, dtype=float)
                values, vectors = linalg.eigsh(A, wanted, M, sigma, v0=start, OPinv=inverse, tol=1e-11)
                inverses = 1 / (values - sigma)
            else:
                inverses, vectors = linalg.eigs(
                    linalg.LinearOperator(A.shape, lambda x: solve(M @ x), dtype=float), wanted, v0=start, tol=1e-11
                )
        except linalg.ArpackError as error:
            raise SolveError(
                f"The eigenvalues did not converge ({error}). Try another `shift` or a smaller `k`."
            ) from None
    finite = np.flatnonzero(abs(inverses) > 1e-13 * abs(inverses).max())
    if len(finite) < k:
        raise SolveError(f"There are only {len(finite)} finite eigenvalues, and {k} were asked for.")
    values = sigma + 1 / inverses[finite]
    chosen = np.argsort(abs(values - shift))[:k]
    chosen = chosen[np.argsort(values[chosen].real)]
    return values[chosen], vectors[:, finite[chosen]]


def _is_definite(M: sparse.csr_array) -> bool:
    """Whether a symmetric matrix is positive definite: then it needs no pivoting, and its pivots are positive."""
    from scipy.sparse import linalg

    try:
        factors = linalg.splu(sparse.csc_matrix(M), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool(np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal() > 0).all())


def _dense(operator: Array, M: Array | None) -> tuple[Array, Array]:
    """All eigenpairs of a matrix, which is self-adjoint in the inner product M if that is given."""
    from scipy import linalg

    if M is not None and np.linalg.eigvalsh(M)[0] > 1e-14 * M.max():
        values, vectors = linalg.eigh(M @ operator, M)
    else:
        values, vectors = linalg.eig(operator)
    return values, vectors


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
    V.mesh.needs_one_process("inf_sup_constant")
    spaces = [function.space for function in as_form(b).arguments]
    if spaces not in ([Q, V], [V, Q]):
        raise FormError(
            f"b must couple a function of the velocity norm's space, {V}, with one of the pressure norm's, {Q}."
        )
    free = constraints_of(velocity_norm, bcs).free
    B = assemble(b, params) if spaces == [Q, V] else sparse.csr_array(assemble(b, params).T)
    B, M = B[:, free], assemble(pressure_norm, params).toarray()
    schur = np.zeros(M.shape)
    try:
        solve = Direct(restricted(assemble(velocity_norm, params), free))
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
