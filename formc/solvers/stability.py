"""The longest stable step of a scheme for M u' + K u = 0 or M u'' + C u' + K u = 0."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.errors import SolveError
from formc.solvers.backend import Sought
from formc.solvers.dynamics import Dynamics
from formc.solvers.layout import Layout
from formc.solvers.linear import inverse_of
from formc.solvers.multistep import BDF, Multistep
from formc.solvers.options import Singular
from formc.solvers.schemes import Scheme
from formc.solvers.spectra import outermost
from formc.solvers.tableaux import ButcherTableau, Newmark, Nystrom, Theta, as_tableau

# Directions in which the edge of the numerical range is sought. Those near a right angle matter most.
_ANGLES = np.pi * np.array([0, 0.125, 0.25, 0.375, 0.45, 0.5, 0.55, 0.625, 0.75, 0.85, 0.92])


def is_conditional(scheme: Scheme) -> bool:
    """Whether a long step can make the scheme unstable, by a limit that `step_limit` knows."""
    if isinstance(scheme, BDF):
        return False
    if isinstance(scheme, Newmark):
        return 2 * scheme.beta < scheme.gamma
    # Decay and oscillation. A Nyström scheme takes no damping, so it meets only the second.
    directions = np.array([1j] if isinstance(scheme, Nystrom) else [1, 1j])
    return _amplifies(scheme, -np.outer(np.logspace(-2, 8, 41), directions), 1e-7)


def _amplifies(scheme: Scheme, z: Array, tolerance: float) -> bool:
    """Whether a step magnifies any of the solutions exp(z t / dt)."""
    assert not isinstance(scheme, BDF | Newmark)
    growth = abs((as_tableau(scheme) if isinstance(scheme, Theta) else scheme).amplification(z))
    rounding = 4e-15 * abs(z) ** 2 if isinstance(scheme, Nystrom) else 0  # Terms of the size of z^2 cancel in it.
    return not (growth <= 1 + tolerance + rounding).all()


class Linearised:
    """The problem about a state, in the free dofs. Its solutions go like exp(-rate t), for rates within `rates`.

    A safe `limit` on the step needs a symmetric mass. For another, the outermost eigenvalues give one that
    `may_be_unsafe`.
    """

    def __init__(self, system: Dynamics, time: float, u: Array, scheme: Scheme, may_be_unsafe: bool = False) -> None:
        self.layout = layout = Layout.of(system.space, system.constraints.held, system.names)
        self.order = system.order

        def matrix(order: int) -> Matrix:
            whole = system.G.jacobian(order, time, [u, 0.0, 0.0]).value
            return layout.restricted(whole, with_springs=order == self.order)

        is_damped = system.is_damped and not isinstance(scheme, Newmark)  # Damping never lowers its limit.
        K, C, M = matrix(0), matrix(1) if is_damped else None, matrix(self.order)
        if (phase := _phase(M)) != 1 or M.is_complex:  # As in -u' = u'' or i u' = -u''.
            K = K.with_entries(K.local.data / phase)
            C = C.with_entries(C.local.data / phase) if C else None
            M = M.with_entries(np.ascontiguousarray((M.local.data / phase).real))
        if may_be_unsafe and not M.is_symmetric:
            self.M, self.K, self.C, self.solve, self.units = M, K, C, inverse_of(M, layout), np.ones(len(layout.dofs))
            self.rates = self._outermost()
        else:
            self.M, self.solve = M, _inverse_of_mass(M, layout)
            self.units = np.ones(len(layout.dofs)) if K.is_symmetric else _balancing(K, M, layout)
            self.K = K.scaled(1 / self.units, self.units)
            self.C = C.scaled(1 / self.units, self.units) if C else None
            self.rates = self._range(self.K) if self.order == 1 else self._roots()
        self.limit = _limit(self.rates, scheme)

    def _outermost(self) -> Array:
        sharing = self.K.sharing

        def operator(own: Array) -> Array:
            return sharing.own(self.solve(self.K @ sharing.spread(own)))

        values, _ = outermost(operator, operator(sharing.own(sharing.random())), Sought(2, 1e-3), sharing.ranks)
        return values if self.order == 1 else np.asarray(1j * np.sqrt(abs(values)))

    def _range(self, A: Matrix) -> Array:
        angles = _ANGLES[:1] if A.is_hermitian else _ANGLES
        if A.is_complex and len(angles) > 1:  # Only a real matrix has a range that is its own mirror image.
            angles = np.concatenate([angles, -angles[1:]])
        return _numerical_range(A, self.M, self.solve, angles)

    def _roots(self) -> Array:
        """Each rate solves r^2 - c r + k = 0, for some c and k in the ranges of the damping and of the stiffness."""
        k = max(_numerical_range(self.K, self.M, self.solve, _ANGLES[:1]).real.max(), 0)
        ends = self._range(self.C) if self.C else np.zeros(1)
        c = np.outer(np.linspace(0, 1, 33), ends).ravel() + 0j
        root = np.sqrt(c**2 / 4 - k)
        return np.concatenate([c / 2 + root, c / 2 - root, ends])

    def slope(self, x: Array) -> Array:
        """Of a state [time derivative, dof], in the `units`."""
        force = self.K @ x[0] + (self.C @ x[1] if self.C else 0)
        return np.array([*x[1:], -self.solve(force)])

    def stepped(self, tableau: ButcherTableau, dt: float, x: Array) -> Array:
        """By an explicit scheme."""
        slopes: list[Array] = []
        for row in dt * tableau.A:
            slopes.append(self.slope(sum((weight * k for weight, k in zip(row, slopes)), x)))
        return np.asarray(x + dt * np.tensordot(tableau.b, slopes, 1))

    def course(self, scheme: ButcherTableau | Multistep, dt: float, x: Array) -> Iterator[Array]:
        """The states that an explicit scheme goes through from x."""
        if isinstance(scheme, ButcherTableau):
            while True:
                x = self.stepped(scheme, dt, x)
                yield x
        past = [(x, self.slope(x))] * (len(scheme.a) - 1)
        while True:
            x = np.sum([dt * b * k - a * y for a, b, (y, k) in zip(scheme.a, scheme.b, past)], axis=0) / scheme.a[-1]
            past = [*past[1:], (x, self.slope(x))]
            yield x


def step_limit(system: Dynamics, scheme: Scheme, time: float, u: Array) -> float:
    """The limit for the problem linearised about a state."""
    if not is_conditional(scheme) or not system.sharing.some(~system.constraints.fixed):
        return np.inf
    return Linearised(system, time, u, scheme).limit


def _limit(rates: Array, scheme: Scheme) -> float:
    size = abs(rates).max()
    rates = rates[(rates.real > -1e-9 * size) & (abs(rates) > 1e-9 * size)]  # What grows in truth may grow.
    if not len(rates):
        return np.inf
    if isinstance(scheme, Newmark):
        return float((scheme.gamma / 2 - scheme.beta) ** -0.5 / size)
    rates = np.maximum(rates.real, 0) + 1j * rates.imag

    def stable(dt: float) -> bool:
        return not _amplifies(scheme, -dt * rates, 1e-12)

    low = 1e-2 / size
    if not stable(low):
        return 0.0
    while stable(1.1 * low):
        low *= 1.1
        if low > 1e8 / size:
            return np.inf
    high = 1.1 * low
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if stable(middle) else (low, middle)
    return float(low)


def _phase(M: Matrix) -> complex:
    """The number of modulus 1 by which a mass matrix differs from a real one with a positive trace."""
    trace = M.sharing.total(M.diagonal).item()
    phase = trace / abs(trace) if trace else 1.0
    if M.is_complex and abs((M.local.data / phase).imag).max() > 1e-12 * abs(M.local.data).max():
        raise SolveError("A stable step can be found only where the mass matrix is a multiple of a real one.")
    return complex(phase) if M.is_complex else float(phase)


def _inverse_of_mass(M: Matrix, layout: Layout) -> Callable[[Array], Array]:
    try:
        if not M.is_symmetric or not M.sharing.every(M.diagonal > 0):
            raise Singular
        return inverse_of(M, layout)
    except Singular:
        raise SolveError(
            "A stable step can be found only where the mass matrix is symmetric and positive definite."
        ) from None


def _balancing(K: Matrix, M: Matrix, layout: Layout) -> Array:
    """A unit for each component, in which they all drive each other about as much as they are driven.

    The numerical range depends on the units, and for a displacement with its velocity it would be far too wide.
    """
    space, sharing = layout.space, K.sharing
    firsts = np.cumsum([0, *(part.copies for part in space.parts)])
    numbers = [first + np.arange(part.num_dofs) % part.copies for first, part in zip(firsts, space.parts)]
    component, weights = np.concatenate(numbers)[layout.dofs], M.diagonal**-0.5
    members = [component == c for c in range(firsts[-1])]
    if len(members) == 1 or any(sharing.some((M.size @ (1.0 * own)) * ~own) for own in members):
        return np.ones(len(component))  # Other units would spoil the symmetry of M.

    def sums(times: Callable[[Array], Array]) -> Array:
        images = [weights * times(weights * own) for own in members]
        return np.array([[sharing.peak(image * own) for image in images] for own in members])

    norms = np.sqrt(sums(K.size.__matmul__) * sums(K.size.transposed_times).T)  # Bounds on those of the blocks.
    np.fill_diagonal(norms, 0)
    units = np.ones(len(members))
    for _ in range(20):  # Osborne's iteration.
        for c in range(len(members)):
            driven, driving = norms[c] @ units, norms[:, c] @ (1 / units)
            if driven and driving:
                units[c] = np.sqrt(driven / driving)
    return np.asarray(units[component])


def _numerical_range(K: Matrix, M: Matrix, solve: Callable[[Array], Array], angles: Array) -> Array:
    """Points on the edge of {x* K x / x* M x}. Eigenvalues alone would allow too long a step for advection."""
    if K.is_zero:
        return np.zeros(1)
    inner, rtol = K.sharing.inner, 1e-3 if len(angles) > 1 else 1e-5
    vectors = (_farthest(K, M, solve, angle, rtol) for angle in angles)
    points = np.array([inner(x.conj(), K @ x) / inner(x.conj(), M @ x) for x in vectors], dtype=complex)
    return np.asarray(points * (1.003 if len(angles) > 1 else 1))  # Those found roughly lie a little inside.


def _farthest(K: Matrix, M: Matrix, solve: Callable[[Array], Array], angle: float, rtol: float) -> Array:
    """The x whose point lies farthest in a direction: the top eigenvector of the Hermitian part of K, turned back.

    The backends are real, so a complex vector is passed as its real part and then its imaginary part.
    """
    sharing, turn = K.sharing, np.exp(-1j * angle) if angle else 1.0
    shift = sharing.peak(K.row_sizes / M.diagonal)  # The tolerance is relative, so keep the eigenvalue away from 0.
    is_complex = bool(angle) or K.is_complex

    def parts(x: Array) -> list[Array]:
        return [x.real, x.imag] if is_complex else [x]

    def unpacked(own: Array) -> Array:
        half = len(own) // 2
        return sharing.spread(own[:half] + 1j * own[half:] if is_complex else own)

    def operator(own: Array) -> Array:
        x = unpacked(own)
        image = K @ x if K.is_hermitian else (turn * (K @ x) + (turn * K.transposed_times(x.conj())).conj()) / 2
        solved: Array = np.concatenate([sharing.own(solve(part)) for part in parts(image)])
        return solved + shift * own

    start = np.concatenate(parts(sharing.own(sharing.random())))
    try:
        values, vectors = outermost(operator, start, Sought(1, rtol, rightmost=True), sharing.ranks)
    except SolveError as error:
        raise SolveError(f"The stable step is set by the largest eigenvalue. {error}") from None
    return unpacked(vectors[:, values.real.argmax()].real)
