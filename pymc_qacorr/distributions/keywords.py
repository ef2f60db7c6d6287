"""Keywords that PyMC 6 would silently ignore."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

#: What every ``.dist()`` passes on to PyMC, and what a variable in a model takes besides.
IN_DIST = ("shape", "size", "dtype", "rng", "name", "return_next_rng")
IN_MODEL = ("dims", "initval", "observed", "total_size", "transform", "default_transform")


def check_keywords(owner: str, given: Iterable[str], known: Collection[str], **hints: str) -> None:
    """`hints` holds the owner's own advice for some keywords that it lacks."""
    hints = dict.fromkeys(("nu", "strength_sd"), "qa.QACorrStudentT has.") | hints
    for keyword in given:
        if keyword not in known:
            close = get_close_matches(keyword, known, 1)
            advice = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise TypeError(f"{owner} has no argument {keyword!r}. {hints.get(keyword, advice)}")
