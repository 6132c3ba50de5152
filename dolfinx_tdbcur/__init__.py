"""Random time-dependent PDEs in FEniCSx, for all samples at the price of a few dozen.

The method is implicit TDB-CUR, by Naderi, Akhavan and Babaee (arXiv:2408.16591). The names below
are the whole public interface; every submodule is private.
"""

from dolfinx_tdbcur import _environment, plot  # noqa: F401
from dolfinx_tdbcur.errors import AccuracyWarning, SampleError
from dolfinx_tdbcur.fem.periodic import periodic_mesh
from dolfinx_tdbcur.inputs.expansion.karhunen_loeve import karhunen_loeve
from dolfinx_tdbcur.inputs.expansion.kernels import Covariance
from dolfinx_tdbcur.inputs.laws.declaration import Inputs
from dolfinx_tdbcur.inputs.random_field import RandomField
from dolfinx_tdbcur.inputs.tables.read import read_samples
from dolfinx_tdbcur.inputs.time_series import TimeSeries
from dolfinx_tdbcur.lowrank.layout import group_comm
from dolfinx_tdbcur.method.error.rank import RankBand
from dolfinx_tdbcur.problem.actions import Assign, Solve
from dolfinx_tdbcur.problem.derivative import Dt
from dolfinx_tdbcur.problem.dirichlet import DirichletBC
from dolfinx_tdbcur.problem.random_problem import RandomProblem
from dolfinx_tdbcur.results.pointwise import Max
from dolfinx_tdbcur.results.solution import Solution
from dolfinx_tdbcur.run.files.loading import load
from dolfinx_tdbcur.run.solve import solve, solve_full
from dolfinx_tdbcur.run.stepper import Stepper

__all__ = [
    "AccuracyWarning",
    "Assign",
    "Covariance",
    "DirichletBC",
    "Dt",
    "Inputs",
    "Max",
    "RandomField",
    "RandomProblem",
    "RankBand",
    "SampleError",
    "Solution",
    "Solve",
    "Stepper",
    "TimeSeries",
    "group_comm",
    "karhunen_loeve",
    "load",
    "periodic_mesh",
    "plot",
    "read_samples",
    "solve",
    "solve_full",
]
