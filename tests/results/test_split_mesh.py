"""Launches the checks of mpi/whole_vectors.py."""

import launcher
import pytest


@pytest.mark.mpi
@pytest.mark.slow
def test_no_rank_holds_a_whole_vector(tmp_path):
    script = launcher.HERE / "mpi" / "whole_vectors.py"
    assert launcher.run(2, "-m", "mpi4py", script, tmp_path).count("checked") == 2
