"""Every way to write one solve: with trial functions, on several spaces, on submeshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import small_loops as loops
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import dolfinx_tdbcur as tdb
from benchmarks.loops.plain import Assign, Loop, Solve, gap

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOME, DT = [0, 1, 2], 0.1


def test_each_way_to_write_a_linear_step_keeps_the_quadrature_of_its_sides():
    s = loops.Square(3, 3, MPI.COMM_SELF)
    V, v, u, old, c = s.functions(("P", 1), 3)
    du, k = ufl.TrialFunction(V), s.uniform(1, 2)
    c.interpolate(lambda x: 1 + x[0] ** 2)
    # The first is a one-point rule, and the others read the same function.
    a = k * c * dot(grad(du), grad(v)) * dx + du * v / DT * ufl.ds

    def L(before):
        return ufl.sin(9 * c) * v * dx + before * v / DT * ufl.ds

    exact = []
    for value in s.samples[k]:
        old.x.array[:], k.value = 1, value
        for _ in range(2):
            matrix, load = fem.assemble_matrix(fem.form(a)), fem.assemble_vector(fem.form(L(old)))
            old.x.array[:] = np.linalg.solve(matrix.to_dense(), load.array)
        exact.append(old.x.array.copy())
    given = {"samples": s.samples, "initial": 1.0}
    for problem in [
        tdb.RandomProblem(a == L(old), u, previous=old, **given),
        tdb.RandomProblem(a, u, L=L(old), previous=old, **given),
        tdb.RandomProblem(a - L(old), u, previous=old, **given),
        tdb.RandomProblem(a - L(old) == 0, u, previous=old, **given),
        tdb.RandomProblem(a == L(u), u, **given),
        tdb.RandomProblem.from_step([tdb.Solve(a == L(u), u)], samples=s.samples, initial={u: 1.0}),
    ]:
        assert gap(tdb.solve_full(problem, (0, 2 * DT), DT).final[u].to_dense().T, exact) < 1e-9


class Pair:
    """Two species that turn into each other, on spaces of their own and on a mixed one."""

    def __init__(self):
        self.square = s = loops.Square(3, 40, MPI.COMM_SELF)
        self.spaces = [fem.functionspace(s.mesh, ("P", degree)) for degree in (2, 1)]
        self.new, self.old = ([fem.Function(V) for V in self.spaces] for _ in range(2))
        self.W, self.k = ufl.MixedFunctionSpace(*self.spaces), s.uniform(1, 2)
        self.initial = [1 + s.x[0], self.k * s.x[1]]
        self.bcs = [tdb.DirichletBC(self.k, loops.dofs(self.spaces[1], loops.left), self.spaces[1])]

    def rows(self, values, rates, tests):
        (a, b), (v, w), k = values, tests, self.k
        first = (rates[0] + k * a - b) * v + dot(grad(a), grad(v))
        return [
            first * dx(degree=4),
            ((rates[1] - a) * w + k * dot(grad(b), grad(w))) * dx(degree=4),
        ]

    def solved(self, F, span=(0, 2 * DT), **options):
        given = {"samples": self.square.samples, "initial": self.initial, "bcs": self.bcs}
        return tdb.solve(
            tdb.RandomProblem(F, self.new, **given | options), span, DT, tol=1e-7
        ).final

    def on_mixed_space(self, order=1):
        element = basix.ufl.mixed_element([V.ufl_element() for V in self.spaces])
        M = fem.functionspace(self.square.mesh, element)
        w, edge = (
            fem.Function(M),
            fem.locate_dofs_geometrical((M.sub(1), self.spaces[1]), loops.left),
        )
        F = sum(self.rows(ufl.split(w), tdb.Dt(w, order), ufl.TestFunctions(M)))
        problem = tdb.RandomProblem(
            F, w, samples=self.square.samples, initial=ufl.as_vector(self.initial),
            initial_rate=1.0 if order == 2 else None, bcs=[tdb.DirichletBC(self.k, edge, M.sub(1))],
        )  # fmt: skip
        return tdb.solve_full(problem, (0, 2 * DT), DT).final.at([[0.3, 0.4], [0.9, 0.2]])


def test_blocked_forms_with_dt_equal_the_mixed_form():
    pair = Pair()
    exact, rates = pair.on_mixed_space(), [tdb.Dt(u) for u in pair.new]
    whole = sum(pair.rows(pair.new, rates, ufl.TestFunctions(pair.W)))
    listed = pair.rows(pair.new, rates, [ufl.TestFunction(V) for V in pair.spaces])
    trials = ufl.TrialFunctions(pair.W)
    linear = sum(pair.rows(trials, [tdb.Dt(u) for u in trials], ufl.TestFunctions(pair.W)))
    for F in (whole, listed, ufl.extract_blocks(whole), linear):
        assert gap(pair.solved(F).at([[0.3, 0.4], [0.9, 0.2]]), exact) < 1e-6


@pytest.mark.slow
def test_blocked_forms_take_a_second_derivative_a_jacobian_and_a_preconditioner():
    pair, points = Pair(), [[0.3, 0.4], [0.9, 0.2]]
    tests, trials = ufl.TestFunctions(pair.W), ufl.TrialFunctions(pair.W)
    second = sum(pair.rows(pair.new, [tdb.Dt(u, 2) for u in pair.new], tests))
    found = pair.solved(second, initial_rate=[1.0, 1.0])
    assert gap(found.at(points), pair.on_mixed_space(2)) < 1e-6

    F, exact = sum(pair.rows(pair.new, [tdb.Dt(u) for u in pair.new], tests)), pair.on_mixed_space()
    diagonal = [dot(grad(u), grad(v)) * dx for u, v in zip(trials, tests, strict=True)]
    options = {"ksp_type": "gmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    for more in (
        {"J": ufl.extract_blocks(sum(pair.rows(trials, [0, 0], tests)))},
        {"J": sum(pair.rows(trials, [1.05 * tdb.Dt(u) for u in trials], tests))},
        {"P": [[diagonal[0], None], [None, diagonal[1]]], "petsc_options": options},
    ):
        assert gap(pair.solved(F, **more).at(points), exact) < 1e-6


def test_tables_with_previous_equal_the_plain_loop():
    pair = Pair()
    new, old, tests = pair.new, pair.old, ufl.TestFunctions(pair.W)
    for u in old:
        u.x.array[:] = 1

    def rows(values):
        return pair.rows(values, [(u - f) / DT for u, f in zip(values, old, strict=True)], tests)

    body = [Solve(rows(new), new), *map(Assign, old, new)]
    loop, trials = Loop(body, pair.square.samples, new, DT, 2), ufl.TrialFunctions(pair.W)
    a = sum(pair.rows(trials, [u / DT for u in trials], tests))
    L = sum(f / DT * v * dx for f, v in zip(old, tests, strict=True))
    given = {"previous": old, "initial": 1.0, "bcs": ()}
    for F, more in ((a == L, {}), (ufl.extract_blocks(a), {"L": ufl.extract_blocks(L)})):
        assert loop.error(pair.solved(F, **given, **more), SOME) < 1e-6


@loops.needs_real
def test_a_real_multiplier_fixes_the_mean_of_a_steady_field():
    s = loops.Square(8, 100, MPI.COMM_SELF)
    V, _, u = s.functions(("P", 2), 1)
    R, _, sink = s.functions(basix.ufl.real_element("triangle"), 1)
    W, k, mean = ufl.MixedFunctionSpace(V, R), s.uniform(1, 2), s.uniform(1, 2)
    (du, c), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (k * dot(grad(du), grad(v)) + c * v + du * q) * dx
    L = (6 * s.x[0] * v + mean * q) * dx
    problem = tdb.RandomProblem(a == L, [u, sink], samples=s.samples, steady=True)
    final = tdb.solve(problem, tol=1e-5).final
    np.testing.assert_allclose(final[sink].to_dense(), 3, rtol=1e-4)
    exact = s.samples[mean] + (1.5 - 1 - 0.25) / s.samples[k]  # k u = 1.5 x^2 - x^3, and a level.
    assert gap(final[u].at([1.0, 0.5]), exact) < 1e-3


def test_bad_blocks_and_submeshes_are_refused():
    pair = Pair()
    new, tests = pair.new, [ufl.TestFunction(V) for V in pair.spaces]
    F, du = pair.rows(new, [tdb.Dt(u) for u in new], tests), ufl.TrialFunction(pair.spaces[0])
    s, given = pair.square, {"samples": pair.square.samples, "initial": 0.0}
    half, _, maps = s.submesh(2, lambda x: x[0] < 0.7)
    _, w, c = s.functions(("P", 1), 1, half)
    twins = [new[0], fem.Function(pair.spaces[0])]
    shared = [(tdb.Dt(u) + pair.k) * tests[0] * dx for u in twins]
    clamp = fem.dirichletbc(0.0, np.zeros(1, np.int32), pair.spaces[0])
    everywhere, steady = (pair.k * c - 1) * w * dx(s.mesh), {"steady": True}
    for F_, u, options, message in [
        (F[:1], new, {}, "1 entries for 2 unknowns"),
        (F, new, {"initial": [0.0]}, "initial has 1 entries"),
        (F, new, {"previous": pair.old[0]}, "list of 2"),
        (F, new, {"J": [[None], [None]]}, "Row 0 of J has 1 entries"),
        (F[::-1], new, {}, "order of the forms"),
        ([F[0], None], new, {}, "no equation for the unknown at index 1"),
        ([fem.form(new[0] * tests[0] * dx), F[1]], new, {}, "compiled form"),
        (F, new, {"bcs": [tdb.DirichletBC(0.0, [0])]}, "Pass it as V"),
        (shared, twins, {"bcs": [clamp]}, "clone"),
        (pair.k * du**2 * tests[0] * dx, new[0], steady, "not linear in its trial"),
        (pair.k * new[0] * du * tests[0] * dx, new[0], steady, "Picard"),
        (everywhere, c, steady, "no entity map.*entity_maps="),
        (everywhere, c, steady | {"entity_maps": "map"}, "pass the maps as"),
        (everywhere, c, steady | {"entity_maps": maps}, "submesh of its test function lacks 6"),
    ]:  # fmt: skip
        with pytest.raises((TypeError, ValueError), match=message):
            tdb.RandomProblem(F_, u, **given | options)
    with pytest.warns(UserWarning, match="lacks 6 of its entities.*zero"):
        tdb.RandomProblem([F[0] + c * tests[0] * dx(s.mesh), F[1]], new, entity_maps=maps, **given)


def test_an_equation_on_facets_reads_the_constants_of_the_parent_mesh():
    s = loops.Square(2, 40, MPI.COMM_SELF)
    side = mesh.create_submesh(s.mesh, 1, mesh.locate_entities_boundary(s.mesh, 1, loops.left))[0]
    (_, v, u), M = s.functions(("P", 1), 1), fem.functionspace(side, ("P", 1))
    m, w, k, q = fem.Function(M), ufl.TestFunction(M), s.uniform(1, 2), s.uniform(3, 4)
    F = [(tdb.Dt(u) + k * u) * v * dx, (tdb.Dt(m) + k * m - q) * w * dx(side)]
    problem = tdb.RandomProblem(F, [u, m], samples=s.samples, initial=[1.0, 0.0])
    outputs = {"loss": k * m * dx(side)}
    solution = tdb.solve(problem, (0, 3 * DT), DT, scheme="be", tol=1e-7, outputs=outputs)
    exact = s.samples[q] * (1 - (1 + DT * s.samples[k]) ** -3)
    np.testing.assert_allclose(solution.outputs["loss"][-1], exact, rtol=1e-6)


def test_extracted_blocks_may_end_before_the_last_unknown():
    s = loops.Square(1, 3, MPI.COMM_SELF)
    (V, _, u), (Q, _, p), k = s.functions(("P", 1), 1), s.functions(("P", 1), 1), s.uniform(1, 2)
    M = ufl.MixedFunctionSpace(V, Q)
    (du, dp), (v, q) = ufl.TrialFunctions(M), ufl.TestFunctions(M)
    a, L = map(ufl.extract_blocks, (((du + dp) * v + (dp - 2 * du) * q) * dx, k * v * dx))
    problem = tdb.RandomProblem(a, [u, p], L=L, steady=True, samples=s.samples)
    np.testing.assert_allclose(tdb.solve_full(problem).final[u].to_dense()[0], s.samples[k] / 3)
