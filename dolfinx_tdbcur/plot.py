"""Plots of solutions, states and fields. They need Matplotlib, which the `plot` extra installs.

Each draws on `ax`, or on a new figure, and returns the axes. Those of a mesh's data are collective:
call them on all its ranks, each of which gets the whole picture, and save it on one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem, mesh

from dolfinx_tdbcur._facade import record_of
from dolfinx_tdbcur.answers import study
from dolfinx_tdbcur.answers.sensitivity import Indices
from dolfinx_tdbcur.fem.blocks import owned_size
from dolfinx_tdbcur.lowrank.factors import ROUND_OFF, Factors
from dolfinx_tdbcur.results import drawing, spaces, statistics
from dolfinx_tdbcur.results.solution import Solution, StepRecord
from dolfinx_tdbcur.results.state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "band",
    "chosen_dofs",
    "error",
    "field",
    "histogram",
    "output",
    "rank",
    "singular_values",
    "sobol",
]

_MOST_BINS = 60  # More are too thin to see.


def _axes(ax: Axes | None) -> Axes:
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


def _require(item: object, kind: type, example: str) -> None:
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


def _require_pair(quantiles: tuple[float, float] | None) -> None:
    if quantiles is not None and np.shape(quantiles) != (2,):
        raise ValueError(f"quantiles must be a pair, such as (0.05, 0.95), not {quantiles!r}.")


def _steps(solution: Solution) -> list[StepRecord]:
    _require(solution, Solution, "the result of solve")
    if not solution.history:
        raise ValueError("The solution has no steps to plot.")
    return solution.history


def singular_values(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Plot the singular values over time.

    They are those of every step, in the norm of the error control. `solve_full` records none, so
    for it they are the saved states' own.
    """
    steps = _steps(solution)
    recorded = any(step.singular_values for step in steps)
    sources: Sequence[State | StepRecord] = steps if recorded else solution.states
    table = np.full((len(sources), max(1, *(len(s.singular_values) for s in sources))), np.nan)
    for row, source in zip(table, sources, strict=True):
        row[: len(source.singular_values)] = source.singular_values
    table[table <= 0.1 * ROUND_OFF * table[:, :1]] = np.nan
    ax = _axes(ax)
    ax.plot([source.t for source in sources], table, ".-", ms=3, lw=1)
    ax.set(xlabel="t", ylabel="Singular values", yscale="log" if (table > 0).any() else "linear")
    return ax


def rank(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot the rank over time. `style` goes to Matplotlib's `plot`."""
    steps = _steps(solution)
    points: list[State | StepRecord] = [solution.states[0], *steps]
    ranks, ax = [point.rank for point in points], _axes(ax)
    style.setdefault("drawstyle", "steps-pre")
    ax.plot([point.t for point in points], ranks, **style)
    ax.update_datalim([(points[0].t, 0)])
    ax.autoscale_view()
    ax.locator_params(axis="y", integer=True)
    ax.set(xlabel="t", ylabel="Rank")
    return ax


def error(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot each field's estimated relative error over time. `style` goes to `plot`."""
    steps = _steps(solution)
    table = np.array([step.error_estimate for step in steps])
    if np.isnan(table).all():
        raise ValueError("The solution has no error estimate. Solve with witnesses=1 or more.")
    ax, several = _axes(ax), table.shape[1] > 1
    for number, column in enumerate(table.T):
        default: dict[str, Any] = {"marker": "."} | (
            {"label": f"field {number}"} if several else {}
        )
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
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the mean of a scalar field in 1D, with a band around it.

    Args:
        state: The state; of several fields, choose one with `state.sub(i)`.
        deviations: The band's half-width, in standard deviations.
        quantiles: The band's two ends, such as (0.05, 0.95), in place of `deviations`.
        ax: The axes.
        **style: Options for the line of the mean, such as `label` and `color`.
    """
    _require(state, State, "solution.final")
    V = record_of(state).V
    _require_dimension(V.mesh, 1)
    if V.ufl_element().is_mixed or math.prod(V.value_shape) > 1:
        raise ValueError("The state has several fields. Choose one with state.sub(i).")
    _require_pair(quantiles)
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
    ax = _axes(ax)
    _draw_band(ax, table[np.argsort(table[:, 0, 0])].reshape(-1, 4).T, style)
    ax.set(xlabel="x")
    return ax


def output(
    solution: Solution,
    name: str,
    *,
    component: int | tuple[int, ...] = (),
    deviations: float = 2.0,
    quantiles: tuple[float, float] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the mean of an output over time, with a band around it; of several values, one each.

    Args:
        solution: The result of a solve with `outputs=`.
        name: The output's.
        component: An index into the values of one sample, such as the number of a point.
        deviations: The band's half-width, in standard deviations.
        quantiles: The band's two ends, such as (0.05, 0.95), in place of `deviations`.
        ax: The axes.
        **style: Options for the line of the mean, such as `label` and `color`.
    """
    _require(solution, Solution, "the result of solve")
    _require_pair(quantiles)
    values = np.moveaxis(record_of(solution).output(name), (0, 1), (-2, -1))
    labels = np.reshape(
        [f"{name}{list(i)}" for i in np.ndindex(values.shape[:-2])], values.shape[:-2]
    )
    labels, weights, bands = np.ravel(labels[component]), record_of(solution.final).weights, []
    for table in values[component].reshape(-1, *values.shape[-2:]):
        mean = table @ weights
        if quantiles is None:
            std = statistics.deviation(statistics.centred(table, weights) ** 2 @ weights)
            ends = [mean - deviations * std, mean + deviations * std]
        else:
            rows = [Factors(np.ones((1, 1)), row[None]) for row in table]
            ends = [
                np.hstack([statistics.quantile(r, weights, q) for r in rows]) for q in quantiles
            ]
        bands.append(np.array([solution.step_times, mean, *ends]))
    ax = _axes(ax)
    for label, curves in zip(labels, bands, strict=True):
        _draw_band(ax, curves, ({"label": _literal(label)} if len(bands) > 1 else {}) | style)
    ax.set(xlabel="t", ylabel=_literal(name))
    if len(bands) > 1:
        ax.legend()
    return ax


def histogram(
    solution: Solution,
    name: str,
    *,
    at: float | None = None,
    component: int | tuple[int, ...] = (),
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the probability density of an output, with the samples' weights.

    Args:
        solution: The result of a solve with `outputs=`.
        name: The output's. Each of several values gets its own histogram.
        at: One of `step_times`; by default the last.
        component: An index into the values of one sample, such as the number of a point.
        ax: The axes.
        **style: Options for Matplotlib's `hist`, such as `bins` and `color`.
    """
    _require(solution, Solution, "the result of solve")
    values, weights = record_of(solution).output(name), record_of(solution.final).weights
    step, shape = -1 if at is None else study.step_at(solution.step_times, at), values.shape[2:]
    chosen = np.ravel(study.components(name, shape, component))
    labels, table = study.labels(name, shape), values[step].reshape(len(weights), -1)
    if weights.min() < 0:
        raise ValueError("Some weights are negative, so they give no density. Use random samples.")
    if missing := np.count_nonzero(~np.isfinite(table[:, chosen]).all(axis=1)):
        raise ValueError(
            f"The output {name!r} has no value in {missing} samples at t = "
            f"{solution.step_times[step]:.6g}. Choose another time, or predict with check=True."
        )
    ax, several = _axes(ax), len(chosen) > 1
    bins = int(np.clip(2 * len(weights) ** (1 / 3), 1, _MOST_BINS))  # Rice's rule.
    for k in chosen:
        default: dict[str, Any] = {"bins": bins, "density": True}
        default |= {"label": _literal(labels[k]), "alpha": 0.5} if several else {}
        if np.ptp(column := table[:, k]) <= ROUND_OFF * bins * np.abs(column).max():
            column = np.full_like(column, column[0])  # NumPy cannot divide round-off into bins.
        ax.hist(column, weights=weights, **default | style)
    ax.set(xlabel=_literal(name if several else labels[chosen[0]]), ylabel="Probability density")
    if several:
        ax.legend()
    return ax


def sobol(
    indices: Indices,
    *,
    at: float | None = None,
    component: int | tuple[int, ...] = (),
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot first-order and total indices as bars with their intervals, the largest on top.

    Args:
        indices: The result of `solution.sobol(name)`.
        at: One of `step_times`; by default the last.
        component: Of an output with several values, the index of one.
        ax: The axes.
        **style: Options for Matplotlib's `barh`.
    """
    _require(indices, Indices, "solution.sobol(name)")
    step = -1 if at is None else study.step_at(indices.times, at)
    shape = indices.total[indices.names[0]].value.shape[1:]
    if len(chosen := np.ravel(study.components(indices.name, shape, component))) > 1:
        raise ValueError(f"{indices.name!r} has values of the shape {shape}. Choose a component=.")
    place = (step, *list(np.ndindex(shape))[chosen[0]])
    names = indices.ranking(place)[::-1]
    if np.isnan(indices.total[names[0]].value[place]):
        raise ValueError(
            f"At t = {indices.times[step]:.6g}, the variance of {indices.name!r} is within the "
            "model's error, so it has no indices. Choose another time by at=."
        )
    ax, rows = _axes(ax), np.arange(len(names))
    for label, kind, shift in (("first order", indices.first, 0.2), ("total", indices.total, -0.2)):
        found = [kind[name][place] for name in names]
        sides = np.transpose([(own.value - own.low, own.high - own.value) for own in found])
        default: dict[str, Any] = {"height": 0.4, "xerr": sides, "label": label}
        ax.barh(rows + shift, [own.value for own in found], **default | style)
    ax.set_yticks(rows, [_literal(name) for name in names])
    ax.set(
        xlabel=_literal(f"Share of the variance of {study.labels(indices.name, shape)[chosen[0]]}")
    )
    ax.legend(loc="lower right")
    return ax


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # Matplotlib would take it for mathematics, and may fail.


def _draw_band(ax: Axes, curves: np.ndarray, style: dict[str, Any]) -> None:
    x, mean, lower, upper = curves
    (line,) = ax.plot(x, mean, **style)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)


def field(
    function: fem.Function, *, colorbar: bool = True, ax: Axes | None = None, **style: Any
) -> Axes:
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
    default: dict[str, Any] = {"shading": "gouraud", "rasterized": True}
    ax, style = _axes(ax), default | style
    colours = ax.tripcolor(x, y, values, triangles=drawing.triangles(W, len(table)), **style)
    if colorbar:
        ax.figure.colorbar(colours, ax=ax)
    return _plane(ax)


def chosen_dofs(solution: Solution, *, ax: Axes | None = None, **style: Any) -> Axes:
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
    default: dict[str, Any] = {"s": 16, "zorder": 3, "clip_on": False}
    default |= {} if {"c", "color"} & set(style) else {"color": "tab:red"}
    ax.scatter(places[:, 0], places[:, 1], **default | style)
    return _plane(ax)


def _plane(ax: Axes) -> Axes:
    ax.margins(0)
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return ax
