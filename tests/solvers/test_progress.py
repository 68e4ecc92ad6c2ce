"""The display of long work."""

import io
import time

import pytest
from common import pair
from scipy.sparse.linalg import spsolve
from sympy.abc import t

import formc as fc
from formc import dx
from formc.solvers import progress


def written(monkeypatch, run, title, is_terminal=True, patience=0.0):
    """What `run` shows. Its solver waits until the title is there, if that can come."""
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setenv("TERM", "xterm")

    def slowly(A, b):
        for _ in range(2000 if is_terminal and not patience else 5):
            time.sleep(0 if title in stream.getvalue() else 0.01)
        return spsolve(A, b)

    run(*pair(fc.unit_square(2), "P", 1)[1:], slowly)
    return stream.getvalue()


RUNS = {
    "Solving": lambda u, v, solver: fc.solve((u - 1) * v * dx == 0, solver=solver),
    "Time steps": lambda u, v, solver: list(fc.evolve((u.diff(t) - 1) * v * dx, 0, dt=1, t_end=2, solver=solver)),
}


@pytest.mark.parametrize("title", RUNS)
def test_long_work_shows_on_a_terminal_only(monkeypatch, title):
    assert title in written(monkeypatch, RUNS[title], title)
    assert not written(monkeypatch, RUNS[title], title, is_terminal=False)
    assert not written(monkeypatch, RUNS[title], title, patience=1000)


def test_an_error_takes_the_display_down(monkeypatch):
    def run(u, v, solver):
        with pytest.raises(fc.SolveError, match="wrong"):
            fc.solve((u - 1) * v * dx == 0, solver=lambda A, b: 2 * solver(A, b))

    shown = written(monkeypatch, run, "Solving")
    assert shown.count("\x1b[?25l") == shown.count("\x1b[?25h") == 1  # The cursor is hidden, and shown again.
