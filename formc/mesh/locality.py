"""An order of the cells in which neighbours follow each other, so that memory is reused while it is in cache."""

import numpy as np

from formc.arrays import Array, frozen
from formc.counting import counting_order
from formc.memos import memo
from formc.mesh.mesh import Mesh

_SAMPLE, _BITS = 2048, 10


@memo
def walking_order(mesh: Mesh) -> Array | None:
    """The cells along Morton's space-filling curve, or None if their own order is good enough."""
    return morton_order(mesh) if _is_scattered(mesh.topology.vertices) else None


def _is_scattered(vertices: Array) -> bool:
    """Whether consecutive cells seldom share vertices."""
    if len(vertices) < 8 * _SAMPLE:
        return False
    samples = [vertices[start : start + _SAMPLE] for start in range(0, len(vertices) - _SAMPLE, len(vertices) // 5)]
    return bool(np.mean([len(np.unique(sample)) / sample.size for sample in samples]) > 0.55)


def morton_order(mesh: Mesh) -> Array:
    points = mesh.points
    boxes = ((points - points.min(axis=0)) * ((2**_BITS - 1) / np.ptp(points, axis=0).max())).astype(int)
    spread = sum(((np.arange(2**_BITS) >> bit) & 1) << (bit * mesh.geometry.dim) for bit in range(_BITS))
    codes = np.sum(
        [np.take(spread, boxes[:, axis]) << axis for axis in range(mesh.geometry.dim)], axis=0, dtype=np.int64
    )
    rank = np.empty(len(points), dtype=mesh.topology.vertices.dtype)
    rank[np.argsort(codes, kind="stable")] = np.arange(len(points))
    return frozen(counting_order(rank[mesh.topology.vertices[:, 0]], len(points)))
