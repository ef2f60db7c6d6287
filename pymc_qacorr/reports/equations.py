"""A path model in lavaan's syntax, with ``~`` and ``~~``. Nothing is evaluated."""

import re
from collections import defaultdict
from collections.abc import Iterator
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import NamedTuple

from pymc_qacorr.inputs.labels import Labels

_OTHER_OPERATORS = {
    "=~": "a latent variable, but paths has only observed ones. Fit a factor model instead",
    "<~": "a composite variable, but paths has only observed ones. Write a regression with ~",
    ":=": "a defined parameter. Leave it out: the table has the indirect and total effects, and "
    "qa.path_draws has the draws for any other",
}
_EXAMPLE = 'Write regressions such as "m ~ x; y ~ m + x".'


class PathModel(NamedTuple):
    #: The positions of its variables: the exogenous ones, then each outcome after its causes.
    used: list[int]
    #: For each outcome its predictors. These and the next count along `used`.
    equations: dict[int, list[int]]
    covariances: list[tuple[int, int]]

    @property
    def partners(self) -> dict[int, list[int]]:
        """For each outcome those whose errors correlate with its own."""
        found = defaultdict(list)
        for a, b in self.covariances:
            if a in self.equations:
                found[a].append(b)
                found[b].append(a)
        return found


def _tokens(model: str, names: list[str]) -> Iterator[tuple[str, str]]:
    """Each with its kind: name, operator or end. A known label may hold any character."""
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    operator = "|".join([*_OTHER_OPERATORS, "~~", "~", r"\+"])
    pattern = (
        rf"(?P<known>{known})(?=[ \t]*(?:{operator}|[;\r\n#!]|$))"
        r"|(?P<quote>[`'\"])(?P<quoted>.*?)(?P=quote)"
        rf"|(?P<operator>{operator})|(?P<end>[;\r\n])|\s|[#!].*"
        rf"|(?P<unknown>(?:(?!{operator})[^;\r\n#!])+)"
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


def _sides(statement: list[tuple[str, str]]) -> tuple[list[str], str, list[str]]:
    kinds, texts = zip(*statement, strict=True)
    written = " ".join(texts)
    for kind, text in statement:
        if kind == "operator" and text in _OTHER_OPERATORS:
            raise ValueError(f"model has {text} in {written!r}, which is {_OTHER_OPERATORS[text]}.")
    names, operators = list(texts[::2]), texts[1::2]
    relations = [operator for operator in operators if operator != "+"]
    if kinds != ("name", "operator") * len(operators) + ("name",) or len(relations) != 1:
        raise ValueError(f"model has {written!r}, which is no regression. {_EXAMPLE}")
    n_left = operators.index(relations[0]) + 1
    return names[:n_left], relations[0], names[n_left:]


def _in_causal_order(predictors: dict[int, dict[int, None]], names: list[str]) -> list[int]:
    if not predictors:
        raise ValueError(f"model is empty of regressions. {_EXAMPLE}")
    try:
        return [y for y in TopologicalSorter(predictors).static_order() if y in predictors]
    except CycleError as error:
        loop = " → ".join(names[i] for i in error.args[1])
        raise ValueError(
            f"model has the loop {loop}, which regressions cannot estimate. Remove one arrow."
        ) from None


def read_model(model: str, labels: Labels) -> PathModel:
    if not isinstance(model, str):
        raise TypeError(f"model must be text, not {type(model).__name__}. {_EXAMPLE}")
    names = list(map(str, labels))
    predictors: dict[int, dict[int, None]] = defaultdict(dict)
    links: dict[frozenset[int], tuple[int, int]] = {}
    for left, relation, right in [_sides(statement) for statement in _statements(model, names)]:
        # Correlations have no means, so an intercept changes nothing. Nor does a free variance.
        right = [name for name in right if name in names or (relation, name) != ("~", "1")]
        ys, xs = ([_position(name, names) for name in side] for side in (left, right))
        for y, x in product(ys, xs):
            if relation == "~":
                predictors[y][x] = None
            elif x != y:
                links.setdefault(frozenset((y, x)), (y, x))
    outcomes = _in_causal_order(predictors, names)
    for a, b in links.values():
        if (a in outcomes) != (b in outcomes):
            outcome, other = (names[i] for i in ((a, b) if a in outcomes else (b, a)))
            raise ValueError(
                f"model has a covariance between the outcome {outcome!r} and {other!r}, which "
                f"nothing predicts. ~~ joins two outcomes or two predictors. Write {outcome} ~ "
                f"{other}."
            )
    named = [x for y in outcomes for x in predictors[y]] + [
        x for link in links.values() for x in link
    ]
    used = list(dict.fromkeys(x for x in named if x not in outcomes)) + outcomes
    return PathModel(
        used=used,
        equations={used.index(y): [used.index(x) for x in predictors[y]] for y in outcomes},
        covariances=[(used.index(a), used.index(b)) for a, b in links.values()],
    )
