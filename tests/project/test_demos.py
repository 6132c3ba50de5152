import subprocess
import sys

import launcher
import pytest

DEMOS = launcher.HERE.parent / "demos"


@pytest.mark.parametrize(
    "demo",
    [
        pytest.param(path, id=path.stem, marks=() if path.stem == "burgers" else pytest.mark.slow)
        for path in sorted(DEMOS.glob("*.py"))
    ],
)
def test_demo_runs_and_saves_a_picture(demo, tmp_path):
    command = [sys.executable, demo, "--quick", "--output", tmp_path]
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=tmp_path, env=launcher.ENVIRONMENT
    )
    assert result.returncode == 0, result.stderr
    assert "AccuracyWarning" not in result.stderr
    assert f"{demo.stem}.png" in result.stdout
    assert (tmp_path / f"{demo.stem}.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_model_near_its_tolerance_predicts_with_no_warning(tmp_path):
    # At full size, the heat sink's model has an error of nearly 0.6 tol.
    command = [sys.executable, DEMOS / "heat_sink.py", "--output", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, env=launcher.ENVIRONMENT)
    assert result.returncode == 0, result.stderr
    assert "AccuracyWarning" not in result.stderr


@pytest.mark.slow
def test_gray_scott_gives_its_true_error(tmp_path):
    options = "--quick", "--compare", "2", "--output", tmp_path
    command = [sys.executable, DEMOS / "gray_scott.py", *options]
    text = subprocess.check_output(command, text=True, env=launcher.ENVIRONMENT)
    assert float(text.split("on 2 samples:")[1].split()[0]) < 1e-6
    assert float(text.split("with an error of")[1].split()[0]) < 1e-6


@pytest.mark.mpi
def test_two_ranks_print_the_result_of_one(tmp_path):
    demo = (DEMOS / "heat_3d.py", "--quick", "--output", tmp_path)
    outputs = [launcher.run(ranks, *demo) for ranks in (1, 2)]
    one, two = ([line for line in text.splitlines() if "Peak" in line] for text in outputs)
    assert len(one) == 1
    assert one == two
