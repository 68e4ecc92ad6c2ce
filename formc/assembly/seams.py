"""On a periodic seam a facet lies in two places at once. A coefficient must have one value for both."""

import numpy as np

from formc.arrays import Array
from formc.assembly.confinement import require_alive
from formc.assembly.domains import Domain
from formc.assembly.runner import as_blocks_of, run
from formc.compiler.driver import CompiledKernel
from formc.errors import FormError
from formc.language.data import Data
from formc.language.printing import quote

_TOLERANCE = 1e-4  # A bump whose tails reach the seam is periodic enough.


def check_seam(kernel: CompiledKernel, domain: Domain, data: Data) -> None:
    if domain.seam is None or kernel.mirrored is None:
        return
    require_alive(kernel.mirrored.group, domain.seam)
    here, there = (_tensors(kernel, twin, domain.seam, data) for twin in (kernel, kernel.mirrored))
    gap = abs(here - there).max()
    # A coefficient such as sin(2 pi x) is nothing but rounding on the seam, so the other facets have a say too.
    if gap > _TOLERANCE * abs(here).max() and gap > 1e-12 * abs(_tensors(kernel, kernel, domain, data)).max():
        terms = ", ".join(quote(term.integrand, 80) for term in kernel.group.terms[:4])
        raise FormError(
            f"A coefficient in {terms} has different values on the two sides of the periodic seam. Make it periodic, "
            "or put it in a DG Field and give that a side."
        )


def _tensors(kernel: CompiledKernel, twin: CompiledKernel, domain: Domain, data: Data) -> Array:
    """All the local tensors of a twin, in the kernel's order: one row per facet."""
    arranged = (as_blocks_of(kernel, twin, results, span) for span, results in run(twin, domain, data))
    return np.vstack([np.hstack([block.reshape(len(block), -1) for block in blocks]) for blocks in arranged])
