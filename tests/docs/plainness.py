"""Finds the tricks that make source hard to read. `python tests/docs/plainness.py PATH ...` lists them."""

import ast
import sys
from pathlib import Path

MOST_ARGUMENTS = 7
MOST_STATEMENTS = 35
FEWEST_TO_DOCUMENT = 3
VAGUE_NAMES = {"found", "tmp", "stuff"}


def is_condition(node):
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id in ("bool", "isinstance", "any", "all")
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr in ("any", "all")
    return isinstance(node, ast.Compare)


def is_words(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return isinstance(node, ast.JoinedStr) or (is_text and any(map(str.isalpha, node.value)))


def is_swap(target, value):
    return sorted(map(ast.unparse, target.elts)) == sorted(map(ast.unparse, value.elts))


def assignment_tricks(node):
    if len(node.targets) > 1:
        yield "several targets in one assignment"
    target = node.targets[0]
    if not isinstance(target, ast.Tuple):
        return
    if isinstance(node.value, ast.Tuple) and not is_swap(target, node.value):
        yield "several assignments on one line"
    elif any(isinstance(each, ast.Tuple) for each in target.elts):
        yield "nested unpacking"


def arithmetic_tricks(node):
    operands = (node.left, node.right)
    if isinstance(node.op, ast.Mult | ast.Add | ast.Sub) and any(map(is_condition, operands)):
        yield "arithmetic on a condition"
    elif isinstance(node.op, ast.Mult) and any(map(is_words, operands)):
        yield "text that is multiplied"


def function_tricks(node):
    arguments = [each.arg for each in node.args.posonlyargs + node.args.args if each.arg not in ("self", "cls")]
    if len(arguments) > MOST_ARGUMENTS:
        yield f"{node.name} has {len(arguments)} positional arguments"
    n_statements = sum(isinstance(each, ast.stmt) for each in ast.walk(node)) - 1
    if n_statements > MOST_STATEMENTS:
        yield f"{node.name} has {n_statements} statements"
    if n_statements >= FEWEST_TO_DOCUMENT and not node.name.startswith("__") and not ast.get_docstring(node):
        yield f"{node.name} has no docstring"


def tricks_of(node):
    if isinstance(node, ast.Assign):
        yield from assignment_tricks(node)
    elif isinstance(node, ast.BinOp):
        yield from arithmetic_tricks(node)
    elif isinstance(node, ast.FunctionDef):
        yield from function_tricks(node)
    elif isinstance(node, ast.ClassDef) and not ast.get_docstring(node):
        yield f"{node.name} has no docstring"
    elif isinstance(node, ast.NamedExpr):
        yield "an assignment inside an expression"
    elif isinstance(node, ast.IfExp) and any(isinstance(each, ast.IfExp) for each in list(ast.walk(node))[1:]):
        yield "a conditional expression inside another"
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id in VAGUE_NAMES:
        yield f"the name {node.id} says nothing"
    elif isinstance(node, ast.arg) and node.arg in VAGUE_NAMES:
        yield f"the name {node.arg} says nothing"


def tricks_in(source):
    """The line and the description of each trick in some source."""
    tricks = [(node.lineno, trick) for node in ast.walk(ast.parse(source)) for trick in tricks_of(node)]
    for number, line in enumerate(source.splitlines(), 1):
        if "# fmt:" in line:
            tricks.append((number, "the formatter is turned off"))
    return sorted(tricks)


if __name__ == "__main__":
    for given in map(Path, sys.argv[1:]):
        for path in sorted(given.rglob("*.py")) if given.is_dir() else [given]:
            for number, trick in tricks_in(path.read_text()):
                print(f"{path}:{number}: {trick}")
