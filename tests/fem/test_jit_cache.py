"""The cache of compiled code, as new processes on other nodes find it."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import launcher
import pytest

from dolfinx_tdbcur.fem.kernels import toolchain

PROGRAM = """
from mpi4py import MPI
import os, numpy as np, ufl, warnings
from dolfinx import fem, mesh
import dolfinx_tdbcur as tdb
from dolfinx_tdbcur.fem.kernels import toolchain

if "OTHER_CPU" in os.environ:
    toolchain._cpu_lines().update(flags=os.environ["OTHER_CPU"])
warnings.filterwarnings("error", "A kernel could not")
V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 6), ("Lagrange", 1))
u, k = fem.Function(V), fem.Constant(V.mesh, 1.0)
F = (tdb.Dt(u) + ufl.exp(k) * u) * ufl.TestFunction(V) * ufl.dx
logs = np.linspace(0, 1, 9)
problem = tdb.RandomProblem(F, u, samples={k: logs}, initial=1.0)
found = tdb.solve_full(problem, (0, 1), 1, scheme="be").final.to_dense()
assert np.allclose(found, 1 / (1 + np.exp(logs)))
"""
TARGET = """
from mpi4py import MPI
from dolfinx_tdbcur.fem.kernels import toolchain
print(*toolchain.target().flags)
"""
on_x86 = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="names targets of x86-64"
)


def run(home, program=PROGRAM, *, prefix=(), **variables):
    """Run in `home`, which holds the cache and the options. Return the status and the output."""
    own = {"XDG_CACHE_HOME": str(home), "XDG_CONFIG_HOME": str(home), "CFLAGS": ""}
    result = subprocess.run(
        [*prefix, sys.executable, "-c", program],
        cwd=home, env=launcher.ENVIRONMENT | own | variables,
        stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False,
    )  # fmt: skip
    return result.returncode, result.stdout


def passes(*arguments, **keywords):
    status, output = run(*arguments, **keywords)
    assert status == 0, output
    return output


def refusal(*arguments, **keywords):
    status, output = run(*arguments, **keywords)
    assert status == 1, output
    return output[output.rindex("CompileError:") :]


def configure(home, flags):
    (home / "dolfinx_jit_options.json").write_text(json.dumps({"cffi_extra_compile_args": flags}))


def write_protect(home):
    """Return the keywords of a run that cannot write to `home`, even as root."""
    setpriv = shutil.which("setpriv")
    if os.geteuid() == 0 and not setpriv:
        pytest.skip("root ignores permissions")
    for path in [home, *home.rglob("*")]:
        path.chmod(0o555)
    return {"prefix": [setpriv, "--bounding-set=-dac_override"] if os.geteuid() == 0 else []}


@pytest.fixture
def no_compiler(tmp_path_factory):
    """The variables of a node that has no compiler. Open MPI looks for ssh as it starts."""
    folder = tmp_path_factory.mktemp("bin")
    for name in ("ssh", "orted", "prted"):
        if found := shutil.which(name):
            (folder / name).symlink_to(found)
    return {"PATH": str(folder), "CC": ""}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    home = tmp_path_factory.mktemp("filled")
    passes(home)
    return home


@pytest.fixture
def warm(filled, tmp_path):
    return Path(shutil.copytree(filled, tmp_path / "home"))


def test_a_warm_cache_needs_neither_a_compiler_nor_the_right_to_write(warm, no_compiler):
    passes(warm, **write_protect(warm), **no_compiler)


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["target.json", "*.c.cached", "library.so"])
def test_code_that_cannot_be_built_is_refused_with_the_cause(warm, no_compiler, lost):
    for path in warm.rglob(lost):
        path.unlink()
    assert "no C compiler was found" in refusal(warm, **no_compiler)
    assert "cannot be written to" in refusal(warm, **write_protect(warm))


@pytest.mark.slow
@pytest.mark.mpi
def test_ranks_without_a_compiler_read_the_cache_or_raise_together(warm, no_compiler):
    caught = f"""
import os
from mpi4py import MPI
if MPI.COMM_WORLD.rank:
    os.environ.update({no_compiler!r}, XDG_CACHE_HOME=os.environ["SECOND_CACHE"])
try:
    exec({PROGRAM!r})
except RuntimeError as error:
    print(error)
"""
    for second, refusals in ((warm, 0), (warm / "cold", 2)):
        variables = {"XDG_CACHE_HOME": str(warm), "SECOND_CACHE": str(second), "CFLAGS": ""}
        output = launcher.finish(launcher.start(2, "-c", caught, **variables))
        assert output.count("no C compiler was found") == refusals, output


@pytest.mark.slow
@on_x86
def test_native_code_does_not_serve_another_cpu(warm, no_compiler):
    assert "same kind of CPU" in refusal(warm, OTHER_CPU="sse2", **no_compiler)


@pytest.mark.slow
@on_x86
def test_code_for_a_named_target_serves_every_cpu_that_has_it(tmp_path, no_compiler):
    log, wrapper = tmp_path / "calls", tmp_path / "logging-cc"
    wrapper.write_text(
        f'#!/bin/sh\necho "$@" >> {log}\nexec {" ".join(toolchain.compiler())} "$@"\n'
    )
    wrapper.chmod(0o755)
    configure(tmp_path, ["-O1", "-march=x86-64"])
    passes(tmp_path, CC=str(wrapper), CFLAGS="-DMINE")
    compiles = [call for call in log.read_text().splitlines() if ".c " in call]
    assert any("library.c" in call for call in compiles)
    assert any("libffcx" in call for call in compiles)
    for call in compiles:
        assert "-DMINE" in call and "-O1 -march=x86-64" in call and "=native" not in call
    passes(tmp_path, OTHER_CPU="sse2", CFLAGS="-DMINE", **no_compiler)


@pytest.mark.slow
@on_x86
def test_a_target_beyond_the_cpu_is_refused(tmp_path):
    message = refusal(tmp_path, OTHER_CPU="sse2 avx", CFLAGS="-march=haswell")
    assert "this CPU lacks: avx2, fma." in message


@pytest.mark.slow
@on_x86
@pytest.mark.parametrize(
    ("inherited", "configured", "targets"),
    [
        ("", None, ["-march=native"]),
        ("-Wall", None, ["-march=native"]),
        ("-march=nocona -mtune=haswell -O2", None, ["-march=native"]),  # conda's, on activation.
        ("-march=x86-64", None, ["-march=x86-64"]),
        ("", ["-O2", "-g0"], []),
    ],
)
def test_the_user_chooses_the_target(tmp_path, inherited, configured, targets):
    if configured:
        configure(tmp_path, configured)
    flags = passes(tmp_path, TARGET, CFLAGS=inherited).split()
    assert [flag for flag in flags if flag.startswith("-march")] == targets


@pytest.mark.slow
def test_no_flag_lets_a_nan_pass_for_a_number(tmp_path):
    configure(tmp_path, ["-Ofast", "-ffinite-math-only"])
    program = """
from mpi4py import MPI
import ctypes
from dolfinx_tdbcur.fem.kernels.jit import compile_library
library = compile_library("int is_nan(double x) { return x != x; }")
assert library.is_nan(ctypes.c_double(float("nan")))
"""
    passes(tmp_path, program, CFLAGS="-ffast-math -fvisibility=hidden")


@pytest.mark.slow
def test_a_flag_that_the_compiler_rejects_is_named(tmp_path):
    assert "--no-such-flag" in refusal(tmp_path, CFLAGS="--no-such-flag")
