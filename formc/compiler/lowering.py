"""From SymPy coefficients on the reference cell to the nodes of a program."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, reduce
from itertools import chain

import sympy as sp

from formc.compiler.check import Checked
from formc.compiler.degrees import Quadrature
from formc.compiler.frame import EmbeddedFrame, Frame
from formc.compiler.program import Binds, Value, Varies, fields, is_extreme, named
from formc.compiler.reference import Geometry, OpenCall, Reference
from formc.compiler.tables import Basis, Points, Tables
from formc.elements.cells import Setting
from formc.errors import FormError
from formc.language.leaves import Expr, is_symbol, name_of
from formc.language.naming import Named
from formc.language.printing import quote
from formc.language.totality import is_total
from formc.language.walks import nodes
from formc.mesh.geometry import is_affine
from formc.numerics.cancellation import as_expm1, as_log1p
from formc.numerics.evaluation import is_double
from formc.numerics.numpy_names import SPELLINGS, has_quick_tangent

_CONSTANTS = {sp.I: "1j", sp.pi: "np.pi", sp.E: "np.e", sp.true: "np.True_", sp.false: "np.False_"}
_CONNECTIVES = {sp.And: "&", sp.Or: "|", sp.Xor: "^"}
_BY_TANGENT = {sp.sin: "sine({0})", sp.cos: "cosine({0})"}  # Helpers of the generated module.
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}


class Lowering:
    """Computes coefficients at one set of points."""

    def __init__(
        self,
        checked: Checked,
        tables: Tables,
        points: Points,
        setting: Setting,
        names: dict[Expr, str],
        roots: Iterable[Expr],
    ) -> None:
        self.checked, self.tables, self.program = checked, tables, tables.program
        self.points, self.setting, self.names = points, setting, names
        # Multiplying the most used factors first lets products share their beginnings.
        self._uses = Counter(f.as_base_exp()[0] for node in nodes(*roots) if node.is_Mul for f in node.args)
        self._done: dict[Expr, Value] = {}
        self._named_sums: dict[Expr, list[tuple[Expr, list[Expr]]]] = defaultdict(list)  # By their first terms.
        for whole in (whole for whole in names if whole.is_Add):
            negated = sp.Mul(-1, whole, evaluate=False), [-term for term in whole.args]
            for expression, terms in ((whole, list(whole.args)), negated):
                self._named_sums[terms[0]].append((expression, terms))

    def __call__(self, expression: Expr) -> Value:
        if expression not in self._done:
            self._done[expression] = named(self._lower(expression), self.names.get(expression, ""))
        return self._done[expression]

    def _lower(self, node: Expr) -> Value:
        program = self.program
        if node.is_Atom:
            return self._atom(node)
        if isinstance(node, Named):
            return program.under_name(self(node.value), node.name)
        if parts := as_expm1(node):
            return program.product(self(parts[0]), program.call("np.expm1({0})", self(parts[1])))
        if (small := as_log1p(node)) is not None:
            return program.call("np.log1p({0})", self(small))
        if node.is_Add:
            return self._from_vertices(node) if self._suits_vertices(node) else self._sum(node.args)
        if node.is_Mul or (node.is_Pow and node.exp.is_Number and node.exp < 0):
            return self._product(sp.Mul.make_args(node))
        if node.is_Pow:
            return self._power(node.base, node.exp)
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node)
        if isinstance(node, OpenCall):
            source = ("data", *map(str, node.args[:3]))
            function = Value(Fraction(1), program.given(source, node.name, source))
            arguments = [self(arg) for arg in node.args[3:]]
            return program.call(f"{{0}}({fields(len(arguments), start=1)})", function, *arguments)
        return self._function(node, [self(arg) for arg in node.args])

    def _suits_vertices(self, node: Expr) -> bool:
        """Whether a sum with a name, such as a Field's derivative, is linear on the cell and needed at many points."""
        cell = self.points.shape
        if node not in self.names or self.points.on != "cell" or cell is None:
            return False
        if not is_affine(self.tables.elements[0].on(cell)) or self.tables.count(self.points) <= 2 * len(cell.vertices):
            return False
        varying = [[f for f in sp.Mul.make_args(term) if self(f).varies == Varies.BY_POINT] for term in node.args]
        return all(len(factors) == 1 and _is_linear(factors[0]) for factors in varying)

    def _from_vertices(self, linear: Expr) -> Value:
        """The arithmetic is done at the vertices alone, and the P1 basis takes the result to the points."""
        cell = self.setting.cells[0]
        basis = Basis(self.tables.elements[0].on(cell), (0,) * cell.dim)
        value = self._at_vertices(linear)
        return self.tables.evaluate(basis, self.points, self.program.node(value))

    @cached_property
    def _at_vertices(self) -> "Lowering":
        vertices = replace(self.points, quadrature=Quadrature(1, "vertex"))
        return Lowering(self.checked, self.tables, vertices, self.setting, {}, ())

    def _piecewise(self, node: Expr) -> Value:
        def where(condition: Value, taken: Value, otherwise: Value) -> Value:
            return self.program.call("np.where({0}, {1}, {2})", condition, *map(self.program.real, (taken, otherwise)))

        result = Value(math.nan)
        for value, condition in reversed(node.args):
            if condition is sp.true:
                result = self(value)
            elif is_total(condition):
                result = where(self(condition), self(value), result)
            else:  # A comparison with NaN is neither true nor false, and then there is no value.
                otherwise = where(self._is_surely(condition, False), result, Value(math.nan))
                result = where(self._is_surely(condition, True), self(value), otherwise)
        return result

    def _is_surely(self, condition: Expr, truth: bool) -> Value:
        if isinstance(condition, sp.Rel):
            operator = condition.rel_op if truth else _OPPOSITES[condition.rel_op]
            sides = self(condition.lhs), self(condition.rhs)
            either = ["<", ">"] if operator == "!=" else [operator]
            return self._connected("|", [self.program.infix(op, *sides, Binds.LOOSELY, Binds.SUM) for op in either])
        if isinstance(condition, sp.And | sp.Or):
            connective = "&" if isinstance(condition, sp.And) == truth else "|"
            return self._connected(connective, [self._is_surely(part, truth) for part in condition.args])
        if is_total(condition):
            return self(condition if truth else ~condition)
        return self._is_surely(condition.to_nnf(simplify=False), truth)

    def _connected(self, connective: str, conditions: list[Value]) -> Value:
        return reduce(lambda a, b: self.program.infix(connective, a, b, Binds.LOOSELY, Binds.ATOM), conditions)

    def _function(self, node: Expr, args: list[Value]) -> Value:
        program = self.program
        if isinstance(node, sp.core.relational.Relational):
            return program.infix(node.rel_op, args[0], args[1], Binds.LOOSELY, Binds.SUM)
        if type(node) in _CONNECTIVES:
            return self._connected(_CONNECTIVES[type(node)], args)
        if isinstance(node, sp.Max | sp.Min):
            template = "np.maximum({0}, {1})" if isinstance(node, sp.Max) else "np.minimum({0}, {1})"
            return reduce(lambda a, b: program.call(template, a, b), sorted(args, key=lambda arg: arg.varies))
        if isinstance(node, sp.Not | sp.ITE):
            return program.call("np.where({0}, {1}, {2})" if args[1:] else "np.logical_not({0})", *args)
        if type(node) in _BY_TANGENT and args[0].varies == Varies.BY_POINT and self._prefers_tangents:
            return program.call(_BY_TANGENT[type(node)], *args)
        if (spelling := SPELLINGS.get(type(node).__name__, {}).get(len(args))) is None:
            raise FormError(f"NumPy and SciPy cannot compute {quote(node)}. Pass it as open data with a callable.")
        return program.call(spelling, *args)

    @property
    def _prefers_tangents(self) -> bool:
        """Only in integrals, where an error counts beside the largest values. A point value keeps its last bit."""
        return has_quick_tangent() and self.points.on != "given" and not self.checked.has_complex_numbers

    def _atom(self, node: Expr) -> Value:
        program = self.program
        if isinstance(node, Geometry):
            geometry = self.checked.mesh.geometry
            kind = EmbeddedFrame if geometry.is_embedded else Frame
            frame = kind(self.tables, self.points, self.setting, node.side, geometry.dim)
            return frame.get(node.quantity, *node.indices)
        if isinstance(node, Reference):
            part, copy, side = node.slot
            function = self.checked.fields[node.number]
            copies, source = function.space.parts[part].copies, ("field", node.number, part, side)
            name = function.names[part] + "_minus" * side + "_dofs"
            dofs = program.given((source, node.element), name, source, Varies.BY_CELL, copies * node.element.size)
            dofs = program.view(f"{{0}}[{copy}]", dofs, size=node.element.size) if copies > 1 else dofs
            basis = Basis(node.element, node.derivative, node.component, side)
            return named(self.tables.evaluate(basis, self.points, dofs), node.name)
        if is_symbol(node):
            parameter = "parameter", self.checked.parameters.index(node)
            return Value(Fraction(1), program.given(parameter, name_of(node), parameter))
        if node in _CONSTANTS:
            return Value(Fraction(1), program.view(_CONSTANTS[node]))
        if node.is_Rational and max(abs(node.p), node.q) < 2**200:
            return Value(Fraction(node.p, node.q))
        if not is_double(node):
            return program.call("np.exp({0})", Value(_logarithm(node))).times(1 if node > 0 else -1)
        return Value(math.nan if node is sp.zoo else float(node))

    def _sum(self, terms: Sequence[Expr]) -> Value:
        terms = self._regrouped(terms)
        factors = [sp.Mul.make_args(term) for term in terms]
        if len(terms) == 1 or any(map(is_split_off, chain(*factors))):
            return self.program.total(map(self, terms))
        if common := _common(factors):
            return self.program.ratio([*self._factors(common), (self._quotient(factors, common), False)])
        # As in Horner's rule, take the most frequent factor out of the terms that have it.
        counts = Counter(factor for term in factors for factor in term if not factor.is_Number)
        frequent = [f for f, count in counts.most_common() if count > 1 and self(f).varies == Varies.BY_POINT]
        if not frequent:
            return self.program.total(map(self, terms))
        group = [term for term in factors if frequent[0] in term]
        others = [term for term, own in zip(terms, factors) if frequent[0] not in own]
        common = _common(group)
        grouped = self.program.ratio([(self._quotient(group, common), False), *self._factors(common)])
        return self.program.total([grouped, self._sum(others)])

    def _regrouped(self, terms: Sequence[Expr]) -> list[Expr]:
        """SymPy dissolves a sum within a sum. Those that have names, such as a Field's derivatives, are put back."""
        left, found = dict.fromkeys(terms), []
        for term in terms:
            for whole, parts in self._named_sums.get(term, ()):
                if len(parts) < len(terms) and all(part in left for part in parts):
                    found.append(whole)
                    left = {own: None for own in left if own not in parts}
        return [*found, *left]

    def _quotient(self, terms: list[tuple[Expr, ...]], common: list[Expr]) -> Value:
        return self.program.total(self._product([f for f in term if f not in common]) for term in terms)

    def _product(self, factors: Iterable[Expr]) -> Value:
        factors = list(factors)
        exponentials = [factor for factor in factors if isinstance(factor, sp.exp)]
        if not (exponentials and any(map(is_split_off, factors))):
            return self.program.ratio(self._factors(factors))
        # SymPy has made exp(1000 x - 1000) into 5e-435 exp(1000 x). Put it together again.
        number = sp.Mul(*(factor for factor in factors if factor.is_Number))
        exponent = self.program.total([*(self(factor.exp) for factor in exponentials), Value(_logarithm(number))])
        joined = self.program.call("np.exp({0})", exponent).times(1 if number > 0 else -1)
        others = [factor for factor in factors if not (factor.is_Number or factor in exponentials)]
        return self.program.ratio([*self._factors(others), (joined, False)])

    def _factors(self, factors: Iterable[Expr]) -> list[tuple[Value, bool]]:
        ranked = []
        for factor in factors:
            divides = bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)
            base, exponent = factor.as_base_exp()
            copies = 2 if exponent == 2 else 1
            value = self._power(base, -exponent) if divides else self(base if copies == 2 else factor)
            ranked += [(-self._uses[base], value.node.serial if value.node else 0, value, divides)] * copies
        return [(value, divides) for _, _, value, divides in sorted(ranked, key=lambda entry: entry[:2])]

    def _power(self, base: Expr, exponent: Expr) -> Value:
        program, value = self.program, self(base)
        if exponent.is_Number and exponent <= 16 and float(2 * exponent).is_integer() and exponent > 0:
            whole, half = divmod(int(2 * exponent), 2)
            factors = [program.power(value, whole)] if whole else []
            return program.product(*factors, *[program.call("np.sqrt({0})", value)] * half)
        return program.call("np.power({0}, {1})", value, self(exponent))


def _is_linear(factor: Expr) -> bool:
    if not isinstance(factor, Reference) or factor.element.is_macro or factor.element.family == "Quadrature":
        return False
    return factor.element.derivative_degree(factor.derivative) == 1


def _common(products: list[tuple[Expr, ...]]) -> list[Expr]:
    return [f for f in products[0] if not f.is_Number and all(f in others for others in products[1:])]


def is_split_off(factor: Expr) -> bool:
    """Whether a factor is a constant so far from 1 that it has likely come out of an exponential."""
    if isinstance(factor, sp.exp):
        return bool(factor.exp.is_Number and abs(factor.exp) > 70)
    return bool((factor.is_Float or factor.is_Rational) and is_extreme(factor))


def _logarithm(number: Expr) -> float:
    return float(sp.log(abs(number).evalf(30)))
