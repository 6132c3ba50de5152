"""Launches the checks of mpi/answers.py."""

import launcher
import pytest


@pytest.mark.mpi
@pytest.mark.slow
def test_answers_agree_with_either_split(tmp_path):
    script = launcher.HERE / "mpi" / "answers.py"
    assert launcher.run(2, "-m", "mpi4py", script, tmp_path).count("checked") == 2
