"""The user's form for the preconditioner, splits by field, and the solves that weigh residuals."""

import launcher
import numpy as np
import pytest
import ufl
from lines import gap, written_loop
from operators import VIEW, beam, block, channel, conduction, means, solvers_in

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.fem.model import Model

VALUES = np.linspace(1, 2, 40)
SPLITS = {"pc_type": "fieldsplit", "fieldsplit_0_ksp_type": "preonly"}
SPLITS |= {"fieldsplit_1_ksp_type": "preonly", "fieldsplit_1_pc_type": "jacobi"}
SCHUR = SPLITS | {"ksp_type": "fgmres", "pc_fieldsplit_type": "schur"}
SCHUR |= {"pc_fieldsplit_schur_precondition": "selfp"}
DIAGONAL = SPLITS | {"ksp_type": "gmres", "pc_fieldsplit_type": "additive"}


@pytest.mark.parametrize(
    ("options", "with_form"),
    [
        (SCHUR, False),
        (SCHUR | {"pc_fieldsplit_detect_saddle_point": True}, False),
        (DIAGONAL, True),
    ],
    ids=["fields", "own splits", "form"],
)
def test_an_iterative_solver_holds_for_every_solve(options, with_form, capfd):
    found = means(tdb.solve, channel(VALUES, options | VIEW, with_form=with_form), tol=1e-5)
    np.testing.assert_allclose(found, VALUES, rtol=1e-5)
    assert {pc for _, pc in solvers_in(capfd.readouterr().out)} == {"fieldsplit"}


@pytest.mark.parametrize("form", ["with Dt", "without Dt", "useless"])
def test_a_form_for_the_preconditioner_changes_the_iterations_only(form, capfd):
    u, v, k, bcs = block(2, 8)
    du, old = ufl.TrialFunction(u.function_space), u.copy()
    flux = (k * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 5 * v) * ufl.dx
    frozen = k * ufl.dot(ufl.grad(du), ufl.grad(v)) * ufl.dx
    forms = {"with Dt": tdb.Dt(du) * v * ufl.dx + frozen, "without Dt": frozen}
    P = forms.get(form, ufl.conditional(k > 5, 1.0, 0.0) * tdb.Dt(du) * v * ufl.dx)
    given = {"samples": {k: VALUES[:2]}, "bcs": bcs}
    options = {"ksp_converged_reason": None}
    F = tdb.Dt(u) * v * ufl.dx + flux
    problem = tdb.RandomProblem(F, u, initial=0.0, P=P, petsc_options=options, **given)
    found = tdb.solve_full(problem, (0, 0.3), 0.1, scheme="be").final
    lines = capfd.readouterr().out.splitlines()
    counts = [int(line.split()[-1]) for line in lines if "CONVERGED" in line]
    assert sum("DIVERGED" in line for line in lines) == (form == "useless")
    assert max(counts) == 1 if form == "useless" else 1 < max(counts) < 15
    step = (u - old) / 0.1 * v * ufl.dx + flux
    assert gap(found, written_loop(step, u, start=0.0, times=range(4), old=old, **given)) < 1e-9


def test_bad_preconditioners_are_refused():
    u, v, k, _ = block(2, 4)
    F, other = (u - k) * v * ufl.dx, block(2, 3)[0].function_space
    given = {"steady": True, "samples": {k: VALUES}}
    with pytest.raises(ValueError, match=r"P has the wrong arity.*TrialFunction"):
        tdb.RandomProblem(F, u, P=F, **given)
    with pytest.raises(TypeError, match="P must be a UFL form"):
        tdb.RandomProblem(F, u, P="ilu", **given)
    with pytest.raises(ValueError, match="functions of P must be on"):
        tdb.RandomProblem(
            F, u, P=ufl.TrialFunction(other) * ufl.TestFunction(other) * ufl.dx, **given
        )
    with pytest.raises(ValueError, match="P has no integral on some cells"):
        P = ufl.TrialFunction(u.function_space) * v * ufl.ds
        tdb.solve_full(tdb.RandomProblem(F, u, P=P, **given))
    with pytest.raises(ValueError, match=r"only one field.*mixed_element"):
        tdb.solve_full(tdb.RandomProblem(F, u, petsc_options={"pc_type": "fieldsplit"}, **given))


def drift(options):
    u, v, k, bcs = block(2, 24)
    F = (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + 5 * u.dx(1) * v - v) * ufl.dx
    return tdb.RandomProblem(F, u, steady=True, bcs=bcs, samples={k: VALUES}, petsc_options=options)


def bending(options):
    F, u, E, t, bcs = beam()
    t.value = 1.0
    return tdb.RandomProblem(F, u, steady=True, bcs=bcs, samples={E: VALUES}, petsc_options=options)


def rough_errors(problem, monkeypatch):
    """Return the errors of each window's solves and duals, on vectors with a smooth part."""
    linearise, errors = Model.linearise, []

    def checked(model, *arguments, **options):
        jacobian, comm = linearise(model, *arguments, **options), model.space.comm
        random = np.random.default_rng(comm.rank)
        known = random.uniform(0.5, 1, (5, model.space.owned)) * jacobian.free
        loads, residuals = random.normal(size=known.shape), jacobian.multiply(known.T).T
        misses = comm.allreduce(np.sum((jacobian.solve(residuals) - known) ** 2))
        products = comm.allreduce(loads @ known.T)
        gaps = comm.allreduce(jacobian.duals(loads) @ residuals.T) - products
        errors.append(np.sqrt(misses / comm.allreduce(np.sum(known**2))))
        errors.append(np.linalg.norm(gaps) / np.linalg.norm(products))
        return jacobian

    monkeypatch.setattr(Model, "linearise", checked)
    tdb.solve(problem, tol=1e-3)
    monkeypatch.undo()
    return errors


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (bending, {}),
        (drift, {}),
        (drift, {"pc_factor_mat_solver_type": "mumps"}),
        (drift, {"ksp_type": "bcgs", "pc_type": "sor", "pc_sor_forward": None}),  # No transpose.
    ],
    ids=["beam", "LU", "MUMPS", "SOR"],
)
def test_the_solves_that_weigh_residuals_are_roughly_right(build, options, monkeypatch):
    assert max(rough_errors(build(options), monkeypatch)) < 0.25


@pytest.mark.mpi
def test_a_split_mesh():
    assert launcher.run(2, __file__) == ""


if __name__ == "__main__":
    import always_rows  # noqa: F401

    for case in (
        channel(VALUES, SCHUR),
        channel(VALUES, DIAGONAL, with_form=True),
        channel(VALUES),
    ):
        np.testing.assert_allclose(means(tdb.solve, case, tol=1e-5), VALUES, rtol=1e-5)
    for shape in ((3, 20), (2, 72)):
        found = means(tdb.solve, conduction(*shape, VALUES), tol=1e-5)
        np.testing.assert_allclose(found, 0.5 / VALUES, rtol=1e-5)
    for problem in (bending({}), drift({})):
        assert max(rough_errors(problem, pytest.MonkeyPatch())) < 0.25
