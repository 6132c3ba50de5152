"""Plots of solutions, states and fields. They need Matplotlib, which the `plot` extra installs.

Each draws on `ax`, or on a new figure, and returns the axes. Those of a mesh's data are collective:
call them on all its ranks, each of which gets the whole picture, and save it on one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from dolfinx_tdbcur.fem.space import owned_size
from dolfinx_tdbcur.lowrank.factors import ROUND_OFF
from dolfinx_tdbcur.results import drawing, spaces
from dolfinx_tdbcur.results.solution import Solution
from dolfinx_tdbcur.results.state import State

__all__ = ["band", "chosen_dofs", "error", "field", "rank", "singular_values"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as missing:
        raise ImportError(
            "Plots need Matplotlib. Install it with `pip install matplotlib`, or with this "
            "package's `plot` extra."
        ) from missing
    return plt.subplots(layout="constrained")[1]


def _require(item: Any, kind: type, example: str) -> None:
    if not isinstance(item, kind):
        raise TypeError(
            f"This plot takes a {kind.__name__}, such as {example}, not a {type(item).__name__}."
        )


def _require_dimension(msh: mesh.Mesh, dimension: int) -> None:
    if not msh.topology.dim == msh.geometry.dim == dimension:
        raise ValueError(
            f"This plot needs a flat {dimension}D mesh. Use plot.band in 1D, plot.field in 2D, "
            "and solution.write with ParaView for the rest."
        )


def _steps(solution: Solution) -> list[Any]:
    _require(solution, Solution, "the result of solve")
    if not solution.history:
        raise ValueError("The solution has no steps to plot.")
    return solution.history


def singular_values(solution: Solution, *, ax: Any = None) -> Any:
    """Plot the singular values over time.

    They are those of every step, in the norm of the error control. `solve_full` records none, so
    for it they are the saved states' own.
    """
    steps = _steps(solution)
    sources = steps if any(step.singular_values for step in steps) else solution.states
    table = np.full((len(sources), max(1, *(len(s.singular_values) for s in sources))), np.nan)
    for row, source in zip(table, sources, strict=True):
        row[: len(source.singular_values)] = source.singular_values
    table[table <= 0.1 * ROUND_OFF * table[:, :1]] = np.nan
    ax = _axes(ax)
    ax.plot([source.t for source in sources], table, ".-", ms=3, lw=1)
    ax.set(xlabel="t", ylabel="Singular values", yscale="log" if (table > 0).any() else "linear")
    return ax


def rank(solution: Solution, *, ax: Any = None, **style: Any) -> Any:
    """Plot the rank over time. `style` goes to Matplotlib's `plot`."""
    steps = _steps(solution)
    points = [solution.states[0], *steps]
    ranks, ax = [point.rank for point in points], _axes(ax)
    ax.plot([point.t for point in points], ranks, **{"drawstyle": "steps-pre"} | style)
    ax.update_datalim([(points[0].t, 0)])
    ax.autoscale_view()
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="t", ylabel="Rank")
    return ax


def error(solution: Solution, *, ax: Any = None, **style: Any) -> Any:
    """Plot each field's estimated relative error over time. `style` goes to `plot`."""
    steps = _steps(solution)
    table = np.array([step.error_estimate for step in steps])
    if np.isnan(table).all():
        raise ValueError("The solution has no error estimate. Solve with witnesses=1 or more.")
    ax, several = _axes(ax), table.shape[1] > 1
    for number, column in enumerate(table.T):
        default = {"marker": "."} | ({"label": f"field {number}"} if several else {})
        ax.plot([step.t for step in steps], column, **default | style)
    if (table > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="t", ylabel="Estimated relative error")
    if several:
        ax.legend()
    return ax


def band(
    state: State,
    *,
    deviations: float = 2.0,
    quantiles: tuple[float, float] | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot the mean of a scalar field in 1D, with a band around it.

    Args:
        state: The state; of several fields, choose one with `state.sub(i)`.
        deviations: The band's half-width, in standard deviations.
        quantiles: The band's two ends, such as (0.05, 0.95), in place of `deviations`.
        ax: The axes.
        **style: Options for the line of the mean, such as `label` and `color`.
    """
    _require(state, State, "solution.final")
    V = state.function_space
    _require_dimension(V.mesh, 1)
    if V.ufl_element().is_mixed or math.prod(V.value_shape) > 1:
        raise ValueError("The state has several fields. Choose one with state.sub(i).")
    if quantiles is not None and np.shape(quantiles) != (2,):
        raise ValueError(f"quantiles must be a pair, such as (0.05, 0.95), not {quantiles!r}.")
    W = drawing.fine_space(V)
    fine = state.interpolate(W)
    mean = fine.mean().x.array.copy()
    if quantiles is None:
        width = deviations * fine.std().x.array
        ends = [mean - width, mean + width]
    else:
        ends = [fine.quantile(q).x.array.copy() for q in quantiles]
    table = drawing.by_cell(W, np.column_stack([W.tabulate_dof_coordinates()[:, 0], mean, *ends]))
    # Sorted within cells and then by cell, the two sides of a jump keep their order.
    table = np.take_along_axis(table, np.argsort(table[:, :, :1], axis=1), axis=1)
    x, mean, lower, upper = table[np.argsort(table[:, 0, 0])].reshape(-1, 4).T
    ax = _axes(ax)
    (line,) = ax.plot(x, mean, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="x")
    return ax


def field(function: fem.Function, *, colorbar: bool = True, ax: Any = None, **style: Any) -> Any:
    """Plot a function in 2D; of several components, their magnitude.

    Args:
        function: Such as `state.mean()` or `state.sub(0).std()`.
        colorbar: Whether to add a colour bar.
        ax: The axes.
        **style: Options for Matplotlib's `tripcolor`, such as `cmap`, `vmin` and `vmax`.
    """
    _require(function, fem.Function, "solution.final.mean()")
    V = function.function_space
    _require_dimension(V.mesh, 2)
    if V.ufl_element().is_mixed:
        raise ValueError("The function has several fields. Choose one, as in state.sub(0).mean().")
    W = drawing.fine_space(V)
    whole = function.collapse() if V.component() else function
    column = whole.x.array[: owned_size(whole.function_space), None]
    values = spaces.interpolated(whole.function_space, column, W)
    values = values.reshape(-1, W.dofmap.index_map_bs)
    places = W.tabulate_dof_coordinates()[: len(values), :2]
    values = np.linalg.norm(values, axis=1) if values.shape[1] > 1 else values[:, 0]
    table = drawing.by_cell(W, np.column_stack([places, values]))
    x, y, values = table.reshape(-1, 3).T
    ax, style = _axes(ax), {"shading": "gouraud", "rasterized": True} | style
    colours = ax.tripcolor(x, y, values, triangles=drawing.triangles(W, len(table)), **style)
    if colorbar:
        ax.figure.colorbar(colours, ax=ax)
    return _plane(ax)


def chosen_dofs(solution: Solution, *, ax: Any = None, **style: Any) -> Any:
    """Mark, in 2D, the DOFs at which the last step advanced all samples.

    On empty axes the mesh is drawn too. `style` goes to Matplotlib's `scatter`.
    """
    _require(solution, Solution, "the result of solve")
    V = solution.final.function_space
    _require_dimension(V.mesh, 2)
    places, cells = drawing.dof_places(V, solution.chosen_dofs), drawing.outlines(V.mesh)
    if not len(places):
        raise ValueError("The solution has no chosen DOFs. Only a step of solve chooses any.")
    ax = _axes(ax)
    if not ax.has_data():
        from matplotlib.collections import PolyCollection

        ax.add_collection(PolyCollection(list(cells), facecolors="none", edgecolors="0.8", lw=0.4))
    default = {"s": 16, "zorder": 3, "clip_on": False}
    colours = {} if {"c", "color"} & set(style) else {"color": "tab:red"}
    ax.scatter(places[:, 0], places[:, 1], **default | colours | style)
    return _plane(ax)


def _plane(ax: Any) -> Any:
    ax.margins(0)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return ax
