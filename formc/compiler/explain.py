"""Showing people what the compiler did."""

import html
import textwrap
from collections.abc import Iterable

import sympy as sp

from formc.compiler.batches import Batch
from formc.compiler.check import Checked, Group
from formc.compiler.factorise import as_expression, collect, factorise
from formc.compiler.plan import Kernel
from formc.compiler.program import Varies, ancestry
from formc.compiler.pullback import ReferenceProducts
from formc.compiler.reference import with_symbols
from formc.elements.quadrature import quadrature
from formc.language.leaves import Expr
from formc.language.printing import text


class Text(str):
    """A string that a prompt or a notebook shows as it is, without quotes and escapes."""

    __repr__ = str.__str__


def reference_integrand(terms: Iterable[ReferenceProducts]) -> Expr:
    products = collect(item for term in terms for item in term.items())
    return with_symbols(
        sp.Add(*(sp.Mul(value, *(r for r in pair if r is not None)) for pair, value in products.items()))
    )


def distinction(checked: Checked, group: Group) -> list[str]:
    """The names of the shapes that tell a kernel from the others of its measure."""
    cells, facet = group.setting
    names = [cell.name for cell in cells[: 1 + (group.measure.kind == "dS")]] if len(checked.mesh.blocks) > 1 else []
    return names + ([f"{facet.name} facets"] if facet and len(cells[0].facet_shapes) > 1 else [])


def piola_maps(checked: Checked) -> list[str]:
    """A sentence for each function that is not simply composed with the map of the cell."""
    formulas = {"contravariant": "J @ [{0}] / det_J", "covariant": "K.T @ [{0}]"}
    sentences = []
    for function in (*checked.arguments, *checked.fields):
        for name, part in zip(function.names, function.space.parts):
            if (mapping := part.element.mapping) in formulas:
                value = formulas[mapping].format(", ".join(f"{name}_{k}" for k in range(part.mesh.dim)))
                sentences.append(f"{name} = {value}, the {mapping} Piola map of its reference components.")
    return sentences


def explanation(checked: Checked, pulled_back: list[dict[Batch, ReferenceProducts]], kernels: list[Kernel]) -> Text:
    def show(expression: Expr, limit: int = 240) -> str:
        return text(checked.legend.shown(expression), limit)

    def title(group: Group) -> str:
        return " on ".join(filter(None, [group.measure.kind, ", ".join(distinction(checked, group))]))

    cells = " and ".join(cell.name for cell in checked.mesh.blocks)
    lines = ["1. Check", f"  cells: {cells}, with a map of degree {checked.mesh.geometry.element.degree}"]
    for function in (*checked.arguments, *checked.fields):
        for name, part in zip(function.names, function.space.parts):
            lines.append(f"  {function.role} {name}: {str(part)[1:-1]}, {part.element.mapping} pullback")
    if checked.parameters:
        lines.append(f"  parameters: {', '.join(map(str, checked.parameters))}")
    lines += checked.legend.where(1000, whole=True)

    lines.append("2. Factorise the terms: [test] [trial] coefficient")
    for group in {group.measure.place: group for group in checked.groups}.values():
        for term in group.terms:
            lines.append(f"  {term.measure}: {show(term.integrand)}")
            for pair, coefficient in factorise(term.integrand, len(checked.arguments)).items():
                factors = "".join(f"[{show(as_expression(factor))}] " for factor in pair if factor)
                lines.append(f"    {factors}{show(coefficient)}")

    lines.append("3. Pull back to the reference cell, with J = dx/dX and K its inverse")
    lines += [f"  {sentence}" for sentence in piola_maps(checked)]
    for group, batches in zip(checked.groups, pulled_back):
        for points in dict.fromkeys(batch.points for batch in batches):  # As the rows of the kernel are grouped.
            lines.append(f"  {title(group)}{f', by the {points.quadrature}' * (points.on != 'given')}:")
            products = collect(item for batch in batches if batch.points == points for item in batches[batch].items())
            for key, coefficient in sorted(products.items(), key=lambda item: [r.key for r in item[0] if r]):
                lines.append(f"    {''.join(f'[{r}] ' for r in key if r is not None)}{text(coefficient, 240)}")

    lines.append("4. Plan")
    for group, kernel in zip(checked.groups, kernels):
        lines.append(f"  {title(group)}:")
        for term, points in zip(group.terms, kernel.points):
            if points.shape:
                rule = points.quadrature
                count = len(quadrature(points.shape, rule.degree, rule.scheme, rule.macro).weights)
                lines.append(
                    f"    quadrature: {rule}, {count} point{'s' * (count > 1)}, for {show(term.integrand, 60)}"
                )
        for level, label in ((Varies.BY_CELL, "once per cell"), (Varies.BY_POINT, "at the points")):
            if flops := sum(node.flops for node in ancestry(kernel.roots) if node.varies == level):
                lines.append(f"    coefficients {label}: {flops} operations")
        for block in kernel.blocks:
            shape = "diagonal" if block.diagonal else " x ".join(map(str, block.shape)) or "scalar"
            names = ", ".join(f"({', '.join(pair)})" for pair in block.names)
            for step in block.contractions:
                cost = f", {step.flops} operations" if step.flops else ""
                lines.append(f"    block {names}, {shape}: strategy {step.strategy}{cost}")
        lines.append(f"    total: {kernel.flops} operations per cell, in blocks of {kernel.block_size} cells")
    lines += ["5. Emit", f"  {len(kernels)} kernel{'s' * (len(kernels) != 1)}: see .source"]
    wrapped = [textwrap.fill(line, 110, subsequent_indent=" " * 8, break_long_words=False) for line in lines]
    return Text("\n".join(wrapped))


def source_html(source: str) -> str:
    try:
        from pygments import formatters, highlight, lexers  # type: ignore[import-untyped, unused-ignore]
    except ImportError:
        return f"<pre>{html.escape(source)}</pre>"
    return str(highlight(source, lexers.PythonLexer(), formatters.HtmlFormatter(noclasses=True)))
