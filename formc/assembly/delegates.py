"""The callables that compute a careful kernel's coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from formc.arrays import Array
from formc.compiler.twins import Coefficients
from formc.numerics.limits import Values


def callables_for(delegated: Iterable[Coefficients]) -> dict[str, Callable[..., Array]]:
    callables: dict[str, Callable[..., Array]] = {}
    for coefficients in delegated:
        delegate = _Delegate(coefficients)
        callables |= {name: partial(delegate, name) for name in coefficients.expressions}
    return callables


class _Delegate:
    """A kernel asks for one coefficient after another at the same points, and they share most of their work."""

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients = coefficients
        self._last: tuple[list[Array], Values] | None = None

    def __call__(self, name: str, *arguments: Array | float) -> Array:
        arrays = [np.asarray(argument, dtype=float) for argument in arguments]
        if self._last is None or not all(a is b or np.array_equal(a, b) for a, b in zip(arrays, self._last[0])):
            self._last = arrays, Values(dict(zip(self.coefficients.leaves, arrays)), self.coefficients.varying)
        return self._last[1](self.coefficients.expressions[name])
