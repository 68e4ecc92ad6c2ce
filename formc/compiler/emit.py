"""Stage 5. Planned kernels in; the text of a module out. The same form and toolchain give the same bytes."""

from __future__ import annotations

import re
import textwrap
from itertools import accumulate, islice
from typing import Any

from formc.compiler.check import Checked, Group
from formc.compiler.contractions import Contraction, Entry, ReferenceTensor, Sandwich, SumFactorisation
from formc.compiler.explain import distinction, piola_maps
from formc.compiler.listing import HELPERS, Listing, Names, comment
from formc.compiler.plan import Block, Kernel
from formc.compiler.program import Binds, Node, Varies, ancestry
from formc.compiler.reference import derivative_letters
from formc.compiler.rendering import render
from formc.compiler.tables import Basis, Table
from formc.elements.cells import Cell, Setting
from formc.language.printing import text
from formc.version import __version__

_KERNEL_NAMES = {
    "dx": "cell_integral",
    "ds": "boundary_integral",
    "dS": "interior_facet_integral",
    "dK": "cell_boundary_integral",
    "dP": "point_value",
}
_HEADINGS = {Varies.NEVER: "Constants.", Varies.BY_CELL: "Once per cell.", Varies.BY_POINT: "At every point."}
_INPUT_ORDER = ("nodes", "orientation", "facet", "position", "table", "field", "parameter", "data")
View = dict[str, object]  # What a template is given.


def emit(checked: Checked, kernels: list[Kernel]) -> str:
    return _Module(checked, kernels).text()


class _Module:
    def __init__(self, checked: Checked, kernels: list[Kernel]) -> None:
        self.checked, self.kernels, self.names = checked, kernels, Names()
        self.legend = checked.legend
        self.used = ancestry(node for kernel in kernels for node in _all_roots(kernel))
        # Every name of the module is taken before any local one, so that none is shadowed.
        self.functions = [self.names.fresh(_kernel_name(checked, group)) for group in checked.groups]
        self.steps = {
            name: (self.names.fresh("inverse_jacobian"), self.names.fresh(f"{name}_from"))
            for name, kernel in zip(self.functions, kernels)
            if kernel.jacobian
        }
        self.known = {node: self.names.fresh(node.name) for node in self.used if isinstance(node.source, Table)}
        tabled = [contraction for kernel in kernels for contraction in kernel.contractions]
        self.builders = {
            key: self.names.fresh("reference", numbered=True) for key in dict.fromkeys(tuple(c.tables) for c in tabled)
        }
        self.stacked = {tuple(c.tables) for c in tabled if isinstance(c, ReferenceTensor)}
        by_source = {node.source: node.name for node in _inputs(self.used)}  # Each shape has nodes of its own.
        by_source = {source: self.names.fresh(name) for source, name in by_source.items()}
        self.known |= {node: by_source[node.source] for node in _inputs(self.used)}

    def text(self) -> str:
        templates = " ".join(node.template for node in self.used)
        helpers = {name for name in HELPERS if re.search(rf"\b{name}\(", templates)}
        helpers |= {"pointwise"} if "integrated" in helpers else set()
        for kernel in self.kernels:
            helpers.update(*(_helpers(contraction, kernel.block_size) for contraction in kernel.contractions))
        mesh, degree = self.checked.mesh, self.checked.mesh.geometry.element.degree
        order = {1: "", 2: "second-order "}.get(degree, f"order-{degree} ")
        return render(
            "module.py.jinja",
            version=__version__,
            cells=order + " and ".join(cell.name for cell in mesh.blocks),
            space=mesh.geometry.dim if mesh.geometry.is_embedded else None,
            dtype="complex" if self.checked.has_complex_numbers else None,
            special="special." in templates,
            helpers=helpers,
            definitions=[line for definition in self.legend.lines(1000, whole=True) for line in comment(definition)],
            maps=[line for remark in piola_maps(self.checked) for line in comment(remark)],
            kernels=[self._kernel(*entry) for entry in zip(self.functions, self.kernels, self.checked.groups)],
            builders=[self._builder(list(tables)) for tables in self.builders],
            tables=[_table(self.known[node], node.source) for node in self.used if isinstance(node.source, Table)],
        )

    def _builder(self, tables: list[Node]) -> View:
        """The function that makes a contraction's constant tables, once for each facet."""
        listing = Listing(tables, self.known, Names(), inline=True)
        inputs = _inputs(ancestry(tables))
        return {
            "name": self.builders[tuple(tables)],
            "arguments": ", ".join(self.known[node] for node in inputs),
            "cached": all(node.source[0] == "facet" for node in inputs),
            "stacked": tuple(tables) in self.stacked,
            "parts": [_wrapped(listing.text(table)) for table in tables],
        }

    def _kernel(self, name: str, kernel: Kernel, group: Group) -> View:
        names = Names(self.names.taken)
        results = [names.fresh("_".join(["local", *block.names[0]])) for block in kernel.blocks]
        kept = {node: names.fresh(node.name) for node in kernel.jacobian}
        listing = Listing(kernel.roots, self.known | kept, names)
        inputs = [node for node in _inputs(ancestry(_all_roots(kernel))) if node.source != ("nodes", 0)]
        nodes = next((self.known[node] for node in self.known if node.source == ("nodes", 0)), None) or names.fresh(
            "nodes"
        )
        described = [text(self.legend.shown(term.integrand), 1000) for term in group.terms]
        if kernel.points[0].on != "given":
            described = [f"{term}   [{points.quadrature}]" for term, points in zip(described, kernel.points)]
        return {
            "name": name,
            "nodes": nodes,
            "arguments": [nodes, *(self.known[node] for node in inputs)],
            "example_nodes": self._reference_nodes(group.setting.cells[0]),
            "example": [
                "nodes",
                *(f"{self.known[node]}={self._example(node.source, group.setting)}" for node in inputs),
            ],
            "inputs": ascii([("nodes", 0), *(node.source for node in inputs)]),
            "kind": kernel.kind,
            "jacobian": self._jacobian(name, kept) if kept else None,
            "has_branches": any("np.where(" in node.template for node in ancestry(kernel.roots)),
            "terms": [line for term in described for line in comment(term)],
            "sections": [(_HEADINGS[level], lines) for level, lines in listing.sections.items() if lines],
            "blocks": [self._block(*pair, listing, kernel.block_size) for pair in zip(results, kernel.blocks)],
            "results": [listing.text(node) for node in kernel.values],
            "block_size": kernel.block_size,
        }

    def _jacobian(self, kernel: str, kept: dict[Node, str]) -> View:
        """A kernel in two steps, so that the assembler can keep what the first has found."""
        listing = Listing(list(kept), self.known, Names(self.names.taken))
        first, second = self.steps[kernel]
        return {
            "first": first,
            "second": second,
            "lines": listing.sections[Varies.BY_CELL],
            "results": ", ".join(map(listing.text, kept)),
            "names": ", ".join(kept.values()),
        }

    def _reference_nodes(self, cell: Cell) -> str:
        geometry = self.checked.mesh.geometry
        nodes = (geometry.element.on(cell).basis.points.T.round(12) + 0.0).tolist()
        return f"np.array({nodes + [[0.0] * len(nodes[0])] * (geometry.dim - cell.dim)})[:, :, None]"

    def _example(self, source: tuple[Any, ...], setting: Setting) -> str:
        if source[0] == "field":
            part = self.checked.fields[source[1]].space.parts[source[2]]
            return (
                f"np.ones({(part.copies,) * (part.copies > 1) + (part.element.on(setting.cells[source[3]]).size, 1)})"
            )
        if source[0] == "table":
            return f"np.ones((1, {self.checked.elements[source[1]].on(setting.cells[0]).size}))"
        if source[0] == "nodes" and len(set(setting.cells)) > 1:
            return self._reference_nodes(setting.cells[1])
        examples = {"nodes": "nodes", "facet": "0", "position": "nodes[:, :1]", "data": "lambda *x: 1.0"}
        return examples.get(source[0], "1.0")

    def _block(self, name: str, block: Block, listing: Listing, cells: int) -> View:
        pairs = "; ".join(" with ".join(names) for names in block.names) or "the value"
        return {
            "name": name,
            "heading": comment(f"{'The diagonal of ' if block.diagonal else ''}{pairs}."),
            "shape": ", ".join(["cells", *map(str, block.shape)]),
            "full_shape": (1, *block.shape),
            "targets": block.targets,
            "diagonal": block.diagonal,
            "contractions": [
                self._contraction(contraction, block.names[0], listing) | {"step": contraction.step(cells)}
                for contraction in block.contractions
            ],
        }

    def _contraction(self, contraction: Contraction, owners: tuple[str, ...], listing: Listing) -> View:
        builder = self._builder(contraction.tables)
        view: View = {"strategy": contraction.strategy, "reference": f"{builder['name']}({builder['arguments']})"}
        if isinstance(contraction, ReferenceTensor):
            stops = list(accumulate(contraction.heights))
            places = [
                f"G[{stop - 1}]" if n == 1 else f"G[{stop - n}:{stop}]" for n, stop in zip(contraction.heights, stops)
            ]
            view["height"] = stops[-1]
            products = [_products(entries, owners, with_scales=True) for entries in contraction.entries]
        elif isinstance(contraction, Sandwich):
            places = [f"D[:, {trial}, {test}]" for trial, test in contraction.places]
            view["shape"] = ", ".join(map(str, contraction.shape))
            products = [_products([entry], owners, with_scales=False) for entry in contraction.entries]
        else:
            assert isinstance(contraction, SumFactorisation)
            return view | _by_axes(contraction, listing)
        stores = [_store(place, node, listing) for place, node in zip(places, contraction.coefficients)]
        view["lines"] = [line for pair in zip(stores, products) for line in _commented(*pair)]
        return view


def _helpers(contraction: Contraction, cells: int) -> list[str]:
    if isinstance(contraction, SumFactorisation):
        return ["along_axes"] if contraction.dim == 3 else []
    if isinstance(contraction, Sandwich):
        return ["sandwich"]
    return ["in_pieces"] if contraction.step(cells) else []


def _by_axes(contraction: SumFactorisation, listing: Listing) -> View:
    """In the kernel, `lines` has each group's table for the second axis, and then each term's for the third."""
    (points, results), groups = contraction.shape, len(contraction.groups)
    if contraction.dim == 2:
        terms = [listing.text(node, Binds.ATOM) for node in contraction.coefficients]
        rest = "cells"
    else:
        numbered = enumerate(contraction.coefficients, groups)
        terms = [f"along_axes({listing.text(node)}, lines[{k}])" for k, node in numbered]
        rest = f"{results} * cells"
    shaped = (f"{term}.reshape({points}, {points}, -1)" for term in terms)
    return {
        "groups": [list(islice(shaped, length)) for length in contraction.groups],
        "shape": f"{groups}, {points}, {results}, {rest}",
    }


def _kernel_name(checked: Checked, group: Group) -> str:
    return "_".join([_KERNEL_NAMES.get(group.measure.kind, "values"), *distinction(checked, group)]).replace(" ", "_")


def _products(entries: list[Entry], owners: tuple[str, ...], with_scales: bool) -> str:
    """The sum of products of reference derivatives that a coefficient multiplies, as explain() writes them."""

    def factor(basis: Basis, owner: str) -> str:
        component = str(basis.component) * (basis.element.value_size > 1)
        return "_".join(filter(None, [owner, component, derivative_letters(basis.derivative)]))

    written = ""
    for entry in entries:
        scale = float(entry.scale) if with_scales else 1.0
        factors = [f"{abs(scale):.6g}"] * (abs(scale) != 1) + list(map(factor, entry.bases, owners))
        written += (" - " if scale < 0 else " + ") + ("*".join(factors) or "1")
    return written[3:] if written.startswith(" + ") else f"-{written[3:]}"


def _commented(code: str, remark: str) -> list[str]:
    lines = comment(remark)
    if len(lines) == 1 and len(code) + len(lines[0]) < 108:
        return [f"{code}  # {lines[0]}"]
    return [*(f"# {line}" for line in lines), code]


def _store(place: str, node: Node, listing: Listing) -> str:
    """Write a value into a row. A last multiplication goes straight there, which saves a copy."""
    if node.template == "{0} * {1}" and node in listing.inlined and (":" in place or node.varies < Varies.BY_POINT):
        return f"np.multiply({', '.join(map(listing.text, node.operands))}, out={place})"
    return f"{place} = {listing.text(node)}"


def _all_roots(kernel: Kernel) -> list[Node]:
    return kernel.roots + [table for contraction in kernel.contractions for table in contraction.tables]


def _inputs(nodes: list[Node]) -> list[Node]:
    inputs = [node for node in nodes if node.source is not None and not isinstance(node.source, Table)]
    return sorted(inputs, key=lambda node: (_INPUT_ORDER.index(node.source[0]), node.source))


def _wrapped(code: str) -> list[str]:
    return [code] if len(code) < 100 else code.replace(") + ", ")\n+ ").replace(") - ", ")\n- ").split("\n")


def _table(name: str, table: Table) -> View:
    values = table.values
    rows = [" ".join(map(repr, row)) for row in values.reshape(-1, values.shape[-1]).tolist()]
    if values.size < 5000:  # Nobody reads the larger ones.
        rows = [
            line for row in rows for line in textwrap.wrap(row, 104, subsequent_indent="  ", break_on_hyphens=False)
        ]
    integer = values.dtype.kind == "i"
    return {"name": name, "comment": table.comment, "shape": values.shape, "rows": rows, "integer": integer}
