"""Names that stand for two variables, such as ``tide_wind`` or ``r(tide, wind)``.

A name is never split by itself: of all separators, the one wins under which the names fit together.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from dateutil.parser import parse
from scipy.cluster.hierarchy import DisjointSet

from pymc_qacorr.tables.vocabulary import STATISTIC, folded, loose, means

Pair = tuple[str, str]

#: These are seldom part of one variable's name.
_CLEAR = [r"~~|<->|↔|×|--|__", r"[ _.](?i:and|with|vs\.?|versus|x|by|&)[ _.]", r" [-–—] "]
_SEPARATORS = [*_CLEAR, "[,;:/|*&~]", "[-–—]", "_", r"\.", " "]
_R = "(?:r|[Rr]ho|[Cc]orr?(?:elation)?)"
_MARKED = re.compile(
    rf"(?i:{_R}) ?[(\[](.+)[)\]]|{_R}[ _.:]+(.+[\W_].+)|(.+[\W_].+?)[ _.]+\(?{_R}\)?"
)
#: As in r12, rXY and r1.10.
_SUBSCRIPTS = re.compile(r"r[ _.]?(?:([^\W_])[_.]?([^\W_])|(\d+)[_.](\d+))")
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

    def is_companion(self, heading: str) -> bool:
        """Whether it holds another statistic of one of the pairs, as p_tide_wind does."""
        cores = (loose(unmarked(name)) for name in self.pairs)
        rests = [loose(heading).replace(core, "", 1) for core in cores if core in loose(heading)]
        return any(not re.fullmatch(r"r\d*", rest) for rest in rests)

    def of_known_variables(self, heading: str) -> Pair | None:
        if self.is_companion(heading) and unmarked(heading) == heading:
            return None
        cuts = (pair for x in readings([heading]) for pair in x.pairs.values())
        return next((pair for pair in cuts if set(map(folded, pair)) <= self.variables), None)


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold()) or [""]


def is_statistic(heading: str, headings: Collection[str]) -> bool:
    """As alpha_tide or p_tide_wind are. A lone letter beside one word may be a variable."""
    words = words_of(heading)
    rests = [(words[0], heading[len(words[0]) + 1 :]), (words[-1], heading[: -len(words[-1]) - 1])]
    for word, rest in rests:
        is_letter = "Z" not in heading if word == "z" else word in set("nptv") and rest in headings
        if means(STATISTIC, word) or (is_letter and len(words) > 2):
            return True
    return False


def undated(names: Iterable[str]) -> dict[str, str]:
    """The entries, such as 1-2, of which a spreadsheet may have made dates of one year."""
    with suppress(ValueError):
        dates = {name: parse(name) for name in names if _DATE.fullmatch(name)}
        if len({date.year for date in dates.values()}) == 1:
            return {x: "{}-{}".format(*sorted([y.month, y.day])) for x, y in dates.items()}
    return {}


def unmarked(name: str) -> str:
    """Without the r that says that it is a correlation."""
    if match := _SUBSCRIPTS.fullmatch(name):
        return "_".join(filter(None, match.groups()))
    match = _MARKED.fullmatch(name)
    return name if match is None else next(filter(None, match.groups()))


def _cuts(name: str, separator: str) -> list[Pair]:
    spans = (match.span() for match in re.finditer(separator, name))
    halves = ((name[:start].strip(), name[end:].strip()) for start, end in spans)
    return [(a, b) for a, b in halves if a and b and folded(a) != folded(b)]


def _split(names: Collection[str], separator: str) -> dict[str, Pair]:
    """Where a name has the separator twice, the cut counts whose halves other names have too."""
    typed = undated(names)
    cuts = {name: _cuts(unmarked(typed.get(name, name)), separator) for name in names}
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
