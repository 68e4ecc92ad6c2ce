"""Errors that strike one rank must not leave the others waiting."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from formc.errors import FormcError


def abort_on_uncaught_errors(world: Any) -> None:
    previous = sys.excepthook

    def hook(*details: Any) -> None:
        try:
            print(f"Rank {world.rank} of {world.size} failed:\n", end="", file=sys.stderr)
            previous(*details)
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            world.Abort(1)

    if world.size > 1:
        sys.excepthook = hook


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """If the block fails on any rank, it raises on all. The block itself must not communicate."""
    own = None
    try:
        yield
    except Exception as error:
        own = error
    kind = type(own) if isinstance(own, FormcError) else FormcError
    reports = comm.allgather(None if own is None else (kind, str(own) if isinstance(own, FormcError) else repr(own)))
    if own is not None:
        raise own
    for rank, report in enumerate(reports):
        if report:
            raise report[0](f"On rank {rank}: {report[1]}")
