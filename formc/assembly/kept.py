"""A form's matrix or vector, assembled again only if something in it has changed."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.assembly.assembler import assembler_of
from formc.assembly.calls import answers_alike
from formc.language.data import Call, Data
from formc.language.forms import Form
from formc.language.slots import OpenData
from formc.memos import Recent

Result = TypeVar("Result", Matrix, Array)


@dataclass(frozen=True, eq=False)
class Assembled(Generic[Result]):
    """Two of one form with the same `key` have the same value, which must not be written to. All ranks agree on it."""

    value: Result
    key: Hashable
    calls: list[Call] | None  # Of callable data during its assembly. None if there were some, and no log was kept.


class Kept(Generic[Result]):
    def __init__(self, form: Form, assemble: Callable[[Form, Data], Result], capacity: int = 1) -> None:
        self.form = form
        self._assemble: Callable[[Form, Data], Result] = assemble
        self._results: Recent[Hashable, Assembled[Result]] = Recent(capacity)

    def at(self, data: Data) -> Assembled[Result]:
        assembler = assembler_of(self.form, data)  # It is a new one whenever open data or regions have changed.
        checked, ranks = assembler.checked, assembler.checked.mesh.ranks
        numbers = tuple(data.number(symbol) for symbol in checked.parameters)
        fields = tuple(_digest(function.values) for function in checked.fields)
        inputs = numbers, tuple(ranks.gathered((assembler.serial, fields)))

        def assemble(log: list[Call] | None) -> Assembled[Result]:
            value = self._assemble(self.form, replace(data, log=log))
            if not any(isinstance(node, OpenData) for node in checked.nodes):
                return Assembled(value, inputs, [])
            # A callable may give the same for other inputs. Then a matrix needs no new factorisation.
            return Assembled(value, tuple(ranks.gathered(_digest(value))), log)

        if inputs not in self._results:  # A log is large, so none is kept until these inputs have come back.
            return self._results.get(inputs, lambda: assemble(None))
        calls = self._results.get(inputs, lambda: assemble(None)).calls
        with ranks.together():  # Only its answers tell whether a callable has changed.
            is_current = calls is not None and answers_alike(calls, data)
        if not ranks.every(is_current):
            self._results.discard(inputs)
        return self._results.get(inputs, lambda: assemble([]))


def _digest(value: Matrix | Array) -> bytes:
    arrays = [value.local.data, value.local.indices, value.local.indptr] if isinstance(value, Matrix) else [value]
    digest = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        digest.update(array.ravel().data)
    return digest.digest()
