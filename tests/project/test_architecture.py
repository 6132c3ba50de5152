import ast
import re
from pathlib import Path

import dolfinx_tdbcur

ROOT = Path(dolfinx_tdbcur.__file__).parent
LAYERS = ["_environment", "_facade", "errors", "lowrank", "fem", "inputs", "answers", "results"]
LAYERS += ["problem", "schemes", "method", "run"]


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
    for path in (
        p for name in ("lowrank", "schemes", "method") for p in ROOT.glob(f"{name}/**/*.py")
    ):
        packages = {name.split(".")[0] for name in imports(path)}
        assert packages.isdisjoint({"dolfinx", "ufl", "basix", "petsc4py"}), path


def test_the_solver_knows_nothing_of_the_answers():
    users = {
        path.relative_to(ROOT).as_posix()
        for path in ROOT.rglob("*.py")
        if ROOT / "answers" not in path.parents
        and any(name.startswith("dolfinx_tdbcur.answers") for name in imports(path))
    }
    assert users == {"plot.py", "results/provenance.py", "results/solution.py"}


def test_no_folder_has_over_fifteen_files():
    trees = [ROOT, *(Path(__file__).parents[2] / name for name in ("benchmarks", "demos", "tests"))]
    for folder in {path.parent for tree in trees for path in tree.rglob("*.py")}:
        assert sum(path.is_file() for path in folder.iterdir()) <= 15, folder


def test_version_differences_are_in_one_file():
    users = {path.name for path in ROOT.rglob("*.py") if "DOLFINX_VERSION" in path.read_text()}
    assert users == {"_environment.py", "compat.py"}


# DOLFINx offers no other way to its C++ objects, and a named tuple's methods only look private.
NOT_PRIVATE = {"_cpp_object", "_asdict", "_fields", "_replace"}
PRIVATE_MODULES = {"_environment", "_facade"}


def is_private(name):
    # Python's protocols end in an underscore too, and so do UFL's, as _ufl_expr_reconstruct_.
    return (
        name.startswith("_")
        and not re.fullmatch(r"__\w+__|_ufl_\w+_", name)
        and name not in NOT_PRIVATE
    )


def is_self(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def own_names(definition):
    """Return the names that a class defines, in its body or on `self`."""
    names = {getattr(node, "name", None) for node in definition.body}
    for node in ast.walk(definition):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            if isinstance(node, ast.Name):
                names.add(node.id)
            elif isinstance(node, ast.Attribute) and is_self(node.value):
                names.add(node.attr)
    return names


def trespasses(node, own=frozenset()):
    """Yield the line and the name of each use of what is private to another class or module."""
    used = []
    if isinstance(node, ast.ClassDef):
        own = own_names(node)
    elif isinstance(node, ast.Attribute) and not is_self(node.value):
        used = [node.attr]
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
        owner, name = node.args[:2]
        used = [name.value] if isinstance(name, ast.Constant) and not is_self(owner) else []
    elif isinstance(node, (ast.Import, ast.ImportFrom)):
        paths = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
        used = set(".".join(paths).split(".")) - PRIVATE_MODULES
    yield from ((node.lineno, name) for name in used if is_private(name) and name not in own)
    for child in ast.iter_child_nodes(node):
        yield from trespasses(child, own)


def test_private_names_stay_with_their_owner():
    found = [
        f"{path.relative_to(ROOT)}:{line}: {name}"
        for path in sorted(ROOT.rglob("*.py"))
        for line, name in trespasses(ast.parse(path.read_text()))
        if (path.name, name)
        != ("_facade.py", "_record")  # The one way to a public object's record.
    ]
    assert not found, "\n".join(found)


def test_the_check_of_private_names_tells_owners_from_strangers():
    source = """
from module import _a, public
class Owner:
    def method(self, other):
        self._own = other._own, other._b, self.part._c, other._cpp_object, other.__dict__
print(Owner()._own, getattr(Owner, "_d"))
"""
    assert {name for _, name in trespasses(ast.parse(source))} == {"_a", "_b", "_c", "_own", "_d"}
    assert [line for line, name in trespasses(ast.parse(source)) if name == "_own"] == [6]
