"""Values that one layer derives from another layer's objects, and keeps for as long as those live."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Owner = TypeVar("Owner")
Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")
_SHELF = "_memos"


class memo(Generic[Owner, Value]):
    """Makes a function of one object compute its value once: a `cached_property` from outside the class.

    The value is kept on the object, not in a weak dictionary, so it may refer to the object and is freed even so.
    """

    def __init__(self, compute: Callable[[Owner], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __call__(self, owner: Owner) -> Value:
        shelf: dict[memo[Owner, Value], Value] = vars(owner).setdefault(_SHELF, {})
        if self not in shelf:
            shelf[self] = self._compute(owner)
        return shelf[self]


def forget(owner: object) -> None:
    """Drop the memos that a shallow copy would share with its original."""
    vars(owner).pop(_SHELF, None)


class Recent(Generic[Key, Value]):
    """The values for the last few keys."""

    def __init__(self, capacity: int = 1) -> None:
        self.capacity = capacity
        self._values: dict[Key, Value] = {}

    def get(self, key: Key, compute: Callable[[], Value]) -> Value:
        if key in self._values:
            value = self._values.pop(key)
        else:  # Room is made first, so that a large old value is gone before the new one is computed.
            while len(self._values) >= self.capacity:
                del self._values[next(iter(self._values))]
            value = compute()
        self._values[key] = value
        return value

    def __contains__(self, key: Key) -> bool:
        return key in self._values

    def discard(self, key: Key) -> None:
        self._values.pop(key, None)
