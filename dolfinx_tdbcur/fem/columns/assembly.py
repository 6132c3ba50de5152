"""Assembly of one sample on a rank's whole mesh, for the full solves.

The geometry is computed once, and several cells are taken at a time. That is some ten times faster
than DOLFINx's assembler for simple elements. Where the tables would take much memory, or the DOFs
need transformations, DOLFINx assembles.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_tdbcur.fem import compat
from dolfinx_tdbcur.fem.blocks import local_size
from dolfinx_tdbcur.fem.data import values_of
from dolfinx_tdbcur.fem.forms.terms import Term
from dolfinx_tdbcur.fem.kernels import native
from dolfinx_tdbcur.fem.space import Space

# Of a rank's element matrices. Their tables then take up to 300 MB. Those of a vector have no
# limit: DOLFINx packs about as much in each call, and the residuals of a window need them anyway.
_MOST_ENTRIES = 12_000_000
_INSERTION = 11.0  # Nanoseconds in which DOLFINx packs for an entry of those, and inserts it.

Values = Callable[[], np.ndarray]


def _is_native(term: Term) -> bool:
    """Collective: the two assemblers communicate differently, so all ranks must choose the same."""
    entries = term.comm.allreduce(term.tensor_entries, MPI.MAX)
    turned = any(V.element.needs_dof_transformations for V in term.spaces)
    return (term.trial is None or entries <= _MOST_ENTRIES) and not turned


def extra_work(terms: Sequence[Term]) -> float:
    """Return the nanoseconds beside `work`, on all ranks, of the terms that DOLFINx assembles."""
    others = [term for term in terms if not _is_native(term)]
    return _INSERTION * sum(term.comm.allreduce(term.tensor_entries) for term in others)


def _runner(term: Term) -> Values:
    """Return the function that runs a term's kernels on the present values of its inputs."""
    patch, values, copied = term.whole, [], []
    for function in patch.program.coefficients:
        V, array = function.function_space, values_of(function)
        if not patch.is_direct(V) or len(patch.dofs(V)) < len(array):
            copied.append((patch.take(V, array), V, array))
            array = copied[-1][0]
        values.append(array)
    parts = [np.zeros(0), *(values_of(constant) for constant in patch.program.constants)]
    constants = np.concatenate(parts)
    run = native.OneSample(patch.jobs, values, constants, patch.combine.shape[1])

    def assemble() -> np.ndarray:
        np.concatenate(parts, out=constants)
        for slots, V, array in copied:
            slots[:] = patch.take(V, array)
        return run()

    return assemble


def _add_to(vector: np.ndarray, term: Term, add: Callable[[np.ndarray], object]) -> None:
    """Let DOLFINx add to an array over a term's test space, and add that to its block's."""
    if term.target.weights is None:
        add(vector)
    else:
        add(own := np.zeros(local_size(term.spaces[0])))
        vector += term.target.weights @ own


def _adder(term: Term, vector: np.ndarray, *, tables: bool) -> Callable[[], object]:
    """Return the function that adds a linear form to an array over the local DOFs."""
    if not (tables and _is_native(term)):
        return lambda: _add_to(vector, term, lambda own: fem.assemble_vector(own, term.compiled))
    run, combine = _runner(term), term.whole.combine
    if term.target.weights is None and combine.nnz == len(vector):  # It is the identity.
        return lambda: np.add(vector, run(), out=vector)
    return lambda: np.add(vector, combine @ run(), out=vector)


class VectorAssembler:
    """Sums linear forms into one vector. A call overwrites what the last one returned.

    Args:
        terms: The forms.
        space: The blocks that they add to.
        tables: They are assembled often enough to repay tables of the geometry.
    """

    def __init__(self, terms: Sequence[Term], space: Space, *, tables: bool = True) -> None:
        self._space, maps = space, {k: block.V.dofmap for k, block in space.blocks.items()}
        self._vectors = {k: la.vector(own.index_map, own.index_map_bs) for k, own in maps.items()}
        self._arrays = {k: vector.array for k, vector in self._vectors.items()}
        self._adders = [_adder(t, self._arrays[t.target.block], tables=tables) for t in terms]
        self._owned = [self._arrays[k][: block.owned] for k, block in space.blocks.items()]

    def __call__(
        self,
        lifted: Sequence[Term] = (),
        gaps: Mapping[int, tuple[fem.DirichletBC, np.ndarray]] | None = None,
    ) -> np.ndarray:
        """Return the sum at the owned DOFs.

        Args:
            lifted: Bilinear forms, whose action on the `gaps` is added.
            gaps: For each block, Dirichlet data and the array that they are measured from.
        """
        for array in self._arrays.values():
            array.fill(0.0)
        for add in self._adders:
            add()
        for term in lifted:
            assert gaps is not None and term.trial is not None
            self._lift(term, *gaps[term.trial])
        for vector in self._vectors.values() if self._space.comm.size > 1 else ():
            vector.scatter_reverse(la.InsertMode.add)
        return self._owned[0] if len(self._owned) == 1 else np.concatenate(self._owned)

    def _lift(self, term: Term, condition: fem.DirichletBC, state: np.ndarray) -> None:
        def lift(own: np.ndarray) -> None:
            fem.apply_lifting(own, [term.compiled], [[condition]], x0=[state], alpha=-1.0)

        _add_to(self._arrays[term.target.block], term, lift)


def _by_dolfinx(term: Term) -> tuple[np.ndarray, np.ndarray, Values]:
    """As `entries`, with the rows of the test function, through a matrix of this rank's alone."""
    sizes, blocks = map(local_size, term.spaces), [V.dofmap.index_map_bs for V in term.spaces]
    matrix = PETSc.Mat().createAIJ(tuple(sizes), bsize=tuple(blocks), comm=PETSc.COMM_SELF)
    nodes = (
        np.arange(n // k, dtype=PETSc.IntType) for n, k in zip(matrix.size, blocks, strict=True)
    )
    matrix.setLGMap(
        *(PETSc.LGMap().create(*own, PETSc.COMM_SELF) for own in zip(nodes, blocks, strict=True))
    )

    def values() -> np.ndarray:
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)  # An interrupt may have left it half filled.
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, term.compiled)
        matrix.assemble()
        return np.asarray(matrix.getValuesCSR()[2])

    dolfinx.fem.petsc.assemble_matrix(matrix, term.compiled)
    matrix.assemble()
    starts, columns, _ = matrix.getValuesCSR()
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns, values


def entries(term: Term) -> tuple[np.ndarray, np.ndarray, Values]:
    """Return the local rows and columns of a bilinear form, and the function that assembles them.

    They are those of this rank's entities, and one place may come several times.
    """
    V = term.spaces[1]
    if _is_native(term):
        patch, run = term.whole, _runner(term)
        combine, columns = patch.combine.tocoo(), np.append(patch.dofs(V), [-1])[patch.columns]
        if term.target.weights is None and patch.is_direct(V):  # The entries are in its order.
            return combine.row, columns, run
    else:
        rows, columns, run = _by_dolfinx(term)
        if term.target.weights is None:
            return rows, columns, run
        entry = np.arange(len(rows))
        shape = local_size(term.spaces[0]), len(rows)
        combine = scipy.sparse.coo_matrix((np.ones(len(rows)), (rows, entry)), shape=shape)
        combine = (term.target.weights @ combine).tocoo()
    present = columns[combine.col] >= 0
    picked, factors = combine.col[present], combine.data[present]
    return combine.row[present], columns[picked], lambda: factors * run()[picked]


def matrix_assembler(terms: Sequence[Term], space: Space) -> tuple[PETSc.Mat, Callable[[], None]]:
    """Return a matrix, and the function that overwrites it with the sum of bilinear forms."""
    lone = len(terms) == 1 and all(V is space.lone for V in terms[0].spaces)
    if lone and not _is_native(terms[0]):
        matrix = dolfinx.fem.petsc.create_matrix(terms[0].compiled)

        def fill() -> None:
            matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, terms[0].compiled)
            matrix.assemble()
    else:
        matrix, fill = _from_entries(terms, space)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def assemble() -> None:
        if not matrix.assembled:  # PETSc refuses to clear one whose filling was interrupted.
            matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        fill()

    return matrix, assemble


def _from_entries(terms: Sequence[Term], space: Space) -> tuple[PETSc.Mat, Callable[[], None]]:
    rows, columns, sources = [], [], []
    for term in terms:
        assert term.trial is not None
        row, column, values = entries(term)
        rows.append(space.blocks[term.target.block].labels[row])
        columns.append(space.blocks[term.trial].labels[column])
        sources.append(values)
    # A Dirichlet condition or a pin needs its place on the diagonal.
    present = [row[row == column] for row, column in zip(rows, columns, strict=True)]
    missing = np.setdiff1d(space.labels, np.concatenate([space.labels[:0], *present]))
    if len(missing) or not sources:
        sources.append(lambda: np.zeros(len(missing)))

    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes(((space.owned, space.size),) * 2, bsize=space.block)
    matrix.setType(PETSc.Mat.Type.AIJ)
    put = compat.matrix_filler(
        matrix, *(np.concatenate([*own, missing]) for own in (rows, columns))
    )
    if len(sources) == 1:
        return matrix, lambda: put(sources[0]())
    return matrix, lambda: put(np.concatenate([values() for values in sources]))
