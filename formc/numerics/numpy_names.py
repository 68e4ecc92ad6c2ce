"""How NumPy spells SymPy's functions. SciPy is imported only by a kernel that needs a special function."""

import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from formc.arrays import Array

_SAME_IN_NUMPY = ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sign", "floor"]
_SAME_IN_SCIPY = ["erf", "erfc", "erfi", "erfinv", "erfcinv", "gamma", "digamma"]
RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh"}
_POLYNOMIALS = {"legendre": "legendre", "chebyshevt": "chebyt", "chebyshevu": "chebyu", "laguerre": "laguerre"}

# By the name of the SymPy class, then by its number of arguments.
SPELLINGS: dict[str, dict[int, str]] = {
    **{name: {1: f"np.{name}({{0}})"} for name in _SAME_IN_NUMPY},
    **{f"a{name}": {1: f"np.arc{name}({{0}})"} for name in _SAME_IN_NUMPY[:6]},
    **{name: {1: f"(1 / np.{other}({{0}}))"} for name, other in RECIPROCALS.items()},
    **{f"a{name}": {1: f"np.arc{other}(np.divide(1, {{0}}))"} for name, other in RECIPROCALS.items()},
    **{name: {1: f"special.{name}({{0}})"} for name in _SAME_IN_SCIPY},
    **{name: {2: f"special.eval_{other}({{0}}, {{1}})"} for name, other in _POLYNOMIALS.items()},
    **{f"bessel{kind}": {2: f"special.{kind}v({{0}}, {{1}})"} for kind in "jyik"},
    **{name: {2: f"special.spherical_{name}({{0}}, {{1}})"} for name in ("jn", "yn")},
    **{
        name: {1: f"special.airy({{0}})[{k}]"}
        for k, name in enumerate(["airyai", "airyaiprime", "airybi", "airybiprime"])
    },
    "Abs": {1: "np.abs({0})"},
    "Heaviside": {2: "np.heaviside({0}, {1})"},
    "KroneckerDelta": {2: "np.where(np.equal({0}, {1}), 1.0, 0.0)"},
    "Mod": {2: "np.mod({0}, {1})"},
    "atan2": {2: "np.arctan2({0}, {1})"},
    "ceiling": {1: "np.ceil({0})"},
    "frac": {1: "np.mod({0}, 1)"},
    "im": {1: "np.where(np.isnan({0}), np.nan, np.imag({0}))"},
    "re": {1: "np.real({0})"},
    "arg": {1: "np.angle({0})"},
    "conjugate": {1: "np.conj({0})"},
    "hankel1": {2: "special.hankel1({0}, {1})"},
    "hankel2": {2: "special.hankel2({0}, {1})"},
    "sinc": {1: "np.sinc(np.divide({0}, np.pi))"},
    "Ci": {1: "np.where(np.less({0}, 0), np.nan, special.sici({0})[1])"},
    "Ei": {1: "special.expi({0})"},
    "LambertW": {1: "np.where(np.less({0}, -1 / np.e), np.nan, special.lambertw({0}).real)"},
    "Si": {1: "special.sici({0})[0]"},
    "beta": {1: "special.beta({0}, {0})", 2: "special.beta({0}, {1})"},
    "binomial": {2: "special.binom({0}, {1})"},
    "elliptic_e": {1: "special.ellipe({0})", 2: "special.ellipeinc({0}, {1})"},
    "elliptic_f": {2: "special.ellipkinc({0}, {1})"},
    "elliptic_k": {1: "special.ellipk({0})"},
    "factorial": {1: "special.gamma(np.add({0}, 1))"},
    "fresnelc": {1: "special.fresnel({0})[1]"},
    "fresnels": {1: "special.fresnel({0})[0]"},
    "loggamma": {1: "special.loggamma({0})"},
    "lowergamma": {2: "(special.gammainc({0}, {1}) * special.gamma({0}))"},
    "polygamma": {2: "special.polygamma({0}, {1})"},
    "uppergamma": {2: "(special.gammaincc({0}, {1}) * special.gamma({0}))"},
}

# The others have no meaning for complex numbers, or no implementation.
TAKE_COMPLEX = {
    *(prefix + name for name in (*_SAME_IN_NUMPY[:6], *RECIPROCALS) for prefix in ("", "a")),
    *("exp", "log", "sinc", "Abs", "re", "im", "arg", "conjugate"),
    *("erf", "erfc", "erfi", "gamma", "digamma", "loggamma"),
    *(name for name in SPELLINGS if name.startswith(("bessel", "hankel", "airy", "fresnel"))),
    *("jn", "yn", *_POLYNOMIALS),
}


@cache
def numpy_function(name: str, count: int) -> Callable[..., Array]:
    """A spelling as a function of `count` arrays."""
    arguments = [f"a{k}" for k in range(count)]
    body, namespace = SPELLINGS[name][count].format(*arguments), {"np": np}
    if "special." in body:
        from scipy import special

        namespace["special"] = special
    function: Callable[..., Array] = eval(f"lambda {', '.join(arguments)}: {body}", namespace)
    return function


@cache
def has_quick_tangent() -> bool:
    """With AVX-512 on Linux, NumPy 2 vectorises the tangent of doubles, but not their sine and cosine."""
    introspect = getattr(np.lib, "introspect", None)
    if sys.platform != "linux" or introspect is None:
        return False
    target = introspect.opt_func_info("^tan$").get("tan", {}).get("dd", {}).get("current", "")
    return bool(target.startswith(("X86_V4", "AVX512")))
