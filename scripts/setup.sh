#!/usr/bin/env bash
# Makes an environment that holds DOLFINx, this package (editable) and the test tools.
#
#   scripts/setup.sh [FOLDER]
#
# It keeps an environment that is already in FOLDER. A new one goes on top of an installed DOLFINx,
# or else gets the wheel, or else comes from conda-forge. PYTHON names the only interpreter to
# consider. CONDA_DOLFINX=0.10 goes straight to conda-forge, for that version. The exit status is 3
# if this machine offers no way to DOLFINx.
#
# It must run on macOS, whose bash is 3.2.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${1:-.venv}
[[ $venv == /* ]] || venv=$PWD/$venv # micromamba takes a bare word for an environment's name.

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

# A compiler may be there and lack its headers, as on a Mac without the command line tools.
compiles() {
  scripts/python.sh "$venv" - &>/dev/null <<'END'
import cffi, tempfile
builder = cffi.FFI()
builder.set_source("trial", "#include <math.h>")
with tempfile.TemporaryDirectory() as folder:
    builder.compile(tmpdir=folder)
END
}

no_dolfinx() {
  cat >&2 <<'END'
Found no DOLFINx 0.9 or newer, and no way to install it. Do one of these, then run this again, with
PYTHON=/path/to/python if the interpreter is not on PATH:

  wheel   On Linux x86-64, install Python 3.12 or newer, with its venv module.
  conda   On Linux or macOS, put micromamba, mamba or conda on PATH.
  Debian  On Debian 13 or newer: apt install python3-dolfinx python3-dev python3-venv gcc
  Docker  Work in the image dolfinx/dolfinx:v0.11.0, or build this project's Dockerfile.
END
  exit 3
}

begin() {
  # Leave nothing half-made behind, but never remove a folder that was there before.
  [[ -e $venv ]] || trap 'rm -rf "$venv"' EXIT
  echo "Making $venv with $1"
}

create() {
  begin "$1"
  "$1" -m venv "${@:2}" "$venv"
}

create_from_conda_forge() {
  local tool
  if ! tool=$(type -P micromamba || type -P mamba || type -P conda); then
    echo "None of micromamba, mamba and conda is on PATH." >&2
    no_dolfinx
  fi
  if [[ -e $venv ]] && ! rmdir "$venv" 2>/dev/null; then
    echo "$venv is not an empty folder. Remove it, or choose another with VENV=..." >&2
    exit 1
  fi
  begin "$tool"
  # DOLFINx's package brings a C compiler. pip would bring a second BLAS with SciPy.
  # With --quiet, micromamba would not say why it fails.
  if ! "$tool" create --yes --prefix "$venv" --override-channels --channel conda-forge \
    "fenics-dolfinx$1" 'petsc=*=real*' mpich scipy matplotlib-base pip; then
    echo "$tool could not install DOLFINx from conda-forge." >&2
    no_dolfinx
  fi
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
elif fits_wheel "$venv/bin/python" && grep -qs 'system-site-packages = false' "$venv/pyvenv.cfg"; then
  extras+=,wheel
elif [[ -e $venv/pyvenv.cfg || -d $venv/conda-meta ]]; then
  echo "$venv has no working DOLFINx. Remove it, or choose another folder with VENV=..." >&2
  exit 1
elif [[ -n ${CONDA_DOLFINX:-} ]]; then
  create_from_conda_forge "=$CONDA_DOLFINX"
elif python=$(find_python has_dolfinx); then
  create "$python" --system-site-packages
  inherit_environment "$python"
elif python=$(find_python fits_wheel); then
  create "$python"
  extras+=,wheel
else
  create_from_conda_forge '>=0.9,<0.12'
fi

scripts/python.sh "$venv" -m pip install --quiet --disable-pip-version-check \
  --constraint constraints.txt --editable ".[$extras]"
scripts/python.sh "$venv" -c 'from mpi4py import MPI
import dolfinx.fem.petsc
print("Ready, with DOLFINx", dolfinx.__version__)'
trap - EXIT

if [[ -d $venv/conda-meta ]]; then
  echo "For your own scripts, activate $venv, or use scripts/python.sh $venv script.py"
fi
if ! compiles; then
  echo "Warning: DOLFINx cannot compile its forms here. Install gcc and Python's headers;" \
    "on macOS, run xcode-select --install." >&2
fi
