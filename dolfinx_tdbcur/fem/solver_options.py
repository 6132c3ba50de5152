"""The default PETSc solvers for columns, and how a user's options change them."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from dolfinx_tdbcur.fem.space import Space

_CHEAP_FACTORISATION = 1500  # DOFs up to which LU costs no more than an assembly.
_DIRECT_IN_3D = 8000
_MULTIGRID = 300_000
_SYMMETRIC = {"cg", "cr", "minres", "symmlq", "pipecg", "cholesky", "icc"}
_serial = itertools.count()


@dataclass(frozen=True)
class Strategy:
    """One way to solve a stage.

    Attributes:
        options: The PETSc options, the user's last.
        own_test: Convergence is judged on the update of each field, not by PETSc's test.
        lag_jacobian: A Jacobian serves until Newton slows, even another sample's.
        lag_factors: An LU factorisation preconditions later Jacobians until GMRES slows.
        tune_ksp: The linear tolerance follows Newton's.
        symmetric: The linear solver needs a symmetric matrix.
    """

    options: dict[str, Any]
    own_test: bool
    lag_jacobian: bool
    lag_factors: bool
    tune_ksp: bool
    symmetric: bool


def _direct(space: Space, *, pivoting: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    if pivoting or space.comm.size > 1:
        for package in ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                return options | {"pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 80}
        if space.comm.size > 1:
            return {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "lu"}
    if space.V.mesh.topology.dim == 1:
        options["pc_factor_mat_ordering_type"] = "rcm"
    return options


def _fast(space: Space, saddle: bool) -> dict[str, Any]:
    dimension = space.V.mesh.topology.dim
    lagrange = (
        space.V.ufl_element().sobolev_space.name == "H1" and not space.V.ufl_element().is_mixed
    )
    if dimension == 3 and space.size > _DIRECT_IN_3D and lagrange and not saddle:
        multigrid = space.size > _MULTIGRID and space.fields == 1
        return {
            "ksp_type": "gmres",
            "pc_type": "gamg" if multigrid else "bjacobi",
            "ksp_max_it": 500,
        }
    options = _direct(space, pivoting=saddle or (dimension == 3 and space.size > _DIRECT_IN_3D))
    if dimension > 1 and space.size > _CHEAP_FACTORISATION:
        options |= {"ksp_type": "gmres", "ksp_max_it": 60}
    return options


def strategies(space: Space, user: Mapping[str, Any], *, saddle: bool) -> list[Strategy]:
    """Return the ways to try in turn: tuned, plain Newton, and Newton with a line search."""
    user = {key.lstrip("-"): value for key, value in user.items()}
    newton = {"snes_atol", "snes_rtol", "snes_stol", "snes_convergence_test", "snes_type"}
    own_test = newton.isdisjoint(user) or (
        set(user) & newton == {"snes_type"} and user["snes_type"] == "newtonls"
    )
    own_solver = {"ksp_type", "pc_type", "pc_factor_mat_solver_type"}.isdisjoint(user)
    symmetric = not _SYMMETRIC.isdisjoint({user.get("ksp_type"), user.get("pc_type")})
    result = []
    for tuned, search in ((True, "basic"), (False, "basic"), (False, "bt")):
        linear = _fast(space, saddle) if tuned and own_solver else _direct(space, pivoting=True)
        if user.get("pc_type", "lu") != "lu":
            linear = {} if user["pc_type"] != "cholesky" else linear
        options = {"snes_type": "newtonls", "snes_linesearch_type": search, **linear}
        options |= {"snes_max_it": 25 if tuned else 50, "snes_rtol": 1e-10, **user}
        lag = tuned and own_test and "snes_max_it" not in user
        iterative = options.get("ksp_type") != "preonly"
        lag_factors = lag and own_solver and iterative and options["pc_type"] == "lu"
        tune_ksp = iterative and "ksp_rtol" not in user
        result.append(Strategy(options, own_test, lag, lag_factors, tune_ksp, symmetric))
    return result


class Prefix:
    """Options in PETSc's global database, under a prefix of their own.

    They stay until `clear` or the program's end, since some are read only on first use.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.name = f"tdbcur{next(_serial)}_"
        database = PETSc.Options()
        for key, value in options.items():
            database[self.name + key] = value
        self.clear = weakref.finalize(self, _remove, [self.name + key for key in options])


def _remove(keys: list[str]) -> None:
    database = PETSc.Options()
    for key in keys:
        del database[key]
