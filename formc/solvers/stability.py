"""The longest stable step of a scheme for M u' + K u = 0 or M u'' + K u = 0."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.assembly.constraints import restricted
from formc.errors import SolveError
from formc.solvers.direct import Direct
from formc.solvers.dynamics import Dynamics
from formc.solvers.iterative import is_symmetric
from formc.solvers.options import Singular
from formc.solvers.tableaux import BDF, Newmark, Scheme, as_tableau

_DENSE_UP_TO = 300
# Directions in which the edge of the numerical range is sought. Those near a right angle matter most.
_ANGLES = np.pi * np.array([0, 0.125, 0.25, 0.375, 0.45, 0.5, 0.55, 0.625, 0.75, 0.85, 0.92])


def is_conditional(scheme: Scheme) -> bool:
    """Whether a long step can make the scheme unstable, by a limit that `step_limit` knows."""
    if isinstance(scheme, BDF | Newmark):
        return isinstance(scheme, Newmark) and 2 * scheme.beta < scheme.gamma
    z = -np.logspace(-2, 8, 41)[:, None] * np.array([1, 1j])
    return bool((abs(as_tableau(scheme).amplification(z)) > 1 + 1e-7).any())


def step_limit(system: Dynamics, scheme: Scheme, time: float, u: Array) -> float:
    """The limit for the problem linearised about a state."""
    if not is_conditional(scheme) or not len(system.constraints.free):
        return np.inf
    K, M = (restricted(system.matrix(d, time, [u, 0.0, 0.0])[1], system.constraints.free) for d in (0, system.order))
    if (M.diagonal() < 0).all():
        K, M = -K, -M
    rates = _numerical_range(K, M, _ANGLES[:1] if is_symmetric(K) or isinstance(scheme, Newmark) else _ANGLES)
    size = abs(rates).max()
    rates = rates[(rates.real > -1e-9 * size) & (abs(rates) > 1e-9 * size)]  # What grows in truth may grow.
    if not len(rates):
        return np.inf
    if isinstance(scheme, Newmark):
        return float(((scheme.gamma / 2 - scheme.beta) * rates.real.max()) ** -0.5)
    assert not isinstance(scheme, BDF)
    tableau, rates = as_tableau(scheme), np.maximum(rates.real, 0) + 1j * rates.imag

    def stable(dt: float) -> bool:
        return bool((abs(tableau.amplification(-dt * rates)) <= 1 + 1e-12).all())

    low = 1e-2 / size
    if not stable(low):
        return 0.0
    while stable(1.1 * low):
        if (low := 1.1 * low) > 1e8 / size:
            return np.inf
    high = 1.1 * low
    for _ in range(50):
        low, high = ((low + high) / 2, high) if stable((low + high) / 2) else (low, (low + high) / 2)
    return float(low)


def _numerical_range(K: sparse.csr_array, M: sparse.csr_array, angles: Array) -> Array:
    """Points on the edge of {x* K x / x* M x}. Eigenvalues alone would allow too long a step for advection."""
    from scipy import linalg
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    n, points = K.shape[0], []
    try:
        solve = Direct(M)
        if not is_symmetric(M) or not (M.diagonal() > 0).all():
            raise Singular
    except Singular:
        raise SolveError(
            "A stable step can be found only where the mass matrix is symmetric and positive definite."
        ) from None
    if not K.count_nonzero():
        return np.zeros(1)
    for angle in angles:
        turned = K * np.exp(-1j * angle) if angle else K
        H = (turned + turned.conj().T) / 2
        if n <= _DENSE_UP_TO:
            x = linalg.eigh(H.toarray(), M.toarray(), subset_by_index=[n - 1, n - 1])[1][:, 0]
        else:
            # A Hermitian problem is a real symmetric one of twice the size. The shift keeps it away from zero.
            copies, shift = 1 + bool(angle), (abs(K).sum(axis=1) / M.diagonal()).max()
            real = sparse.block_array([[H.real, -H.imag], [H.imag, H.real]]) if angle else H
            mass = sparse.block_diag([M] * copies, format="csr")
            inverse = LinearOperator(mass.shape, lambda b, k=copies: solve(b.reshape(k, n).T).T.ravel(), dtype=float)
            start = np.random.default_rng(0).standard_normal(copies * n)
            try:
                tolerance = 1e-3 if len(angles) > 1 else 1e-5
                x = eigsh(real + shift * mass, 1, mass, Minv=inverse, which="LA", v0=start, tol=tolerance, ncv=40)[1][
                    :, 0
                ]
            except ArpackError as error:
                raise SolveError(
                    f"The largest eigenvalue, which sets the stable step, did not converge ({error})."
                ) from None
            x = x[:n] + 1j * x[n:] if angle else x
        points.append(x.conj() @ (K @ x) / (x.conj() @ (M @ x)))
    return np.array(points, dtype=complex)
