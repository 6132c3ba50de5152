"""One sample's stage equation on the whole mesh, scaled by field."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_tdbcur.fem.columns import null_space, scaling
from dolfinx_tdbcur.fem.columns.assembly import VectorAssembler, extra_work, matrix_assembler
from dolfinx_tdbcur.fem.columns.linear.defaults import Options
from dolfinx_tdbcur.fem.columns.linear.work import Size
from dolfinx_tdbcur.fem.columns.null_space import Level
from dolfinx_tdbcur.fem.data import Data
from dolfinx_tdbcur.fem.equation import Equation
from dolfinx_tdbcur.fem.forms.terms import Term
from dolfinx_tdbcur.fem.space import Space
from dolfinx_tdbcur.fem.step.discretisation import Discretisation
from dolfinx_tdbcur.lowrank.layout import total
from dolfinx_tdbcur.lowrank.selection import take_rows

CALL = 8e4
"""Nanoseconds in Python around the assembly of a vector."""

_EPS = float(np.finfo(float).eps)
_NO_GAP = 1e-6  # Dirichlet data this near the state, relative to its field, need no lifting.
_CANCELLED = 1e-13  # A sum of terms that is this share of their size is zero.
_BY_DOF, _BY_ENTRY = 10.0, 5.0  # Nanoseconds beside the kernels, in PETSc.
_SHIFT = 100.0  # A constant of this many units stands out from the round-off of other terms.
_SKEW = 1e-9  # A row and its column that differ by this share of their size differ by round-off.


def work_of(terms: list[Term], space: Space, entries: float = 0.0) -> float:
    """Return the nanoseconds of some terms on all ranks, which fill so many entries of a matrix."""
    return float(space.comm.allreduce(sum(term.work for term in terms)) + _BY_ENTRY * entries)


class System:
    """The residual and the Jacobian, with every field and every equation of order one.

    The solver's unknown is `u / unit`, and its equations are multiplied by `gain`.

    Attributes:
        dofs: The Dirichlet DOFs.
        matrix: The last Jacobian assembled.
        matrices: That, and the matrix of the user's form for the preconditioner, if there is one.
        symmetric: At the last calibration it was symmetric, and the scales keep it so.
        version: Counts the Jacobians.
        entries: The number of their entries.
        work: The nanoseconds of all work so far, estimated from counts.
        scales: The sizes of the fields, at the last calibration.
        levels: The constants that no Dirichlet condition fixes.
        floating: Those that the stage at hand leaves free,
        released: and those among them that it holds, but too weakly for double precision.
        condition: The condition number of a Jacobian since the last calibration, if one is known.
        cancellations: For each constant, the sum of the diagonal of `matrix` over the sum of all
            entries. It follows the condition number as steps lengthen, and takes no solve.
        dropped: For each of `floating`, the last residual of the equation that its pin replaces.
        sink: Subtracted from the residual, to make up for data that do not balance.
    """

    scales: scaling.Scales

    def __init__(self, equation: Equation, space: Space, parts: Discretisation) -> None:
        self.equation, self.space, self._inputs = equation, space, parts.inputs
        self.linear, self.uniform = equation.dependence.linear, equation.dependence.uniform
        self.matrix, self._assemble_jacobian = matrix_assembler(equation.jacobian, space)
        self.matrices, self.symmetric = [self.matrix], False
        if equation.preconditioner is not None:
            matrix, self._assemble_preconditioner = matrix_assembler(equation.preconditioner, space)
            self.matrices.append(matrix)
        self._unit_vector, self._gain_vector = self.matrix.createVecs()
        self._assemble_residual = VectorAssembler(equation.residual, space)

        states = {k: parts.inputs.states[k] for k in space.blocks}
        targets = {k: fem.Function(block.V) for k, block in space.blocks.items()}
        self._set_state, self._set_target = space.setter(states), space.setter(targets)
        self._gaps = {
            k: (
                fem.dirichletbc(g, [parts.boundary.local_dofs[k]] * 2, space.blocks[k].V),
                u.x.array,
            )
            for (k, g), u in zip(targets.items(), states.values(), strict=True)
        }
        self._slots, self._past_setters = parts.slots, []
        for slot in parts.slots:
            own = {k: parts.pasts[slot, k] for k in space.blocks if (slot, k) in parts.pasts}
            self._past_setters.append(space.setter(own))

        rows = [parts.space.blocks[k].rows for k in space.blocks]
        self.free = parts.boundary.free[rows[0].start : rows[-1].stop]
        self.dofs = np.flatnonzero(~self.free)
        self._fixed = space.labels[self.dofs].astype(PETSc.IntType)
        self.unit = self.gain = self._balance = np.ones(space.owned)
        self.levels = self._levels = null_space.levels(space, self.free)
        self.floating: list[Level] = []
        self.released: list[Level] = []
        self.condition, self.cancellations = 0.0, np.zeros(len(self.levels))
        self._probe, self._product = self.matrix.createVecs()
        self._lift, self.version, self.work = False, 0, 0.0

        self.entries = float(self.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_allocated"])
        self.size = Size(space.size, self.entries)
        self.residual_work = work_of(equation.residual, space)
        self._vector_work = self.residual_work + extra_work(equation.residual)
        self.assembly_work = work_of(equation.jacobian, space, self.entries)
        self.assembly_work += extra_work(equation.jacobian)

    def destroy(self) -> None:
        """Free the PETSc objects, and the communicators that they hold."""
        vectors = self._unit_vector, self._gain_vector, self._probe, self._product
        for item in (*self.matrices, *vectors):
            item.destroy()

    def load(self, past: np.ndarray, dirichlet: np.ndarray) -> None:
        """Begin a stage whose inputs are in place, given its known functions and Dirichlet data."""
        self._past, self._dirichlet, self._lift, self.released = past, dirichlet, False, []
        self.sink: np.ndarray | float = 0.0

    def past_noise(self) -> np.ndarray:
        """Return the norm of each field's round-off in the known states."""
        states = [z for slot, z in zip(self._slots, self._past, strict=True) if slot != "v"]
        sizes = [self.space.field_rms(state) * self.space.volumes for state in states]
        return scaling.NOISE * np.max([np.zeros(self.space.fields), *sizes], axis=0)

    def start_from(self, guess: np.ndarray) -> np.ndarray:
        """Return a first iterate, and prepare to lift the Dirichlet data that it misses."""
        guess, dofs = guess.copy(), self.dofs
        self._lift = self._misses_data(guess)
        if self._lift:
            target = guess.copy()
            target[dofs] = self._dirichlet
            self._set_target(target)
        else:
            guess[dofs] = self._dirichlet
        return guess

    def _misses_data(self, u: np.ndarray) -> bool:
        dofs, space = self.dofs, self.space
        gaps = np.abs(u[dofs] - self._dirichlet)
        if not space.comm.allreduce(bool(gaps.any()), MPI.LOR):
            return False
        least = _NO_GAP * space.field_maxima(np.abs(u))[space.field[dofs]]
        return bool(space.comm.allreduce(bool((gaps > least).any()), MPI.LOR))

    def _set_pasts(self, values: np.ndarray) -> None:
        for put, own in zip(self._past_setters, values, strict=True):
            put(own)

    def raw_residual(self, u: np.ndarray) -> np.ndarray:
        """Return the residual at `u`, unscaled; a Dirichlet row holds u - g."""
        self._set_state(u)
        self.work += self._vector_work + CALL + _BY_DOF * self.space.size
        self._lift = self._lift and self._misses_data(u)
        residual = self._assemble_residual(self.equation.jacobian if self._lift else (), self._gaps)
        residual[self.dofs] = u[self.dofs] - self._dirichlet
        return residual

    def residual(self, u: np.ndarray) -> np.ndarray:
        """Return the scaled residual at `u`."""
        residual = self.raw_residual(u)
        if self.floating:
            residual -= self.sink
            self.dropped = self._pinned(residual)
            residual[np.isin(self.space.labels, self._pins())] = 0
        return residual * self.gain

    def _pins(self) -> np.ndarray:
        return np.array([level.pin for level in self.floating], dtype=PETSc.IntType)

    def _pinned(self, vector: np.ndarray) -> np.ndarray:
        return take_rows(self.space.comm, vector, self.space.labels, self._pins())

    def balanced(self, residual: np.ndarray) -> np.ndarray:
        """Return an unscaled residual with every equation at size one."""
        return residual * self._balance

    def raw_jacobian(self, u: np.ndarray) -> PETSc.Mat:
        """Assemble the Jacobian at `u` into `matrix`, unscaled and with no Dirichlet rows."""
        self._set_state(u)
        self._assemble_jacobian()
        self.version, self.work = self.version + 1, self.work + self.assembly_work
        return self.matrix

    @property
    def held(self) -> np.ndarray:
        """Whether each owned DOF has a Dirichlet condition or a pin."""
        return ~self.free | np.isin(self.space.labels, self._pins())

    def edges(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the columns and the rows of `matrix` at the DOFs that are `held`."""
        labels, comm = self.space.labels.astype(PETSc.IntType), self.matrix.comm
        every, held = (PETSc.IS().createGeneral(i, comm=comm) for i in (labels, labels[self.held]))
        edges = self.matrix.createSubMatrix(every, held), self.matrix.createSubMatrix(held, every)
        every.destroy()
        held.destroy()
        return edges

    def jacobian(self, u: np.ndarray) -> None:
        """Assemble the derivative of the scaled residual at `u` into `matrix`."""
        self.raw_jacobian(u)
        self._scale_jacobian(u)

    def _scale_jacobian(self, u: np.ndarray) -> None:
        if len(self.matrices) > 1:
            self._set_state(u)
            self._assemble_preconditioner()
            self.work += self.assembly_work
        for matrix in self.matrices:
            matrix.diagonalScale(self._gain_vector, self._unit_vector)
            matrix.zeroRowsColumns(np.concatenate([self._fixed, self._pins()]), 1.0)
        self.cancellations = self._cancellations()

    def is_symmetric(self, sizes: np.ndarray | float = 1.0) -> bool:
        """Tell whether `matrix` is symmetric with a positive diagonal, for DOFs of some sizes."""
        noise = np.random.default_rng(self.space.comm.rank).uniform(0.5, 1, self.space.owned)
        self._probe.array_w[:] = probe = noise * sizes * self.free
        self.matrix.mult(self._probe, self._product)
        product, diagonal = self._product.array_r.copy(), self.diagonal()
        self.matrix.multTranspose(self._probe, self._product)
        close = np.abs(product - self._product.array_r) <= _SKEW * (diagonal * probe + abs(product))
        self.work += 2 * self.size.product
        return bool(self.space.comm.allreduce((close & (diagonal > 0))[self.free].all(), MPI.LAND))

    def suggest_rigid_motions(self, matrix: PETSc.Mat, options: Options, unit: np.ndarray) -> None:
        """Give a matrix the modes that GAMG must keep on its coarse levels, if that is in use."""
        if options.get("pc_type") != "gamg":
            return
        vectors = []
        for motion in null_space.rigid_motions(self.space, unit):
            vectors.append(matrix.createVecRight())
            vectors[-1].array_w[:] = motion
        if vectors:
            modes = PETSc.NullSpace().create(vectors=vectors, comm=matrix.getComm())
            matrix.setNearNullSpace(modes)
            for item in (modes, *vectors):
                item.destroy()

    def _cancellations(self) -> np.ndarray:
        if not self.levels:
            return np.zeros(0)
        self.matrix.getDiagonal(self._product)
        diagonal, sums = np.abs(self._product.array_r), []
        for level in self.levels:
            self._probe.array_w[:] = level.one
            self.matrix.mult(self._probe, self._product)
            terms = 0.0 if level in self.floating else diagonal @ level.one**2
            sums.append((terms, level.one @ self._product.array_r))
        terms, nets = np.abs(total(self.space.comm, np.array(sums))).T
        return terms / np.maximum(nets, _EPS * terms + np.finfo(float).tiny)

    @property
    def round_off(self) -> float:
        """The relative error that a factorisation of `matrix` may leave; 0 if that is harmless."""
        error = _EPS * float(self.cancellations.max(initial=self.condition))
        return error if error > scaling.HARMLESS else 0.0

    def contrast(self) -> float:
        """Return the ratio of the strongest to the weakest terms in a field, as far as it shows."""
        diagonal = np.abs(self.diagonal()) * self.free
        inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        spreads = self.space.field_maxima(diagonal) * self.space.field_maxima(inverses)
        return float(self.cancellations.max(initial=spreads.max()))

    def same_step(self, data: Data, other: Data) -> bool:
        """Tell whether two stages have about the same sigma."""
        return bool(
            np.isclose(data[self._inputs.sigma], other[self._inputs.sigma], rtol=0.2, atol=0).all()
        )

    def same_operator(self, data: Data, other: Data) -> bool:
        """Tell whether a sample of a linear problem has one Jacobian at two stages."""
        return self.equation.dependence.same(self.space.comm, data, other)

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of `matrix`."""
        vector = self.matrix.getDiagonal()
        values = vector.array_r.copy()
        vector.destroy()
        return values

    def measure(self, u: np.ndarray) -> None:
        """Find the scales of the state `u`, and leave its Jacobian in `matrix` for `calibrate`."""
        space, dofs, self._lift = self.space, self.dofs, False
        self.condition = 0.0
        with_data = u.copy()
        with_data[dofs] = self._dirichlet
        self.scales = scaling.measure(
            self.raw_jacobian(u), self.diagonal(), space, self.free, with_data,
            lambda: self.raw_residual(with_data),
        )  # fmt: skip
        self._levels = [level for level in self._levels if not self._has_mass(level, u)]
        self.find_floating(u)

    def calibrate(self, u: np.ndarray, *, scaled: bool, symmetric: bool) -> None:
        """Scale the system as `measure` found it at `u`. Its symmetry may have to be kept."""
        self._scaled, self._keeps_symmetry = scaled, symmetric
        self._apply_scales()
        self._scale_jacobian(u)

    def _apply_scales(self) -> None:
        scales, dofs, ones = self.scales, self.dofs, np.ones(self.space.owned)
        self._balance = scales.gains(symmetric=self._keeps_symmetry)[self.space.field]
        self._balance[dofs] = 1 / scales.by_dof[dofs]
        self.unit, self.gain = (scales.by_dof, self._balance) if self._scaled else (ones, ones)
        self._unit_vector.array_w[:], self._gain_vector.array_w[:] = self.unit, self.gain

    def grow_to(self, u: np.ndarray) -> bool:
        """Enlarge all units by one factor if they then fit `u`, and tell whether they do.

        The scaled matrix stays as it is, and so do its factors.
        """
        factor = self.scales.growth(self.space, u)
        scales = self.scales.times(factor)
        if factor <= 1 or scales.outgrown_by(self.space, u):
            return False
        self.scales = scales
        self._apply_scales()
        return True

    def _shift(self, level: Level) -> float:
        scales = self.scales
        sizes = np.maximum(scales.units, scaling.induced_sizes(scales.blocks, scales.units))
        return float(_SHIFT * sizes[level.field])

    def _unmoved(self, level: Level, change: np.ndarray) -> bool:
        """Tell whether the change of the residual by a shift of the constant is round-off."""
        blocks = self.scales.blocks
        terms = blocks[:, level.field] * self._shift(level) + blocks @ self.scales.units
        return bool((self.space.field_rms(change) <= _CANCELLED * terms).all())

    def _has_mass(self, level: Level, u: np.ndarray) -> bool:
        """Tell whether the constant plainly acts both now and from the past, so is never free."""
        before, shift = self.raw_residual(u).copy(), self._shift(level) * level.one
        if self._unmoved(level, self.raw_residual(u + shift) - before):
            return False
        self._set_pasts(self._past + shift)
        change = self.raw_residual(u) - before
        self._set_pasts(self._past)
        return not self._unmoved(level, change)

    def unnoticed(self, levels: list[Level], u: np.ndarray) -> list[Level]:
        """Return those of some constants whose shift is lost in the residual's largest terms."""
        if not levels:
            return []
        base = self.raw_residual(u).copy()
        return [
            level
            for level in levels
            if self._unmoved(level, self.raw_residual(u + self._shift(level) * level.one) - base)
        ]

    def _is_held(self, level: Level, u: np.ndarray) -> bool:
        """Tell whether a constant enters the sum of some component's equations, however weakly.

        Derivatives drop out of that sum. So it is assembled without them, and their round-off.
        """
        terms, directions = self.equation.reaction
        assemble = VectorAssembler(terms, self.space, tables=False)
        self.space.setter(directions)(level.one)
        # A loss such as u**4 has no slope at zero.
        for shift in (0.0,) if self.linear else (0.0, self._shift(level)):
            self._set_state(u + shift * level.one)
            residual = assemble()
            parts = [other.one * residual for other in self.levels]
            sums = np.array([(part.sum(), np.abs(part).sum()) for part in parts])
            nets, sizes = total(self.space.comm, sums).T
            if (np.abs(nets) > _CANCELLED * sizes).any():
                return True
        return False

    def find_floating(self, u: np.ndarray) -> bool:
        """Find the constants that this stage leaves free, and tell whether they are others now."""
        before, unnoticed = self.floating, self.unnoticed(self._levels, u)
        self.floating = [
            level
            for level in self.levels
            if level in self.released or (level in unnoticed and not self._is_held(level, u))
        ]
        return self.floating != before

    def release(self, u: np.ndarray) -> bool:
        """Count as free the constants that are held below round-off, and tell if there are any."""
        found = self.unnoticed([level for level in self.levels if level not in self.floating], u)
        self.released = self.released + found
        return bool(found)
