"""Imports point down the list of subpackages, and only at what each one exports."""

import ast
import importlib
from pathlib import Path

import pytest

import operator_adapters
import operator_logdet

LAYERS = ["_autodiff", "_api", "_paper", "_planning", "_factors", "_sampling", "_krylov", "_core"]
ROOT = Path(operator_logdet.__file__).parent


def imports(path):
    """Yield the dots, the module and the names of each import, those inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.level, node.module or "", {alias.name for alias in node.names}
        elif isinstance(node, ast.Import):
            yield from ((0, alias.name, set()) for alias in node.names)


def test_every_subpackage_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in (ROOT / layer).glob("*.py"):
        for dots, module, names in imports(path):
            if dots == 2:
                assert module in LAYERS[LAYERS.index(layer) + 1 :], (path.name, module)
                assert names <= set(importlib.import_module(f"operator_logdet.{module}").__all__)
            elif module.startswith("operator_"):
                assert module == "operator_adapters", (path.name, module)
                assert names <= set(operator_adapters.__all__), path.name


def test_the_adapters_know_nothing_of_the_estimators():
    for path in Path(operator_adapters.__file__).parent.rglob("*.py"):
        assert not any(module.startswith("operator_logdet") for _, module, _ in imports(path))
