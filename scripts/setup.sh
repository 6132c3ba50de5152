#!/usr/bin/env bash
# Makes a virtual environment that holds DOLFINx, this package (editable) and the test tools.
#
#   scripts/setup.sh [FOLDER]
#
# It keeps an environment that is already in FOLDER. A new one goes on top of an installed DOLFINx,
# or else gets the wheel. PYTHON names the only interpreter to consider. The exit status is 3 if
# this machine offers no way to DOLFINx.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${1:-.venv}

candidates() {
  if [[ -n ${PYTHON:-} ]]; then
    echo "$PYTHON"
    return
  fi
  printf '%s\n' python3 python /usr/bin/python3 python3.{12..15}
  # pyenv's shims run only the selected version, so look at the others where they are.
  printf '%s\n' "$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")"/versions/*/bin/python3
}

# Prints the first candidate that passes the given test.
find_python() {
  local python
  while read -r python; do
    if "$1" "$python" </dev/null; then
      echo "$python"
      return
    fi
  done < <(candidates)
  return 1
}

has_dolfinx() {
  "$1" - &>/dev/null <<'END'
from mpi4py import MPI
import sys, dolfinx.fem.petsc
version = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
sys.exit(version < (0, 9) or sys.version_info < (3, 10))
END
}

fits_wheel() {
  "$1" - &>/dev/null <<'END'
import ensurepip, platform, sys
sys.exit(sys.version_info < (3, 12) or (sys.platform, platform.machine()) != ("linux", "x86_64"))
END
}

no_dolfinx() {
  cat >&2 <<'END'
Found neither DOLFINx 0.9 or newer, nor a Python that its wheel runs on. Do one of these, then
run this again, with PYTHON=/path/to/python if the interpreter is not on PATH:

  wheel   On Linux x86-64, install Python 3.12 or newer, with its venv module.
  conda   conda create -n fenicsx -c conda-forge fenics-dolfinx mpich; conda activate fenicsx
  Debian  On Debian 13 or newer: apt install python3-dolfinx python3-dev python3-venv gcc
  Docker  Work in the image dolfinx/dolfinx:v0.11.0, or build this project's Dockerfile.
END
  exit 3
}

create() {
  # Leave nothing half-made behind, but never remove a folder that was there before.
  [[ -e $venv ]] || trap '[[ $? == 0 ]] || rm -rf "$venv"' EXIT
  echo "Making $venv with $1"
  "$1" -m venv "${@:2}" "$venv"
}

# --system-site-packages reaches the base interpreter only. DOLFINx may sit in a virtual
# environment on top of that one, as it does in the official image.
inherit_environment() {
  local site='import sysconfig; print(sysconfig.get_path("purelib"))'
  "$1" - >"$("$venv/bin/python" -c "$site")/parent-environment.pth" <<'END'
import sys, sysconfig
if sys.prefix != sys.base_prefix:
    print(f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})")
END
}

extras=test
if has_dolfinx "$venv/bin/python"; then
  echo "Using the DOLFINx of $venv"
elif fits_wheel "$venv/bin/python" && grep -q 'system-site-packages = false' "$venv/pyvenv.cfg"; then
  extras+=,wheel
elif [[ -e $venv/pyvenv.cfg ]]; then
  echo "$venv has no working DOLFINx. Remove it, or choose another folder with VENV=..." >&2
  exit 1
elif python=$(find_python has_dolfinx); then
  create "$python" --system-site-packages
  inherit_environment "$python"
elif python=$(find_python fits_wheel); then
  create "$python"
  extras+=,wheel
else
  no_dolfinx
fi

"$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
  --constraint constraints.txt --editable ".[$extras]"
"$venv/bin/python" -c 'from mpi4py import MPI
import dolfinx.fem.petsc
print("Ready, with DOLFINx", dolfinx.__version__)'

command -v "${CC:-cc}" >/dev/null ||
  echo "Warning: found no C compiler, which DOLFINx needs for its forms. Install gcc." >&2
