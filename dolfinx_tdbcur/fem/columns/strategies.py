"""The ways to solve a stage, as PETSc options, and how a user's options change them."""

from __future__ import annotations

import itertools
import re
import weakref
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_tdbcur.fem.blocks import cell_dofs
from dolfinx_tdbcur.fem.columns.linear.defaults import LinearSolver, Options, pivoting
from dolfinx_tdbcur.fem.space import Space

EXACT = ("lu", "cholesky", "redundant")
"""The preconditioners that are whole factorisations."""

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
# These define the splits of `fieldsplit`.
_SPLITS = re.compile(r"pc_fieldsplit_(detect_saddle_point|block_size|\d+_fields)")
# These are for Newton's method and for the accuracy of its steps, and not for other linear solves.
_OF_NEWTON = re.compile(r"snes_|npc_|ksp_(\w*tol|max_it)$")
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
        symmetric: The user's linear solver needs a symmetric matrix.
        default: The package's linear solver, if it is one of its list.
        preconditioned: The preconditioner is built from the user's form for it.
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
    default: LinearSolver | None
    preconditioned: bool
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


def _cleaned(user: Options) -> dict[str, object]:
    return {k.lstrip("-"): v for k, v in user.items() if not k.endswith(_IGNORED)}


def names_solver(user: Options) -> bool:
    """Tell whether the user's options choose the linear solver."""
    return not {"ksp_type", "pc_type", "pc_factor_mat_solver_type"}.isdisjoint(_cleaned(user))


def _linear(space: Space, given: Options, default: LinearSolver | None) -> dict[str, object]:
    """Return the options of the linear solver that the given ones complete."""
    if not names_solver(given):
        return dict(default.options(space)) if default else pivoting(space)
    whole = "pc_factor_mat_solver_type" in given or given.get("ksp_type") == "preonly"
    return pivoting(space) if given.get("pc_type", "lu" if whole else "") in EXACT[:2] else {}


def _for_any_solve(user: Options) -> dict[str, object]:
    return {key: value for key, value in _cleaned(user).items() if not _OF_NEWTON.match(key)}


def rough_options(space: Space, user: Options, default: LinearSolver | None) -> Options:
    """Return the options of a linear solver outside Newton's method."""
    return _linear(space, user, default) | _for_any_solve(user)


def strategies(
    space: Space, user: Options, default: LinearSolver | None = None, *, has_form: bool = False
) -> Strategies:
    """Return the strategies, given the default linear solver and whether the user gave a `P`."""
    user, own_solver = _cleaned(user), not names_solver(user)
    symmetric = not _SYMMETRIC.isdisjoint({user.get("ksp_type"), user.get("pc_type")})

    def strategy(given: Options, search: str = "basic", *, tuned: bool = False) -> Strategy:
        chosen = default if tuned and own_solver else None
        listed = tuned and not (chosen and chosen.family == "pivoting")
        preconditioned = has_form and (listed or names_solver(given))
        linear = _linear(space, given, chosen)
        if preconditioned and linear.get("ksp_type") == "preonly":
            linear["ksp_type"] = "gmres"
        options = {"snes_type": "newtonls", "snes_linesearch_type": search, **linear}
        options |= {"snes_max_it": _ITERATIONS[tuned], **given}
        scaled = all(_BLIND_TO_SCALE.fullmatch(f"{key}={value}") for key, value in given.items())
        iterative = options.get("ksp_type") != "preonly"
        factors = own_solver and options["pc_type"] in EXACT and not preconditioned
        return Strategy(
            options,
            scaled,
            stated=given is user and bool(user),
            binding=not _STOPPING.isdisjoint(given),
            lag_factors=scaled and iterative and factors,
            tune_ksp=iterative and "ksp_rtol" not in given,
            symmetric=symmetric,
            default=chosen,
            preconditioned=preconditioned,
        )

    solvers = _for_any_solve(user)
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


def describe(pc: PETSc.PC, space: Space, options: Options) -> None:
    """Make the blocks, or a mixed space's parts, the splits of `fieldsplit`, unless it has some."""
    if pc.getType() != "fieldsplit" or any(_SPLITS.fullmatch(key) for key in options):
        return
    splits = [space.labels[block.rows] for block in space.blocks.values()]
    if (V := space.lone) is not None:
        parts = (np.unique(cell_dofs(V.sub(i))) for i in range(V.num_sub_spaces))
        splits = [space.labels[dofs[dofs < space.owned]] for dofs in parts]
    if len(splits) < 2:
        raise ValueError(
            "petsc_options ask for pc_type fieldsplit, but the unknown has only one field. Choose "
            "another preconditioner, or put the fields into one space with basix.ufl.mixed_element."
        )
    for i, labels in enumerate(splits):
        split = PETSc.IS().createGeneral(labels.astype(PETSc.IntType), comm=pc.getComm())
        pc.setFieldSplitIS((str(i), split))
        split.destroy()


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
