"""The way in to `matrix_free`, which is imported on first use because SciPy's solvers are slow to load."""

from __future__ import annotations

from typing import TYPE_CHECKING

from formc.assembly.constraints import Conditions
from formc.compiler.check import check
from formc.compiler.factorise import factorise
from formc.errors import FormError
from formc.language.data import Data, Params
from formc.language.forms import Form, as_form

if TYPE_CHECKING:
    from formc.assembly.matrix_free import FormOperator


def operator(a: Form, params: Params = None, *, bcs: Conditions = ()) -> FormOperator:
    """A SciPy `LinearOperator` that applies a bilinear form without a matrix. It has a `diagonal()`.

    With `bcs` it acts like the matrix of `assemble_system`. Fields in the form are read at each use.

    >>> M = fc.operator(u * v * dx)
    >>> round(float((M @ np.ones(V.num_dofs)).sum()), 12), M.diagonal().shape
    (1.0, (25,))
    """
    from formc.assembly.matrix_free import FormOperator

    data = Data.of(params)
    if len(as_form(a).arguments) < 2:
        raise FormError("operator needs a bilinear form, with a trial and a test function.")
    checked = check(a, data.definitions)
    checked.mesh.ranks.require_one_process("operator")
    for group in checked.groups:  # With a Field in place of u, u**2 would pass for linear.
        for term in group.terms:
            factorise(term.integrand, 2)
    return FormOperator(a, data, bcs)
