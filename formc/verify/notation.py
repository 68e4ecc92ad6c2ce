"""Expressions in components, folded back into vector calculus for people to read.

All folding is one step: find in some sums the terms of c T, for a known tensor T, and take them out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import permutations, product

import sympy as sp

from formc.language.forms import Form, Integral
from formc.language.functions import Component
from formc.language.geometry import Geometric
from formc.language.leaves import Expr
from formc.language.naming import Named
from formc.language.transforms import holds_role
from formc.language.walks import rebuilt, tree_size
from formc.verify.words import Sided, Words, call, literal, times, with_jumps

Terms = dict[Expr, Expr]  # The number in front of each product.
_LARGEST = 4000  # Nodes. Beyond that, nothing is multiplied out.


def tidy(expression: Expr) -> Expr:
    """The expression multiplied out, if that makes it shorter."""
    if tree_size(expression) > 400:
        return expression
    expanded = sp.expand(expression, power_exp=False, log=False)
    return min([expression, expanded, sp.factor_terms(expanded, sign=False)], key=tree_size)


def folded(expression: Expr) -> Expr:
    return Folder(expression).scalar(expression)


def folded_form(form: Form) -> Form:
    """For printing only."""
    integrands: dict[object, Expr] = defaultdict(lambda: sp.S.Zero)
    measures: dict[object, Integral] = {}
    for term in form.integrals:
        key = term.measure.place, term.measure.degree, term.measure.rule
        integrands[key] += term.integrand
        measures[key] = term
    return Form([replace(measures[key], integrand=folded(integrand)) for key, integrand in integrands.items()])


def _terms(expression: Expr) -> Terms:
    return {rest: number for number, rest in (term.as_coeff_Mul() for term in sp.Add.make_args(expression)) if number}


def _sum(terms: Terms) -> Expr:
    return sp.Add(*(number * rest for rest, number in terms.items()))


def _multiplied_out(expression: Expr) -> Expr:
    """Sums within products, but nothing within a function, a power or a name."""
    if expression.is_Add:
        return sp.Add(*map(_multiplied_out, expression.args))
    if not expression.is_Mul or tree_size(expression, stop_at=Named) > _LARGEST:
        return expression
    factors = [sp.Add.make_args(_multiplied_out(f)) if f.is_Add and _has_entries(f) else (f,) for f in expression.args]
    return sp.Add(*(sp.Mul(*chosen) for chosen in product(*factors)))


def _has_entries(expression: Expr) -> bool:
    """Whether a sum is one of entries of tensors, rather than a coefficient such as 1 + u**2."""

    def is_entry(node: Expr) -> bool:
        if isinstance(node, Component):
            return bool(any(node.orders) or node.home.shape)
        if isinstance(node, Named):
            return bool(node.label.shape)
        return isinstance(node, Sided) or (isinstance(node, Geometric) and node.quantity == "normal")

    return any(_has_entries(a) if a.is_Add or a.is_Mul else is_entry(a) for a in expression.args)


def _quotient(term: Expr, monomial: Expr) -> Expr | None:
    powers = term.as_powers_dict()
    wanted = monomial.as_powers_dict().items() if monomial != 1 else ()
    divides = all(powers.get(base, sp.S.Zero).is_Integer and powers.get(base, 0) >= power for base, power in wanted)
    return term / monomial if divides else None


def _extract(sums: list[Terms], pattern: Sequence[Expr], loose: Sequence[int] = ()) -> Expr:
    """Take as much of c * pattern out of the sums as is there, and return c. In `loose` entries it need not show."""
    wanted = [_terms(entry) for entry in pattern]
    strict = [k for k, entry in enumerate(wanted) if entry and k not in loose]
    if not strict:
        return sp.S.Zero
    monomial, number = next(iter(wanted[strict[0]].items()))
    found = []
    for term in list(sums[strict[0]]):
        if term not in sums[strict[0]] or (rest := _quotient(term, monomial)) is None:
            continue
        factor = sums[strict[0]][term] / number
        if all(sums[k].get(rest * m) == factor * n for k in strict for m, n in wanted[k].items()):
            found.append(factor * rest)
            for own, entry in zip(sums, wanted):
                for m, n in entry.items():
                    if (left := own.pop(rest * m, sp.S.Zero) - factor * n) != 0:
                        own[rest * m] = left
    return sp.Add(*found)


def _length(expression: Expr) -> int:
    return len(sp.sstr(expression))


class Folder:
    """Knows the vectors and matrices whose entries stand in some expressions."""

    def __init__(self, *expressions: Expr) -> None:
        self.words = Words(expressions)
        self._done: dict[Expr, Expr] = {}

    def scalar(self, expression: Expr) -> Expr:
        plain = self._folded(expression)
        if (sided := with_jumps(expression)) == expression:
            return plain
        return min([folded(sided), plain], key=_length)

    def _folded(self, node: Expr) -> Expr:
        if node.is_Atom or isinstance(node, Named | sp.Derivative):
            return node
        if node not in self._done:
            result = rebuilt(node, self._folded)
            if node.is_Add:
                ways = [self._sum(result), self._sum(_multiplied_out(node)), self._as_a_dot_product(node)]
                result = min(filter(None, ways), key=_length, default=result)
            self._done[node] = result
        return self._done[node]

    def _sum(self, expression: Expr) -> Expr:
        terms, parts = _terms(expression), []
        for word, value in self.words.scalars:
            if (factor := _extract([terms], [value])) != 0:
                parts.append(self._coefficient(factor) * word)
        for gradient in self.words.gradients:  # Along any other vector.
            along = [_extract([dict(terms)], [entry]) for entry in gradient.entries]
            if all(entry != 0 for entry in along) and not any(entry.has(*gradient.entries) for entry in along):
                for entry in gradient.entries:
                    _extract([terms], [entry])
                parts.append(call("dot", self.vector(along), gradient.word))
        rest = (
            number * rebuilt(term, self._folded) if term.is_Mul or term.is_Pow or term.is_Function else number * term
            for term, number in terms.items()
        )
        return sp.Add(*parts, *rest)

    def _coefficient(self, expression: Expr) -> Expr:
        plain = self._folded(expression)
        return min([plain, sp.factor_terms(plain)], key=_length)

    def _as_a_dot_product(self, node: Expr) -> Expr | None:
        """A residual times a weight of the test function, each a sum in every component."""
        if len(node.args) != self.words.dim:
            return None
        is_test = holds_role("test")
        pairs: list[tuple[Expr, Expr]] = []
        for term in node.args:
            weights = [factor for factor in sp.Mul.make_args(term) if is_test(factor)]
            if len(weights) != 1 or any(weights[0] == other for _, other in pairs):
                return None
            pairs.append((term / weights[0], weights[0]))
        ways = [call("dot", *(self.vector(side) for side in zip(*order))) for order in permutations(pairs)]
        return min(ways, key=_length)

    def vector(self, entries: Sequence[Expr]) -> Expr:
        return self._tensor(entries, (len(entries),))

    def matrix(self, rows: Sequence[Sequence[Expr]]) -> Expr:
        return self._tensor([entry for row in rows for entry in row], (len(rows), len(rows[0])))

    def _tensor(self, entries: Sequence[Expr], shape: tuple[int, ...]) -> Expr:
        if len(entries) == 1:
            return self.scalar(entries[0])
        sums = [_terms(_multiplied_out(self._within(entry))) for entry in entries]
        parts = [self._coefficient(factor) * word for word, factor in self.multiples(sums, shape)]
        if any(sums):
            parts.append(self.remainder(sums, shape))
        return sp.Add(*parts)

    def _within(self, node: Expr) -> Expr:
        """Fold what stands inside functions and powers, so that coefficients that are alike look alike."""
        return rebuilt(node, self._within) if node.is_Add or node.is_Mul else self._folded(node)

    def multiples(self, sums: list[Terms], shape: tuple[int, ...]) -> Iterator[tuple[Expr, Expr]]:
        """The known tensors in some sums, each with its factor. They are taken out."""
        diagonal = [k * (shape[0] + 1) for k in range(shape[0])] if shape == (shape[0],) * 2 else []
        for known in self.words.of_shape(shape):
            loose = diagonal if known.word != self.words.identity else ()
            if (factor := _extract(sums, known.entries, loose)) != 0:
                yield known.word, factor
        for gradient in self.words.matrices:  # Times any other vector.
            if shape == gradient.shape[:1] and gradient.is_plain:
                width = gradient.shape[1]
                columns = [gradient.entries[k::width] for k in range(width)]
                along = [_extract([dict(own) for own in sums], column) for column in columns]
                if any(entry != 0 for entry in along):
                    for column in columns:
                        _extract(sums, column)
                    yield times(gradient.word, self.vector(along)), sp.S.One

    def remainder(self, sums: list[Terms], shape: tuple[int, ...]) -> Expr:
        """Entry by entry, with any common factor in front."""
        entries = [self._coefficient(_sum(terms)) for terms in sums]
        common = set.intersection(*({*sp.Mul.make_args(entry)} for entry in entries if entry != 0))
        factor = sp.Mul(*common)
        if all(entry == 0 or (entry / factor).could_extract_minus_sign() for entry in entries):
            factor = -factor
        return factor * literal([entry / factor for entry in entries], shape)

    def divergence(self, rows: Sequence[Sequence[Expr]], is_constant: Callable[[Expr], bool]) -> Expr:
        """Of a vector, given as one row, or of each row of a matrix. Constant factors come out."""
        shape = (len(rows[0]),) if len(rows) == 1 else (len(rows), len(rows[0]))
        sums = [_terms(_multiplied_out(self._within(entry))) for row in rows for entry in row]
        outside, inside = [], []
        for word, factor in self.multiples(sums, shape):
            if word == self.words.identity:
                factors = sp.Mul.make_args(sp.factor_terms(self._folded(factor)))
                constant, rest = (sp.Mul(*(f for f in factors if is_constant(f) == kind)) for kind in (True, False))
                outside.append(constant * call("grad", rest) if rest != 1 else sp.S.Zero)
            elif is_constant(factor) and word in self.words.divergences:
                outside.append(self._coefficient(factor) * self.words.divergences[word])
            else:
                inside.append(self._coefficient(factor) * word)
        if any(sums):
            inside.append(self.remainder(sums, shape))
        flux = sp.Add(*inside)
        sign = -1 if inside and all(term.could_extract_minus_sign() for term in inside) else 1
        return sp.Add(*outside) + (sign * call("div", sign * flux) if inside else 0)
