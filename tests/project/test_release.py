import subprocess
import sys
from pathlib import Path

import launcher


def test_a_program_for_the_first_release_still_runs(tmp_path):
    command = [sys.executable, Path(__file__).with_name("released_program.py"), tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, env=launcher.ENVIRONMENT)
    assert result.returncode == 0, result.stderr
    assert result.stdout == "The released interface works.\n"
