"""Time-stepping schemes, as plain descriptions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from formc.arrays import Array, real_array
from formc.errors import FormError, choices


class ButcherTableau:
    """A Runge-Kutta method, explicit or implicit, for `evolve`. `c` defaults to the row sums of `A`.

    >>> midpoint = fc.ButcherTableau([[0, 0], [1 / 2, 0]], [0, 1])
    >>> midpoint.c.tolist()
    [0.0, 0.5]
    """

    def __init__(self, A: ArrayLike, b: ArrayLike, c: ArrayLike | None = None) -> None:
        self.A, self.b = (real_array(part, "The entries of a Butcher tableau", FormError) for part in (A, b))
        self.c = self.A.sum(axis=-1) if c is None else real_array(c, "The entries of a Butcher tableau", FormError)
        if self.b.ndim != 1 or self.A.shape != self.b.shape * 2 or self.c.shape != self.b.shape:
            raise FormError("A Butcher tableau needs a square matrix A, and b and c with one entry per row of it.")
        if not np.isclose(self.b.sum(), 1):
            raise FormError(f"The weights b of a Butcher tableau must add up to 1, not {self.b.sum():g}.")

    def is_stiffly_accurate(self) -> bool:
        return bool(np.allclose(self.A[-1], self.b))

    def groups(self) -> list[slice]:
        """The stages that must be solved together: the diagonal blocks of A."""
        stops = [i for i in range(1, len(self.b) + 1) if not self.A[:i, i:].any()]
        return [slice(start, stop) for start, stop in zip([0, *stops], stops)]

    def amplification(self, z: Array) -> Array:
        """The factor by which a step multiplies the solution of u' = z u / dt."""
        matrices = np.eye(len(self.b)) - z[..., None, None] * self.A
        return np.asarray(1 + z * (np.linalg.solve(matrices, np.ones((*matrices.shape[:-1], 1)))[..., 0] @ self.b))


@dataclass(frozen=True)
class Theta:
    """The theta-method for `evolve`: 0 is forward Euler, 1/2 Crank-Nicolson and 1 backward Euler.

    >>> fc.Theta(0.55)
    Theta(theta=0.55)
    """

    theta: float

    def __post_init__(self) -> None:
        if not 0 <= real_array(self.theta, "theta", FormError) <= 1:
            raise FormError(f"theta must lie between 0 and 1, not {self.theta!r}.")


@dataclass(frozen=True)
class Newmark:
    """Newmark's method for `evolve`. The default is average acceleration, and `beta=0` is leapfrog.

    >>> fc.Newmark(beta=1 / 6).gamma
    0.5
    """

    beta: float = 0.25
    gamma: float = 0.5

    def __post_init__(self) -> None:
        if not (self.beta >= 0 and self.gamma >= 0.5):
            raise FormError(f"Newmark's method needs beta >= 0 and gamma >= 1/2; got {self.beta} and {self.gamma}.")


@dataclass(frozen=True)
class BDF:
    """Backward differences. If `semi_implicit`, the marked terms are extrapolated from earlier steps."""

    order: int
    semi_implicit: bool = False


Scheme = ButcherTableau | Theta | Newmark | BDF


def _collocation(c: list[float]) -> ButcherTableau:
    powers = np.arange(1, len(c) + 1)
    lagrange = np.linalg.inv(np.vander(c, increasing=True))
    A = (np.array([*c, 1.0])[:, None] ** powers / powers) @ lagrange
    return ButcherTableau(A[:-1], A[-1], c)


_GAMMA = 1 - 0.5**0.5
SCHEMES: dict[str, Scheme] = {
    "forward-euler": Theta(0),
    "backward-euler": Theta(1),
    "crank-nicolson": Theta(0.5),
    "bdf2": BDF(2),
    "heun": ButcherTableau([[0, 0], [1, 0]], [0.5, 0.5]),
    "rk4": ButcherTableau(np.diag([0.5, 0.5, 1], -1), np.array([1, 2, 2, 1]) / 6),
    "sdirk2": ButcherTableau([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [1 - _GAMMA, _GAMMA]),
    "gauss4": _collocation([0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6]),
    "radau3": _collocation([1 / 3, 1]),
    "radau5": _collocation([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1]),
    "imex-euler": BDF(1, semi_implicit=True),
    "imex-bdf2": BDF(2, semi_implicit=True),
    "newmark": Newmark(),
    "leapfrog": Newmark(beta=0),
}


def scheme_of(scheme: Scheme | str | None, time_order: int, has_explicit_terms: bool) -> Scheme:
    """The scheme that a user names, or by default one of second order that suits the form."""
    if scheme is None:
        scheme = "newmark" if time_order == 2 else "imex-bdf2" if has_explicit_terms else "bdf2"
    if not isinstance(scheme, Scheme):
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise FormError(
                f"There is no scheme {scheme!r}. {choices(scheme, SCHEMES)} Or give a Theta, Newmark or ButcherTableau."
            )
        scheme = SCHEMES[scheme]
    if isinstance(scheme, Newmark) != (time_order == 2):
        raise FormError(
            'A form with u.diff(t, 2) needs the scheme "newmark" or "leapfrog", and those need such a form. To use '
            "another scheme, write a first-order system in a mixed space."
        )
    found: Scheme = scheme
    return found


def as_tableau(scheme: ButcherTableau | Theta) -> ButcherTableau:
    if isinstance(scheme, ButcherTableau):
        return scheme
    weights = [1 - scheme.theta, scheme.theta]
    return ButcherTableau([[0.0, 0.0], weights], weights) if scheme.theta else ButcherTableau([[0]], [1])


def order_of(scheme: Scheme) -> int:
    """The classical order, as far as linear problems and quadrature can tell."""
    if isinstance(scheme, BDF | Newmark):
        return scheme.order if isinstance(scheme, BDF) else 1 + (scheme.gamma == 0.5)
    tableau, order, factorial = as_tableau(scheme), 0, 1
    stages = np.ones(len(tableau.b))
    while np.isclose(tableau.b @ stages * factorial, 1) and np.isclose(tableau.b @ tableau.c**order * (order + 1), 1):
        order, stages = order + 1, tableau.A @ stages
        factorial *= order + 1
    return order
