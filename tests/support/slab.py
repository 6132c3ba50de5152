"""One linear form on a line, whose inputs make it many hard problems, with an oracle in NumPy.

u_t = (k(x) u')' + growth u + heating + a pulse at a place, with both ends held. The conductivity is
k (1 + slope x), and `coat` times that in the first tenth. A very long step gives the steady state.
"""

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import numpy as np
import ufl
from lines import constants, end_dofs, line

import dolfinx_tdbcur as tdb

CELLS = 80
USUAL = {
    "k": 0.05, "slope": 0, "coat": 1, "growth": 0, "heating": 0, "height": 0, "place": 0.5,
    "start": 0, "length": 0, "left": 0, "offset": 0,
}  # fmt: skip
NODES = np.linspace(0, 1, CELLS + 1)[:, None]

u, v, x = line(CELLS)
V, ORDER = u.function_space, np.argsort(u.function_space.tabulate_dof_coordinates()[:, 0])
xi, t = constants(u, np.zeros(len(USUAL)), 0)
of = {name: xi[k] for k, name in enumerate(USUAL)}
conductivity = of["k"] * (1 + of["slope"] * x) * ufl.conditional(x < 0.1, of["coat"], 1.0)
on = ufl.conditional(ufl.And(t > of["start"], t < of["start"] + of["length"]), of["height"], 0.0)
source = of["heating"] + on * ufl.exp(-(((x - of["place"]) / 0.02) ** 2))
F = (tdb.Dt(u) - of["growth"] * u - source) * v * ufl.dx(scheme="vertex", degree=1)
F += conductivity * u.dx(0) * v.dx(0) * ufl.dx(degree=2)
BCS = [
    tdb.DirichletBC(of["offset"] + of["left"] * (1 - x), end_dofs(V, 0, 1)),
]
OUTPUTS = {"flux": -x * conductivity * u.dx(0) * ufl.ds, "middle": 0.5, "far": 0.9}


def table(count, **inputs):
    """Return the samples of some inputs; the others have their usual values."""
    return np.column_stack([np.broadcast_to(a, count) for a in (USUAL | inputs).values()]) * 1.0


def problem(values):
    return tdb.RandomProblem(F, u, samples={xi: values}, t=t, bcs=BCS, initial=of["offset"])


def solve(values, end, steps, entry=tdb.solve, **options):
    return entry(problem(values), (0, end), end / steps, scheme="be", **options)


def exact(values, times):
    """Return the last state (DOFs, s) and the outputs, by backward Euler and Thomas's algorithm."""
    a, middles = dict(zip(USUAL, values.T, strict=True)), (NODES[1:] + NODES[:-1]) / 2
    k = a["k"] * (1 + a["slope"] * middles) * np.where(middles < 0.1, a["coat"], 1) * CELLS**2
    spot = a["height"] * np.exp(-(((NODES - a["place"]) / 0.02) ** 2))
    states = [np.zeros((CELLS + 1, len(values)))]  # Less the offset.
    for now, step in zip(times[1:], np.diff(times), strict=True):
        lit = (now > a["start"]) & (now < a["start"] + a["length"])
        new = states[-1] / step + a["heating"] + a["growth"] * a["offset"] + lit * spot
        new[0], new[-1], upper = a["left"], 0, np.zeros_like(new)
        for i in range(1, CELLS):
            pivot = 1 / step - a["growth"] + k[i - 1] * (1 - upper[i - 1]) + k[i]
            upper[i], new[i] = k[i] / pivot, (new[i] + k[i - 1] * new[i - 1]) / pivot
        for i in range(CELLS - 1, 0, -1):
            new[i] += upper[i] * new[i + 1]
        states.append(new)
    states = np.array(states)
    outputs = {
        "flux": a["k"] * (1 + a["slope"]) * states[:, -2] * CELLS,
        "middle": states[:, CELLS // 2] + a["offset"],
        "far": states[:, 9 * CELLS // 10] + a["offset"],
    }
    return states[-1][np.argsort(ORDER)] + a["offset"], outputs


def errors(solution, values):
    """Return the true error of the last state, and of each output, as the manual defines them."""
    state, outputs = exact(values, solution.step_times)

    def peak(array):
        return np.sqrt(np.mean(array**2, axis=1)).max()

    found = {
        name: peak(own - outputs[name]) / peak(outputs[name])
        for name, own in solution.outputs.items()
    }
    return np.linalg.norm(solution.final.to_dense() - state) / np.linalg.norm(state), found
