"""The default PETSc solvers for columns, and how a user's options change them."""

from __future__ import annotations

import itertools
import re
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from petsc4py import PETSc

from dolfinx_tdbcur.fem.space import Space

Options = Mapping[str, object]
Kind = Literal["mild", "stiff", "saddle"]
"""A Jacobian that is well conditioned, any other, or one with zeros on its diagonal."""

EXACT = ("lu", "cholesky", "redundant")
"""The preconditioners that are whole factorisations."""

_REDUNDANT = 100_000  # DOFs up to which each rank factorises all faster than MUMPS does a part.
_CHEAP_FACTORISATION = 1500  # DOFs up to which LU costs no more than an assembly.
_DIRECT_IN_3D = 8000  # DOFs from which the fill of LU outweighs GMRES with ILU,
_MULTIGRID = 300_000  # and from which multigrid repays its set-up.
# From an overshoot by many decades, Newton's method comes back by one bit in each iteration.
_ITERATIONS = {True: 50, False: 200}
_SYMMETRIC = {"cg", "cr", "minres", "symmlq", "pipecg", "cholesky", "icc"}
_STOPPING = {"snes_atol", "snes_rtol", "snes_stol", "snes_convergence_test"}
# These mean the same on a scaled system. The stopping test is given norms without the scales.
_BLIND_TO_SCALE = re.compile(
    r"snes_([ars]tol|convergence_test|max_it)=.*|snes_type=newtonls|\w+_(view|converged_reason)=.*"
    r"|snes_linesearch_type=(none|basic)|ksp_(type|max_it)=.*|mat_mumps_icntl_\d+=.*"
    r"|pc_(type|hypre_type|factor_mat_\w+)=.*"
)
# With these, SNES does other than solve with the assembled Jacobian once in each iteration.
_NOT_NEWTON = re.compile(r"snes_type=(?!newtonls$|ksponly$).*|(npc_|snes_mf|snes_fd).*")
# A solve that fails in every way is an error in any case. The others would overwrite the Jacobian,
# which later solves read, and they do not change a solution.
_IGNORED = ("error_if_not_converged", "pc_factor_in_place", "ksp_diagonal_scale")
_serial = itertools.count()


@dataclass(frozen=True)
class Strategy:
    """One way to solve a stage.

    Attributes:
        options: The PETSc options, the user's last.
        scaled: PETSc may see each field and equation at size one. If not, it sees what it would in
            `NonlinearProblem`, since some option reads a norm or an entry.
        stated: The user gave options, so PETSc's own stopping test counts.
        binding: They set that test, so it must be met, besides the package's.
        lag_factors: An LU factorisation preconditions later Jacobians until GMRES slows.
        tune_ksp: The linear tolerance follows Newton's.
        symmetric: The linear solver needs a symmetric matrix.
        newton: It is Newton's method, whose updates tell the error. Any other runs as it would in
            `NonlinearProblem`, and Newton's method goes on from its result.
    """

    options: Options
    scaled: bool
    stated: bool
    binding: bool
    lag_factors: bool
    tune_ksp: bool
    symmetric: bool
    newton: bool = True


class Strategies(NamedTuple):
    """Three ways to try in turn, and two for what the user's options cannot do.

    Attributes:
        finishing: Goes on from where their tolerances or their method stopped short.
        direct: Stands in for their Krylov method where the Jacobian is nearly singular.
    """

    tuned: Strategy
    pivoting: Strategy
    line_search: Strategy
    finishing: Strategy
    direct: Strategy


def _direct(space: Space, *, pivoting: bool) -> Options:
    options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    if pivoting or space.comm.size > 1:
        for package in ("mumps", "superlu_dist"):
            if PETSc.Sys.hasExternalPackage(package):
                return options | {"pc_factor_mat_solver_type": package, "mat_mumps_icntl_14": 80}
        if space.comm.size > 1:
            return {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "lu"}
    if space.V.mesh.topology.dim == 1:
        options["pc_factor_mat_ordering_type"] = "rcm"
    return options


def _fast(space: Space, kind: Kind) -> Options:
    dimension, element = space.V.mesh.topology.dim, space.V.ufl_element()
    large, costly = dimension == 3 and space.size > _DIRECT_IN_3D, space.size > _CHEAP_FACTORISATION
    nodal = element.sobolev_space.name == "H1" and not (element.is_mixed or kind == "saddle")
    if nodal and (large or (kind == "mild" and dimension > 1 and costly)):
        multigrid = space.size > _MULTIGRID and space.fields == 1 and kind != "mild"
        preconditioner = "gamg" if multigrid else "bjacobi"
        return {"ksp_type": "gmres", "pc_type": preconditioner, "ksp_max_it": 500}
    options = _direct(space, pivoting=kind == "saddle" or large)
    if space.comm.size > 1 and kind != "saddle" and not large and space.size < _REDUNDANT:
        ordering = "rcm" if dimension == 1 else "nd"
        options = {"ksp_type": "preonly", "pc_type": "redundant"}
        options |= {"redundant_pc_type": "lu", "redundant_pc_factor_mat_ordering_type": ordering}
    if dimension > 1 and costly:
        return {**options, "ksp_type": "gmres", "ksp_max_it": 60}
    return options


def strategies(space: Space, user: Options, kind: Kind) -> Strategies:
    """Return the strategies for a space and a kind of Jacobian."""
    user = {k.lstrip("-"): v for k, v in user.items() if not k.endswith(_IGNORED)}
    own_solver = {"ksp_type", "pc_type", "pc_factor_mat_solver_type"}.isdisjoint(user)
    symmetric = not _SYMMETRIC.isdisjoint({user.get("ksp_type"), user.get("pc_type")})

    def strategy(given: Options, search: str = "basic", *, tuned: bool = False) -> Strategy:
        linear = _fast(space, kind) if tuned and own_solver else _direct(space, pivoting=True)
        if given.get("pc_type", "lu") not in ("lu", "cholesky"):
            linear = {}
        options = {"snes_type": "newtonls", "snes_linesearch_type": search, **linear}
        options |= {"snes_max_it": _ITERATIONS[tuned], **given}
        scaled = all(_BLIND_TO_SCALE.fullmatch(f"{key}={value}") for key, value in given.items())
        iterative = options.get("ksp_type") != "preonly"
        return Strategy(
            options,
            scaled,
            stated=given is user and bool(user),
            binding=not _STOPPING.isdisjoint(given),
            lag_factors=scaled and own_solver and iterative and options["pc_type"] in EXACT,
            tune_ksp=iterative and "ksp_rtol" not in given,
            symmetric=symmetric,
        )

    solvers = {k: v for k, v in user.items() if not re.match(r"snes_|npc_|ksp_(\w*tol|max_it)$", k)}
    finishing, direct = strategy(solvers), strategy({})
    if not any(_NOT_NEWTON.fullmatch(f"{key}={value}") for key, value in user.items()):
        tuned = strategy(user, tuned=True)
        return Strategies(tuned, strategy(user), strategy(user, "bt"), finishing, direct)
    # Each method has its own line search and limit of iterations, so only the linear solver is set.
    linear = {k: v for k, v in finishing.options.items() if not k.startswith("snes_")}
    if "snes_mf" in user:  # There is no matrix to factorise.
        linear = {}
    other = replace(finishing, options=linear | user, scaled=False, tune_ksp=False, newton=False)
    return Strategies(other, finishing, strategy(solvers, "bt"), finishing, direct)


class Prefix:
    """Options in PETSc's global database, under a prefix of their own.

    They stay until `clear` or the program's end, since some are read only on first use.
    """

    def __init__(self, options: Options) -> None:
        self.name = f"tdbcur{next(_serial)}_"
        self.clear = weakref.finalize(self, _remove, [self.name + key for key in options])
        database = PETSc.Options()
        for key, value in options.items():
            database[self.name + key] = value


def _remove(keys: list[str]) -> None:
    database = PETSc.Options()
    for key in keys:
        del database[key]
