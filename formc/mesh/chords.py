"""Telling a chord of a curved wall from an edge that joins two walls. Both have their ends on one level set.

Move each point of the edge to the level set, along the gradient. The points of a chord stay together. Those of
an edge between two walls part: some land on one wall, and the rest on the other.
"""

from collections.abc import Callable

import numpy as np

from formc.arrays import Array

Function = Callable[[Array], Array]  # Of points, one per row.
_HALVINGS, _NEWTON_STEPS = 10, 12
_OFF_CENTRE = 0.49  # In the very middle between two walls, the gradient may vanish.


def leap(function: Function, start: Array, end: Array) -> Array:
    """How far apart neighbouring points of each edge can land, relative to the edge's length."""
    length, level = _distance(start, end), function(start)
    landed_start, landed_end = start, end
    for _ in range(_HALVINGS):  # Keep the half whose ends land further apart.
        middle = start + _OFF_CENTRE * (end - start)
        landed = _projected(function, middle, level, 1e-6 * length)
        first = (_distance(landed_start, landed) > _distance(landed, landed_end))[:, None]
        start, landed_start = np.where(first, start, middle), np.where(first, landed_start, landed)
        end, landed_end = np.where(first, middle, end), np.where(first, landed, landed_end)
    # A point that lands nowhere is on a plateau, or where the function is undefined: on no wall, at any rate.
    return np.asarray(np.nan_to_num(_distance(landed_start, landed_end) / length, nan=1.0))


def _distance(first: Array, second: Array) -> Array:
    return np.asarray(np.linalg.norm(first - second, axis=1))


def _projected(function: Function, points: Array, level: Array, step: Array) -> Array:
    """Newton's method for function = level, with the shortest steps."""
    shifts = step[:, None] * np.eye(points.shape[1])[:, None]
    for _ in range(_NEWTON_STEPS):
        slopes = np.column_stack([function(points + s) - function(points - s) for s in shifts]) / (2 * step[:, None])
        miss = function(points) - level
        points = points - np.where(miss == 0, 0, miss / (slopes**2).sum(axis=1))[:, None] * slopes
    return points
