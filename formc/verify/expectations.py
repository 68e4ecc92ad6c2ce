"""The rates at which each part of a solution should converge."""

from __future__ import annotations

from formc.language.forms import Integral
from formc.spaces.space import Space
from formc.verify.terms import highest_order, leaves_in, tested


def expected_rates(space: Space, galerkin: list[Integral], stabilised: bool) -> list[dict[str, float]]:
    """Each element's own order, less what the weakest part of a mixed method allows."""
    own: list[dict[str, float]] = []
    energy = []  # The order of each part in the norm that the form measures it in.
    for p, part in enumerate(space.parts):
        k, orders = part.degree, _own_block(galerkin, p)
        if part.element.mapping != "identity":
            own.append({"L2": k + (part.family == "BDM"), "Hcurl" if part.family == "N1curl" else "Hdiv": k})
            energy.append(float(k))
        elif (2, 2) in orders:
            own.append({"L2": min(k + 1, 2 * k - 2), "H1": k})
        elif any(test and trial for test, trial in orders):
            own.append({"L2": k + 1, "H1": k})
            energy.append(k)
        elif any(test or trial for test, trial in orders):  # Transport.
            own.append({"L2": k + 0.5 if stabilised else k})
        elif part.family == "R":
            own.append({})
        else:
            is_local_flux = part.family == "DG" and part.shape and any(term.measure.kind == "dS" for term in galerkin)
            own.append({"L2": k if is_local_flux else k + 1})  # As in LDG.
            energy.append(k + 1)
    weakest = min(energy, default=float("inf"))
    for rates, part in zip(own, space.parts):
        for norm in rates:
            gains = norm == "L2" and ("H1" in rates or part.family == "BDM")  # By duality.
            rates[norm] = min(rates[norm], weakest + gains)
    return [{norm: int(rate) if rate == int(rate) else rate for norm, rate in rates.items()} for rates in own]


def _own_block(terms: list[Integral], part: int) -> set[tuple[int, int]]:
    """The orders of the (test, trial) derivatives with which a part meets itself in the cells."""
    return {
        (sum(leaf.orders), highest_order(coefficient, "trial", part))
        for term in terms
        if term.measure.kind == "dx"
        for leaf, coefficient in tested(term.integrand).items()
        if leaf.part == part and highest_order(coefficient, "trial", part) >= 0
    }


def time_orders(terms: list[Integral], count: int) -> list[int]:
    """The highest time derivative of each part of the unknown."""
    leaves = leaves_in("trial", *(term.integrand for term in terms))
    return [max((leaf.orders[3] for leaf in leaves if leaf.part == p), default=0) for p in range(count)]
