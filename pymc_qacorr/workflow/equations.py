"""Regressions in lavaan's ``~`` syntax, as each outcome's predictors. Nothing is evaluated."""

import re
from collections import defaultdict
from collections.abc import Iterator
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter

from pymc_qacorr.inputs.labels import Labels

#: For the position of each outcome those of its predictors. Causes come before their effects.
Equations = dict[int, list[int]]

_OTHER_OPERATORS = {
    "=~": "a latent variable, but paths has only observed ones. Fit a factor model instead",
    "<~": "a composite variable, but paths has only observed ones. Write a regression with ~",
    "~~": "a variance or a covariance. Predictors always covary and errors never do: leave it out",
    ":=": "a defined parameter. Leave it out: the table has the indirect and total effects, and "
    "qa.path_draws has the draws for any other",
}
_EXAMPLE = 'Write regressions such as "m ~ x; y ~ m + x".'


def _tokens(model: str, names: list[str]) -> Iterator[tuple[str, str]]:
    """Each with its kind: name, operator or end. A known label may hold any character."""
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    operator = "|".join([*_OTHER_OPERATORS, "~", r"\+"])
    pattern = (
        rf"(?P<known>{known})(?=[ \t]*(?:{operator}|[;\r\n#]|$))"
        r"|(?P<quote>[`'\"])(?P<quoted>.*?)(?P=quote)"
        rf"|(?P<operator>{operator})|(?P<end>[;\r\n])|\s|#.*"
        rf"|(?P<unknown>(?:(?!{operator})[^;\r\n#])+)"
    )
    for match in re.finditer(pattern, model):
        if match["operator"] or match["end"]:
            yield "operator" if match["operator"] else "end", match[0]
        elif name := match["known"] or match["quoted"] or match["unknown"]:
            yield "name", name if name in names else " ".join(name.split())


def _statements(model: str, names: list[str]) -> list[list[tuple[str, str]]]:
    """A line that ends with an operator, or is followed by one, goes on."""
    statements: list[list[tuple[str, str]]] = []
    has_ended = True
    for kind, text in _tokens(model, names):
        if kind == "end":
            has_ended = True
            continue
        if not statements or (has_ended and kind == statements[-1][-1][0] == "name"):
            statements.append([])
        statements[-1].append((kind, text))
        has_ended = False
    return statements


def _position(name: str, names: list[str]) -> int:
    if name in names:
        return names.index(name)
    advice = "".join(f" Did you mean {x!r}?" for x in get_close_matches(name, names, 1))
    if "*" in name:
        advice = " Coefficients cannot be labelled or fixed: the table names each by its variables."
    raise ValueError(f"model names {name!r}, which is not among the variables {names}.{advice}")


def _sides(statement: list[tuple[str, str]]) -> tuple[list[str], list[str]]:
    kinds, texts = zip(*statement, strict=True)
    written = " ".join(texts)
    for kind, text in statement:
        if kind == "operator" and text in _OTHER_OPERATORS:
            raise ValueError(f"model has {text} in {written!r}, which is {_OTHER_OPERATORS[text]}.")
    names, operators = list(texts[::2]), texts[1::2]
    if kinds != ("name", "operator") * len(operators) + ("name",) or operators.count("~") != 1:
        raise ValueError(f"model has {written!r}, which is no regression. {_EXAMPLE}")
    n_outcomes = operators.index("~") + 1
    return names[:n_outcomes], names[n_outcomes:]


def read_equations(model: str, labels: Labels) -> Equations:
    if not isinstance(model, str):
        raise TypeError(f"model must be text, not {type(model).__name__}. {_EXAMPLE}")
    names = list(map(str, labels))
    predictors: dict[int, dict[int, None]] = defaultdict(dict)
    for left, right in [_sides(statement) for statement in _statements(model, names)]:
        for outcome in left:
            predictors[_position(outcome, names)] |= {_position(x, names): None for x in right}
    if not predictors:
        raise ValueError(f"model is empty. {_EXAMPLE}")
    try:
        order = list(TopologicalSorter(predictors).static_order())
    except CycleError as error:
        loop = " → ".join(names[i] for i in error.args[1])
        raise ValueError(
            f"model has the loop {loop}, which regressions cannot estimate. Remove one arrow."
        ) from None
    return {outcome: list(predictors[outcome]) for outcome in order if outcome in predictors}
