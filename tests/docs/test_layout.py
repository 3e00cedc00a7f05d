"""The rules of docs/development.md that no linter checks."""

import ast
import importlib

import pytest
from helpers import ROOT
from plainness import tricks_in

SOURCES = [path for name in ("fingerprint_rs", "r_bridge") for path in sorted((ROOT / name).rglob("*.py"))]


def nodes(*kinds):
    for path in SOURCES:
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kinds))


def test_few_modules_lie_at_the_top():
    assert len(list((ROOT / "fingerprint_rs").glob("*.py"))) <= 5


def test_no_private_name_is_imported():
    imported = [(path, each.name) for path, node in nodes(ast.ImportFrom) for each in node.names]
    modules = {path.stem for path in SOURCES}
    assert [(path.name, name) for path, name in imported if name.startswith("_") and name not in modules] == []


def test_the_source_has_no_tricks():
    assert [(path.name, *trick) for path in SOURCES for trick in tricks_in(path.read_text())] == []


@pytest.mark.parametrize(
    "source",
    [
        "a, b = 1, 2",
        "a = b = 1",
        "(a, b), c = parts",
        "note = 'Skewed.' * clustered",
        "n = 1 + (a > b)",
        "print(n := 1)",
        "a = 1 if b else 2 if c else 3",
        "found = 1",
        "class Block: pass",
        "def kernel(a, b, c, d, e, f, g, h): pass",
        "def steps():\n    a = 1\n    b = 2\n    return a + b",
    ],
)
def test_each_trick_is_seen(source):
    assert len(tricks_in(source)) == 1


def test_every_tolerance_has_a_name():
    constants = [(path, each) for path, node in nodes(ast.FunctionDef) for each in ast.walk(node)]
    numbers = [(path, each) for path, each in constants if isinstance(each, ast.Constant) and type(each.value) is float]
    assert [(path.name, each.lineno) for path, each in numbers if 0 < each.value <= 0.01] == []


def test_the_bridge_imports_only_the_names_that_foreign_states():
    for path, node in nodes(ast.ImportFrom):
        if path.is_relative_to(ROOT / "r_bridge") and (node.module or "").startswith("fingerprint_rs"):
            stated = importlib.import_module(node.module).__all__
            assert [each.name for each in node.names if each.name not in stated] == [], path
