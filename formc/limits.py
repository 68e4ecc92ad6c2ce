"""The sizes beyond which nothing can work. They are refused at once, instead of after minutes or by a crash."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from formc.errors import FormcError

CELLS = 2**40
DOFS_PER_CELL = 30_000  # Basix inverts a dense matrix of this size.
RULE_DEGREE = 50_000  # Basix takes time quadratic in it, and minutes for this one.
RULE_POINTS = 10**8
DEPTH = 500
STEPS = 2**53  # Beyond this, a double cannot count them.
ENDLESS = 1e15  # An end time from here on means "until the caller stops".

_FRAMES_PER_LEVEL, _USUAL_FRAMES = 30, 1000
_raised_to = 0


def require(size: float, limit: float, what: str, error: type[FormcError], advice: str = "") -> None:
    """`what` has a place for the size: "The mesh would have {} cells"."""
    if not size <= limit:
        raise error(f"{what.format(_rounded(size))}, and the limit is {_rounded(limit)}. {advice}".rstrip())


def _rounded(size: float) -> str:
    if size < 10**9:
        return f"{size:,.0f}"
    return f"{size:.3g}" if size <= sys.float_info.max else "over 1e308"


def physical_memory() -> float:
    """In bytes; infinite where the system does not tell."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")


def usable_memory() -> float:
    """The physical memory, or less if a container or `ulimit -v` allows this process less."""
    bounds = [physical_memory()]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            bounds.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if sys.platform != "win32":
        import resource

        if (bound := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            bounds.append(bound)
    return min(bounds)


def deepest_nesting() -> int:
    """A program that has raised Python's recursion limit may nest deeper."""
    frames = sys.getrecursionlimit()
    return DEPTH if frames == _raised_to else max(DEPTH, frames // 2)


def make_room(depth: int) -> None:
    """SymPy and formc recurse through an expression. Raise Python's limit if this one needs more than is usual."""
    global _raised_to
    needed = _USUAL_FRAMES // 2 + _FRAMES_PER_LEVEL * min(depth, DEPTH)
    if needed > sys.getrecursionlimit():
        sys.setrecursionlimit(_raised_to := needed)
