"""One-step schemes, as plain descriptions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from formc.arrays import Array, real_array
from formc.errors import FormError


class ButcherTableau:
    """A Runge-Kutta method, explicit or implicit, for `evolve`. `c` defaults to the row sums of `A`.

    >>> midpoint = fc.ButcherTableau([[0, 0], [1 / 2, 0]], [0, 1])
    >>> midpoint.c.tolist()
    [0.0, 0.5]
    """

    def __init__(self, A: ArrayLike, b: ArrayLike, c: ArrayLike | None = None) -> None:
        self.A, self.b = (real_array(part, "The entries of a Butcher tableau", FormError) for part in (A, b))
        self.c = self.A.sum(axis=-1) if c is None else real_array(c, "The entries of a Butcher tableau", FormError)
        if self.b.ndim != 1 or self.A.shape != self.b.shape * 2 or self.c.shape != self.b.shape:
            raise FormError("A Butcher tableau needs a square matrix A, and b and c with one entry per row of it.")
        if not np.isclose(self.b.sum(), 1):
            raise FormError(f"The weights b of a Butcher tableau must add up to 1, not {self.b.sum():g}.")

    def is_stiffly_accurate(self) -> bool:
        return bool(np.allclose(self.A[-1], self.b))

    def amplification(self, z: Array) -> Array:
        """The factor by which a step multiplies the solution of u' = z u / dt."""
        matrices = np.eye(len(self.b)) - z[..., None, None] * self.A
        return np.asarray(1 + z * (np.linalg.solve(matrices, np.ones((*matrices.shape[:-1], 1)))[..., 0] @ self.b))


@dataclass(frozen=True)
class Theta:
    """The theta-method for `evolve`: 0 is forward Euler, 1/2 Crank-Nicolson and 1 backward Euler.

    >>> fc.Theta(0.55)
    Theta(theta=0.55)
    """

    theta: float

    def __post_init__(self) -> None:
        if not 0 <= real_array(self.theta, "theta", FormError) <= 1:
            raise FormError(f"theta must lie between 0 and 1, not {self.theta!r}.")


@dataclass(frozen=True)
class Newmark:
    """Newmark's method for `evolve`. The default is average acceleration, and `beta=0` is leapfrog.

    >>> fc.Newmark(beta=1 / 6).gamma
    0.5
    """

    beta: float = 0.25
    gamma: float = 0.5

    def __post_init__(self) -> None:
        if not (self.beta >= 0 and self.gamma >= 0.5):
            raise FormError(f"Newmark's method needs beta >= 0 and gamma >= 1/2; got {self.beta} and {self.gamma}.")


class Nystrom:
    """A Runge-Kutta-Nyström method, explicit or implicit, for a form with `u.diff(t, 2)` and without `u.diff(t)`.

    Stage i is at u + c[i] dt v + dt^2 A[i] @ k, where k are the stages' accelerations. The step adds
    dt v + dt^2 b_bar @ k to u, and dt b @ k to its velocity v.

    >>> verlet = fc.Nystrom([[0, 0], [1 / 2, 0]], [1 / 2, 0], [1 / 2, 1 / 2], [0, 1])
    >>> round(fc.stable_time_step((u.diff(t, 2) + 4 * u) * v * dx, scheme=verlet), 9)
    1.0
    """

    def __init__(self, A: ArrayLike, b_bar: ArrayLike, b: ArrayLike, c: ArrayLike) -> None:
        parts = (real_array(part, "The entries of a Nyström tableau", FormError) for part in (A, b_bar, b, c))
        self.A, self.b_bar, self.b, self.c = parts
        if self.b.ndim != 1 or self.A.shape != self.b.shape * 2 or not self.b_bar.shape == self.c.shape == self.b.shape:
            raise FormError("A Nyström tableau needs a square matrix A, and b_bar, b and c with one entry per row.")
        if not np.isclose(self.b.sum(), 1):
            hint = " The weights of the velocity, b, come after b_bar." if np.isclose(self.b_bar.sum(), 1) else ""
            raise FormError(f"The weights b of a Nyström tableau must add up to 1, not {self.b.sum():g}.{hint}")

    def amplification(self, z: Array) -> Array:
        """The larger factor by which a step multiplies the solutions of u'' = (z / dt)^2 u."""
        z = z[..., None, None]
        starts = np.array([1, 0]) + z * np.outer(self.c, [0, 1])  # By stage, from u and from v dt / z.
        stages = np.linalg.solve(np.eye(len(self.b)) - z**2 * self.A, starts)
        position = np.array([1, 0]) + z * np.array([0, 1]) + z**2 * (self.b_bar[None] @ stages)
        velocity = np.array([0, 1]) + z * (self.b[None] @ stages)
        return np.asarray(abs(np.linalg.eigvals(np.concatenate([position, velocity], axis=-2))).max(axis=-1))


def coupled_stages(A: Array) -> list[slice]:
    """The stages that must be solved together: the diagonal blocks of A."""
    stops = [i for i in range(1, len(A) + 1) if not A[:i, i:].any()]
    return [slice(start, stop) for start, stop in zip([0, *stops], stops)]


def collocation(c: Array) -> ButcherTableau:
    powers = np.arange(1, len(c) + 1)
    lagrange = np.linalg.inv(np.vander(c, increasing=True))
    A = (np.array([*c, 1.0])[:, None] ** powers / powers) @ lagrange
    return ButcherTableau(A[:-1], A[-1], c)


def radau(stages: int) -> ButcherTableau:
    """Radau IIA, of order 2 stages - 1. Its nodes are the roots of the difference of two Legendre polynomials."""
    roots = np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1])
    return collocation(np.append((roots[:-1] + 1) / 2, 1))


RK4 = ButcherTableau(np.diag([0.5, 0.5, 1], -1), np.array([1, 2, 2, 1]) / 6)


def as_tableau(scheme: ButcherTableau | Theta) -> ButcherTableau:
    if isinstance(scheme, ButcherTableau):
        return scheme
    weights = [1 - scheme.theta, scheme.theta]
    return ButcherTableau([[0.0, 0.0], weights], weights) if scheme.theta else ButcherTableau([[0]], [1])
