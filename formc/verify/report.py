"""The outcome of a convergence study, as a table, JSON or a plot."""

from __future__ import annotations

import html
import json
import math
from itertools import zip_longest
from typing import TYPE_CHECKING

from formc.errors import FormcError
from formc.files import PathLike, replacing
from formc.verify.convergence import Series
from formc.verify.problem import ByUnknown, Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Report:
    """`errors[u]["L2"]` lists the errors by level, `rates[u]["L2"]` is the last rate and `expected` what it
    should be. `exact[u]` says whether the solution lies in the space; its rates are then infinite.
    `failures` gives the reasons if it has not `passed`. `notes` says what was picked, and what may explain a failure.
    """

    def __init__(
        self, problem: Problem, series: list[Series], dofs: list[int], failures: list[str], notes: list[str]
    ) -> None:
        self._series, self.dofs = series, dofs
        self.h = next((s.sizes for s in series if s.norm != "time"), [])
        self.dt = next((s.sizes for s in series if s.norm == "time"), [])
        parts = [[s for s in series if s.part == p] for p in range(len(problem.unknowns))]
        self.errors = problem.by_unknown({s.norm: s.errors for s in own} for own in parts)
        self.rates = problem.by_unknown({s.norm: s.rate for s in own} for own in parts)
        self.expected = problem.by_unknown({s.norm: s.expected for s in own if s.expected is not None} for own in parts)
        self.exact: ByUnknown[bool] = problem.by_unknown(all(s.is_exact for s in own) for own in parts)
        self.failures, self.notes = failures, notes

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def _tables(self) -> list[list[list[str]]]:
        tables = []
        for label, sizes, counts in (("h", self.h, self.dofs), ("dt", self.dt, None)):
            columns = [[label, *(f"{size:.3g}" for size in sizes), "expected"]]
            columns += [["dofs", *map(str, counts), ""]] if counts else []
            for s in self._series:
                if (s.norm == "time") == (label == "dt"):
                    rates = ["exact" if s.is_exact else "-" if math.isnan(rate) else f"{rate:.2f}" for rate in s.rates]
                    columns.append([f"{s.name} {s.norm}", *(f"{error:.2e}" for error in s.errors), ""])
                    columns.append(["rate", "", *rates, "" if s.expected is None else f"{s.expected:g}"])
            tables += [[list(row) for row in zip_longest(*columns, fillvalue="")]] if sizes else []
        return tables

    def _verdict(self) -> list[str]:
        exact = [s.name for s in self._series if s.norm == "L2" and s.is_exact]
        note = f" The solution for {', '.join(exact)} is exact: it lies in the space." if exact else ""
        return [f"PASSED.{note}" if self.passed else "FAILED.", *self.failures, *self.notes]

    def __repr__(self) -> str:
        lines = []
        for table in self._tables():
            widths = [max(map(len, column)) for column in zip(*table)]
            lines += ["  ".join(map(str.rjust, row, widths)).rstrip() for row in table] + [""]
        return "\n".join(lines + self._verdict())

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        tables = [
            f"<table>{row(head, 'th')}{''.join(row(cells, 'td') for cells in body)}</table>"
            for head, *body in self._tables()
        ]
        verdict, *reasons = map(html.escape, self._verdict())
        colour = "green" if self.passed else "firebrick"
        return "".join(
            [*tables, f'<p style="color: {colour}"><b>{verdict}</b></p>', *(f"<pre>{text}</pre>" for text in reasons)]
        )

    def to_json(self, path: PathLike | None = None) -> str:
        """The report as JSON text, which is also saved if a path is given."""
        unknowns: dict[str, dict[str, object]] = {}
        for s in self._series:
            rate = s.rate if math.isfinite(s.rate) else None
            entry = {"errors": s.errors, "rate": rate, "expected": s.expected, "exact": s.is_exact}
            unknowns.setdefault(s.name, {})[s.norm] = entry
        summary = {"format": "formc report", "version": 1, "passed": self.passed, "failures": self.failures}
        summary["notes"] = self.notes
        text = json.dumps(summary | {"h": self.h, "dofs": self.dofs, "dt": self.dt, "unknowns": unknowns}, indent=2)
        if path is not None:
            with replacing(path) as temporary:
                temporary.write_text(text + "\n", encoding="ascii")
        return text

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the errors on logarithmic axes, each beside a dotted line of its expected slope."""
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise FormcError("plot needs Matplotlib: pip install matplotlib.") from None
        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        for s in self._series:
            if any(s.errors):
                rate = "exact" if s.is_exact else f"rate {s.rate:.2f}"
                (line,) = ax.loglog(s.sizes, s.errors, "o-", label=f"{s.name} {s.norm}: {rate}".replace("$", r"\$"))
                if s.expected is not None and not s.is_exact:
                    guide = [0.6 * s.errors[-1] * (size / s.sizes[-1]) ** s.expected for size in s.sizes]
                    ax.loglog(s.sizes, guide, ":", color=line.get_color())
        ax.set(xlabel="h, or dt" if self.dt else "h", ylabel="error", title="Passed" if self.passed else "Failed")
        ax.tick_params(which="minor", labelbottom=False)
        ax.set_xticks(self.h + self.dt, [f"{size:.2g}" for size in self.h + self.dt])
        if ax.lines:
            ax.legend()
        return ax
