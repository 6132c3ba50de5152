"""Random shapes, against a plain loop that moves the mesh."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import small_loops as loops
import ufl
from dolfinx import fem, mesh
from ufl import dot, dS, ds, dx, grad, inner

import dolfinx_tdbcur as tdb
from benchmarks.loops.plain import Assign, Loop, Solve, gap

SOME, DT = [3, 4, 5], 0.1


def bump(x, height, place, module):
    return [0.3 * height * x[1] ** 2, height * x[1] * module.exp(-4 * (x[0] - place) ** 2)]


def moved(s, loop, height, place, outputs, before=()):
    """Return what the plain loop gives on each sample's mesh."""
    nodes, found = s.mesh.geometry.x.copy(), []
    for i in SOME:
        shift = bump(nodes.T, s.samples[height][i], s.samples[place][i], np)
        s.mesh.geometry.x[:, :2] = nodes[:, :2] + np.transpose(shift)
        for action in before:
            action.compiled()(True)
        found.append(loop.plain([i], outputs))
    s.mesh.geometry.x[:] = nodes
    return [np.hstack(parts) for parts in zip(*found, strict=True)]


def test_forms_data_and_outputs_are_those_of_the_moved_mesh(tmp_path):
    s = loops.Square(5, 150, MPI.COMM_SELF)
    V, v, u, old, g = s.functions(("P", 2), 3)
    height, place, x, n = s.uniform(-0.2, 0.3), s.uniform(0.3, 0.7), s.x, ufl.FacetNormal(s.mesh)
    edge, start, value = loops.dofs(V, loops.left), ufl.sin(x[0] + x[1]), 1 + x[0] * x[1]
    a = (1 + u**2) * dot(grad(u), grad(v)) * dx - x[1] * v * dx + (u - n[1]) * v * ds
    solve = Solve([(u - old) / DT * v * dx + a], [u], [fem.dirichletbc(g, edge)])
    loop, outputs = (
        Loop([solve, Assign(old, u)], s.samples, [u], DT, 3),
        [dot(grad(u), n) * ds, u * dx],
    )
    exact, flux, amount = moved(
        s, loop, height, place, outputs, [Assign(old, start), Assign(g, value)]
    )

    problem = tdb.RandomProblem(
        solve.F[0], u, previous=old, samples=s.samples, initial=start,
        bcs=[tdb.DirichletBC(value, edge)], displacement=ufl.as_vector(bump(x, height, place, ufl)),
    )  # fmt: skip
    full = tdb.solve_full(problem, *loop.span, samples=SOME, outputs={"flux": outputs[0]})
    assert gap(full.final.to_dense(), exact) < 1e-9
    assert gap(full.outputs["flux"][1:], flux) < 1e-9
    assert gap(full.final.functional(outputs[1], u), amount[-1]) < 1e-9

    solution = tdb.solve(problem, *loop.span, tol=1e-4, outputs={"u": outputs[1]}, keep_model=True)
    solution.save(path := tmp_path / "shapes.tdb")
    loaded = tdb.load(path, V, problem=problem)
    for found in (solution, loaded.predict(s.samples)):
        assert gap(found.final.to_dense()[:, SOME], exact) < 1e-4
        assert gap(found.outputs["u"][1:, SOME], amount) < 1e-4
    with pytest.raises(ValueError, match=r"meshes of their own.*problem="):
        tdb.load(path, V).final.functional(outputs[1], u)
    with pytest.raises(ValueError, match="inverts a cell in sample 1"):
        loaded.predict({height: [0.1, -3.0], place: [0.5, 0.5]})


@pytest.mark.slow
@pytest.mark.parametrize("element", [("DG", 1, (2,)), ("N1curl", 1), ("RT", 2)])
def test_cell_sizes_interior_facets_and_piola_maps_move_too(element):
    s = loops.Square(3, 6, MPI.COMM_SELF)
    _, v, u, old = s.functions(element, 2)
    height, place, x = s.uniform(-0.2, 0.3), s.uniform(0.3, 0.7), s.x
    h, n = ufl.CellDiameter(s.mesh) + ufl.Circumradius(s.mesh), ufl.FacetNormal(s.mesh)
    F = (dot(u - old - x, v) + ufl.CellVolume(s.mesh) * inner(grad(u), grad(v))) * dx
    F += dot(ufl.jump(u), ufl.jump(v)) / ufl.avg(h) * dS + ufl.jump(u, n) * ufl.jump(v, n) * dS
    F += ufl.FacetArea(s.mesh) * dot(u, v) * ds
    loop = Loop([Solve([F], [u]), Assign(old, u * x[0])], s.samples, [u], DT, 2)
    (exact,) = moved(s, loop, height, place, [])
    problem = loop.problem(displacement=ufl.as_vector(bump(x, height, place, ufl)))
    assert gap(tdb.solve_full(problem, *loop.span, samples=SOME).final[u].to_dense(), exact) < 1e-9


def test_a_random_field_stretches_a_rod_and_bad_shapes_are_refused():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    V, W = fem.functionspace(msh, ("P", 1)), fem.functionspace(msh, ("P", 1, (1,)))
    u, v, d, mode = fem.Function(V), ufl.TestFunction(V), fem.Function(W), fem.Function(W)
    mode.interpolate(lambda x: x[:1])
    t, stretch = fem.Constant(msh, 0.0), np.linspace(-0.5, 1, 50)
    F = (dot(grad(u), grad(v)) - v) * dx

    def problem(displacement=d, stretch=stretch, **options):
        samples = {d: tdb.RandomField([mode], stretch[:, None])}
        bcs = [fem.dirichletbc(0.0, loops.dofs(V, loops.left), V)]
        given = {"samples": samples, "steady": True, "bcs": bcs, "displacement": displacement}
        return tdb.RandomProblem(F, u, **given, **options)

    solution = tdb.solve(problem(), tol=1e-6, outputs={"slope": tdb.Max(u.dx(0))})
    np.testing.assert_allclose(solution.final.at(1.0), (1 + stretch) ** 2 / 2, rtol=1e-5)
    np.testing.assert_allclose(solution.outputs["slope"][-1], (1 + stretch) * 15 / 16, rtol=1e-5)
    for options, message in [
        ({"stretch": stretch[::-1] - 0.55}, r"inverts a cell in sample 48, .*\(2 of 50"),
        ({"displacement": t * d, "t": t}, "cannot hold the time"),
        ({"displacement": ufl.as_vector([d[0], d[0]])}, r"shape \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem(**options)


def test_a_field_with_a_piola_map_is_taken_on_each_samples_mesh_or_refused(tmp_path):
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    R, W = fem.functionspace(msh, ("RT", 1)), fem.functionspace(msh, ("DG", 1, (2,)))
    flux, s, x = fem.Function(R), fem.Constant(msh, 0.0), ufl.SpatialCoordinate(msh)
    F = ufl.dot(flux - ufl.as_vector([1, 0]), ufl.TestFunction(R)) * ufl.dx
    given = {"samples": {s: [0.0, 0.5]}, "displacement": ufl.as_vector([0, s * x[1]])}
    problem, point = tdb.RandomProblem(F, flux, steady=True, **given), [0.3, 0.4]
    solution = tdb.solve_full(problem)
    np.testing.assert_allclose(solution.final.interpolate(W, flux).at(point)[:, 0], 1)
    solution.save(tmp_path / "run.tdb")
    for call in (
        lambda: solution.final.at(point),
        lambda: solution.final.interpolate(W),
        lambda: solution.write(tmp_path / "flux.pvd"),
        lambda: tdb.load(tmp_path / "run.tdb", R).final.at(point),
        lambda: tdb.solve_full(problem, outputs={"flux": point}),
    ):
        with pytest.raises(ValueError, match="depend on each sample's mesh"):
            call()


def test_a_mapped_tensor_in_a_mixed_space_is_refused():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    parts = [basix.ufl.element(family, "triangle", 1) for family in ("Regge", "Lagrange")]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    w, c = fem.Function(W), fem.Constant(msh, 0.0)
    F = (inner(w, ufl.TestFunction(W)) - ufl.TestFunctions(W)[1]) * dx
    moved_by = c * ufl.SpatialCoordinate(msh)
    with pytest.raises(ValueError, match="cannot move a function on"):
        tdb.solve(
            tdb.RandomProblem(F, w, samples={c: [0.1, 0.2]}, steady=True, displacement=moved_by)
        )
