"""Runs each page's blocks that are fenced as `python`. Those fenced as `py` only illustrate."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import launcher
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1``` *$", re.MULTILINE | re.DOTALL)

PRELUDE = "import warnings, dolfinx_tdbcur; "
PRELUDE += "warnings.simplefilter('error', dolfinx_tdbcur.AccuracyWarning)"
CHECKS = {
    "your-own-pde.md": """
        chosen = np.r_[:10, samples[kappa].argmin(), samples[kappa].argmax()]
        loop = np.array([time_loop(samples[kappa][i], samples[amplitude][i]) for i in chosen])
        low_rank = np.array([solution.final.sample(i).x.array for i in chosen])
        assert np.linalg.norm(low_rank - loop) < 1e-5 * np.linalg.norm(loop)
        assert loop.std(axis=0).max() > 0.01
    """
}


def script_of(text):
    """Return a page's code on the page's own lines, so that a traceback points into the page."""
    script = ""
    for block in BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n"))
        script += textwrap.dedent(block[2])
    return script


def test_only_python_blocks_are_taken():
    text = "```python\na\n```\n```py\nb\n```\n- An item:\n  ```python\n  c\n  ```\n```sh\nd\n```\n"
    assert script_of(text).splitlines() == ["", "a", *[""] * 6, "c"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem == "README" else pytest.mark.slow)
        for page in PAGES
        if page.name in CHECKS or script_of(page.read_text("utf-8"))
    ],
)
def test_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    # The first line is free: at the least, it is a fence.
    code = PRELUDE + script_of(page.read_text("utf-8")) + textwrap.dedent(CHECKS.get(page.name, ""))
    script.write_text(code, "utf-8")
    result = subprocess.run(
        [sys.executable, script],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=launcher.ENVIRONMENT,
    )
    assert result.returncode == 0, result.stderr
