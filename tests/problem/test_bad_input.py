"""Bad input gets an error that names the cause."""

import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur._environment import require_real_double

msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
V = fem.functionspace(msh, ("Lagrange", 1))
W = fem.functionspace(msh, basix.ufl.mixed_element([V.ufl_element()] * 2))
elsewhere = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("Lagrange", 1))
u, v, dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(domain=msh)
xi, other = fem.Constant(msh, np.zeros(2)), fem.Constant(msh, 0.0)
F = (tdb.Dt(u) + xi[0] * u) * v * dx
values = np.random.default_rng(0).uniform(size=(6, 2))
holed = np.where(np.arange(6)[:, None] == 4, np.nan, values)
dofs = np.array([0], dtype=np.int32)


def problem(F=F, u=u, **options):
    return tdb.RandomProblem(F, u, **{"samples": {xi: values}, "initial": 1.0, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"F": xi[0] * u * v * dx}, "no time derivative"),
        ({"F": (tdb.Dt(other) + xi[0] * u) * v * dx}, "no time derivative"),
        ({"F": tdb.Dt(u) * xi[0] * dx}, "arity"),
        ({"F": F + u * dx}, "arity"),
        ({"F": F + ufl.TrialFunction(V) * v * dx}, "Dt of the trial function"),
        ({"F": [F, F]}, "2 entries for 1 unknown"),
        ({"F": u * v}, "UFL form"),
        ({"F": F + fem.Function(elsewhere) * v * dx}, "more than one mesh"),
        ({"F": F + fem.Function(W).sub(0) * v * dx}, "ufl.split"),
        ({"F": F + u * v * ufl.dC(domain=msh)}, "Use dx, ds, dS or dP"),
        ({"F": F + u * v * ufl.ds(3, domain=msh)}, "subdomain_data"),
        ({"u": ufl.TrialFunction(V)}, "fem.Function"),
        ({"u": fem.Function(elsewhere)}, "u.function_space"),
        ({"samples": {xi: values, other: values[:, 0]}}, "Nothing uses"),
        ({"samples": {xi: values.T}}, "transpose"),
        ({"samples": {xi: values[:, 0]}}, r"must have \(s, 2\)"),
        ({"samples": {xi: holed}}, "row 4"),
        ({"samples": {xi: values[:0]}}, "no samples"),
        ({"samples": {xi: 1j * values}}, "real"),
        ({"samples": {"xi": values}}, "fem.Constant"),
        ({"samples": values}, "must map"),
        ({"samples": {}}, "Nothing is random"),
        ({"samples": {xi: values, other: values[:5, 0]}}, "unequal"),
        ({"initial": np.zeros((6, 9))}, "transpose"),
        ({"initial": np.zeros((9, 5))}, "5 samples"),
        ({"initial": xi}, "shape"),
        ({"initial": "sin(x)"}, "UFL expression"),
        ({"weights": np.ones(5)}, "5 weights"),
        ({"weights": -np.ones(6)}, "positive sum"),
        ({"t": 0.0}, "scalar fem.Constant"),
        ({"bcs": [tdb.DirichletBC(xi, dofs)]}, "shape"),
        ({"bcs": [tdb.DirichletBC(u, dofs)]}, "unknown"),
        ({"bcs": [tdb.DirichletBC(1.0, dofs + 99)]}, "do not belong"),
        ({"bcs": [fem.dirichletbc(1.0, dofs, elsewhere)]}, "another space"),
    ],
)
def test_a_bad_problem_is_refused_when_built(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"dt": dt}, "dt") for dt in (0, -0.1, np.nan, np.inf, "0.1", 1e-300)],
        *[({"t_span": span}, "t_span") for span in (1.0, (1, 0), (0, 0), (0, np.inf), (0, 2, 1))],
        *[({"rank": rank}, "rank") for rank in (0, -1, 2.5, True, (1e-7, 1e-6))],
        *[({"tol": tol}, "tol") for tol in (0, -1, 2, np.nan)],
        ({"tol": 1e-3, "rank": 3}, "either tol or rank"),
        ({"rank": 3, "max_rank": 2}, "above max_rank"),
        ({"scheme": "rk4"}, "dirk4"),
        ({"scheme": ([[0.5, 0.1], [0, 0.5]], [0.5, 0.5])}, "lower triangular"),
        ({"scheme": ([[0, 0], [0.5, 0.5]], [0.5, 0.5])}, "am2"),
        ({"scheme": ([[1.0]], [0.5])}, "sum to 1"),
        ({"scheme": 4}, "tableau"),
        ({"witnesses": -1}, "witnesses"),
        ({"save_every": 0}, "save_every"),
        ({"algorithm": "published"}, "rank"),
        ({"callback": 3}, "callback"),
        ({"comm": "world"}, "communicator"),
    ],
)
def test_a_bad_run_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tdb.solve(problem(), **{"t_span": (0, 1), "dt": 0.1, **options})


def test_bad_derivatives_bands_and_sample_lists():
    with pytest.raises(ValueError, match="order"):
        tdb.Dt(u, 3)
    with pytest.raises(ValueError, match="lower < upper"):
        tdb.RankBand(1e-6, 1e-7)
    with pytest.raises(ValueError, match="0 to 5"):
        tdb.solve_full(problem(), (0, 1), 0.1, samples=[6])


def test_python_code_may_not_read_a_random_input():
    def update(t):
        other.value = t * xi.value[1]

    with pytest.raises(ValueError, match="once for all samples"):
        tdb.solve(problem(F - other * v * dx, update=update), (0, 1), 0.1)
    other.value = 0.0
    with pytest.raises(ValueError, match="UFL expression"):
        tdb.solve(problem(initial=lambda x: x[0] * xi.value[0]), (0, 1), 0.1)


def test_data_under_dt_may_not_change_behind_its_back():
    capacity = fem.Constant(msh, 1.0)

    def update(t):
        capacity.value = 1 + t

    with pytest.raises(ValueError, match="inside Dt"):
        tdb.solve(problem((tdb.Dt(capacity * u) + xi[0]) * v * dx, update=update), (0, 1), 0.1)


def test_a_complex_build_is_refused():
    with pytest.raises(ImportError, match="real build"):
        require_real_double(np.complex128)


def test_missing_dolfinx_lists_the_ways_to_get_it():
    script = "import sys; sys.modules['dolfinx'] = None; import dolfinx_tdbcur"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "conda install" in result.stderr
