"""Arrays of numbers with a double's 53 bits, and an exponent that is practically unbounded."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp

from formc.arrays import Array

_OF_ZERO = -1e306  # The exponent of 0, which is thus the smallest of numbers.
_BEYOND = 1100  # A double has no exponent of this size.
# ln 2 in two parts, of which the first times a whole number is exact.
_LN2_HEAD = round(np.log(2) * 2**24) / 2**24
_LN2_TAIL = float(sp.log(2).evalf(40) - sp.Rational(_LN2_HEAD))


@dataclass(frozen=True)
class Wide:
    """`mantissa * 2**exponent`, with the mantissa's size in [1/2, 1) unless it is 0, infinite or NaN."""

    mantissa: Array
    exponent: Array  # Whole numbers, as floats.

    @staticmethod
    def of(value: Array | float | Wide, exponent: Array | float = 0.0) -> Wide:
        if isinstance(value, Wide):
            return value
        mantissa, shift = np.frexp(value)
        return Wide(mantissa, np.where(mantissa == 0, _OF_ZERO, np.add(shift, exponent, dtype=float)))

    @staticmethod
    def of_number(number: sp.Expr) -> Wide:
        """A real SymPy number of any size. Anything else becomes NaN."""
        number = number.evalf(20)
        if not number.is_Float:
            return Wide.of(float(number) if number.is_Number else np.nan)
        exponent = int(sp.log(abs(number)) / np.log(2))
        return Wide.of(float(number / sp.Float(2, 20) ** exponent), exponent)

    def narrowed(self, reach: int = _BEYOND) -> Array:
        """The nearest doubles; or with a `reach` below 1000, the nearest whose exponents are within it."""
        return np.asarray(np.ldexp(self.mantissa, np.clip(self.exponent, -reach, reach).astype(np.int32)))

    def __neg__(self) -> Wide:
        return Wide(-self.mantissa, self.exponent)

    def __abs__(self) -> Wide:
        return Wide(abs(self.mantissa), self.exponent)

    def __add__(self, other: Wide) -> Wide:
        first, second, exponent = aligned(self, other)
        return Wide.of(first + second, exponent)

    def __sub__(self, other: Wide) -> Wide:
        return self + -other

    def __mul__(self, other: Wide) -> Wide:
        return Wide.of(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __pow__(self, power: Array | float) -> Wide:
        is_ordinary = np.isfinite(self.mantissa) & (self.mantissa != 0) & np.isfinite(power)
        scaled = power * self.exponent
        rest = scaled - np.round(scaled) + power * np.log2(abs(self.mantissa))
        size = Wide.of(np.exp2(rest - np.round(rest)), np.round(scaled) + np.round(rest))
        sign = Wide.of(np.power(np.sign(self.mantissa), power))
        return where(is_ordinary, sign * size, Wide.of(np.power(self.narrowed(), power)))


def aligned(first: Wide, second: Wide) -> tuple[Array, Array, Array]:
    """Two mantissas, and the exponent that they then have in common."""
    exponent = np.maximum(first.exponent, second.exponent)
    a, b = (Wide(value.mantissa, value.exponent - exponent).narrowed() for value in (first, second))
    return a, b, exponent


def where(condition: Array, taken: Wide, otherwise: Wide) -> Wide:
    mantissa = np.where(condition, taken.mantissa, otherwise.mantissa)
    return Wide(mantissa, np.where(condition, taken.exponent, otherwise.exponent))


def exp(x: Array) -> Wide:
    twos = np.round(np.clip(np.nan_to_num(x), -1e300, 1e300) / np.log(2))
    rest = x - twos * _LN2_HEAD - twos * _LN2_TAIL
    return Wide.of(np.exp(np.where((abs(x) > 1e15) & np.isfinite(x), 0, rest)), twos)  # Beyond that, x has no fraction.


def log(x: Wide) -> Array:
    is_double = abs(x.exponent) < 1000
    return np.where(is_double, np.log(x.narrowed()), np.log(x.mantissa) + x.exponent * np.log(2))
