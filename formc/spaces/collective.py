"""Memos of a space whose computation takes all the ranks."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

from formc.memos import memo
from formc.mesh.mesh import Mesh
from formc.spaces.space import Space

Owner = TypeVar("Owner", bound=Space)
Value = TypeVar("Value")


def collective_memo(compute: Callable[[Owner], Value]) -> Callable[[Owner], Value]:
    """On a distributed mesh, the value is computed once for all equal spaces, and lives as long as the mesh.

    SymPy's cache may hand one rank an earlier, equal space in place of a new one. With a memo for each, that rank would
    know the value already, and the others would wait for it for ever.
    """
    of_one_space = memo(compute)

    @memo
    def by_key(mesh: Mesh) -> dict[str, Value]:
        return {}

    @wraps(compute)
    def value_of(space: Owner) -> Value:
        if not space.mesh.ranks.is_distributed:
            return of_one_space(space)
        if space.key not in (known := by_key(space.mesh)):
            known[space.key] = compute(space)
        return known[space.key]

    return value_of
