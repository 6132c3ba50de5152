"""What full solves report: their counts, their warnings and their failures."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dolfinx_tdbcur.fem.data import Data

SINGULAR = (
    "its Jacobian is singular",
    "Look for a field, or a part of the mesh, that no condition or term holds in place, such as a "
    "body that is free to turn; for an equation that repeats another; and for a pair of elements "
    "that is not stable. A term that is below the round-off of the others holds nothing, as with "
    "the mass in a very long step",
)
SHORT = (
    "The petsc_options stopped Newton's method before it was as accurate as this run needs, and it "
    "did not converge further. Tighten or remove their tolerances, or try a smaller dt."
)
UNBALANCED = (
    "The Jacobian is singular, since a field is fixed only up to a constant, and the data do not "
    "balance, so the equations have no solution. The net source or inflow was taken out. Make it "
    "zero, or give that field a Dirichlet condition or an open boundary."
)
ILL_CONDITIONED = (
    "The Jacobian is nearly singular, and round-off leaves a relative error of about {:.0e} in the "
    "samples that are solved in full. Take shorter steps, lessen the contrast in the coefficients "
    "or the cells, or hold the field more firmly."
)
RELEASED = (
    "The Jacobian is singular to working precision: the terms that fix a field's constant, such as "
    "its mass or a loss, are below the round-off of the others. That field's mean was kept as it "
    "was, which may be wrong. Take shorter steps, lessen the contrast in the coefficients or the "
    "cells, or give the field a Dirichlet condition."
)
NOT_UNIQUE = (
    "The Jacobian is singular, since nothing fixes the level of a field on which the coefficients "
    "depend. The result is one solution of many. Give that field a Dirichlet condition."
)
UNSOLVED = (
    "The linear solver failed on the Jacobian that weighs the samples' residuals, so samples with "
    "large errors may have been overlooked. The validation samples are not affected. Choose a "
    "stronger preconditioner in petsc_options, or leave the choice to the package; if you did, "
    "look for a state at which the Jacobian is singular."
)


class StageFailure(Exception):
    """No strategy solved the stage. The arguments are the cause and, if it is special, a remedy."""


@dataclass
class Findings:
    """What some solves have shown.

    Attributes:
        iterations: Newton iterations.
        stages: Stages solved.
        bent: The stages that are too far from linear for any shortcut.
        noise: For each calibration, the norm below which each field is round-off.
        complaints: The text of each kind of warning that is due.
        pins: Those of the constants that were free.
        constraints: The fields with zeros on the Jacobian's diagonal.
        work: An estimate of the nanoseconds that they took, from counts,
        factorisation: and that one factorisation takes.
        inherited: For each sample, the norm of the round-off that each field has from other solves.
        parts: Those of each solve or assignment in a step, until `StepSolver.merged` joins them.
    """

    iterations: int = 0
    stages: int = 0
    bent: list[Data] = field(default_factory=list)
    noise: list[np.ndarray] = field(default_factory=list)
    complaints: dict[str, str] = field(default_factory=dict)
    pins: set[object] = field(default_factory=set)
    constraints: set[int] = field(default_factory=set)
    work: float = 0.0
    factorisation: float = 0.0
    inherited: list[np.ndarray] = field(default_factory=list)
    parts: dict[int, Findings] = field(default_factory=dict)

    @classmethod
    def of_all(cls, parts: list[Findings]) -> Findings:
        """Return the sum of several, but for their bent stages."""
        return cls(
            sum(part.iterations for part in parts), sum(part.stages for part in parts), [],
            [noise for part in parts for noise in part.noise],
            {kind: text for part in parts for kind, text in part.complaints.items()},
            set().union(*(part.pins for part in parts)),
            set().union(*(part.constraints for part in parts)), sum(part.work for part in parts),
            max(part.factorisation for part in parts),
        )  # fmt: skip

    @property
    def usual_noise(self) -> np.ndarray:
        """The median of `noise`."""
        return np.median(self.noise, axis=0)

    def is_bent(self, data: Data) -> bool:
        """Tell whether a stage is among `bent`, in any part."""
        return any(data is other for own in (self, *self.parts.values()) for other in own.bent)
