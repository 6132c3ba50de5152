"""Checks that run on every rank: `mpiexec -n N python scenarios.py NAME ...`.

The oracle is the plain loop on the same communicator as the mesh, so no DOFs need matching.
"""

import dataclasses
import gc
import resource
import shutil
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import always_rows  # noqa: F401
import numpy as np
import pytest
import ufl
from bar import CHANGES, Bar
from dolfinx import fem, mesh
from empty_tags import check_empty_tags
from form_zoo import ZOO
from lines import constants, gap, line, lone_cell
from rod import Rod
from storage_runs import Stop, stop_at
from test_singular import cavity

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.plain_loop import plain_loop, relative_errors
from dolfinx_tdbcur.fem.columns import assembly as whole_mesh
from dolfinx_tdbcur.fem.kernels import jit
from dolfinx_tdbcur.fem.kernels import programs as kernels

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
warnings.simplefilter("error", tdb.AccuracyWarning)
warnings.filterwarnings("ignore", r"F has an integral over ds\(7\)")  # The zoo has that on purpose.


def check(case, *, tol=1e-4, steps=3, checked=(0, 5, -1), **options):
    """Solve on all ranks; compare a few samples with the plain loop, and the ranks' states."""
    span = (0, steps * case.dt)
    if "rank" not in options:
        options["tol"] = tol
    solution = tdb.solve(case.problem(), span, case.dt, scheme=case.scheme, comm=WORLD, **options)
    checked = np.array(checked) % case.num_samples
    exact = plain_loop(case, checked, t_span=span)
    error = relative_errors(case.V, solution.final.to_dense()[:, checked], exact).max()
    assert error < tol, (case.name, error)
    assert len(set(WORLD.allgather((solution.final.rank, solution.column_solves)))) == 1
    return solution


def layouts():
    """The mesh on all ranks, and a copy on each: the same answer as in serial."""
    serial = cases.heat_dirichlet(6, 40)
    values = tdb.solve(serial.problem(), (0, 3 * serial.dt), serial.dt).final.singular_values
    for comm in (WORLD, SELF):
        case = cases.heat_dirichlet(6, 40, comm)
        solution = check(case)
        assert solution.history[-1].rows > 0
        np.testing.assert_allclose(
            solution.final.singular_values[:4], values[:4], atol=1e-4 * values[0]
        )
        check(dataclasses.replace(cases.units(4, 30, comm), scheme="bdf2"), tol=1e-3)
        full = tdb.solve_full(case.problem(), (0, 0.05), 0.05, samples=[3], comm=WORLD)
        exact = plain_loop(case, [3], t_span=(0, 0.05))
        assert relative_errors(case.V, full.final.to_dense(), exact).max() < 1e-10


def every_form():
    """Every kind of form on a split mesh, and a periodic one with the samples split."""
    for build in ZOO:
        case = build(WORLD)
        assert check(case, steps=2, checked=(0, 5)).history[-1].rows > 0
    msh = tdb.periodic_mesh(mesh.create_unit_square(SELF, 4, 4), (0, 1))
    assert check(jumps(msh), steps=2).history[-1].rows > 0
    with pytest.raises(ValueError, match="COMM_SELF"):
        tdb.periodic_mesh(mesh.create_unit_square(WORLD, 4, 4), (0, 1))


def free_pressure():
    """A constant null space, whose pin lies on one rank."""
    for comm in (WORLD, SELF):
        case, exact = cavity(comm)
        state = tdb.solve(case.problem(), case.t_span, case.dt, scheme="be", comm=WORLD).final
        assert relative_errors(case.V, state.to_dense(), exact).max() < 1e-4


def models():
    """Adaptive steps, outputs, a restart and predictions: as in serial, in every layout."""
    serial, table = Rod(), Rod.table(6, seed=1, width=0.9)
    table[5] = [0, 0, 6, -5]
    folder = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
    for name, comm in (("split", WORLD), ("copied", SELF)):
        rod, path = Rod(comm=comm), folder / name
        options = {"time_tol": 1e-2, "keep_model": True, "comm": WORLD, "checkpoint": path}
        with pytest.raises(Stop):
            rod.solve(callback=stop_at(0.3), **options)
        solution = rod.solve(**options)
        times, loaded = solution.step_times, tdb.load(path, rod.V, problem=rod.problem, comm=WORLD)
        for found, rows in (
            (solution, serial.table(80)[:6]),
            (loaded.predict(rod.samples(table)), table),
        ):
            states = serial.exact(rows, times=times, all_states=True)
            for output, exact in serial.outputs_of(rows, states, times).items():
                assert gap(found.outputs[output][:, :6], exact) < (
                    3e-3 if output == "flux" else 1e-4
                )
    WORLD.barrier()
    if WORLD.rank == 0:
        shutil.rmtree(folder)


def changed_data():
    """What one rank alone can see is told once, and nothing hangs."""
    check_empty_tags(WORLD)
    folder = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
    for name, comm in (("split", WORLD), ("copied", SELF)):
        bar, path = Bar(comm), folder / name
        solution = bar.solve(keep_model=True, checkpoint=path, comm=WORLD)
        assert not WORLD.bcast(bar.said(solution))
        for cause, change in CHANGES:
            other = Bar(comm)
            loaded = tdb.load(path, other.V, problem=other.problem(backwards=True), comm=WORLD)
            change(other)
            assert cause in WORLD.bcast(other.said(loaded)), cause
        bar = Bar(comm)
        bar.pulse = 2.0
        with pytest.raises(ValueError, match="update"):
            bar.solve(keep_model=True, checkpoint=path, comm=WORLD)
    WORLD.barrier()
    if WORLD.rank == 0:
        shutil.rmtree(folder)


def other_forms():
    """Second order, a user's own step and a steady state, against their closed forms."""
    speeds = np.linspace(1, 2, 30)
    for comm in (WORLD, SELF):
        u, v, _ = line(6, comm=comm)
        old, (k, dt) = u.copy(), constants(u, 1, 1)
        for F, stated, run, exact in [
            (tdb.Dt(u, 2) + k**2 * u, {"initial_rate": 0.0}, {"scheme": "dirk4"}, np.cos(speeds)),
            ((u - old) / dt + k * old, {"previous": old, "dt": dt}, {}, (1 - speeds / 20) ** 20),
            (u**2 - k, {"steady": True}, {}, np.sqrt(speeds)),
        ]:
            problem = tdb.RandomProblem(
                F * v * ufl.dx, u, samples={k: speeds}, initial=1.0, **stated
            )
            for entry in (tdb.solve, tdb.solve_full):
                assert (
                    gap(entry(problem, (0, 1), 0.05, comm=WORLD, **run).final.at(0.3), exact) < 1e-4
                )


def groups():
    """Two groups of ranks, each with its copy of the mesh."""
    group = tdb.group_comm(WORLD, groups=2)
    check(cases.heat_dirichlet(6, 40, group), steps=2)
    check(
        jumps(mesh.create_unit_square(group, 4, 4, ghost_mode=mesh.GhostMode.shared_facet)), steps=1
    )
    with pytest.raises(ValueError, match="divisor"):
        tdb.group_comm(WORLD, groups=3)


def small():
    """More ranks than modes, than samples, or than cells; all chosen DOFs on one rank."""
    for comm in (WORLD, SELF):
        check(cases.burgers(15, 2, comm), steps=1, checked=(0, 1))
        check(cases.burgers(15, 20, comm), steps=1, rank=1, tol=0.02, witnesses=0)
    check(cases.heat(1, 20, WORLD), steps=2)

    case = cases.burgers(40, 20, WORLD)
    (xi,), x = case.samples, ufl.SpatialCoordinate(case.V.mesh)[0]
    v, dx = ufl.TestFunction(case.V), ufl.dx(scheme="vertex", degree=1)
    case.initial = ufl.conditional(x < 0.15, x * (2 + ufl.sin(xi[0] * x)), 0.0)
    case.form, case.scheme = lambda rate: (rate + case.u**2) * v * dx, "be"
    solution = check(case, steps=2, oversampling=0)
    assert sum(count > 0 for count in WORLD.allgather(len(solution.chosen_dofs))) == 1


def jumps(msh):
    """Return a DG problem with dS terms."""
    V = fem.functionspace(msh, ("DG", 1))
    u, v, xi = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, np.zeros(2))

    def form(rate):
        penalty = (2 + xi[0]) * ufl.jump(u) * ufl.jump(v) * ufl.dS
        return (rate + (1 + xi[1]) * u**2) * v * ufl.dx + penalty + u * v * ufl.ds

    return cases.Case(
        name="DG", V=V, u=u, form=form, initial=1 + ufl.SpatialCoordinate(msh)[0],
        samples={xi: np.random.default_rng(0).uniform(-1, 1, (40, 2))}, t_span=(0, 1), dt=0.02,
    )  # fmt: skip


def interior_facets():
    """dS terms across a partition are right with ghost cells, and refused without."""
    for ghosts in (mesh.GhostMode.shared_facet, mesh.GhostMode.none):
        case = jumps(mesh.create_unit_square(WORLD, 4, 4, ghost_mode=ghosts))
        if ghosts == mesh.GhostMode.none and WORLD.size > 1:
            with pytest.raises(ValueError, match="shared_facet"):
                case.problem()
        else:
            assert check(case, steps=2).history[-1].rows > 0


def refusals():
    """Ranks that disagree on the problem are refused, on all of them."""
    for comm in (WORLD, SELF):
        with pytest.raises(ValueError, match="samples differ"):
            tdb.solve(cases.heat(3, 9, comm, seed=WORLD.rank).problem(), (0, 1), 1, comm=WORLD)
    with pytest.raises(ValueError, match="copies of the mesh differ"):
        tdb.solve(cases.heat(3 + WORLD.rank, 9).problem(), (0, 1), 1, comm=WORLD)
    case = dataclasses.replace(cases.heat(3, 9), initial=lambda x: x[0] * (1 + WORLD.rank))
    with pytest.raises(ValueError, match="initial data differ"):
        tdb.solve(case.problem(), (0, 1), 1, comm=WORLD)
    problem = cases.heat(3, 9, WORLD).problem()
    with pytest.raises(ValueError, match="samples differs"):
        tdb.solve_full(problem, (0, 1), 1, samples=[WORLD.rank])
    with pytest.raises(ValueError, match="seed differs"):
        tdb.solve(problem, (0, 1), 1, seed=WORLD.rank)
    with pytest.raises(ValueError, match="dt differs"):
        tdb.solve(problem, (0, 1), 1 / (1 + WORLD.rank))
    with pytest.raises(ValueError, match="all the ranks of the mesh"):
        tdb.solve(cases.heat(3, 9, WORLD).problem(), (0, 1), 1, comm=SELF)


def errors():
    """An error on one rank is raised on all, with the solution so far."""

    def fail(at):
        if WORLD.rank == WORLD.size - 1 and getattr(at, "t", at) > 0.06:
            raise KeyError("on one rank")

    for comm in (WORLD, SELF):
        case = cases.heat(4, 20, comm)
        for problem, callback in ((dataclasses.replace(case, update=fail), None), (case, fail)):
            with pytest.raises(KeyError, match="on one rank") as caught:
                tdb.solve(problem.problem(), (0, 1), 0.05, comm=WORLD, callback=callback)
            assert caught.value.solution.final.t == pytest.approx(0.1 if callback else 0.05)
        next(iter(case.samples.values()))[13] = 1e4
        with pytest.raises(tdb.SampleError) as caught:
            tdb.solve(case.problem(), (0, 1), 0.05, comm=WORLD)
        assert caught.value.index == 13


def lone_choices():
    """What one rank alone sees does not part it from the others."""
    case, last = cases.burgers(15, 4, WORLD), WORLD.rank == WORLD.size - 1
    cells = WORLD.allgather(case.V.mesh.topology.index_map(1).size_local)
    assert min(cells) < max(cells)
    with mock.patch.object(whole_mesh, "_MOST_ENTRIES", 4 * min(cells)):
        check(case, steps=1, checked=(0, 1))

    failing = mock.Mock(side_effect=jit.CompileError("no disk")) if last else kernels._vectorised
    with mock.patch.object(kernels, "_vectorised", failing), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        check(case, steps=1, checked=(0, 1))
        warnings.simplefilter("error", RuntimeWarning)
        with pytest.raises(RuntimeWarning, match="no disk"):
            check(case, steps=1)

    # The numberings of these spaces agree on a rank that has no cells.
    msh = lone_cell()
    V, pair = (fem.functionspace(msh, ("DG", 1, shape)) for shape in (None, (2,)))
    u, both, k = fem.Function(V), fem.Function(pair), fem.Constant(msh, 0.0)
    both.interpolate(lambda x: np.array([x[0], 2 + x[0]]))
    u.interpolate(lambda x: 2 + x[0])
    F = (tdb.Dt(u) + k * u) * ufl.TestFunction(V) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: [1.0]}, initial=both.sub(1))
    found = tdb.solve_full(problem, (0, 1), 1, scheme="be").final.to_dense()[:, 0]
    np.testing.assert_allclose(found, u.x.array[: len(found)] / 2)


def compiles():
    """Every rank compiles for a mesh of its own. The answer is that of backward Euler."""
    V = fem.functionspace(mesh.create_unit_interval(SELF, 8), ("Lagrange", 1))
    u, v, rate = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    rates, F = np.linspace(0, 1, 20), (tdb.Dt(u) + rate * u) * v * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={rate: rates}, initial=lambda x: 1 + 0 * x[0])
    state = tdb.solve(problem, (0, 1), 0.5, scheme="be", comm=WORLD).final
    np.testing.assert_allclose(state.to_dense()[0], (1 + rates / 2) ** -2, rtol=1e-6)


def growth(work, repeats):
    """Return the rise of the peak memory, in MiB, over the last two thirds of some work."""
    for count in range(repeats):
        if count == repeats // 3:
            gc.collect()
            before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        work()
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def long_run():
    """Many steps and many samples use up neither memory nor communicators."""
    case = cases.burgers(15, 3000, WORLD)
    state = tdb.solve(case.problem(), (0, 0.01), 0.01, scheme="be").final
    reused = fem.Function(case.V)
    kept = [state.sample(i, out=reused).x.array.copy() for i in range(3000)]
    np.testing.assert_allclose(
        np.transpose(kept)[: len(state.to_dense())], state.to_dense(), atol=1e-14
    )
    problem = cases.burgers(15, 4, WORLD).problem()
    stepper = tdb.Stepper(problem, (0, 0.3), 1e-4, scheme="be", rank=1, witnesses=0, oversampling=1)
    assert growth(stepper.advance, 3000) < 8  # The history takes 1 KiB a step.


def many_problems():
    """Problems and unfinished steppers give their communicators back."""
    case = cases.burgers(15, 2, WORLD)
    owned = case.V.dofmap.index_map.size_local
    case.samples, case.initial = {}, np.ones((owned, 2))

    def work():
        tdb.Stepper(case.problem(), (0, 1), 0.01, scheme="be", rank=2, witnesses=0).advance()

    assert growth(work, 1000) < 20


if __name__ == "__main__":
    try:
        for name in sys.argv[1:]:
            globals()[name]()
            if WORLD.rank == 0:
                print(f"{name} passed", flush=True)
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        WORLD.Abort(1)
