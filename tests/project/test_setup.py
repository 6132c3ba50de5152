"""The way of scripts/setup.sh through conda-forge, with stand-ins for the tools."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"
# It makes an environment whose Python notes its activation, and ends as $PYTHON_STATUS says.
TOOL = """#!/bin/sh
echo "$@" > "$HOME/arguments"
while [ "$1" != --prefix ]; do shift; done
mkdir -p "$2/bin" "$2/conda-meta" "$2/etc/conda/activate.d"
echo 'export SDK=$CONDA_PREFIX/sdk' > "$2/etc/conda/activate.d/compiler.sh"
printf '#!/bin/sh\\necho "$SDK" >> "$HOME/seen"\\nexit ${PYTHON_STATUS:-0}\\n' > "$2/bin/python"
chmod +x "$2/bin/python"
exit ${TOOL_STATUS:-0}
"""


def set_up(home, tool, **variables):
    """Run the script on a machine that has no Python, and at most one conda tool."""
    programs = home / "programs"
    programs.mkdir()
    for name in ("bash", "cat", "chmod", "dirname", "grep", "mkdir", "rm", "rmdir"):
        (programs / name).symlink_to(shutil.which(name))
    if tool:
        (programs / tool).write_text(TOOL)
        (programs / tool).chmod(0o755)
    environment = {"PATH": str(programs), "HOME": str(home), "PYTHON": "absent"} | variables
    command = [SCRIPTS / "setup.sh", home / "my env"]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_without_a_wheel_the_environment_comes_from_conda_forge_alone(tmp_path, tool):
    result = set_up(tmp_path, tool)
    assert (result.returncode, result.stderr) == (0, "")
    arguments = (tmp_path / "arguments").read_text()
    assert "--override-channels --channel conda-forge fenics-dolfinx>=" in arguments
    assert set((tmp_path / "seen").read_text().splitlines()) == {str(tmp_path / "my env" / "sdk")}


def test_a_version_can_be_asked_for(tmp_path):
    assert set_up(tmp_path, "conda", CONDA_DOLFINX="0.10").returncode == 0
    assert " fenics-dolfinx=0.10 " in (tmp_path / "arguments").read_text()


@pytest.mark.parametrize(
    ("tool", "variables", "status"),
    [(None, {}, 3), ("conda", {"TOOL_STATUS": "1"}, 3), ("conda", {"PYTHON_STATUS": "1"}, 1)],
)
def test_a_failure_leaves_nothing_behind(tmp_path, tool, variables, status):
    assert set_up(tmp_path, tool, **variables).returncode == status
    assert not (tmp_path / "my env").exists()


def test_a_folder_of_the_users_is_left_alone(tmp_path):
    (tmp_path / "my env").mkdir()
    (tmp_path / "my env" / "thesis.tex").touch()
    assert "not an empty folder" in set_up(tmp_path, "conda").stderr
    assert [path.name for path in (tmp_path / "my env").iterdir()] == ["thesis.tex"]
