"""Linear multistep schemes, as plain descriptions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from formc.arrays import Array, real_array
from formc.errors import FormError


@dataclass(frozen=True)
class BDF:
    """Of order 1 or 2, in steps of any length. If `semi_implicit`, marked terms are extrapolated from earlier steps."""

    order: int
    semi_implicit: bool = False


class Multistep:
    """The scheme sum(a[k] y[n + k]) = dt sum(b[k] f[n + k]) for `evolve`, with the oldest coefficients first.

    It must be consistent, and meet Dahlquist's root condition. It starts itself at its full `order`.

    >>> fc.Multistep([0, -1, 1], [-1 / 2, 3 / 2, 0]).order
    2
    """

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self.a, self.b = (real_array(part, "The coefficients of a multistep scheme", FormError) for part in (a, b))
        if self.a.ndim != 1 or self.a.shape != self.b.shape or len(self.a) < 2 or not self.a[-1]:
            raise FormError("A multistep scheme needs two lists a and b of one length, oldest first, and a[-1] != 0.")
        if not self._is_exact_for(0):
            raise FormError(f"The multistep scheme is not consistent: a must add up to 0, not {self.a.sum():g}.")
        if not self._is_exact_for(1):
            raise FormError(
                f"The multistep scheme is not consistent: b adds up to {self.b.sum():g}, and must add up to "
                f"sum(k a[k]) = {np.arange(len(self.a)) @ self.a:g}. The oldest coefficients come first."
            )
        if fault := _unstable_root(self.a):
            raise FormError(f"The multistep scheme breaks the root condition: sum(a[k] z^k) has {fault}.")

    def _is_exact_for(self, power: int) -> bool:
        """Whether y = t^power satisfies the scheme."""
        times = np.linspace(-1, 1, len(self.a))
        dt = times[1] - times[0]
        terms = np.concatenate([self.a * times**power, -dt * self.b * power * times ** max(power - 1, 0)])
        return bool(abs(terms.sum()) <= 1e-10 * abs(terms).sum())

    @property
    def order(self) -> int:
        return next(order for order in range(1, 2 * len(self.a)) if not self._is_exact_for(order + 1))

    def amplification(self, z: Array) -> Array:
        """The largest factor by which a step multiplies the solutions of u' = z u / dt."""
        polynomials = self.a - z[..., None] * self.b
        leading = np.where(polynomials[..., -1:] == 0, 1e-100, polynomials[..., -1:])
        companions = np.zeros((*z.shape, 1, 1), complex) + np.eye(len(self.a) - 1, k=1)
        companions[..., -1, :] = -polynomials[..., :-1] / leading
        return np.asarray(abs(np.linalg.eigvals(companions)).max(axis=-1))


def _unstable_root(a: Array) -> str | None:
    roots = np.roots(a[::-1])
    for root in roots[np.argsort(-abs(roots))]:
        cluster = roots[abs(roots - root) < 1e-4]  # Rounding splits a multiple root.
        centre = np.real_if_close(cluster.mean().round(9)).item()
        if abs(centre) > 1 + 1e-8:
            return f"the root {centre:.6g} outside the unit circle"
        if abs(centre) > 1 - 1e-8 and len(cluster) > 1:
            return f"the multiple root {centre:.6g} on the unit circle"
    return None
