"""Time series of statistics, modes and samples for ParaView, through DOLFINx's writers."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import Blocks, cell_dofs, owned_size
from dolfinx_tdbcur.lowrank.factors import Factors
from dolfinx_tdbcur.lowrank.layout import together, total
from dolfinx_tdbcur.results import spaces, statistics
from dolfinx_tdbcur.results.points import push_forward
from dolfinx_tdbcur.results.snapshot import Snapshot
from dolfinx_tdbcur.results.state import State, checked_index


class _Frame:
    """The functions that go to the file, all on the same nodes, as the writers require."""

    def __init__(self, on_mesh: list[fem.FunctionSpace]) -> None:
        self._mesh, self._degree = on_mesh[0].mesh, max(map(spaces.degree_of, on_mesh))
        self._continuous = all([spaces.is_continuous(V) for V in on_mesh])  # noqa: C419  Collective.
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}
        self.functions: dict[str, fem.Function] = {}

    def _space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        if shape not in self._spaces:
            element = spaces.nodal_element(
                self._mesh, self._degree, shape, continuous=self._continuous
            )
            self._spaces[shape] = fem.functionspace(self._mesh, element)
        return self._spaces[shape]

    def fields(
        self, V: fem.FunctionSpace, basis: np.ndarray, name: str = ""
    ) -> Iterator[tuple[str, fem.FunctionSpace, np.ndarray]]:
        """Yield each scalar or vector field's name, with its space and basis on the nodes."""
        element = V.ufl_element()
        # DOLFINx 0.9's own `value_shape` is wrong for some parts of a mixed space.
        shape = tuple(ufl.FunctionSpace(V.ufl_domain(), element).value_shape)
        # The writers know scalars and vectors of two or three. The rest goes by component.
        if not element.is_mixed and shape in ((), (2,), (3,)):
            carry = _cell_means if element.is_quadrature else spaces.interpolated
            yield name, self._space(shape), carry(V, basis, self._space(shape))
            return
        if not element.num_sub_elements:
            V, basis = self._space(shape), spaces.interpolated(V, basis, self._space(shape))
        lone = not element.is_mixed and math.prod(shape) == 1
        for i in range(V.ufl_element().num_sub_elements):
            yield from self.fields(
                *spaces.restricted(V, basis, i), name if lone else f"{name}_u{i}"
            )

    def set(self, name: str, W: fem.FunctionSpace, values: np.ndarray) -> None:
        """Give a function its values at the owned DOFs."""
        if name not in self.functions:
            self.functions[name] = fem.Function(W, name=name)
        self.functions[name].x.array[: len(values)] = values
        self.functions[name].x.scatter_forward()


def _cell_means(V: fem.FunctionSpace, basis: np.ndarray, W: fem.FunctionSpace) -> np.ndarray:
    """Return the mean in each cell of a basis on quadrature points, on the discontinuous `W`."""
    msh, size = V.mesh, W.dofmap.bs
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    result = np.zeros((owned_size(W), basis.shape[1]))
    if not len(cells):
        return result
    points, weights = V.ufl_element().custom_quadrature()
    jacobians = (push_forward(msh, cells, point[None])[1] for point in points)
    shares = np.column_stack([np.sqrt(np.linalg.det(J.transpose(0, 2, 1) @ J)) for J in jacobians])
    shares *= weights / (shares @ weights)[:, None]
    sources, targets = cell_dofs(V, cells), cell_dofs(W, cells)
    for i in range(size):
        result[targets[:, i::size]] = shares[:, None] @ basis[sources[:, i::size]]
    return result


def _steady_modes(states: list[Snapshot], count: int) -> Iterator[np.ndarray]:
    """Yield each state's modes in its basis, (r, count), with the signs nearest to the last."""
    last = np.zeros((len(states[0].factors.basis), count))
    for state in states:
        kept = min(count, state.factors.rank)
        modes = state.factors.basis @ state.svd[1][:, :kept]
        overlap = total(state.blocks.comm, np.einsum("ij,ij->j", modes, last[:, :kept]))
        signs = np.where(overlap < 0, -1, 1)
        last[:, :kept] = modes * signs
        yield np.pad(state.svd[1][:, :kept] * signs, ((0, 0), (0, count - kept)))


def _check_path(path: Path) -> None:
    if path.suffix not in (".pvd", ".bp"):
        raise ValueError(f"The name of a ParaView series ends in .pvd or .bp; {path} does not.")
    if path.suffix == ".bp" and not hasattr(io, "VTXWriter"):
        raise ValueError("This DOLFINx was built without ADIOS2, which .bp needs. Use .pvd.")
    if path.suffix == ".pvd" and "." in path.stem:
        raise ValueError(
            f"DOLFINx would write all frames of {path.name} to one file, since the name has a "
            f"second dot. Use {path.stem.replace('.', '_')}.pvd."
        )


def _check_states(states: list[Snapshot]) -> None:
    if not all(state.blocks.same_as(states[0].blocks) for state in states):
        raise ValueError("The states of a series must share one function space.")
    if (np.diff([state.t for state in states]) <= 0).any():
        raise ValueError("The times of a series must increase. Sort the states, and drop repeats.")
    states[0].require_point_values()
    for V in states[0].blocks.spaces:
        compat.require_writable_cells(V.mesh, spaces.nodal_element(V.mesh, spaces.degree_of(V)).dim)


def _series(blocks: Blocks, path: Path) -> dict[Path, list[int]]:
    """Return a file for each mesh, with its blocks. All but the first are named for their first."""
    by_mesh: dict[object, list[int]] = {}
    for number, V in enumerate(blocks.spaces):
        by_mesh.setdefault(V.ufl_domain(), []).append(number)
    return {
        path.with_stem(f"{path.stem}_u{own[0]}") if own[0] else path: own
        for own in by_mesh.values()
    }


def _prepare(path: Path) -> None:
    """Raise here what the writers would pass over in silence, or raise on one rank alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and path.is_dir() != (path.suffix == ".bp"):
        raise FileExistsError(f"{path} exists, and is no ParaView series. Choose another name.")
    for place in (path.parent, path):
        if place.exists() and not os.access(place, os.W_OK):
            raise PermissionError(f"{place} cannot be written to. Choose another folder.")


def write_series(
    states: Iterable[State],
    path: str | os.PathLike[str],
    *,
    modes: int = 3,
    samples: Iterable[int] = (),
    comm: MPI.Comm | None = None,
) -> None:
    """Write the mean, the deviation, modes and samples of states as one series. Collective.

    Args:
        states: States on one space, in the order of time.
        path: A name that ends in .pvd (VTK's text files) or .bp (VTX, binary, by ADIOS2).
        modes: The number of modes. Those beyond a state's rank are zero.
        samples: The numbers of the samples to write.
        comm: All the ranks that call, by default the mesh's. If groups of them each hold a copy
            of the mesh, only the group of its rank 0 writes.
    """
    states, path = list(states), Path(path)
    if not states or not all(isinstance(state, State) for state in states):
        raise ValueError("A series needs a list of one or more states.")
    records = [record_of(state) for state in states]
    within, series = records[0].blocks.comm, _series(records[0].blocks, path)
    comm = within if comm is None else comm
    with together(comm):
        _check_states(records)
        _check_path(path)
        if operator.index(modes) < 0:
            raise ValueError(f"modes is the number of modes to write, not {modes!r}.")
        if not isinstance(samples, Iterable):
            raise TypeError("samples must be a list of sample numbers, such as [0, 5].")
        count = min(state.num_samples for state in states)
        chosen = [checked_index(i, count, "sample") for i in samples]
    with together(comm):
        for own in series if comm.rank == 0 else ():
            _prepare(own)
    writes = within.allreduce(comm.rank == 0, MPI.LOR)
    with together(comm):
        for own, numbers in series.items() if writes else ():
            _write(records, numbers, own, min(modes, max(state.rank for state in states)), chosen)


def _write(
    states: list[Snapshot], numbers: list[int], path: Path, modes: int, samples: list[int]
) -> None:
    blocks = states[0].blocks
    comm, frame, writer = blocks.comm, _Frame([blocks.spaces[k] for k in numbers]), None

    def fields(basis: np.ndarray) -> Iterator[tuple[str, fem.FunctionSpace, np.ndarray]]:
        for k in numbers:
            name = f"_u{k}" if len(blocks) > 1 else ""
            yield from frame.fields(blocks.spaces[k], basis[blocks.rows[k]], name)

    try:
        for state, combinations in zip(states, _steady_modes(states, modes), strict=True):
            coefficients, weights = state.factors.coefficients, state.weights
            linear = {f"mode_{k}": column for k, column in enumerate(combinations.T)}
            linear |= {f"sample_{i}": coefficients[:, i] for i in samples}
            for field, W, basis in fields(state.factors.basis):
                factors, size = Factors(basis, coefficients), W.dofmap.index_map_bs
                components = [slice(i, None, size) for i in range(size)]
                variance = statistics.variance(comm, factors, weights, components)
                frame.set(f"mean{field}", W, statistics.mean(factors, weights))
                frame.set(f"std{field}", W, statistics.deviation(variance))
                for name, column in linear.items():
                    frame.set(f"{name}{field}", W, basis @ column)
            functions = list(frame.functions.values())
            if path.suffix == ".bp":
                writer = writer or io.VTXWriter(comm, path, functions, engine="BP4")
                writer.write(state.t)
            else:
                writer = writer or io.VTKFile(comm, path, "w")
                writer.write_function(functions, state.t)
    finally:
        if writer is not None:
            writer.close()
