"""What steady problems, second-order forms, outputs, predictions and answers cost, on one core.

Each line is a ratio of CPU times in this one run, with compiling left out.
"""

import argparse
import functools
import tracemalloc

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import interpolate, stats

import dolfinx_tdbcur as tdb
from benchmarks import cases
from benchmarks.applications import small
from benchmarks.applications.speed import LOOP_NEWTON, TOL, cpu_timed, time_plain_loop, warm_up
from benchmarks.case import Case, Field, matern_field
from benchmarks.norms import relative_errors
from benchmarks.plain_solver import PlainSolver
from benchmarks.tables import header, row

CHECKED = list(range(20, 28))


def checked(state) -> np.ndarray:
    """Return a few ordinary samples of a state."""
    return np.column_stack([state.sample(i).x.array for i in CHECKED])


def steady(samples: int, fine: float) -> None:
    """Nonlinear diffusion with a log-normal field of 8 modes, beside the plain loop."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, *[round(126 * fine)] * 2)
    V, count = fem.functionspace(msh, ("Lagrange", 1)), samples * 5 // 2
    u, v = fem.Function(V), ufl.TestFunction(V)
    normal = np.random.default_rng(0).standard_normal((count, 8))
    g, field = matern_field(msh, normal, length=0.4, std=0.5)
    F = (ufl.exp(g) * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx(degree=2)
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] % 1, 0))
    bcs = [fem.dirichletbc(0.0, sides, V)]
    solver = PlainSolver(F, u, bcs, u, linear=False, petsc_options=LOOP_NEWTON, tight=False)

    def loop(sample: int) -> np.ndarray:
        g.x.array[:], u.x.array[:] = field[sample], 0
        if solver.solve() <= 0:
            raise RuntimeError(f"The plain loop failed for sample {sample}.")
        return u.x.array.copy()

    loop(0)
    plain, exact = cpu_timed(lambda: np.column_stack([loop(i) for i in CHECKED]))
    problem = tdb.RandomProblem(F, u, samples={g: field.on(V)}, initial=0.0, bcs=bcs, steady=True)
    tdb.solve(problem, rank=12, witnesses=0)  # Compile.
    seconds, solution = cpu_timed(lambda: tdb.solve(problem, tol=TOL))
    error = relative_errors(V, checked(solution.final), exact).max() / TOL
    gain = plain / len(CHECKED) * count / seconds
    name = f"Steady diffusion, {len(exact):,} DOFs, {count:,} samples"
    row(name, f"{gain:.0f}x the plain loop's speed", f"{error:.2f}")


def as_second_order(case: Case) -> tdb.RandomProblem:
    """Return the cantilever with `Dt(u, 2)`, on the space of its displacement."""
    W = case.V.sub(0).collapse()[0]
    u, v = fem.Function(W), ufl.TestFunction(W)
    # The first-order form, tested in the velocity alone, is the equation of motion.
    state, rate = (ufl.as_vector([*a, *b]) for a, b in ((u, tdb.Dt(u)), (tdb.Dt(u), tdb.Dt(u, 2))))
    tests = {ufl.TestFunction(case.V): ufl.as_vector([0, 0, 0, *v])}
    F = ufl.replace(case.form(rate), tests | {case.u: state})
    clamp = fem.locate_dofs_geometrical(W, lambda x: np.isclose(x[0], 0))
    return tdb.RandomProblem(
        F, u, t=case.t, samples=case.samples, initial=0.0, initial_rate=0.0,
        bcs=[fem.dirichletbc(np.zeros(3), clamp, W)],
    )  # fmt: skip


def second_order(samples: int, fine: float) -> None:
    """The cantilever with `Dt(u, 2)`, beside its first-order form."""
    case, times = small.cantilever(samples, fine), []
    W, dofs = case.V.sub(0).collapse()
    for stated in (case.problem(), as_second_order(case)):
        warm_up(case, stated)
        seconds, solution = cpu_timed(lambda p=stated: tdb.solve(p, case.t_span, case.dt, tol=TOL))
        times.append(seconds)
    exact = tdb.solve_full(case.problem(), case.t_span, case.dt, samples=CHECKED).final.to_dense()
    error = relative_errors(W, checked(solution.final), exact[np.ravel(dofs)]).max() / TOL
    gain = f"{times[0] / times[1]:.1f}x the first-order form's speed"
    row("Cantilever with `Dt(u, 2)`", gain, f"{error:.2f}")


def drawn_from(case: Case, count: int) -> dict:
    """Return new samples: each parameter of another of the case's, drawn in a little."""
    random, new = np.random.default_rng(5), {}
    for item, values in case.samples.items():
        table = values.coordinates if isinstance(values, Field) else values
        picks = random.integers(len(table), size=(count, *table.shape[1:]))
        new[item] = 0.99 * np.take_along_axis(table, picks, 0) + 0.01 * table.mean(axis=0)
    return new


def model(name: str, samples: int, fine: float) -> None:
    """An application's run with a flux, and predictions from it."""
    case = small.APPLICATIONS[name](samples, fine)
    problem, msh, run = case.problem(), case.V.mesh, (case.t_span, case.dt)
    factor = next(iter(case.samples))
    factor = ufl.exp(factor if factor.ufl_shape == () else factor[0])
    flux = {"flux": factor * ufl.dot(ufl.grad(case.u), ufl.FacetNormal(msh)) * ufl.ds(degree=2)}
    warm_up(case, problem)
    tdb.Stepper(problem, *run, outputs=flux)
    bare, solution = cpu_timed(lambda: tdb.solve(problem, *run, tol=TOL, keep_model=True))
    recorded, _ = cpu_timed(
        lambda: tdb.solve(problem, *run, tol=TOL, keep_model=True, outputs=flux)
    )
    row(
        f"{case.name}: a boundary flux at every step",
        f"{recorded / bare:.2f} of the time without",
        "",
    )

    new, rows = drawn_from(case, samples), sum(step.seconds["rows"] for step in solution.history)
    fields = {k: Field(v.modes, new[k]) for k, v in case.samples.items() if isinstance(v, Field)}
    case.samples = new | fields
    plain, exact = time_plain_loop(case, CHECKED)
    for label, check in (("a batch", False), ("a checked batch", True)):
        seconds, found = cpu_timed(lambda check=check: solution.predict(new, check=check))
        error = relative_errors(case.V, checked(found.final)[:, : exact.shape[1]], exact).max()
        row(
            f"{case.name}: {label}", f"{seconds / rows:.2f} of the run's rows", f"{error / TOL:.2f}"
        )
    one = {item: values[:1] for item, values in new.items()}
    alone = min(cpu_timed(lambda: solution.predict(one, check=False))[0] for _ in range(3))
    row(f"{case.name}: one sample", f"{alone / plain:.3f} of a plain solve", "")


def rare(samples: int, fine: float) -> None:
    """The chance, about 1e-5, that the drawdown at the aquifer's well passes a limit."""
    case = small.aquifer(samples, fine)
    field, storativity, discharge = case.samples
    covariance = tdb.Covariance.matern(300.0, nu=1.5, std=0.5)
    laws = {
        field: tdb.karhunen_loeve(field.function_space, covariance, modes=20),
        storativity: stats.lognorm(0.3, scale=1e-4),
        discharge: stats.lognorm(0.1, scale=5e-3),
    }
    F, drawn = case.form(tdb.Dt(case.u)), tdb.Inputs(laws).draw(samples)
    problem = tdb.RandomProblem(F, case.u, samples=drawn, initial=case.initial, bcs=case.bcs)
    run, well = (problem, case.t_span, case.dt), {"well": (500, 500)}
    warm_up(case, problem)
    bare, solution = cpu_timed(lambda: tdb.solve(*run, tol=TOL, outputs=well, keep_model=True))
    if not all(step.rows for step in solution.history):
        row(
            "Aquifer: a rare event", "not measured: at this size all samples are solved in full", ""
        )
        return
    logs = np.log(solution.outputs["well"][-1])  # The drawdown is nearly log-normal.
    limit = np.exp(logs.mean() + stats.norm.isf(1e-5) * logs.std())
    seconds, found = cpu_timed(lambda: solution.probability("well", above=limit))
    full = found.full_solves * len(solution.history) / solution.column_solves
    row(
        f"Aquifer: a probability of {found.value:.1e}, to 10%",
        f"{seconds / bare:.1f} of the run; {found.reduced_solves / samples:.1f} of its samples, "
        f"{full:.1f} of its full solves",
        "",
    )


def records(samples: int, fine: float) -> None:
    """The aquifer with the same history of its well's discharge, listed at few times or at many."""
    case, seconds = small.aquifer(samples, fine), []
    *_, discharge = case.samples
    few = np.linspace(*case.t_span, 10)
    values = case.samples[discharge][:, None] * np.random.default_rng(0).uniform(
        0.8, 1.2, (samples, len(few))
    )
    history = interpolate.make_interp_spline(few, values, k=1, axis=1)
    warm_up(case, case.problem())
    for times in (few, np.linspace(*case.t_span, 10_000)):
        case.samples[discharge] = tdb.TimeSeries(times, history(times))
        seconds.append(cpu_timed(lambda: case.solve(tol=TOL))[0])
    row(
        "Aquifer: histories of 10,000 values",
        f"{seconds[1] / seconds[0]:.2f} of the time with 10",
        "",
    )


def many(samples: int, fine: float) -> None:
    """A million predictions, for 4,000 samples in the run, of Heat over four steps."""
    case, count = cases.heat(round(64 * fine), samples), 250 * samples
    solution = tdb.solve(case.problem(), case.t_span, 0.125, scheme="be", tol=TOL, keep_model=True)
    new = drawn_from(case, count)
    tracemalloc.start()
    seconds, _found = cpu_timed(lambda: solution.predict(new, check=False))
    held, peak = (size / 2**20 for size in tracemalloc.get_traced_memory())
    tracemalloc.stop()
    row(
        f"Heat: {count:,} samples",
        f"{seconds:.0f} s; {peak:.0f} MiB, of which the result is {held:.0f}",
        "",
    )


def main() -> None:
    """Print the table."""
    studies = {study.__name__: study for study in (steady, second_order, rare, records, many)}
    studies |= {name: functools.partial(model, name) for name in ("aquifer", "slow_heat")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=studies)
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--fine", type=float, default=1.0, help="a factor on the cells a side")
    arguments = parser.parse_args()
    header("Case", "Cost", "Error / `tol`")
    for name in arguments.only:
        studies[name](arguments.samples, arguments.fine)


if __name__ == "__main__":
    main()
