"""Letting dropped meshes and Fields go, which SymPy's global cache would keep alive.

SymPy remembers its last thousand sums, products and so on, and through their leaves those hold arrays of any
size. So before each full garbage collection, the entries that hold a leaf are taken out, and all others stay.
The worst that this can do is to make SymPy compute something again.

SymPy has no way to remove an entry, and neither has the `lru_cache` behind it. A cache is therefore replaced by
one that is filled with the entries to keep. That relies on how both are built, so it is tried out first.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, lru_cache, partial
from types import FunctionType
from weakref import WeakSet

import sympy as sp
from sympy.core.cache import CACHE, cacheit

from formc.language.leaves import Leaf, StandIn
from formc.mesh.mesh import Mesh

# A full collection is due once Fields and meshes of this many bytes are new. Python counts objects, not sizes.
_BYTES_BETWEEN_COLLECTIONS = 32 << 20
_BYTES_PER_CELL = 100  # Roughly, with the numbering and the matrix patterns that go with it.
_OLDEST_GENERATION = 2


class _Sweeper:
    def __init__(self) -> None:
        self.bytes = self.latest_cells = 0
        self.meshes: WeakSet[Mesh] = WeakSet()  # Those that have been seen.
        self.misses: dict[FunctionType, int] = {}  # A cache that has had no miss since its last sweep has nothing new.

    def __call__(self, phase: str, info: dict[str, int]) -> None:
        if (phase, info["generation"]) != ("start", _OLDEST_GENERATION) or not _works():
            return
        self.bytes = 0
        for function in list(CACHE):
            if hasattr(function, "cache_info") and function.cache_info().misses != self.misses.get(function, 0):
                with suppress(RecursionError):  # A collection can come at any depth. The next one will do.
                    _remove(function, partial(_holds_leaf, known={}))
                    self.misses[function] = function.cache_info().misses


_sweeper = _Sweeper()


def note_new(size: int, mesh: Mesh) -> None:
    """Tell that a new leaf holds this many bytes of its own, and a mesh."""
    if _sweeper not in gc.callbacks:
        gc.callbacks.append(_sweeper)
    _sweeper.bytes += size
    if mesh not in _sweeper.meshes:  # A mesh counts once the next has come, since until then it is in use.
        _sweeper.meshes.add(mesh)
        _sweeper.bytes += _BYTES_PER_CELL * _sweeper.latest_cells
        _sweeper.latest_cells = mesh.num_cells
    if _sweeper.bytes > _BYTES_BETWEEN_COLLECTIONS and gc.isenabled():
        _sweeper.bytes = 0
        gc.collect()


def _holds_leaf(item: object, known: dict[int, bool]) -> bool:
    """`known` goes by id, so whatever it has seen must stay alive while it is in use."""
    if isinstance(item, Leaf | StandIn):
        return True
    if not isinstance(item, sp.Basic | tuple | frozenset):
        return False
    if id(item) not in known:
        parts = item.args if isinstance(item, sp.Basic) else item
        known[id(item)] = any(_holds_leaf(part, known) for part in parts)
    return known[id(item)]


def _remove(function: FunctionType, is_unwanted: Callable[[tuple[Hashable, ...]], bool]) -> None:
    attributes = vars(function)  # Those that SymPy's `cacheit` gives it.
    old = attributes["cache_info"].__self__
    keys = next(list(part) for part in gc.get_referents(old) if isinstance(part, dict) and part is not vars(old))
    kept = [key for key in keys if not is_unwanted(key)]
    if len(kept) == len(keys):
        return
    compute = attributes["__wrapped__"]
    ready: list[object] = []

    def answer(*args: Hashable, **options: Hashable) -> object:
        return ready.pop() if ready else compute(*args, **options)

    new = lru_cache(maxsize=old.cache_info().maxsize, typed=True)(answer)
    for args, options in map(_call_of, kept):
        ready.append(old(*args, **options))
        new(*args, **options)
        ready.clear()
    (cell,) = (cell for cell in function.__closure__ or () if cell.cell_contents is old)
    cell.cell_contents = new
    attributes.update(cache_info=new.cache_info, cache_clear=new.cache_clear)


def _call_of(key: tuple[Hashable, ...]) -> tuple[tuple[Hashable, ...], dict[str, Hashable]]:
    """A key lists the arguments; then, if there are options, a mark and each name and value; then all the types."""
    count = next((k for k, part in enumerate(key) if type(part) is object), None)
    if count is None:
        return key[: len(key) // 2], {}
    pairs = key[count + 1 :][: 2 * (len(key) - 2 * count - 1) // 3]
    return key[:count], {str(name): value for name, value in zip(pairs[::2], pairs[1::2])}


@cache
def _works() -> bool:
    """Try it on a cache of our own. If SymPy or Python have changed, the caches are left alone."""
    calls: list[int] = []

    def pair(first: int, second: int = 0) -> list[int]:
        calls.append(first)
        return [first, second]

    probe = cacheit(pair)
    try:
        CACHE.remove(probe)
        results = [probe(1), probe(2, second=3), probe(4)]
        _remove(probe, lambda key: key[0] == 4)
        return [probe(1), probe(2, second=3), probe(4)] == results and calls == [1, 2, 4, 4]
    except Exception:
        return False
