#!/usr/bin/env bash
# Runs the Python of an environment, as if that had been activated.
#
#   scripts/python.sh FOLDER [ARGUMENT ...]
folder=$(cd "$1" >/dev/null && pwd) || exit
shift
interpreter=$folder/bin/python

# The environment may hold mpiexec and the C compiler.
export PATH="$folder/bin:$PATH"
if [[ -d $folder/conda-meta ]]; then
  # Unlike a virtual environment, conda's would prefer the packages in the user's home.
  export CONDA_PREFIX="$folder" PYTHONNOUSERSITE=1
  # These set what the compiler and MPI need, such as the place of the SDK on macOS. In a function,
  # they cannot change this script's arguments.
  activate() { source "$1" >&2; }
  for script in "$folder"/etc/conda/activate.d/*.sh; do
    [[ ! -f $script ]] || activate "$script"
  done
fi
exec "$interpreter" "$@"
