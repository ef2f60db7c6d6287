"""Names that stand for two variables, such as ``tide_wind`` or ``r(tide, wind)``.

A name is never split by itself: of all separators, the one wins under which the names fit together.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from pymc_qacorr.tables.vocabulary import folded

Pair = tuple[str, str]

#: These are seldom part of one variable's name.
_CLEAR = [r"~~|<->|↔|×|--|__", r"[ _.](?i:and|with|vs\.?|versus|x|by|&)[ _.]", r" [-–—] "]
_SEPARATORS = [*_CLEAR, "[,;:/|*&~]", "[-–—]", "_", r"\.", " "]
_R = "(?:r|[Rr]ho|[Cc]orr?(?:elation)?)"
_MARKED = re.compile(
    rf"(?i:{_R}) ?[(\[](.+)[)\]]|{_R}[ _.:]+(.+[\W_].+)|(.+[\W_].+?)[ _.]+\(?{_R}\)?"
)
#: As in r12 and rXY.
_SUBSCRIPTS = re.compile(r"r[ _.]?([^\W_])[_.]?([^\W_])")


class Reading(NamedTuple):
    pairs: dict[str, Pair]
    #: Whether the spelling itself says that these are pairs.
    is_clear: bool

    @property
    def variables(self) -> set[str]:
        return {folded(name) for pair in self.pairs.values() for name in pair}

    @property
    def has_cycle(self) -> bool:
        """Other names may share a word, but hardly close a triangle."""
        edges = {frozenset(map(folded, pair)) for pair in self.pairs.values()}
        return len(edges) >= len(self.variables) > 0

    def connected(self) -> "Reading":
        """The largest set of pairs that hang together."""
        sets = DisjointSet(self.variables)
        for first, second in self.pairs.values():
            sets.merge(folded(first), folded(second))
        roots = {name: sets[folded(pair[0])] for name, pair in self.pairs.items()}
        largest = [root for root, _ in Counter(roots.values()).most_common(1)]
        return self._replace(pairs={x: self.pairs[x] for x in roots if roots[x] in largest})


def unmarked(name: str) -> str:
    """Without the r that says that it is a correlation."""
    if match := _SUBSCRIPTS.fullmatch(name):
        return f"{match[1]}_{match[2]}"
    match = _MARKED.fullmatch(name)
    return name if match is None else next(filter(None, match.groups()))


def _cuts(name: str, separator: str) -> list[Pair]:
    halves = (
        (name[: x.start()].strip(), name[x.end() :].strip()) for x in re.finditer(separator, name)
    )
    return [(a, b) for a, b in halves if a and b and folded(a) != folded(b)]


def _split(names: Iterable[str], separator: str) -> dict[str, Pair]:
    """Where a name has the separator twice, the cut counts whose halves other names have too."""
    cuts = {name: _cuts(unmarked(name), separator) for name in names}
    uses = Counter(x for own in cuts.values() for x in {folded(y) for cut in own for y in cut})
    pairs = {}
    for name, own in cuts.items():
        support = [uses[folded(a)] * uses[folded(b)] for a, b in own]
        if support and support.count(max(support)) == 1:
            pairs[name] = own[support.index(max(support))]
    return pairs


def readings(names: Collection[str]) -> list[Reading]:
    """One for each separator."""
    are_marked = all(unmarked(name) != name for name in names)
    return [Reading(_split(names, x), are_marked or x in _CLEAR) for x in _SEPARATORS]


def best(options: Iterable[Reading]) -> Reading:
    """The one with the most pairs, and then with the fewest variables."""
    return max(options, key=lambda reading: (len(reading.pairs), -len(reading.variables)))
