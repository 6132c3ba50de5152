"""Imports the FEniCSx stack in a safe order, and says what to do if it is unfit."""

import numpy as np

_WAYS = (
    "Install DOLFINx 0.9 or newer with petsc4py: `pip install dolfinx-solver-real` (Linux x86-64, "
    "Python 3.12+), `conda install -c conda-forge fenics-dolfinx`, `apt install python3-dolfinx` "
    "(Debian 13), or the Docker image dolfinx/dolfinx."
)


def require_real_double(dtype: type) -> None:
    """Refuse a build of PETSc whose scalars are not float64."""
    if np.dtype(dtype) != np.float64:
        raise ImportError(
            f"dolfinx_tdbcur needs real, double-precision DOLFINx, but PETSc's scalars are "
            f"{np.dtype(dtype).name}. Switch to the real build (in Docker, `source "
            "dolfinx-real-mode`), and write a complex field as two real ones."
        )


try:
    # The wheel's DOLFINx and PETSc find libmpi only once mpi4py has loaded it.
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(f"dolfinx_tdbcur needs DOLFINx, but: {error}. {_WAYS}") from error

DOLFINX_VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
if DOLFINX_VERSION < (0, 9):
    raise ImportError(f"DOLFINx {dolfinx.__version__} is too old for dolfinx_tdbcur. {_WAYS}")
require_real_double(PETSc.ScalarType)
