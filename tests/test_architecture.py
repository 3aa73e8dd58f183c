"""What docs/architecture.md says of the source is true."""

import ast
from importlib.util import resolve_name

import pytest

from launch import ROOT

PACKAGE = ROOT / "gsav_fem"
COMMON = {"_version", "arguments", "errors", "notebook", "parallel"}
MAY_IMPORT = {
    "flow": set(),
    "galerkin": {"flow"},
    "alloys": {"flow", "galerkin"},
    "linear": {"galerkin"},
    "system": {"flow", "galerkin", "linear"},
    "method": {"galerkin", "linear", "system"},
    "control": {"linear", "method"},
    "checks": {"flow", "galerkin", "linear", "method"},
    "run": {"flow", "galerkin", "linear", "system", "method", "control", "checks", "io", "adapt"},
    "adapt": {"flow", "galerkin", "io", "analysis"},
    "verify": {"flow", "galerkin", "method", "control", "io", "adapt", "run"},
    "grains": {"flow", "galerkin", "system", "io", "analysis", "run"},
    "io": {"flow"},
    "meshfiles": set(),
    "analysis": {"flow", "io"},
    "plot": {"flow", "io", "analysis"},
}


def nodes(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path, node


def imports(folder):
    """Each file with the dotted names that it imports."""
    for path, node in nodes(folder):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = ".".join(path.parent.relative_to(ROOT).parts)
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((path, f"{module}.{alias.name}") for alias in node.names)


def test_every_folder_has_a_rule():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= MAY_IMPORT.keys()


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_go_one_way(folder):
    allowed = MAY_IMPORT[folder] | COMMON | {folder}
    for path, name in imports(folder):
        assert not name.startswith("gsav_fem.") or name.split(".")[1] in allowed, (path, name)


@pytest.mark.parametrize("folder", ["method", "control"])
def test_the_method_and_its_control_see_only_arrays(folder):
    for path, name in imports(folder):
        assert name.split(".")[0] not in {"ufl", "dolfinx", "basix", "petsc4py"}, (path, name)


@pytest.mark.parametrize(
    "folder", ["linear", "system", "method", "control", "checks", "run", "verify"]
)
def test_no_part_uses_the_private_names_of_another(folder):
    for path, node in nodes(folder):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
            named_tuple = node.attr in ("_replace", "_make", "_asdict", "_fields")
            assert named_tuple or ast.unparse(node.value) in ("self", "cls", "super()"), path
