"""Measures a residual's round-off, where the state and the Jacobian do not tell its size.

The terms of `exp(u) - 1`, of a hyperelastic stress or of a prestress stay of size one as `u` goes
to zero. Their round-off then hides Newton's steps, which never shrink against `u`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dolfinx_tdbcur.fem.columns.system import System

Missed = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives by how much Newton's step for a change of the residual misses the change of the state."""

# Multiples of a step. The decades in which an equation is linear above its round-off hold several.
_STRETCHES = 300.0 * 1e4 ** np.arange(8)
_LINEAR = 0.1  # A miss of this share means that the Jacobian holds all the way,
_CURVED = 2.0  # and one of this share is more than terms that are lost in round-off can give.
_PART = 0.37  # Of the step. The whole may move the residual by just one unit of its last place.
_HIDDEN = 0.25  # A step is hidden if this share of it is missed,
_TANGENT = 5.0  # and this many times the long step's. A cubic's tangent misses three times that.


def beneath(
    system: System, missed: Missed, u: np.ndarray, step: np.ndarray, fields: np.ndarray
) -> np.ndarray | None:
    """Return each field's round-off as a norm, if it hides a Newton step in `fields`; else None.

    It does if the Jacobian predicts a far longer step, and yet not this one at the far end. A kink
    or a jump near `u` can stall Newton's method too, but is not met again out there.
    """
    space, units = system.space, system.scales.by_dof
    lengths = space.field_norms(step / units)
    fields = fields & (lengths > 0)
    if not fields.any():
        return None
    near = system.residual(u)
    for stretch in _STRETCHES:
        far = system.residual(u + stretch * step)
        misses = space.field_norms(missed(stretch * step, far - near) / units)
        share = (misses[fields] / lengths[fields]).max() / stretch
        if share < _LINEAR:
            change = system.residual(u + (stretch + _PART) * step) - far
            errors = space.field_norms(missed(_PART * step, change) / units)
            hidden = errors > max(_HIDDEN, _TANGENT * share) * _PART * lengths
            noise = np.maximum(misses, lengths) * system.scales.units * fields
            return noise if hidden[fields].all() else None
        if not share < _CURVED:
            break
    return None
