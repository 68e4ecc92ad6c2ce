"""What is being done, shown on a terminal once it has taken two seconds. A timer draws it, as a factorisation can't."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from formc.mesh.ranks import Ranks

if TYPE_CHECKING:
    from rich.live import Live
    from rich.table import Table

PATIENCE = 2.0  # Seconds.


@dataclass(eq=False)
class Task:
    title: str
    total: int | None = None
    done: int = 0
    detail: str = ""
    started: float = field(default_factory=time.monotonic)


class _Display:
    """A line for each open task. Tasks may nest, as a solve does in a loop over time steps."""

    def __init__(self) -> None:
        self.tasks: list[Task] = []
        self._lock = threading.RLock()
        self._timer: threading.Timer | None = None
        self._live: Live | None = None

    def open(self, task: Task) -> None:
        with self._lock:
            self.tasks.append(task)
            if self._timer is None:
                self._timer = threading.Timer(PATIENCE, self._appear)
                self._timer.daemon = True
                self._timer.start()

    def close(self, task: Task) -> None:
        with self._lock:
            self.tasks.remove(task)
            if self.tasks or self._timer is None:
                return
            self._timer.cancel()
            if self._live is not None:
                self._live.stop()
            self._timer = self._live = None

    def _appear(self) -> None:
        from rich.console import Console
        from rich.live import Live

        with self._lock:
            if self._timer is threading.current_thread():
                console, redirect = Console(stderr=True), bool(sys.stdout and sys.stdout.isatty())
                self._live = Live(console=console, get_renderable=self._lines, transient=True, redirect_stdout=redirect)
                self._live.start(refresh=True)

    def _lines(self) -> Table:
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        lines = Table.grid(padding=(0, 2))
        for task in list(self.tasks):
            if (age := time.monotonic() - task.started) >= PATIENCE:
                count = f"{task.done} of {task.total}" if task.total and task.total < 1e9 else ""
                bar = ProgressBar(task.total, task.done, width=20)
                lines.add_row(task.title, bar, count, f"{age:.0f} s", task.detail)
        return lines


_DISPLAY = _Display()


@contextmanager
def shown(title: str, ranks: Ranks, total: int | None = None) -> Iterator[Task]:
    task = Task(title, total)
    if ranks.rank or not (sys.stderr and sys.stderr.isatty()):
        yield task
        return
    _DISPLAY.open(task)
    try:
        yield task
    finally:
        _DISPLAY.close(task)


def note(detail: str) -> None:
    """Say what the innermost task is at."""
    if _DISPLAY.tasks:
        _DISPLAY.tasks[-1].detail = detail
