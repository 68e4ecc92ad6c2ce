"""Every Python block of the manual runs, every link leads somewhere, and every demo passes its own check."""

import contextlib
import io
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import formc as fc

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DEMOS = sorted(path.stem for path in (ROOT / "demos").glob("*.py") if path.stem not in ("common", "distributed"))


def blocks(page):
    """(kind, code): the kind is "" for code to run, "generated" for quoted output, and "mpi" for test_parallel."""
    return re.findall(r"^```python ?(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page.stem != "parallel"], ids=lambda page: page.name
)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, printed = {}, io.StringIO()
    for kind, code in blocks(page):
        if kind == "generated":
            assert {line for line in code.splitlines() if line.strip() != "..."} <= set(printed.getvalue().splitlines())
        else:
            with contextlib.redirect_stdout(printed):
                exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_is_what_the_docstrings_say():
    script = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert [name for _, names in script["sections"]() for name in names] == fc.__all__
    assert script["page"]() == script["PAGE"].read_text(encoding="utf-8"), "Run python docs/make_reference.py"


def test_the_notebook_runs_and_has_its_outputs():
    cells = json.loads((ROOT / "docs" / "tour.ipynb").read_text(encoding="utf-8"))["cells"]
    cells, namespace = [cell for cell in cells if cell["cell_type"] == "code"], {}
    for cell in cells:
        exec("".join(cell["source"]), namespace)
    assert namespace["report"].passed and not namespace["mistake"].passed
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])


@pytest.mark.parametrize("name", DEMOS)
@pytest.mark.slow
def test_demo(name, tmp_path):
    result = subprocess.run(
        [sys.executable, ROOT / "demos" / f"{name}.py", "--small"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "") and (tmp_path / f"{name}.png").exists()
    assert f"images/{name}.png" in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
