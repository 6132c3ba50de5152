"""Runs that are interrupted, and go on."""

import contextlib
import gc
import os
import pickle
import signal
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from blow_up import backward_euler, problem, t, u, v, x, xi
from dolfinx import fem

import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.fem.columns import assembly
from dolfinx_tdbcur.fem.columns.system import System


def test_ctrl_c_within_petsc_leaves_the_solution_so_far(monkeypatch):
    residual, steps = System.residual, []

    def interrupted(self, state):
        if len(steps) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return residual(self, state)

    monkeypatch.setattr(System, "residual", interrupted)
    stated, values = problem()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            tdb.solve(stated, (0, 1), 0.1, scheme="be", rank=8, callback=steps.append)
    finally:
        signal.signal(signal.SIGINT, handler)
    found = caught.value.solution.final.to_dense()
    np.testing.assert_allclose(found, backward_euler(values, 2), rtol=3e-4)
    assert pickle.loads(pickle.dumps(caught.value)).solution is None


def test_an_error_passes_through_petsc_while_garbage_is_due(monkeypatch):
    def failing(*_):
        gc.set_threshold(1)
        raise MemoryError("within the callback")

    monkeypatch.setattr(System, "residual", failing)
    stepper, thresholds = tdb.Stepper(problem()[0], (0, 0.5), 0.1), gc.get_threshold()
    for _ in range(5):
        try:
            with pytest.raises(MemoryError, match="within the callback"):
                stepper.advance()
        finally:
            gc.set_threshold(*thresholds)
    assert gc.isenabled()


def test_a_stepper_goes_on_after_a_signal_at_any_moment():
    def ring(*_):
        raise KeyboardInterrupt  # NumPy turns some other errors into its own.

    stated, values = problem()
    stepper, rung = tdb.Stepper(stated, (0, 0.5), 0.1, scheme="be", tol=1e-6), 0
    handler = signal.signal(signal.SIGVTALRM, ring)
    try:
        while not stepper.done:
            try:
                try:
                    signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3 * 1.1**rung)
                    stepper.advance()
                finally:
                    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            except KeyboardInterrupt:
                rung += 1
    finally:
        signal.signal(signal.SIGVTALRM, handler)
    assert rung > 0
    np.testing.assert_allclose(stepper.state.to_dense(), backward_euler(values, 5), rtol=1e-5)


def traced(action, files, strike=None):
    """Count the lines that an action runs in some files, or interrupt it at a (line, count)."""
    prefixes, counts = tuple(str(Path(tdb.__file__).parent / name) for name in files), Counter()

    def on_line(frame, event, _):
        if event == "line":
            line = frame.f_code.co_filename, frame.f_lineno
            counts[line] += 1
            if (line, counts[line]) == strike:
                raise KeyboardInterrupt
        return on_line

    def on_call(frame, *_):
        return on_line if frame.f_code.co_filename.startswith(prefixes) else None

    before = sys.gettrace()
    gc.disable()  # The finalizers of other runs would add lines.
    sys.settrace(on_call)
    try:
        action()
    finally:
        sys.settrace(before)
        gc.enable()
    return counts


def finish(stepper):
    while not stepper.done:
        stepper.advance()


@pytest.mark.parametrize(
    ("files", "by_dolfinx"),
    [
        (["fem/data.py", "fem/compat.py"], False),
        (["fem/columns/assembly.py", dolfinx.fem.petsc.__file__], True),
        pytest.param(["fem/columns", "run"], False, marks=pytest.mark.slow),
    ],
)
def test_a_stepper_goes_on_after_an_interrupt_at_each_line(monkeypatch, files, by_dolfinx):
    if by_dolfinx:
        monkeypatch.setattr(assembly, "_MOST_ENTRIES", 0)
    source, values = fem.Constant(u.function_space.mesh, 0.0), np.linspace([1, 3], [2, 5], 12)
    F = (tdb.Dt(u) + xi[0] * u - source * xi[1]) * v * ufl.dx

    def update(time):
        source.value = time

    stated = tdb.RandomProblem(F, u, samples={xi: values}, t=t, update=update, initial=x)
    exact = u.function_space.tabulate_dof_coordinates()[:, :1]
    for time in (0.1, 0.2):
        exact = (exact + 0.1 * time * values[:, 1]) / (1 + 0.1 * values[:, 0])

    def start():
        # A witness that saw a spoilt column would have the window taken again, and hide the fault.
        return tdb.Stepper(stated, (0, 0.2), 0.1, scheme="be", tol=1e-6, witnesses=0)

    users = np.hstack([u.x.array, xi.value, t.value])
    traced(partial(finish, start()), files)  # What is computed only once runs no line later.
    counts = traced(partial(finish, start()), files)
    assert counts
    for strike in [(line, k) for line, count in counts.items() for k in {1, count // 2 + 1}]:
        stepper = start()
        with pytest.raises(KeyboardInterrupt):
            traced(partial(finish, stepper), files, strike)
        assert np.array_equal(np.hstack([u.x.array, xi.value, t.value]), users), strike
        finish(stepper)
        assert np.abs(stepper.state.to_dense() - exact).max() < 1e-6, strike
        assert len(stepper.solution.history) == 2, strike


def test_an_interrupted_prediction_leaves_the_problem_its_own_samples():
    stated, values = problem()
    solution = tdb.solve(stated, (0, 0.1), 0.1, scheme="be", keep_model=True)
    predict = partial(solution.predict, {xi: values[::-1]}, check=False)
    predict()
    # A generator that is struck there cleans up only when the error is dropped.
    files = [contextlib.__file__]
    counts = traced(predict, files)
    assert counts
    for strike in [(line, k + 1) for line, count in counts.items() for k in range(count)]:
        with pytest.raises(KeyboardInterrupt) as kept:
            traced(predict, files, strike)
        found = tdb.solve_full(stated, (0, 0.1), 0.1, scheme="be", samples=[0]).final.to_dense()
        np.testing.assert_allclose(found, backward_euler(values[:1], 1), rtol=1e-6)
        del kept
