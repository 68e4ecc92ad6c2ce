"""Calling a user's open data, and asking again to see whether they still give the same."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from formc.arrays import Array
from formc.compiler.check import Checked
from formc.errors import FormError
from formc.language.data import Call, Data
from formc.mesh.callables import SLIPS, call_at, one_per_point


class ComplexAnswer(Exception):
    """Only by calling them does one learn that open data are complex. Its argument is their name."""


def for_kernels(data: Data, checked: Checked, name: str, derivative: str, last: str) -> Callable[..., Array]:
    """The callable as a kernel takes it: with an array for each argument, and all of them broadcast."""
    data.function(name)  # If it is missing, say so before any work is done.
    if derivative:
        raise FormError(
            f"The form differentiates the open data {name!r}, and a callable cannot be differentiated. "
            "Give an expression or a Field."
        )

    def call(*arguments: Array | float) -> Array:
        rows = np.array(np.broadcast_arrays(*arguments), dtype=np.result_type(float, *arguments))
        points = rows.reshape(len(rows), -1)
        values = _answer(data, name, last, points)
        if values.dtype.kind == "c" and name not in checked.complex_names:
            raise ComplexAnswer(name)
        if data.log is not None:
            data.log.append(Call(name, last, points, hash(values.tobytes())))
        return values.reshape(rows.shape[1:])

    return call


def answers_alike(calls: list[Call], data: Data) -> bool:
    """Whether the callables of `data` give what was logged. That is much less work than the assembly was."""
    return all(hash(_answer(data, name, last, points).tobytes()) == digest for name, last, points, digest in calls)


def _answer(data: Data, name: str, last: str, points: Array) -> Array:
    function = data.function(name)
    try:
        with np.errstate(over="ignore", under="ignore"):  # What happens in there is the user's affair.
            values = one_per_point(lambda x: call_at(function, x, last), points, "biufc")
            return values.astype(complex if values.dtype.kind == "c" else float)
    except SLIPS as error:
        raise FormError(
            f"The callable{'' if name.startswith('given ') else f' for {name!r}'} must take one array per "
            f"argument, or one array with a row for each, and return n numbers by NumPy's functions; but {error}"
        ) from error
