"""What the applications are made of: boxes, random inputs and Hooke's law."""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.case import Field, matern_field

_ON_SIDE = 1e-8  # A share of the box's extent that is above rounding, and far below any cell.


class Draws:
    """Independent random inputs, from one seeded stream. Their order decides their values."""

    def __init__(self, msh, count):
        self._mesh, self._count, self._stream = msh, count, np.random.default_rng(1)
        self.samples: dict[fem.Constant | fem.Function, np.ndarray | Field] = {}

    def lognormal(self, median, log_deviation):
        """Return a log-normal constant."""
        return self._scalar(median * self._stream.lognormal(0.0, log_deviation, self._count))

    def uniform(self, lowest, highest):
        """Return a uniform constant."""
        return self._scalar(self._stream.uniform(lowest, highest, self._count))

    def field(self, *, modes, length, std):
        """Return a Gaussian field with Matern's covariance."""
        normal = self._stream.standard_normal((self._count, modes))
        function, values = matern_field(self._mesh, normal, length=length, std=std)
        self.samples[function] = values
        return function

    def _scalar(self, values):
        scalar = fem.Constant(self._mesh, values[0])
        self.samples[scalar] = values
        return scalar


class Box:
    """A mesh of a box, with its sides in x and y by name."""

    def __init__(self, comm, lower, upper, cells, fine, cell="triangle"):
        corners = np.array([lower, upper], dtype=float)
        create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
        counts = [max(1, round(fine * count)) for count in cells]
        self.mesh = create(comm, corners, counts, getattr(mesh.CellType, cell))
        self._corners, self._facet_dimension = corners, len(cells) - 1

    def mixed_space(self, *fields):
        """Return the product of Lagrange spaces, each given as its degree and its shape."""
        cell = self.mesh.basix_cell()
        parts = [basix.ufl.element("Lagrange", cell, k, shape=shape) for k, shape in fields]
        return fem.functionspace(self.mesh, basix.ufl.mixed_element(parts))

    def squared_distance(self, point):
        """Return the square of the distance from a point."""
        return sum(
            (x - a) ** 2 for x, a in zip(ufl.SpatialCoordinate(self.mesh), point, strict=True)
        )

    def dofs(self, V, side):
        """Return the DOFs on a side."""
        return fem.locate_dofs_topological(V, self._facet_dimension, self._facets(side))

    def held(self, V, *sides, value=0.0):
        """Return, in a list, the condition that holds a scalar space at a value on some sides."""
        dofs = np.unique(np.concatenate([self.dofs(V, side) for side in sides]))
        return [fem.dirichletbc(value, dofs, V)]

    def surface(self, side):
        """Return the measure on a side."""
        tags = mesh.meshtags(self.mesh, self._facet_dimension, self._facets(side), 1)
        return ufl.ds(1, domain=self.mesh, subdomain_data=tags, degree=4)

    def _facets(self, side):
        axis, end = divmod(("left", "right", "bottom", "top").index(side), 2)
        place, margin = self._corners[end, axis], _ON_SIDE * np.ptp(self._corners[:, axis])
        facets = mesh.locate_entities_boundary(
            self.mesh, self._facet_dimension, lambda x: np.abs(x[axis] - place) < margin
        )
        return np.sort(facets)


def hooke(displacement, young, poisson):
    """The stress of an isotropic solid; in 2D, in plane strain."""
    strain = ufl.sym(ufl.grad(displacement))
    swelling = poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(len(displacement))
    return young / (1 + poisson) * (strain + swelling)
