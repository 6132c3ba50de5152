"""Peaks and derived fields, against DOLFINx's interpolation of each sample."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from small_loops import Square, dofs, left

import dolfinx_tdbcur as tdb

TOL = 1e-4


class Plate:
    """Heat from a spot whose place is random."""

    def __init__(self, comm=MPI.COMM_SELF):
        self.square = s = Square(8, 150, comm)
        self.V, v, self.u = s.functions(("P", 1), 1)
        self.k, spot, u = s.uniform(0.5, 1), s.uniform(0.4, 0.7), self.u
        source = ufl.exp(-20 * ((s.x[0] - spot) ** 2 + (s.x[1] - 0.4) ** 2))
        F = ((tdb.Dt(u) - source) * v + self.k * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
        bc = fem.dirichletbc(0.0, dofs(self.V, left), self.V)
        self.problem = tdb.RandomProblem(F, u, samples=s.samples, initial=0.0, bcs=[bc])
        self.flux = self.k * ufl.sqrt(ufl.dot(ufl.grad(u), ufl.grad(u)))

    def each(self, state, expression, element):
        """Return the interpolant in each sample of a state, (DOFs, s)."""
        f, found = fem.Function(fem.functionspace(self.square.mesh, element)), []
        points = f.function_space.element.interpolation_points
        compiled = fem.Expression(expression, points() if callable(points) else points)
        for i, column in enumerate(state.to_dense().T):
            self.u.x.array[:], self.k.value = column, self.square.samples[self.k][i]
            f.interpolate(compiled)
            found.append(f.x.array.copy())
        return f.function_space, np.transpose(found)


@pytest.fixture(scope="module")
def plate():
    case = Plate()
    u, corner = case.u, mesh.locate_entities(case.square.mesh, 2, lambda x: x[0] < 0.3)
    case.outputs = {"u": tdb.Max(2 * u + 1), "flux": tdb.Max(case.flux), "near": tdb.Max(u, corner)}
    case.full = tdb.solve_full(case.problem, (0, 0.3), 0.1, outputs=case.outputs)
    return case


def test_a_peak_is_the_largest_value_at_the_nodes(plate):
    final, found = plate.full.final, plate.full.outputs
    near = plate.V.tabulate_dof_coordinates()[:, 0] < 0.3
    np.testing.assert_allclose(found["u"][-1], 2 * final.to_dense().max(axis=0) + 1, rtol=1e-12)
    np.testing.assert_allclose(found["near"][-1], final.to_dense()[near].max(axis=0), rtol=1e-12)
    np.testing.assert_allclose(
        found["flux"][-1], plate.each(final, plate.flux, ("DG", 0))[1].max(0)
    )


def test_the_peak_of_many_samples_is_found_wherever_it_lies():
    s = Square(40, 600, MPI.COMM_SELF)
    _, v, u = s.functions(("P", 1), 1)
    places = [(0.2, 0.2), (0.8, 0.3), (0.5, 0.9)]
    spots = (ufl.exp(-200 * ((s.x[0] - a) ** 2 + (s.x[1] - b) ** 2)) for a, b in places)
    source = sum(s.uniform(-1, 1) * spot for spot in spots)
    F = ((tdb.Dt(u) - source) * v + 0.01 * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples=s.samples, initial=0.0)
    solution = tdb.solve(problem, (0, 0.1), 0.1, outputs={"peak": tdb.Max(u)})
    highest = solution.final.to_dense().max(axis=0)
    np.testing.assert_allclose(solution.outputs["peak"][-1], highest, atol=1e-13)


def test_peaks_are_within_the_tolerance_in_a_run_and_in_a_saved_model(plate, tmp_path):
    solution = tdb.solve(
        plate.problem, (0, 0.3), 0.1, tol=TOL, outputs=plate.outputs, keep_model=True
    )
    solution.save(tmp_path / "plate.tdb")
    loaded = tdb.load(tmp_path / "plate.tdb", plate.V, problem=plate.problem)
    for found in (solution, loaded.predict(plate.square.samples)):
        for name, exact in plate.full.outputs.items():
            errors, sizes = (
                np.linalg.norm(a, axis=1) for a in (found.outputs[name] - exact, exact)
            )
            assert errors.max() < TOL * sizes.max()


def test_a_derived_field_has_all_statistics(plate, tmp_path):
    final = plate.full.final
    for expression, element in ((plate.flux, ("DG", 0)), (ufl.grad(plate.u), ("DG", 0, (2,)))):
        W, exact = plate.each(final, expression, element)
        derived = final.interpolate(W, expression)
        np.testing.assert_allclose(derived.to_dense(), exact, atol=1e-10)
        np.testing.assert_allclose(derived.std().x.array, exact.std(axis=1), atol=1e-10)
    plate.full.save(tmp_path / "plate.tdb")
    loaded = tdb.load(tmp_path / "plate.tdb", plate.V).final
    np.testing.assert_allclose(loaded.interpolate(W, expression).to_dense(), exact, atol=1e-10)
    with pytest.raises(ValueError, match="problem="):
        loaded.interpolate(plate.V, plate.k * plate.u)


@pytest.mark.filterwarnings("error::UserWarning")
def test_bad_expressions_are_refused(plate):
    u, final = plate.u, plate.full.final
    nowhere = {"peak": tdb.Max(u, [])}
    for make, message in [
        (lambda: tdb.Max(ufl.grad(u)), "must be a scalar"),
        (lambda: tdb.Max(u * ufl.dx), "no measure"),
        (lambda: tdb.Max(plate.k), "must hold the unknown"),
        (lambda: tdb.Max(u * ufl.FacetNormal(plate.square.mesh)[0]), "facets"),
        (lambda: tdb.Max(u, [10**6]), "local indices"),
        (lambda: tdb.solve(plate.problem, (0, 1), 0.5, outputs=nowhere), "cells is empty"),
        (lambda: final.interpolate(plate.V, ufl.grad(u)), r"shape \(2,\)"),
        (lambda: final.interpolate(plate.V, ufl.ln(u - 1)), "not finite in sample 0"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()
