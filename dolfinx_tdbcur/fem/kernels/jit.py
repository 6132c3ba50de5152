"""Compiles forms, expressions and C libraries, through a cache that processes can share.

Each item has a folder of its own, under that of the target (toolchain.py). A process compiles
while it holds the folder's lock, which the system releases when the process dies. So whatever it
finds unfinished there is stale, and is removed. Finished items need neither the right to write nor
a compiler.
"""

from __future__ import annotations

import contextlib
import ctypes
import fcntl
import functools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

from mpi4py import MPI

import dolfinx.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_tdbcur.fem.kernels import toolchain
from dolfinx_tdbcur.fem.kernels.integrands import settled
from dolfinx_tdbcur.fem.kernels.toolchain import CompileError
from dolfinx_tdbcur.lowrank.layout import together

Item: TypeAlias = ufl.Form | tuple[ufl.core.expr.Expr, np.ndarray]
# The UFCx object, its module, and the JIT options that find it in the cache.
Compiled = tuple[Any, ModuleType, dict[str, object]]

_LONGEST_COMPILE = 600  # Seconds to wait for another process, where there are no locks.


@contextlib.contextmanager
def _locked_folder(key: str, *, lock: bool = True) -> Iterator[Path]:
    folder = toolchain.target().folder / toolchain.digest(key)
    with contextlib.ExitStack() as held:
        # The cache may be read-only, and some cluster file systems have no locks. FFCx's own
        # waiting is then all there is.
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if lock:
                fcntl.flock(held.enter_context(open(folder / "lock", "w")), fcntl.LOCK_EX)
                for source in folder.glob("libffcx*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
        yield folder


def _load(item: Item, *, lock: bool) -> Compiled:
    with _locked_folder(ffcx.naming.compute_signature([item], ""), lock=lock) as folder:
        if not any(folder.glob("*.c.cached")):
            toolchain.require_means(folder)
        options = {
            "cache_dir": folder,
            "cffi_extra_compile_args": toolchain.target().flags,
            "timeout": _LONGEST_COMPILE,
        }
        try:
            scalars = {"scalar_type": np.float64}
            ufcx, module, _ = dolfinx.jit.ffcx_jit(MPI.COMM_SELF, item, scalars, options)
        except Exception:
            toolchain.require_means(folder)  # What it holds may be for another Python or FFCx.
            raise
    return ufcx, module, options


def _through_ffcx(comm: MPI.Comm, item: Item) -> Compiled:
    """Let the first rank compile, and the others then read the cache."""
    with together(comm):
        first = _load(item, lock=True) if comm.rank == 0 else None
    with together(comm):
        return first or _load(item, lock=False)


def _with_own_constants(form: ufl.Form) -> ufl.Form:
    """Return a form whose constants belong to its mesh, and share the given ones' values and order.

    FFCx fails on a constant of a mesh with other cells, such as the parent of a submesh of facets.
    """
    domain = form.ufl_domains()[0]
    if all(c.ufl_domain().ufl_cell() == domain.ufl_cell() for c in form.constants()):
        return form
    twins = {constant: fem.Constant(domain, constant.value) for constant in form.constants()}
    for constant, twin in twins.items():
        twin._cpp_object = constant._cpp_object
    return ufl.replace(form, twins)


def compile_form(form: ufl.Form, entity_maps: object = None) -> fem.Form:
    """Compile `settled(form)` for DOLFINx. Collective over its mesh."""
    form = _with_own_constants(settled(form))
    options = _through_ffcx(form.ufl_domains()[0].ufl_cargo().comm, form)[2]
    return fem.form(form, dtype=np.float64, jit_options=options, entity_maps=entity_maps)


def compile_expression(
    comm: MPI.Comm, expression: ufl.core.expr.Expr, points: np.ndarray
) -> tuple[Any, ModuleType]:
    """Compile an expression at reference points; return the UFCx object and its module."""
    return _through_ffcx(comm, (expression, points))[:2]


def generated_source(module: Any) -> str:
    """Return the C that FFCx generated for a compiled module."""
    path = Path(module.__file__)
    return path.with_name(path.name.split(".")[0] + ".c").read_text()


@functools.cache
def compile_library(source: str) -> ctypes.CDLL:
    """Compile C, which may use the vector types of lanes.h, and load it."""
    # The target sets the lanes, so that libraries agree even if different compilers built them.
    lanes = 8 if "avx512f" in toolchain.target().instruction_sets else 4
    source = f"#define LANES {lanes}\n{Path(__file__).with_name('lanes.h').read_text()}{source}"
    with _locked_folder(source) as folder:
        path = folder / "library.so"
        if not path.exists():
            _build(source, path)
    return ctypes.CDLL(str(path))


def _build(source: str, path: Path) -> None:
    toolchain.require_means(path.parent)
    command = [*toolchain.compiler(), *toolchain.target().flags, "-std=gnu11", "-w"]
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        code, library = Path(scratch, "library.c"), Path(scratch, "library.so")
        code.write_text(source)
        call = [*command, "-shared", "-fPIC", "-fvisibility=default", str(code), "-o", str(library)]
        for maths in (["-DHAVE_MVEC", "-lmvec", "-lm"], ["-lm"]):
            result = subprocess.run([*call, *maths], capture_output=True, text=True, check=False)
            if result.returncode == 0:
                library.replace(path)
                return
    raise CompileError(f"The C compiler failed:\n{result.stderr[-2000:]}")
