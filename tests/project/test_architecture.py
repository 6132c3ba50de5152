import ast
from pathlib import Path

import dolfinx_tdbcur

ROOT = Path(dolfinx_tdbcur.__file__).parent
LAYERS = ["_environment", "_facade", "errors", "lowrank", "fem", "inputs", "results", "problem"]
LAYERS += ["schemes", "method", "run"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for path in ROOT.glob("*/**/*.py"):
        level = LAYERS.index(path.relative_to(ROOT).parts[0])
        for name in imports(path):
            package, *parts = name.split(".")
            assert package != "dolfinx_tdbcur" or LAYERS.index(parts[0]) <= level, (path, name)


def test_algorithms_know_no_finite_elements():
    for path in (p for name in ("lowrank", "schemes", "method") for p in ROOT.glob(f"{name}/*.py")):
        packages = {name.split(".")[0] for name in imports(path)}
        assert packages.isdisjoint({"dolfinx", "ufl", "basix", "petsc4py"}), path


def test_version_differences_are_in_one_file():
    users = {path.name for path in ROOT.rglob("*.py") if "DOLFINX_VERSION" in path.read_text()}
    assert users == {"_environment.py", "compat.py"}
