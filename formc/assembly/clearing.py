"""Zeroing the values of a matrix piece by piece, each just before it is first added to.

Then it is in the cache for that. Zeroing all of a large matrix first would send it to memory and fetch it again.
"""

import numpy as np

from formc.arrays import Array

_BITS = 11
_PIECE = 1 << _BITS


class Clearing:
    """For a sequence of additions that is the same each time. Between them, they reach all the values."""

    def __init__(self, size: int) -> None:
        self._is_reached = np.zeros(size // _PIECE + 1, dtype=bool)
        self._steps: list[list[slice]] = []

    def before(self, step: int, values: Array, slots: Array, shift: int, width: int) -> None:
        """Addition number `step` will go to `width` values from each `shift + slots * width` on."""
        if step == len(self._steps):
            self._steps.append(self._newly_reached(slots.ravel() * width, shift + width))
        for stretch in self._steps[step]:
            values[stretch] = 0

    def _newly_reached(self, starts: Array, reach: int) -> list[slice]:
        is_new = np.zeros(len(self._is_reached), dtype=bool)
        is_new[np.right_shift(starts, _BITS, dtype=np.intp)] = True
        for _ in range(0, reach - 1, _PIECE):  # It may run on into the next piece. Zeroing one early does no harm.
            is_new[1:] = is_new[1:] | is_new[:-1]
        is_new &= ~self._is_reached
        self._is_reached |= is_new
        bounds = (np.flatnonzero(np.diff(is_new, prepend=False, append=False)) * _PIECE).tolist()
        return list(map(slice, bounds[::2], bounds[1::2]))
