"""Truncated series in a small positive number ε, one for each entry of an array.

A series knows how far it can be trusted, so cancellation leads to "unknown" and never to a wrong term.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from formc.arrays import Array

SLIGHTLY = 1e-6  # An order that stands for "more than 0, by ever so little", and its negative for a logarithm.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Series:
    """ε**order * (c[0] + c[1] ε + ...) + O(ε**error), with axes [term, direction, point].

    c[0] is not 0, unless no term is known; then the order is that of the error. An error of infinite order makes
    a series exact. NaN in c[0] says that the direction leads out of a function's domain.
    """

    c: Array
    order: Array
    error: Array

    @staticmethod
    def of(c: Array, order: Array | float = 0.0, error: Array | float = np.inf) -> Series:
        """The series with these terms, of which the first may be 0 and the last may drown in the error."""
        error = np.where(np.isnan(error), -np.inf, error)
        c = np.where((order + _places(c) < error - ROUNDING) | np.isnan(c[0]), c, 0.0)
        first = (c != 0).argmax(axis=0)
        c = _shifted(c, -first) if first.any() else c
        order = np.where(c[0] == 0, error, order + first)
        return Series(c, order, np.broadcast_to(error, order.shape))

    @staticmethod
    def one(terms: int) -> Series:
        """1, with room for so many terms. All the series of a calculation derive from it."""
        return Series.of(np.eye(terms)[0, :, None, None])

    def term(self, coefficient: Array | float, order: Array | float = 0.0) -> Series:
        """coefficient * ε**order, with as much room as this series has."""
        return Series.of(np.where(_places(self.c) == 0, coefficient, 0.0), order)

    def bound(self, order: Array | float) -> Series:
        """O(ε**order), likewise."""
        return Series.of(np.zeros((self.terms, 1, 1)), error=order)

    @property
    def terms(self) -> int:
        return len(self.c)

    @property
    def length(self) -> Array:
        """The number of terms up to the last that is not 0."""
        return np.asarray(((self.c != 0) * (_places(self.c) + 1)).max(axis=0))

    @property
    def limit(self) -> Array:
        """The limit for ε → 0: infinite where there is none or it is unknown, and NaN outside the domain."""
        is_bounded = (self.order > -ROUNDING) & (self.error > ROUNDING)
        value = np.where(is_bounded, np.where(self.order > ROUNDING, 0.0, self.c[0]), np.inf)
        return np.where(np.isnan(self.c[0]), np.nan, value)

    @property
    def infinitesimal(self) -> Series:
        """A bounded series less its limit."""
        is_constant = (_places(self.c) == 0) & (self.order <= ROUNDING)
        return Series.of(np.where(is_constant, 0.0, self.c), self.order, self.error)

    def __neg__(self) -> Series:
        return Series(-self.c, self.order, self.error)

    def __add__(self, other: Series) -> Series:
        order, error = np.minimum(self.order, other.order), np.minimum(self.error, other.error)
        placed = []
        for series in (self, other):
            gap = np.nan_to_num(series.order - order, posinf=self.terms)
            fits = (abs(gap - np.round(gap)) < ROUNDING) & (gap < self.terms)
            shift = np.where(fits, np.round(gap), self.terms).astype(int)
            placed.append(_shifted(series.c, shift) + 0 * series.c[0])  # NaN is never dropped.
            first_dropped = np.where(fits, order + self.terms, series.order)
            error = np.where(shift + series.length > self.terms, np.minimum(error, first_dropped), error)
        total = placed[0] + placed[1]
        return Series.of(np.where(abs(total) < ROUNDING * abs(placed[0]), 0.0, total), order, error).compressed()

    def __mul__(self, other: Series) -> Series:
        c = np.array([sum(self.c[j] * other.c[n - j] for j in range(n + 1)) for n in range(self.terms)])
        order = self.order + other.order
        error = np.minimum(self.error + other.order, other.error + self.order)
        is_cut = self.length + other.length - 1 > self.terms
        return Series.of(c, order, np.where(is_cut, np.minimum(error, order + self.terms), error))

    def __pow__(self, power: Array) -> Series:
        # From f (f**p)' = p f' f**p, term by term.
        c, terms = self.c, [np.power(self.c[0], power)]
        for n in range(1, self.terms):
            terms.append(sum((power * j - (n - j)) * c[j] * terms[n - j] for j in range(1, n + 1)) / (n * c[0]))
        trusted = np.minimum(self.error - self.order, np.where(self.length > 1, self.terms, np.inf))
        regular = Series.of(np.array(terms), power * self.order, power * self.order + trusted)
        vanishing = self.bound(np.where(power > 0, power * self.order, -np.inf))
        return where(c[0] != 0, regular, where(power == 0, self.term(1.0), vanishing))

    def compressed(self) -> Series:
        """The same with a single point, if all its points are alike. So is w - w_old where the two are equal."""
        if all((part == part[..., :1]).all() for part in (self.c, self.order, self.error)):
            return Series(self.c[..., :1], self.order[..., :1], self.error[..., :1])
        return self


def where(condition: Array, taken: Series, otherwise: Series) -> Series:
    if condition.all() or not condition.any():
        return taken if condition.all() else otherwise
    pairs = zip((taken.c, taken.order, taken.error), (otherwise.c, otherwise.order, otherwise.error))
    return Series(*(np.where(condition, a, b) for a, b in pairs))


def _shifted(c: Array, shift: Array) -> Array:
    """Term j moves to place j + shift."""
    if not shift.any():
        return c
    c, source = np.broadcast_arrays(c, _places(c) - shift)
    return np.where((source >= 0) & (source < len(c)), np.take_along_axis(c, source % len(c), axis=0), 0.0)


def _places(c: Array) -> Array:
    return np.arange(len(c))[:, None, None]
