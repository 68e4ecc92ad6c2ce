"""The errors that formc raises."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class FormcError(Exception):
    """The base of every error that formc raises on purpose.

    >>> try:
    ...     fc.unit_square(0)
    ... except fc.FormcError as error:
    ...     print(error)
    The number of cells along an axis must be a positive integer, not 0.
    """


class FormError(FormcError):
    """A form, a space, a boundary condition or their data make no sense.

    >>> try:
    ...     fc.assemble(u**2 * v * dx)
    ... except fc.FormError:
    ...     print("not linear")
    not linear
    """


class MeshError(FormcError):
    """A mesh, a file or a region is invalid.

    >>> try:
    ...     fc.Mesh([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]])
    ... except fc.MeshError:
    ...     print("a flat cell")
    a flat cell
    """


class SolveError(FormcError):
    """A solver found no solution. `history` holds the residual norms of an iteration that failed.

    >>> try:
    ...     fc.solve(dot(grad(u), grad(v)) * dx == v * dx)
    ... except fc.SolveError:
    ...     print("singular")
    singular
    """

    def __init__(self, message: str, history: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.history = list(history)


def choices(wrong: object, known: Iterable[object]) -> str:
    """The sentence that follows "unknown name": the nearest of the `known` names, and all of them."""
    known = list(known)
    if not known:
        return "There are none."
    nearest = get_close_matches(str(wrong), [str(name) for name in known], n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from {', '.join(map(repr, known))}."
