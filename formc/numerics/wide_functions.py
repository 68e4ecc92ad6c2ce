"""SymPy's functions where an argument or the result is beyond the range of doubles."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy as sp

from formc.arrays import Array
from formc.numerics import wide
from formc.numerics.numpy_names import numpy_function
from formc.numerics.wide import Wide

# The functions that grow or decay fast enough to leave the range. The last seldom do, and then mpmath takes over.
FAST = {"sinh", "cosh", "sech", "csch", "erfc", "besseli", "besselk", "gamma", "factorial"}
FAST |= {"airyai", "airyaiprime", "airybi", "airybiprime", "besselj", "bessely", "jn", "yn", "erfi", "Ei", "beta"}
FAST |= {"binomial", "lowergamma", "uppergamma", "legendre", "chebyshevt", "chebyshevu", "laguerre"}
_NEAR, _FAR = 900, 1000  # Exponents at the edge of the range.


def apply(function: type[sp.Function], *args: Wide) -> Wide:
    name = function.__name__
    if name == "exp":
        return wide.exp(args[0].narrowed())
    if name == "log":
        return Wide.of(wide.log(*args))
    if name == "Abs":
        return abs(args[0])
    if name == "atan2":
        return Wide.of(np.arctan2(*wide.aligned(*args)[:2]))
    plain = numpy_function(name, len(args))
    result = Wide.of(plain(*(arg.narrowed() for arg in args)))
    is_lost = may_be_lost(name, result.narrowed()) & np.isfinite(args[-1].mantissa) & (args[-1].mantissa != 0)
    if is_lost.any() and (scaled := _scaled(name, *(arg.narrowed() for arg in args))):
        result, is_lost = wide.where(is_lost, scaled, result), np.False_

    is_outside = np.any(np.broadcast_arrays(*(_is_outside(arg) for arg in args)), axis=0)
    if is_outside.any():
        beyond, is_known = _continued(plain, args)
        result, is_lost = wide.where(is_outside, beyond, result), np.where(is_outside, ~is_known, is_lost)
    return _by_mpmath(function, args, result, is_lost) if is_lost.any() else result


def may_be_lost(name: str, values: Array) -> Array:
    """Where a function may have overflowed or underflowed. SciPy's do so without raising NumPy's flags."""
    if name not in FAST:
        return np.zeros(np.shape(values), dtype=bool)
    return np.asarray(np.isinf(values) | (abs(values) < 1e-290))


def _is_outside(x: Wide) -> Array:
    return np.asarray((abs(x.exponent) > _FAR) & (x.mantissa != 0) & np.isfinite(x.mantissa))


def _scaled(name: str, *args: Array) -> Wide | None:
    """A function as a modest factor times an exponential, which holds where the argument is large."""
    from scipy import special

    *order, x = args
    formulas: dict[str, Callable[[], tuple[Array | float, Array]]] = {
        "sinh": lambda: (np.sign(x) * -np.expm1(-2 * abs(x)) / 2, abs(x)),
        "cosh": lambda: (0.5, abs(x)),
        "sech": lambda: (2.0, -abs(x)),
        "csch": lambda: (2 * np.sign(x) / -np.expm1(-2 * abs(x)), -abs(x)),
        "erfc": lambda: (special.erfcx(x), -(x**2)),
        "besseli": lambda: (special.ive(*order, x), abs(x)),
        "besselk": lambda: (special.kve(*order, x), -x),
        "gamma": lambda: (special.gammasgn(x), special.gammaln(x)),
        "factorial": lambda: (special.gammasgn(x + 1), special.gammaln(x + 1)),
    }
    if name not in formulas:
        return None
    factor, exponent = formulas[name]()
    return Wide.of(factor) * wide.exp(exponent)


def _continued(plain: Callable[..., Array], args: tuple[Wide, ...]) -> tuple[Wide, Array]:
    """Continue a function beyond the edge of the range, where it is constant there or linear in its last argument."""
    near, far = (plain(*(arg.narrowed(reach) for arg in args)) for reach in (_NEAR, _FAR))
    slope = far / args[-1].narrowed(_FAR)
    is_linear = np.isclose(near / args[-1].narrowed(_NEAR), slope, rtol=1e-14, atol=0) & (slope != 0)
    is_constant = (near == far) | np.isnan(far)
    return wide.where(is_constant, Wide.of(far), Wide.of(slope) * args[-1]), is_constant | is_linear


def _by_mpmath(function: type[sp.Function], args: tuple[Wide, ...], result: Wide, chosen: Array) -> Wide:
    chosen, mantissas, exponents = map(np.array, np.broadcast_arrays(chosen, result.mantissa, result.exponent))
    parts = [np.broadcast_arrays(arg.mantissa, arg.exponent, chosen)[:2] for arg in args]
    for index in map(tuple, np.argwhere(chosen)):
        numbers = [sp.Float(m[index], 20) * sp.Float(2, 20) ** int(e[index] * bool(m[index])) for m, e in parts]
        value = Wide.of_number(function(*numbers))
        mantissas[index], exponents[index] = value.mantissa, value.exponent
    return Wide(mantissas, exponents)
