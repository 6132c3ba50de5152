"""What the applications are made of: boxes, random inputs and Hooke's law."""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401  (The wheel's dolfinx needs it first.)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.case import Field, matern_field

_ON_SIDE = 1e-8  # A share of the box's extent that is above rounding, and far below any cell.
_SIDES = ("left", "right", "bottom", "top", "floor", "ceiling")  # The ends of x, y and z.
_HALF_WAVES = 6  # A cosine has fewer than this along each side.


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

    def cosines(self, lengths, *, modes, std):
        """Return a smooth Gaussian field: the slowest cosines of a box that starts at the origin.

        Its modes need no eigenproblem, and their weights fall with the wave number.
        """
        V = fem.functionspace(self._mesh, ("Lagrange", 1))
        waves = np.array(list(np.ndindex(*[_HALF_WAVES] * len(lengths)))) / lengths
        waves = waves[np.argsort(np.linalg.norm(waves, axis=1), kind="stable")[:modes]]
        weights = 1 / (1 + max(lengths) * np.linalg.norm(waves, axis=1))
        nodes = V.tabulate_dof_coordinates()[:, : len(lengths)]
        shapes = np.column_stack([np.cos(np.pi * wave * nodes).prod(axis=1) for wave in waves])
        normal, function = self._stream.standard_normal((self._count, modes)), fem.Function(V)
        self.samples[function] = Field(shapes, std * weights / np.linalg.norm(weights) * normal)
        return function

    def _scalar(self, values):
        scalar = fem.Constant(self._mesh, values[0])
        self.samples[scalar] = values
        return scalar


class Box:
    """A mesh of a box, with its sides by name.

    Attributes:
        lengths: Those of the box along each axis,
        spacing: and those of a cell.
    """

    def __init__(self, comm, lower, upper, cells, fine, cell="triangle"):
        corners = np.array([lower, upper], dtype=float)
        create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
        counts = [max(1, round(fine * count)) for count in cells]
        self.mesh = create(comm, corners, counts, getattr(mesh.CellType, cell))
        self._corners, self._facet_dimension = corners, len(cells) - 1
        self.lengths = corners[1] - corners[0]
        self.spacing = self.lengths / counts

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
        """Return, in a list, the condition that holds a space at a value on some sides."""
        dofs = np.unique(np.concatenate([self.dofs(V, side) for side in sides]))
        return [fem.dirichletbc(value, dofs, V)]

    def pinned(self, V):
        """Return, in a list, the condition that makes a scalar space zero at the lowest corner."""
        lowest, margin = self._corners[0, :, None], _ON_SIDE * self.lengths[:, None]
        corner = mesh.locate_entities_boundary(
            self.mesh, 0, lambda x: (x[: len(lowest)] - lowest < margin).all(axis=0)
        )
        self.mesh.topology.create_connectivity(0, self.mesh.topology.dim)
        return [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, corner), V)]

    def surface(self, side):
        """Return the measure on a side."""
        return self.surfaces(side)[0]

    def surfaces(self, *sides, where=None, degree=4):
        """Return measures that one form may hold: on some sides, as far as `where(x)` is true."""
        parts = [self._facets(side, where) for side in sides]
        numbers = np.arange(1, len(sides) + 1, dtype=np.int32)
        facets, values = np.concatenate(parts), np.repeat(numbers, [len(part) for part in parts])
        order = np.argsort(facets)
        tags = mesh.meshtags(self.mesh, self._facet_dimension, facets[order], values[order])
        return [
            ufl.ds(int(k), domain=self.mesh, subdomain_data=tags, degree=degree) for k in numbers
        ]

    def _facets(self, side, where=None):
        axis, end = divmod(_SIDES.index(side), 2)

        def inside(x):
            on_side = np.abs(x[axis] - self._corners[end, axis]) < _ON_SIDE * self.lengths[axis]
            return on_side & where(x) if where else on_side

        return np.sort(mesh.locate_entities_boundary(self.mesh, self._facet_dimension, inside))


def hooke(displacement, young, poisson):
    """The stress of an isotropic solid; in 2D, in plane strain."""
    strain = ufl.sym(ufl.grad(displacement))
    swelling = poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.Identity(len(displacement))
    return young / (1 + poisson) * (strain + swelling)
