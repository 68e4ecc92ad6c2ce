"""The processes that share a mesh. This is the case of one; `formc.parallel` has that of many."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from formc.arrays import Array
from formc.errors import FormcError

Item = TypeVar("Item")
Numbers = TypeVar("Numbers", float, Array)


class Ranks:
    """All ranks must call these methods together, so whatever decides a branch must have come from one of them."""

    rank, size = 0, 1
    is_distributed = False
    owned: Array | None = None  # Which of this rank's cells are its own, and no copies. None if all are.

    def together(self) -> AbstractContextManager[None]:
        """If the block fails on any rank, it raises on all. The block itself must not communicate."""
        return nullcontext()

    def gathered(self, item: Item) -> list[Item]:
        """Each rank's item, in the order of the ranks."""
        return [item]

    def total(self, values: Numbers) -> Numbers:
        """The sum over the ranks, entry by entry."""
        return values

    def highest(self, values: Numbers) -> Numbers:
        return values

    def every(self, flag: object) -> bool:
        return all(self.gathered(bool(flag)))

    def require_one_process(self, what: str) -> None:
        if self.is_distributed:
            raise FormcError(f"{what} is not supported on a distributed mesh. Use it on a whole mesh, in one process.")
