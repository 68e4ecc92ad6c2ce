"""Every Python block of the manual runs, every link leads somewhere, and every demo passes its own check."""

import contextlib
import io
import re
import subprocess
import sys
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path):
    result = subprocess.run(
        [sys.executable, ROOT / "demos" / f"{name}.py", "--small"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "") and (tmp_path / f"{name}.png").exists()
    assert f"images/{name}.png" in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
