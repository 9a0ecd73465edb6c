"""Imports point down the list of subpackages, and only at what each one exports."""

import ast
import importlib.util
from pathlib import Path

import pytest

import operator_adapters
import operator_logdet

LAYERS = ["_autodiff", "_api", "_fitting", "_paper", "_planning", "_factors", "_problem"]
LAYERS += ["_sampling", "_krylov", "_core"]
#: The same for the families of factors.
FAMILIES = ["exact", "direct", "kernel", "incomplete", "transform", "hierarchical"]
ROOT = Path(operator_logdet.__file__).parent


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)


def imports(path, package=""):
    """Yield the whole name of each module that is imported, in functions too, and the names."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (package or not node.level):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield module, {alias.name for alias in node.names}
        elif isinstance(node, ast.Import):
            yield from ((alias.name, set()) for alias in node.names)


def imports_under(folder):
    for path in folder.rglob("*.py"):
        yield from ((path, *each) for each in imports(path, name_of(path.parent)))


def test_every_folder_has_its_place_and_says_its_job():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)
    assert {path.parent.name for path in ROOT.glob("_factors/*/__init__.py")} == set(FAMILIES)
    for path in ROOT.rglob("*.py"):
        assert ast.get_docstring(ast.parse(path.with_name("__init__.py").read_text("utf-8")))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    below = [f"operator_logdet.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    for path, module, names in imports_under(ROOT / layer):
        if module.startswith("operator_adapters"):
            assert module == "operator_adapters" and not any(n[0] == "_" for n in names), path
        elif module.startswith("operator_logdet"):
            assert module in below or module.startswith(f"operator_logdet.{layer}"), (path, module)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_of_factors_uses_only_later_ones(family):
    for path, module, _ in imports_under(ROOT / "_factors" / family):
        if module.startswith("operator_logdet._factors."):
            assert module.split(".")[2] in FAMILIES[FAMILIES.index(family) :], (path, module)


def test_the_adapters_know_nothing_of_the_estimators():
    for path in Path(operator_adapters.__file__).parent.rglob("*.py"):
        assert not any(module.startswith("operator_logdet") for module, _ in imports(path))
