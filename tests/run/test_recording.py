"""`outputs=` in a run."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem
from lines import constants, end_dofs, gap, line
from rod import Rod
from storage_runs import Stop, assert_identical, stop_at

import dolfinx_tdbcur as tdb


@pytest.fixture(scope="module")
def rod():
    return Rod()


@pytest.mark.parametrize(
    ("entry", "options", "tol"),
    [
        (tdb.solve, {"tol": 1e-6}, 1e-4),
        (tdb.solve, {"rank": 20, "scheme": "bdf2"}, 1e-4),
        (tdb.solve_full, {"samples": range(6)}, 1e-9),
    ],
)
def test_outputs_are_those_of_the_plain_loop_at_every_step(rod, entry, options, tol):
    solution, table = rod.solve(entry, **options), rod.table(80)[:6]
    states = rod.exact(table, all_states=True, scheme=options.get("scheme"))
    assert len(solution.states) == 3
    for name, exact in rod.outputs_of(table, states, np.linspace(0, 0.8, 41)).items():
        assert solution.outputs[name].shape == (41, solution.final.num_samples)
        assert gap(solution.outputs[name][:, :6], exact) < tol


@pytest.mark.parametrize("options", [{}, {"time_tol": 1e-3, "scheme": "bdf2"}])
@pytest.mark.slow
def test_outputs_are_resumed_saved_and_loaded(rod, tmp_path, options):
    path = tmp_path / "run.tdb"
    with pytest.raises(Stop) as caught:
        rod.solve(checkpoint=path, callback=stop_at(0.45), **options)
    assert len(caught.value.solution.outputs["tip"]) == len(caught.value.solution.step_times)
    with pytest.raises(ValueError, match="other outputs"):
        tdb.solve(rod.problem, [0, 0.3, 0.8], 0.02, checkpoint=path, **options)
    resumed, unbroken = rod.solve(checkpoint=path, **options), rod.solve(**options)
    resumed.save(tmp_path / "saved.tdb")
    for solution in (resumed, tdb.load(tmp_path / "saved.tdb", rod.V)):
        assert_identical(solution, unbroken)
        np.testing.assert_equal(solution.outputs, unbroken.outputs)


def heated():
    """A rod with a hot end. Its reaction there is what it stores, by any conservative scheme."""
    u, v, _ = line(12)
    (k,), w, hot = constants(u, 1), u.copy(), end_dofs(u.function_space, 0)
    w.x.array[hot] = 1
    arguments = {
        "samples": {k: np.linspace(0.5, 2, 60)},
        "bcs": [fem.dirichletbc(1.0, hot, u.function_space)],
        "initial": 0.0,
    }
    return u, w, lambda rate: (rate * v + k * u.dx(0) * v.dx(0)) * ufl.dx(degree=4), arguments


ENTRIES = pytest.mark.parametrize(
    ("entry", "options", "tol"),
    [(tdb.solve_full, {}, 1e-9), (tdb.solve, {"tol": 1e-5, "keep_model": True}, 1e-4)],
)


@ENTRIES
@pytest.mark.parametrize("way", ["previous", "Dt", "Dt(H)", "bdf2"])
def test_a_reaction_is_what_the_step_stores(entry, options, tol, way, tmp_path):
    u, w, form, arguments = heated()
    stored = u + u**3 if way == "Dt(H)" else u
    if way == "previous":
        old, (dt,) = u.copy(), constants(u, 0.02)
        F, arguments = form((u - old) / dt), arguments | {"previous": old, "dt": dt}
    else:
        F = form(tdb.Dt(stored))
        options = options | {"scheme": "bdf2" if way == "bdf2" else "be"}
    problem = tdb.RandomProblem(F, u, **arguments)
    outputs = {"reaction": ufl.action(F, w), "heat": stored * ufl.dx(degree=4)}
    solutions = [entry(problem, (0, 0.2), 0.02, outputs=outputs, **options)]
    if entry is tdb.solve:
        solutions[0].save(tmp_path / "model.tdb")
        model = tdb.load(tmp_path / "model.tdb", u.function_space, problem=problem)
        solutions.append(model.predict(dict.fromkeys(arguments["samples"], (0.77, 1.3))))
    for solution in solutions:
        reaction, rates = solution.outputs["reaction"], np.diff(solution.outputs["heat"], axis=0)
        if way == "bdf2":
            assert gap(reaction[2:], (1.5 * rates[1:] - 0.5 * rates[:-1]) / 0.02) < tol
        else:
            assert gap(reaction[1:], rates / 0.02) < tol
        assert np.isnan(reaction[0]).all() == (way != "previous")


@pytest.mark.slow
@ENTRIES
@pytest.mark.parametrize("scheme", ["am2", "dirk4"])
def test_a_kinetic_energy(entry, options, tol, scheme):
    u, v, _ = line(3)
    (k,), speeds = constants(u, 1), np.linspace(1, 2, 60)
    F = (tdb.Dt(u, 2) + k**2 * u) * v * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: speeds}, initial=1.0, initial_rate=0.5)
    outputs = {"kinetic": tdb.Dt(u) ** 2 / 2 * ufl.dx, "potential": (k * u) ** 2 / 2 * ufl.dx}
    outputs["acceleration"] = tdb.Dt(u, 2) * ufl.dx
    solution = entry(problem, (0, 1), 0.02, scheme=scheme, outputs=outputs, **options)
    found = solution.outputs
    np.testing.assert_allclose(found["kinetic"][0], 0.125, rtol=1e-9)
    total = np.tile(0.125 + speeds**2 / 2, (51, 1))
    assert gap(found["kinetic"] + found["potential"], total) < max(tol, 1e-8)
    place = solution.final.at(0.5)
    assert gap(found["acceleration"][-1], -(speeds**2) * place) < (0.1 if scheme == "am2" else tol)


def test_a_derivative_that_a_step_does_not_give_is_refused():
    u, _, form, arguments = heated()
    problem = tdb.RandomProblem(form(tdb.Dt(u)), u, **arguments)
    for order, scheme, text in [
        (2, "be", "higher time derivative"),
        (1, ([[0.5]], [1]), "stiffly"),
    ]:
        with pytest.raises(ValueError, match=f"Output 'a'.*{text}"):
            tdb.solve(problem, (0, 1), 0.5, scheme=scheme, outputs={"a": tdb.Dt(u, order) * ufl.dx})


@pytest.mark.parametrize("by", ["update", "callback"])
def test_data_inside_the_derivative_of_an_output_must_stay(by, tmp_path):
    u, _, form, arguments = heated()
    capacity, offset, other = constants(u, 2, 1, 0)
    stored = capacity * u + offset
    outputs = {"rate": tdb.Dt(stored) * ufl.dx, "heat": capacity * u * ufl.dx}

    def run(changed):
        def update(t):
            changed.value = 1 + t

        problem = tdb.RandomProblem(
            form(tdb.Dt(u)), u, update=update if by == "update" else None, **arguments
        )
        callback = (lambda state: update(state.t)) if by == "callback" else None
        options = {"scheme": "be", "outputs": outputs, "callback": callback, "keep_model": True}
        return problem, tdb.solve(problem, (0, 0.06), 0.02, **options)

    problem, solution = run(other)
    solution.save(tmp_path / "model.tdb")
    model = tdb.load(tmp_path / "model.tdb", u.function_space, problem=problem)
    new = model.predict(dict.fromkeys(arguments["samples"], (0.77, 1.3)))
    for found in (solution.outputs, new.outputs):
        assert gap(found["rate"][1:], np.diff(found["heat"], axis=0) / 0.02) < 1e-3
    for changed in (capacity, offset):
        with pytest.raises(ValueError, match=r"Output 'rate'.*changed in time"):
            run(changed)


def test_the_derivative_of_a_view_of_the_unknown_is_refused():
    u, v, _ = line(2, ("Lagrange", 1, (2,)))
    (k,) = constants(u, 1)
    F = ufl.dot(tdb.Dt(u) + k * u, v) * ufl.dx
    problem = tdb.RandomProblem(F, u, samples={k: [1.0]}, initial=ufl.as_vector([1.0, 2.0]))
    with pytest.raises(ValueError, match=r"Output 'a'.*ufl\.split"):
        tdb.solve(problem, (0, 1), 0.5, outputs={"a": (tdb.Dt(u.sub(0)) + u[1]) * ufl.dx})


def test_a_point_beside_a_quadrature_field_has_its_nearest_value():
    pair = quadrature_element("interval", value_shape=(2,), degree=3)
    z, test, x = line(4, mixed_element([pair, element("Lagrange", "interval", 1)]))
    (k,), values = constants(z, 1), np.linspace(1, 2, 30)
    F = ufl.dot(z - k * ufl.as_vector([x, x**2, 1 + x]), test) * ufl.dx(degree=3)
    problem = tdb.RandomProblem(F, z, samples={k: values}, steady=True)
    solution = tdb.solve(problem, outputs={"probe": [0.3, 0.7]})
    gauss = np.array([0.375, 0.625]) + np.array([-0.125, 0.125]) / np.sqrt(3)
    exact = np.multiply.outer(values, np.column_stack([gauss, gauss**2, [1.3, 1.7]]))
    assert gap(solution.outputs["probe"][-1], exact) < 1e-9
    assert gap(solution.final.at([0.3, 0.7]), exact) < 1e-9
