"""Split names such as ``tide_wind`` into two variables.

A name is never split by itself: the separator wins under which all names fit.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from dateutil.parser import parse
from scipy.cluster.hierarchy import DisjointSet

from pymc_qacorr.tables.vocabulary import folded, loose

Pair = tuple[str, str]

#: These are seldom part of one variable's name.
_CLEAR = [r"~~|<->|↔|×|--|__", r"[ _.](?i:and|with|vs\.?|versus|x|by|&)[ _.]", r" [-–—] "]
_SEPARATORS = [*_CLEAR, "[,;:/|*&~]", "[-–—]", "_", r"\.", " "]
_R = "(?:r|[Rr]ho|[Cc]orr?(?:elation)?)"
#: A footnote's mark, or a note in brackets, at the end of a name.
_NOTE = r" ?[*†‡]+$|(?:^| )[(\[][^(),\[\]]*[)\]]$"
_MARKED = re.compile(
    rf"(?i:{_R}) ?[(\[](.+)[)\]]\W*|{_R}[ _.:]+(.+[\W_].+)|(.+[\W_].+?)[ _.]+\(?{_R}\)?"
)
#: As in r12, rXY and r1.10.
_SUBSCRIPTS = re.compile(rf"r[ _.]?(?:([^\W_])[_.]?([^\W_])|(\d+)[_.](\d+))(?:{_NOTE})?")
_INITIALS = re.compile(r"r[ _.]?([A-Z])([A-Z])(?![A-Za-z])")
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = re.compile(
    rf"\d{{4}}-\d\d-\d\d(?: 00:00:00)?|\d\d?([/.])\d\d?\1\d{{2,4}}|\d\d?\W+{_MONTH}|{_MONTH}\W\d\d"
)


class Reading(NamedTuple):
    pairs: dict[str, Pair]
    #: Whether the spelling itself says that these are pairs.
    is_clear: bool

    @property
    def variables(self) -> set[str]:
        return {folded(name) for pair in self.pairs.values() for name in pair}

    @property
    def has_cycle(self) -> bool:
        """Whether the pairs close a triangle, which names that merely share a word hardly do."""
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

    def is_companion(self, heading: str) -> bool:
        """Whether a column holds another statistic of one of the pairs, as p_tide_wind does."""
        cores = (loose(unmarked(name)) for name in self.pairs)
        rests = [loose(heading).replace(core, "", 1) for core in cores if core in loose(heading)]
        return any(not re.fullmatch(r"r\d*", rest) for rest in rests)

    def of_known_variables(self, heading: str) -> Pair | None:
        if self.is_companion(heading) and unmarked(heading) == heading:
            return None
        cuts = (pair for x in readings([heading]) for pair in x.pairs.values())
        return next((pair for pair in cuts if set(map(folded, pair)) <= self.variables), None)


def undated(names: Iterable[str]) -> dict[str, str]:
    """The entries, such as 1-2, of which a spreadsheet may have made dates of one year."""
    with suppress(ValueError):
        dates = {name: parse(name) for name in names if _DATE.fullmatch(name)}
        if len({date.year for date in dates.values()}) == 1:
            return {x: "{}-{}".format(*sorted([y.month, y.day])) for x, y in dates.items()}
    return {}


def unmarked(name: str) -> str:
    """A pair's name without the r that says that it is a correlation."""
    if match := _SUBSCRIPTS.fullmatch(name):
        return "_".join(filter(None, match.groups()))
    match = _MARKED.fullmatch(name)
    return name if match is None else next(filter(None, match.groups()))


def _cuts(name: str, separator: str) -> list[Pair]:
    spans = (match.span() for match in re.finditer(separator, name))
    halves = ((name[:start].strip(), name[end:].strip()) for start, end in spans)
    return [(a, b) for a, b in halves if a and b and folded(a) != folded(b)]


def _split(names: Mapping[str, str], separator: str) -> dict[str, Pair]:
    """Cuts the spelling of each name. Of two cuts, the one wins whose halves other names have."""
    cuts = {name: _cuts(unmarked(spelling), separator) for name, spelling in names.items()}
    uses = Counter(x for own in cuts.values() for x in {folded(y) for cut in own for y in cut})
    pairs = {}
    for name, own in cuts.items():
        support = [uses[folded(a)] * uses[folded(b)] for a, b in own]
        if support and support.count(max(support)) == 1:
            pairs[name] = own[support.index(max(support))]
    return pairs


def readings(names: Collection[str]) -> list[Reading]:
    """A reading for each separator, with the names whole and then without their notes."""
    initials = Reading({x: (m[1], m[2]) for x in names if (m := _INITIALS.match(x))}, True)
    are_initials = initials.has_cycle or any(map(_SUBSCRIPTS.fullmatch, names))
    if are_initials and initials.connected().pairs.keys() == set(names):
        return [initials]  # Whatever follows them, as in r_XM_end, is a note.
    marked, whole = (
        all(unmarked(x) != x for x in names),
        {x: x for x in names} | undated(names),
    )
    bare = {name: re.sub(_NOTE, "", spelling) for name, spelling in whole.items()}
    forms = product([whole] if bare == whole else [whole, bare], _SEPARATORS)
    return [Reading(_split(form, x), (marked and x != " ") or x in _CLEAR) for form, x in forms]


def best(options: Iterable[Reading]) -> Reading:
    """The reading with the most different pairs, and then with the fewest variables."""
    return max(options, key=lambda x: (len(set(x.pairs.values())), -len(x.variables)))
