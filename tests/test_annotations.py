"""The annotations name real types, so that mypy has something to check."""

import ast

import pytest

from tests.helpers import ROOT

LIMIT = 300


def parts_of(expression):
    """Its nodes, and those of the types that it quotes."""
    for node in ast.walk(expression):
        yield node
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from parts_of(ast.parse(node.value, mode="eval"))


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def stands_for_any(expression, names):
    """A union with `Any` accepts everything too."""
    if isinstance(expression, ast.BinOp):
        return stands_for_any(expression.left, names) or stands_for_any(expression.right, names)
    if isinstance(expression, ast.Constant):
        return expression.value in names
    return name_of(expression) in names


def aliases_in(tree):
    for node in tree.body:
        if isinstance(node, ast.AnnAssign) and name_of(node.annotation) == "TypeAlias":
            yield node.target.id, node.value
        elif isinstance(node, ast.Assign) and "Any" in map(name_of, ast.walk(node.value)):
            yield name_of(node.targets[0]), node.value


def annotations_in(tree):
    for node in ast.walk(tree):
        if annotation := getattr(node, "annotation", None) or getattr(node, "returns", None):
            yield annotation


def count_any(sources):
    """Each `Any` in an annotation or an alias, and each use of an alias that stands for it."""
    trees = [ast.parse(source) for source in sources]
    aliases = [alias for tree in trees for alias in aliases_in(tree)]
    names = {"Any"}
    while new := {name for name, value in aliases if stands_for_any(value, names)} - names:
        names |= new
    expressions = [annotation for tree in trees for annotation in annotations_in(tree)]
    expressions += [value for _, value in aliases]
    return sum(name_of(node) in names for x in expressions for node in parts_of(x))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def f(x: Any, *y: 'list[Any]') -> typing.Any: 'Any text'", 3),
        ("A: TypeAlias = Any\nB: TypeAlias = A | None\nx: B\ny: list[B]", 4),
        ("Options = dict[str, Any]\nx: Options\ny: object", 1),
    ],
)
def test_the_count_sees_through_quotes_and_aliases(source, expected):
    assert count_any([source]) == expected


def test_few_annotations_are_any():
    sources = [path.read_text("utf-8") for path in (ROOT / "pymc_qacorr").rglob("*.py")]
    assert count_any(sources) < LIMIT, "Name the real type, or use object and check the value."
