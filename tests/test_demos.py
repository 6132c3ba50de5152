import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DEMOS = sorted((ROOT / "demos").glob("*.py"))


def run(demo, folder, *launcher):
    """Run a demo at its small size, and return what it prints."""
    command = [*launcher, sys.executable, demo, "--quick", "--output", folder]
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "MPLBACKEND": "Agg"}
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=folder, env=environment, timeout=240
    )
    assert result.returncode == 0, result.stderr
    assert "AccuracyWarning" not in result.stderr
    assert (folder / f"{demo.stem}.png").stat().st_size > 10_000
    return result.stdout


@pytest.mark.parametrize("demo", DEMOS, ids=lambda path: path.stem)
def test_demo_runs_and_saves_a_picture(demo, tmp_path):
    assert f"{demo.stem}.png" in run(demo, tmp_path)


def test_two_ranks_print_the_result_of_one(tmp_path):
    outputs = [
        run(ROOT / "demos" / "heat_3d.py", tmp_path, *launcher)
        for launcher in ([], ["mpiexec", "-n", "2"])
    ]
    one, two = ([line for line in text.splitlines() if "Peak" in line] for text in outputs)
    assert len(one) == 1
    assert one == two
