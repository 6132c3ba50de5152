"""Outputs equal plain DOLFINx, also when they are rebuilt. As a script, it checks several ranks."""

import itertools
import json
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import basix
import launcher
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from form_zoo import shuffled, tags_by
from oracles.results import exact, interpolate, polynomials, state_of
from stored_outputs import read, rebuilt, write

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.results.files import stored_outputs
from dolfinx_tdbcur.results.outputs import Outputs
from dolfinx_tdbcur.results.tabulator import OwnTables

TIMES, POINTS = (0.0, 0.25, 0.5), np.array([[0.31, 0.42, 0], [1, 1, 0]])
FIELDS = polynomials(2), polynomials(1, 2)
COEFFICIENTS, PARAMETERS = np.random.default_rng(0).uniform(0.1, 1, (2, 3, 5))


def setting(comm):
    """A mixed problem, and outputs of every kind. Only they read `window`, `gain` and `tensor`."""
    msh = shuffled(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), comm)
    parts = [element("P", "triangle", 2), element("N1curl", "triangle", 2)]
    V, P = (fem.functionspace(msh, e) for e in (mixed_element(parts), ("P", 1)))
    w, g, source, mode = fem.Function(V), *(fem.Function(P) for _ in range(3))
    window = fem.Function(fem.functionspace(msh, ("RT", 2)))
    tensor = fem.Function(
        fem.functionspace(msh, element("DG", "triangle", 1, shape=(2, 2), symmetry=True))
    )
    weight = fem.Function(fem.functionspace(msh, quadrature_element("triangle", degree=2)))
    t, xi, gain = fem.Constant(msh, 0.0), *(fem.Constant(msh, np.zeros(2)) for _ in range(2))
    mode.interpolate(lambda x: x[0] - x[1])
    weight.interpolate(lambda x: 1 + x[0] * x[1])
    tensor.interpolate(lambda x: np.array([1 + x[0], x[1], x[1], 2 + x[1]]))

    def update(time):
        source.interpolate(lambda x: time + x[1])
        window.interpolate(lambda x: x[:2] + (time > 0.3))
        gain.value[:] = 1 + time, 2

    (p, E), x, n = ufl.split(w), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    kappa, v = ufl.exp(g + xi[0]), ufl.TestFunction(V)
    F = (ufl.inner(tdb.Dt(w) + kappa * w, v) - t * source * v[0]) * ufl.dx
    samples = {xi: np.ones((4, 2)), g: tdb.RandomField([mode], np.ones((4, 1)), mean=0.5)}
    problem = tdb.RandomProblem(F, w, t=t, samples=samples, initial=fem.Function(V), update=update)
    dx = ufl.dx(subdomain_data=tags_by(msh, 2, lambda x: 2 * x[0]))
    facets = tags_by(msh, 1, lambda x: 1.0 * (x[1] > 0.6))
    ds, dS, s = ufl.ds(subdomain_data=facets), ufl.dS(subdomain_data=facets), ufl.variable(p)
    switch = ufl.conditional(ufl.And(p > 0.5, ufl.Not(x[0] < 0.3)), tensor * E, ufl.zero(2))
    forms = {
        "flux": kappa * ufl.dot(ufl.grad(p) + xi[1] * E, n) * ds(1),
        "mass": (ufl.dot(window, E) + gain[0] * t * w.sub(0) + source) * dx(0) + p * ufl.ds,
        "jumps": (ufl.jump(E, n) ** 2 + ufl.avg(g * p * ufl.CellDiameter(msh))) * dS(1),
        "../energy": (ufl.dot(switch, window) + ufl.diff(abs(s) ** 2.5, s)) * dx(1, degree=3),
        "stored": weight * ufl.max_value(ufl.curl(E), ufl.tr(ufl.dev(tensor)) + p) * dx,
    }
    basis = record_of(state_of(V, list(zip(*FIELDS, strict=True)))).factors.basis
    given, inputs = forms | {"tip": POINTS[0, :2], "wells": POINTS}, record_of(problem).inputs
    return SimpleNamespace(**locals())


def plain(case, t):
    """Return the outputs of the five samples at one time, one sample after another."""
    wanted, compiled = {}, {name: fem.form(form) for name, form in case.forms.items()}
    case.t.value, _ = t, case.update(t)
    for coefficients, parameters in zip(COEFFICIENTS.T, PARAMETERS.T, strict=True):
        sums = [lambda x, f=f, c=coefficients: exact(f, x.T, c).T for f in FIELDS]
        interpolate(case.w, sums)
        case.w.x.scatter_forward()
        case.xi.value[:] = parameters[:2]
        case.g.x.array[:] = 0.5 + parameters[2] * case.mode.x.array
        for name, form in compiled.items():
            wanted.setdefault(name, []).append(case.comm.allreduce(fem.assemble_scalar(form)))
    wells = np.dstack([exact(field, POINTS, COEFFICIENTS) for field in FIELDS])
    return wanted | {"tip": wells[:, 0], "wells": wells}


def assert_equal_plain(case, outputs, times):
    bound = outputs.tabulator(case.basis, times)
    # Each rank puts in its own number of blocks, which would hang if that were collective.
    mine = slice(0, 5) if case.comm.size == 1 else [slice(0, 4), slice(4, 5)][case.comm.rank]
    own = OwnTables(bound, PARAMETERS.T[mine])
    for k, i in itertools.product(range(len(TIMES)), range(mine.stop - mine.start)):
        own.put(k, slice(i, i + 1), COEFFICIENTS[:, mine][:, i : i + 1])
    divided = own.completed()
    for k, t in enumerate(TIMES):
        wanted, alike = plain(case, t), bound(k, COEFFICIENTS, PARAMETERS.T, None)
        for some, table in [(slice(None), alike), (mine, divided[:, k])]:
            found = outputs.named(table)
            assert list(found) == list(wanted)
            for name, values in found.items():
                np.testing.assert_allclose(values, wanted[name][some], 1e-10, strict=True)


def check_and_write(case, path):
    outputs = Outputs(case.given, case.V, case.inputs)
    times = [case.inputs.read(t, outputs.read) for t in TIMES]
    write(
        path,
        case.V,
        stored_outputs.describe(outputs, times),
        fingerprint=stored_outputs.fingerprint(outputs, times[0]),
    )
    assert_equal_plain(case, outputs, times)


def read_and_check(case, path):
    outputs, header = read(path, case.V, case.inputs)
    times = [
        case.inputs.read(t, dict) | own for t, own in zip(TIMES, outputs.recorded, strict=True)
    ]
    assert (
        stored_outputs.differs(header["fingerprint"], stored_outputs.fingerprint(outputs, times[0]))
        is None
    )
    assert_equal_plain(case, outputs, times)


@pytest.fixture(scope="module")
def case():
    return setting(MPI.COMM_SELF)


def test_outputs_equal_plain_dolfinx_and_can_be_rebuilt(case, tmp_path):
    check_and_write(case, tmp_path / "one.tdb")
    read_and_check(setting(MPI.COMM_SELF), tmp_path / "one.tdb")


@pytest.mark.mpi
def test_outputs_move_between_one_and_two_ranks(case, tmp_path):
    check_and_write(case, tmp_path / "one.tdb")
    assert launcher.run(2, "-m", "mpi4py", __file__, tmp_path).count("checked") == 2
    read_and_check(case, tmp_path / "two.tdb")


def test_a_solve_leaves_the_data_of_outputs_alone(case):
    outputs = Outputs({"mass": case.forms["mass"]}, case.V, case.inputs)
    window, gain = outputs.arrays()
    assert np.shares_memory(window, case.window.x.array) and np.shares_memory(gain, case.gain.value)
    early = case.inputs.read(0.0, outputs.read)
    case.update(0.5)
    case.inputs.load(early, 0)
    assert gain[0] == 1.5 and not np.array_equal(window, early[next(iter(outputs.read()))])


def test_no_outputs(case):
    for given in (None, {}):
        outputs = Outputs(given, case.V, case.inputs)
        assert not outputs and (
            outputs.arrays(),
            outputs.read(),
            stored_outputs.fingerprint(outputs),
        ) == (
            [],
            {},
            {},
        )
        assert outputs.tabulator(case.basis, [{}])(0, COEFFICIENTS, PARAMETERS.T, None).size == 0
        assert not rebuilt(*stored_outputs.describe(outputs), case.V, case.inputs)


def test_fingerprints_tell_outputs_apart(case):
    p, ds = case.p, case.ds
    hot = [ufl.conditional(p > limit, p, 0) * ds(1) for limit in (300, 400)]
    givens = [{}, {"b": p * ds(1)}, *({"a": a} for a in (p * ds(1), p * ds(0), *hot))]
    givens += [{"a": points} for points in ([0.5, 0.5], [[0.5, 0.5]], [0.5, 0.501])]
    prints = [stored_outputs.fingerprint(Outputs(given, case.V, case.inputs)) for given in givens]
    for i, one in enumerate(json.loads(json.dumps(prints))):
        assert [k for k, other in enumerate(prints) if not stored_outputs.differs(one, other)] == [
            i
        ]


def test_bad_outputs(case):
    p, other = case.p, mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    foreign = fem.Function(fem.functionspace(other, ("P", 1)))
    for given, kind, text in [
        ([p * ufl.dx], TypeError, "must map names"),
        ({1: p * ufl.dx}, TypeError, "must be a str"),
        ({"a": p}, TypeError, "Output 'a': It must be a UFL form"),
        ({"a": "0.5"}, TypeError, "not a str"),
        ({"a": [p * ufl.dx]}, TypeError, "Output 'a'"),
        ({"a": case.F}, TypeError, "no test or trial"),
        ({"a": tdb.Dt(p) * p * ufl.dx}, ValueError, "Dt"),
        ({"a": case.g * ufl.dx}, ValueError, "does not hold u"),
        ({"a": p * ufl.dx(domain=other)}, ValueError, "state's mesh"),
        ({"a": p * foreign * ufl.dx(domain=case.msh)}, ValueError, "state's mesh"),
        ({"a": p * ufl.ds(1)}, ValueError, "none has tags"),
        ({"a": p * case.ds(7)}, ValueError, "cover no cell"),
        ({"a": [2.0, 0.0]}, ValueError, "Output 'a': Point 0.* outside"),
        ({"a": [0.5]}, ValueError, "one a row"),
    ]:
        with pytest.raises(kind, match=text):
            Outputs(given, case.V, case.inputs)


def test_what_cannot_be_stored_or_rebuilt_is_refused(case):
    bubbly = basix.ufl.enriched_element(
        [element("P", "triangle", 1), element("Bubble", "triangle", 3)]
    )
    for data, text in [
        (fem.Function(fem.functionspace(case.msh, bubbly)), "cannot make by name"),
        (fem.Function(case.V).sub(0), "collapse"),
    ]:
        outputs = Outputs({"a": data * case.p * ufl.dx}, case.V, case.inputs)
        with pytest.raises(ValueError, match=f"Output 'a' cannot be saved.*{text}"):
            stored_outputs.describe(outputs)
    header, arrays = stored_outputs.describe(
        Outputs({"flux": case.forms["flux"]}, case.V, case.inputs)
    )
    for old, new in [("Exp", "exec"), ("Exp", "MathFunction"), ('"input", 1', '"input", 3')]:
        with pytest.raises(ValueError, match="damaged, or do not fit"):
            rebuilt(json.loads(json.dumps(header).replace(old, new)), arrays, case.V, case.inputs)


@pytest.fixture(scope="module")
def rod():
    msh = mesh.create_unit_interval(MPI.COMM_SELF, 5000)
    u, xi = fem.Function(fem.functionspace(msh, ("P", 1))), fem.Constant(msh, 0.0)
    F = (tdb.Dt(u) + xi * u) * ufl.TestFunction(u.function_space) * ufl.dx
    inputs = record_of(tdb.RandomProblem(F, u, samples={xi: [1.0]}, initial=1.0)).inputs
    return u, xi, inputs, u.function_space.tabulate_dof_coordinates()[:, :1]


@pytest.mark.parametrize(("measure", "share", "most"), [(ufl.dx, 1 / 3, 2e6), (ufl.ds, 1, 2e5)])
def test_memory_is_bounded_and_only_that_of_the_patch(rod, measure, share, most):
    u, xi, inputs, x = rod
    outputs = Outputs({"a": xi * u**2 * measure, "end": 1.0}, u.function_space, inputs)
    outputs = rebuilt(*stored_outputs.describe(outputs), u.function_space, inputs)
    bound, levels = outputs.tabulator(x, [{}]), np.linspace(1, 2, 1001)
    tracemalloc.start()
    values = outputs.named(bound(0, levels[None], 3 * levels[:, None], None))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(values["a"], 3 * share * levels**3)
    np.testing.assert_allclose(values["end"], levels, strict=True)
    assert peak < most


if __name__ == "__main__":
    world, folder = setting(MPI.COMM_WORLD), Path(sys.argv[1])
    check_and_write(world, folder / "two.tdb")
    read_and_check(world, folder / "one.tdb")
    with pytest.raises(ValueError, match="differ between"):
        Outputs({str(world.comm.rank): POINTS}, world.V, world.inputs)
    print("checked")
