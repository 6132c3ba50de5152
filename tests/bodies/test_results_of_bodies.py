"""All that a problem can do holds for several functions, and for submeshes."""

import numpy as np
import pytest
import small_loops as loops
import ufl

import dolfinx_tdbcur as tdb
from benchmarks.loops.plain import gap

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOME, TOL = range(20, 24), 1e-3


@pytest.fixture(scope="module")
def metals():
    loop = loops.two_metals()
    (solve, *_), outputs = loop.body, loop.more["outputs"] | {"probe": [0.1, 0.3]}
    problem = tdb.RandomProblem(
        solve.F, solve.u, previous=loop.more["old"], bcs=solve.bcs, entity_maps=solve.maps,
        samples=loop.samples, initial=0.0,
    )  # fmt: skip
    return loop, problem, tdb.solve(problem, *loop.span, tol=TOL, outputs=outputs, keep_model=True)


def both(loop, samples=None):
    """Return the plain loop's flux, and its sum over both meshes, which DOLFINx takes apart."""
    outputs = loop.more["outputs"]
    parts = [ufl.Form([integral]) for integral in outputs["both"].integrals()]
    _, _, flux, *parts = loop.plain(SOME, [outputs["flux"], *parts], samples)
    return flux, sum(parts)


def test_outputs_and_functionals_follow_the_entity_maps(metals):
    loop, _, solution = metals
    (flux, amount), (a, b), final = both(loop), loop.results, solution.final
    assert gap(solution.outputs["flux"][1:, SOME], flux) < TOL
    assert gap(solution.outputs["both"][1:, SOME], amount) < TOL
    assert gap(final.functional(loop.more["outputs"]["both"], [a, b])[SOME], amount[-1]) < TOL
    probe = solution.outputs["probe"][-1]
    np.testing.assert_allclose(probe[:, 0], final[a].at([0.1, 0.3]), rtol=1e-9)
    assert np.isnan(probe[:, 1]).all() and solution.output_errors["probe"] < TOL
    with pytest.raises(ValueError, match="u is another function"):
        final.functional(loop.more["outputs"]["both"], a)


def test_a_saved_model_on_submeshes_predicts(metals, tmp_path):
    loop, problem, solution = metals
    spaces, new = solution.final.function_space, {c: v[::-1][:30] for c, v in loop.samples.items()}
    solution.save(path := tmp_path / "metals.tdb")
    assert loop.error(tdb.load(path, spaces).final, SOME) < TOL
    prediction = tdb.load(path, spaces, problem=problem).predict(new)
    assert loop.error(prediction.final, SOME, samples=new) < TOL
    assert gap(prediction.outputs["both"][1:, SOME], both(loop, new)[1]) < TOL
    for wrong, message in ((spaces[0], "kept 2 functions, not 1"), (spaces[::-1], "another mesh")):
        with pytest.raises(ValueError, match=message):
            tdb.load(path, wrong)


def test_paraview_gets_a_series_for_each_mesh(metals, tmp_path):
    metals[2].write(tmp_path / "metals.pvd", modes=1)
    for name, field in (("metals", "mean_u0"), ("metals_u1", "std_u1")):
        assert (tmp_path / f"{name}.pvd").exists()
        assert field in next(tmp_path.glob(f"{name}_p0_*.vtu")).read_text()


def test_a_body_resumes_with_the_functions_that_it_does_not_keep(tmp_path):
    loop, path = loops.one_way(), tmp_path / "run.tdb"
    (T, c), old = loop.results, loop.body[-1].function
    options = {
        "tol": TOL,
        "checkpoint": path,
        "keep_model": True,
        "outputs": {"T": old**2 * ufl.dx},
    }

    def stop(state):
        if state.t > 0.15:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tdb.solve(loop.problem(keep=[c]), *loop.span, callback=stop, **options)
    assert tdb.load(path, c.function_space).final.t < 0.25
    with pytest.raises(ValueError, match="other functions in keep"):
        tdb.solve(loop.problem(keep=[T]), *loop.span, **options)
    solution = tdb.solve(loop.problem(keep=[c]), *loop.span, **options)
    _, exact, squares = loop.plain(SOME, [T**2 * ufl.dx])
    loaded = tdb.load(path, [c.function_space], problem=loop.problem(keep=[c]))
    for found in (solution, loaded.predict(loop.samples)):
        assert gap(found.final[c].to_dense()[:, SOME], exact) < TOL
        assert gap(found.outputs["T"][1:, SOME], squares) < TOL
