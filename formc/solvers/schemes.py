"""The time-stepping schemes that have names, the choice among them, and their orders."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count, takewhile
from math import factorial

import numpy as np

from formc.arrays import Array
from formc.errors import FormError, choices
from formc.solvers.multistep import BDF, Multistep
from formc.solvers.tableaux import RK4, ButcherTableau, Newmark, Nystrom, Theta, as_tableau, collocation, radau

Scheme = ButcherTableau | Theta | BDF | Multistep | Newmark | Nystrom

_GAMMA = 1 - 0.5**0.5
SCHEMES: dict[str, Scheme] = {
    "forward-euler": Theta(0),
    "backward-euler": Theta(1),
    "crank-nicolson": Theta(0.5),
    "bdf2": BDF(2),
    "bdf3": Multistep([-2, 9, -18, 11], [0, 0, 0, 6]),
    "bdf4": Multistep([3, -16, 36, -48, 25], [0, 0, 0, 0, 12]),
    "ab2": Multistep([0, -2, 2], [-1, 3, 0]),
    "ab3": Multistep([0, 0, -12, 12], [5, -16, 23, 0]),
    "ab4": Multistep([0, 0, 0, -24, 24], [-9, 37, -59, 55, 0]),
    "am2": Theta(0.5),
    "am3": Multistep([0, -12, 12], [-1, 8, 5]),
    "am4": Multistep([0, 0, -24, 24], [1, -5, 19, 9]),
    "heun": ButcherTableau([[0, 0], [1, 0]], [0.5, 0.5]),
    "rk4": RK4,
    "sdirk2": ButcherTableau([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [1 - _GAMMA, _GAMMA]),
    "gauss4": collocation(0.5 + np.array([-1, 1]) * 3**0.5 / 6),
    "radau3": radau(2),
    "radau5": radau(3),
    "imex-euler": BDF(1, semi_implicit=True),
    "imex-bdf2": BDF(2, semi_implicit=True),
    "newmark": Newmark(),
    "leapfrog": Newmark(beta=0),
}


def scheme_of(scheme: Scheme | str | None, time_order: int, has_explicit_terms: bool) -> Scheme:
    """The scheme that a user names, or by default one of second order that suits the form."""
    if scheme is None and time_order == 2:
        scheme = "newmark"
    elif scheme is None:
        scheme = "imex-bdf2" if has_explicit_terms else "bdf2"
    if not isinstance(scheme, Scheme):
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise FormError(
                f"There is no scheme {scheme!r}. {choices(scheme, SCHEMES)} Or give a Theta, ButcherTableau, "
                "Multistep, Newmark or Nystrom."
            )
        scheme = SCHEMES[scheme]
    if time_order == 1 and isinstance(scheme, Newmark | Nystrom):
        raise FormError("Newmark's and Nyström's methods, leapfrog among them, need a form with u.diff(t, 2).")
    if time_order == 2 and isinstance(scheme, BDF | Multistep):
        raise FormError(
            'A form with u.diff(t, 2) needs the scheme "newmark" or "leapfrog", a Runge-Kutta or a Nyström scheme. '
            "For a multistep one, write a first-order system in a mixed space."
        )
    found: Scheme = scheme
    return found


def order_of(scheme: Scheme) -> int:
    """The classical order, as far as linear problems and quadrature can tell."""
    if isinstance(scheme, BDF | Multistep):
        return scheme.order
    if isinstance(scheme, Newmark):
        return 2 if scheme.gamma == 0.5 else 1
    met = _nystrom_conditions(scheme) if isinstance(scheme, Nystrom) else _butcher_conditions(as_tableau(scheme))
    return len(list(takewhile(bool, met)))


def _butcher_conditions(tableau: ButcherTableau) -> Iterator[bool]:
    """Whether those of order 1, 2, ... hold."""
    for p in count(1):
        linear = tableau.b @ np.linalg.matrix_power(tableau.A, p - 1).sum(axis=1)
        yield np.allclose([linear * factorial(p), tableau.b @ tableau.c ** (p - 1) * p], 1)


def _nystrom_conditions(scheme: Nystrom) -> Iterator[bool]:
    def terms(weights: Array, p: int, integrations: int) -> list[float]:
        """Each is 1 if the weights integrate the acceleration's term in t^p so many times."""
        linear = weights @ np.linalg.matrix_power(scheme.A, p // 2) @ scheme.c ** (p % 2)
        return [term * factorial(p + integrations) for term in (linear, weights @ scheme.c**p / factorial(p))]

    for p in count():
        yield np.allclose(terms(scheme.b, p, 1) + (terms(scheme.b_bar, p - 1, 2) if p else []), 1)
