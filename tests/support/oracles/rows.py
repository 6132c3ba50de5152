"""Compares the rows that the package assembles on a patch with DOLFINx's full assembly."""

import numpy as np
import ufl
from dolfinx import fem, la

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem.rows.equations import AllRows, ChosenRows
from dolfinx_tdbcur.problem.derivative import terminals_in
from dolfinx_tdbcur.problem.differences import Differencing


def full_assembly(case, sample, state, past, sigma):
    """Return the residual and the dense Jacobian, with no Dirichlet rows, by plain DOLFINx."""
    z = fem.Function(case.V)
    case.u.x.array[:], z.x.array[:] = state, past
    for constant, values in case.samples.items():
        constant.value[...] = values[sample]
    F = case.form(fem.Constant(case.V.mesh, sigma) * (case.u - z))
    residual = fem.assemble_vector(fem.form(F))
    residual.scatter_reverse(la.InsertMode.add)
    return residual.array, fem.assemble_matrix(fem.form(ufl.derivative(F, case.u))).to_scipy()


def assert_rows_match(case, points=None, *, t=0.3, sigma=7.0):
    """Check residual rows, Jacobian rows and neighbours at random states of a serial case."""
    random = np.random.default_rng(1)
    F = case.form(tdb.Dt(case.u))
    # The Dirichlet data are left out, and with them the inputs that only they read.
    used = {xi: values for xi, values in case.samples.items() if xi in set(F.constants())}
    initial = fem.Function(case.V) if used else case.initial
    clock = case.t if case.update or case.t in set(terminals_in(F)) else None
    problem = tdb.RandomProblem(
        F, case.u, samples=used or case.samples, initial=initial, t=clock, update=case.update
    )
    parts = record_of(problem).discretise(Differencing())
    size, modes, samples = parts.space.size, 3, np.array([2, 0, 1, 4, 3])
    if points is None:
        points = np.sort(random.choice(size, min(size, 9), replace=False))
    data = parts.inputs.read(t, parts.boundary.read) | {parts.inputs.sigma: np.array([sigma])}
    if case.t is not None:
        case.t.value = t
    basis, gains = random.uniform(0.1, 0.4, (size, modes)), random.uniform(1, 2, len(points))
    state, past = random.uniform(0.5, 1, (2, modes, len(samples)))

    rows = ChosenRows(parts, points, gains, basis, modes, [data])
    residual = rows.residual(0, samples, past[None])(state)
    everywhere = AllRows(parts, basis, modes, [data]).residual(0, samples, past[None], state)
    solve = rows.linearise(0, samples, past[None], state, np.eye(modes))
    # The solver is the pseudo-inverse of the reduced Jacobian. Its columns show all of it.
    units = [np.repeat(unit[:, None], len(samples), axis=1) for unit in np.eye(len(points))]
    inverses = np.array([solve(unit) for unit in units])
    # Shuffled, so that the factorisation must pivot.
    tests = inverses[:, :, 0].T[::-1]
    steps = rows.linearise(0, samples, past[None], state, np.eye(modes), tests)(residual)
    for k in (0, 4):
        vector, matrix = full_assembly(
            case, samples[k], basis @ state[:, k], basis @ past[:, k], sigma
        )
        scale = np.abs(vector).max()
        np.testing.assert_allclose(
            residual[:, k] / gains, vector[points], atol=1e-12 * scale, rtol=0
        )
        np.testing.assert_allclose(everywhere[:, k], vector, atol=1e-12 * scale, rtol=0)
        reduced = gains[:, None] * (matrix @ basis)[points]
        slack = 1e-13 * np.linalg.cond(reduced) ** 2 * np.abs(reduced).max()
        np.testing.assert_allclose(np.linalg.pinv(inverses[:, :, k].T), reduced, atol=slack, rtol=0)
        square, right = tests @ reduced, tests @ residual[:, k]
        slack = 1e-11 * (np.abs(tests) @ np.abs(reduced) @ np.abs(steps[:, k])).max()
        np.testing.assert_allclose(square @ steps[:, k], right, atol=slack, rtol=0)
    graph = np.setdiff1d(matrix.tocsr()[points].indices, points)
    np.testing.assert_array_equal(np.setdiff1d(rows._jacobian[0].patch.dofs(case.V), points), graph)
