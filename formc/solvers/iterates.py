"""The Field in which an iteration works, and what its caller sees of that."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from formc.arrays import Array
from formc.errors import FormError
from formc.language.fields import Field, Info

Callback: TypeAlias = Callable[[Field], object] | None


def checked_callback(callback: Callback) -> Callable[[Field], object]:
    if callback is not None and not callable(callback):
        raise FormError(f"`callback` must be a function of the Field, not {callback!r}.")
    return callback or (lambda field: None)


@contextmanager
def iterating(w: Field, info: Info, callback: Callable[[Field], object]) -> Iterator[Callable[[Array], object]]:
    """Gives the function to call after each step. After a failure, the Field is as it was."""

    def after_step(x: Array) -> None:
        w.values[:] = x
        callback(w)

    values, earlier, w.info = w.values.copy(), w.info, info
    try:
        yield after_step
    except BaseException:
        w.values[:], w.info = values, earlier
        raise
