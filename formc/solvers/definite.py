"""Solving with a symmetric matrix that may turn out not to be positive definite."""

from __future__ import annotations

import numpy as np

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.solvers.blocks import block_diagonal
from formc.solvers.choice import DIRECT_UP_TO
from formc.solvers.layout import Layout
from formc.solvers.multigrid import amg
from formc.solvers.superlu import if_definite


class Indefinite(Exception):
    pass


class Definite:
    """Call it to solve. A factorisation raises `Indefinite` at once, and CG when it meets a direction that shows it."""

    def __init__(self, A: Matrix, layout: Layout) -> None:
        if not (A.diagonal > 0).all():
            raise Indefinite
        self.layout, self.scale, self.iterations = layout, A.diagonal**-0.5, 0
        self.A = A.scaled(self.scale)
        is_nodal = all(part.family in ("P", "P+B") for part in layout.space.parts)
        self._multigrid = None
        if is_nodal and A.sharing.size > DIRECT_UP_TO[layout.space.mesh.dim]:
            self._multigrid = block_diagonal(A.local, layout, amg)
        else:
            self._factorise()

    @property
    def name(self) -> str:
        return "cg with amg" if self._multigrid else "direct"

    def _factorise(self) -> None:
        if (factors := if_definite(self.A, self.layout)) is None:
            raise Indefinite
        self._multigrid, self._factors = None, factors

    def __call__(self, b: Array, rtol: float = 1e-8) -> Array:
        if self._multigrid:
            if (x := self._by_cg(self.scale * b, rtol)) is not None:
                return np.asarray(self.scale * x)
            self._factorise()
        return np.asarray(self.scale * self._factors.solve(self.scale * b))

    def certify(self) -> None:
        """CG cannot reduce a random vector's share of a negative direction without meeting one."""
        self(self.A.sharing.random() / self.scale, 1e-3 / self.A.sharing.size**0.5)

    def _by_cg(self, b: Array, rtol: float) -> Array | None:
        from scipy.sparse import linalg

        multigrid, d = self._multigrid, self.scale
        assert multigrid

        def product(p: Array) -> Array:
            self.iterations += 1
            if not p @ (image := self.A @ p) > 0 and p.any():
                raise Indefinite
            return image

        A = linalg.LinearOperator(self.A.local.shape, product, dtype=float)
        M = linalg.LinearOperator(self.A.local.shape, lambda r: multigrid(r / d) / d, dtype=float)
        with np.errstate(all="ignore"):
            x, status = linalg.cg(A, b, M=M, rtol=rtol, maxiter=200)
        return None if status else x
