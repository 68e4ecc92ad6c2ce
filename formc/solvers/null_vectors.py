"""The usual null vectors, which can be found without solving, and what to tell the user of a singular system."""

from __future__ import annotations

import numpy as np

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.solvers.layout import Layout


def rigid_null_vector(A: Matrix, layout: Layout, scale: Array | float = 1.0) -> tuple[int, Array] | None:
    """A part, and a constant or a rigid motion of it that the matrix takes to zero, if there is one."""
    sharing = A.sharing
    for part in layout.parts:
        if layout.space.parts[part].element.mapping != "identity":
            continue
        own = layout.rigid_modes(part)
        modes = np.zeros((sharing.size, own.shape[1]))
        modes[layout.rows(part)] = own
        modes = modes[:, sharing.total(abs(modes)) > 0]
        if not modes.shape[1]:
            continue
        terms = A.size @ abs(modes).sum(axis=1)
        images = (A @ modes) / (terms + 1e-2 * sharing.peak(scale * terms) / scale + 1e-300)[:, None]
        # The combination with the least image is the last singular vector. Each rank sums its rows up in a QR.
        padded = np.vstack([sharing.own(images), np.zeros((modes.shape[1],) * 2)])
        z = modes @ np.linalg.svd(np.vstack(sharing.ranks.gathered(np.linalg.qr(padded, "r"))))[2][-1].conj()
        if sharing.peak(z) > 1e-8 and A.annihilates(z, scale=scale):
            return part, z
    return None


def loose_piece(A: Matrix, layout: Layout) -> Array | None:
    """A constant on the pieces of the mesh that nothing holds, if there are any."""
    from scipy.sparse.csgraph import connected_components

    sharing = A.sharing
    if layout.parts[1:] or not sharing.some(one := layout.rigid_modes(layout.parts[0])[:, 0]):
        return None
    count, piece = connected_components(A.size.local, connection="strong")
    held, before = abs(A @ one) > 1e-12 * (A.size @ abs(one)), -1
    while (now := int(sharing.total(held))) > before:  # Being held spreads through a piece, and from rank to rank.
        is_held = np.bincount(piece[held], minlength=count) > 0
        held, before = sharing.agreed(is_held[piece]) > 0, now
    loose = one * ~held
    return loose if sharing.some(loose) and A.annihilates(loose) else None


def cause_of_singularity(A: Matrix, layout: Layout, null_vector: Array | None) -> str:
    space, names = layout.space, layout.names
    if A.is_zero:
        return "Its matrix is zero. If the form has second derivatives that the element lacks, integrate by parts."
    if found := rigid_null_vector(A, layout):
        name, part = names[found[0]], found[0]
        if space.parts[part].shape:
            return f"{name!r} is free to move as a rigid body. Add Dirichlet conditions that hold it."
        if len(space.parts) > 1:
            return (
                f"{name!r} is determined only up to a constant, like the pressure of an enclosed flow. "
                f"Pass zero_mean=W.sub({part}), or leave a part of the boundary open."
            )
        return f"{name!r} is determined only up to a constant. Add a Dirichlet condition, or pass zero_mean=True."
    if len(space.parts) == 1:
        return (
            "A Dirichlet condition may be missing on a piece of the mesh, a coefficient may vanish on a region (or "
            "be so small there that rounding cuts a piece loose), or the quadrature degree may be too low."
        )
    where = ""
    if null_vector is not None and layout.parts[1:]:
        peaks = [sharing.peak(null_vector[rows]) for rows, sharing in layout.by_part]
        where = f", mostly in {names[layout.parts[int(np.argmax(peaks))]]!r}"
    return (
        f"It has a null vector{where}. The likely cause is an unstable pair of spaces with spurious pressure "
        "modes (see inf_sup_constant): use a stable pair such as P2/P1, or stabilise. Otherwise a pressure "
        "constant is free (pass zero_mean), or a term or a condition is missing."
    )
