"""The words that tables use for things other than variables."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


#: These match a whole `loose` name.
STUDY = _any_of(r"stud(y|ies)(id|name|no|nr|number|label)?", r"authors?(year)?", "citation", "slab")
SAMPLE = _any_of(r"sample(id)?", "group", "source", "dataset", "paper", "article", "matrix")
SIZE = _any_of(r"n(i|obs|total|size)?", "samplesize", "samplen", "totaln", "obs(ervations)?")
_CORRELATION = "corr?(elation)?(coefficient|coef)?"
CORRELATION = _any_of("r(i|ho|xy|value)?", _CORRELATION, "pearsons?r?", "spearmans?(rho)?")
PAPER_KEY = _any_of("(paper|article|publication|report|record)(id|no|nr|number)?")
SAMPLE_KEY = _any_of("(sample|group|dataset)(id|no|nr|number)")
ID = _any_of("(id|ref(erence)?|name|label|unnamed0)?")
TOTAL = _any_of("(grand)?totals?|sum|overall|pooled|(weighted)?(mean|average)|median")
PAIR = _any_of("(var(iable)?)?pairs?", "variables", "vars", "cell", "var1var2")
#: These match two `loose` names. Twins such as a1 and a2 may be authors as well as variables.
TWO_VARIABLES = _any_of(
    r"(v|var|variable|measure|scale|construct|item)[1xia] \1[2yjb]", "x y", "i j", "row col(umn)?",
    "from to", "iv dv", "predictor (outcome|criterion)", "outcome predictor",
)  # fmt: skip
TWINS = _any_of(r"(.+)1 \1[2]", r"(.+)x \2y", r"(.+)i \3j", r"(.+)a \4b", "first.* second.*")
#: Words that make a heading such as alpha_tide describe a study, and no pair.
STATISTIC = _any_of(
    "alpha", "omega", "rel(iability)?", "r(xx|yy)i?", "se", "sd", "var", "vi", "ci", "pval(ue)?",
    "mean", "median", "prop(ortion)?", "pct", "perc(ent(age)?)?", "share", "corr?", "fishers?",
)  # fmt: skip
CORNER = _any_of("variables?", "measures?", "scales?", "constructs?", "items?", "factors?")
VALUE = _any_of(CORRELATION.pattern, "values?", "freq", "estimate")
#: Columns of a long table that may lie between -1 and 1 and are no correlations.
UNCERTAINTY = _any_of(
    r"p(val(ue)?|unc|corr|adj)?", "sig.*", "se.*", "std.*", "sd.*", "v(i|ar(iance)?)?z?", "ci.*",
    "conf.*", "low.*", "up.*", "high.*", "[lu][lb]", "t", "statistic", "weights?", "power",
    "rel.*", "alpha.*", "r(xx|yy)i?",
)  # fmt: skip
MEAN = _any_of("m", "means?", "mw", "average")
DESCRIPTIVE = _any_of(
    MEAN.pattern, "mdn", "md", "median", "sd", "std(dev(iation)?)?", "stdev", "se",
    "standarddeviations?", "m(ean)?sd", "variances?", "min(imum)?", "max(imum)?", "range",
    "skew(ness)?", "kurt(osis)?", "(cronbachs?)?(alpha|α)", "(mcdonalds?)?(omega|ω)",
    "reliabilit(y|ies)", "cr", "ave", "msv", "icc", "vif", "items", SIZE.pattern,
)  # fmt: skip
#: Rows that follow a row of correlations.
ANNOTATION = _any_of(
    r"p(vals?|values?)?", "sig.*tailed", "sig(nificance)?", "df",
    r"(upper|lower)?\d*ci(upper|lower)?", "upper", "lower", "stderror", "bias", "covariance",
)  # fmt: skip
#: Titles of what programs print after the correlations.
COMPANION = _any_of(
    "n|p(values?)?|samplesizes?|probabilityvalues.*|significance|means|standarddeviations"
)

#: Parts of headings: how a variable was measured, Fisher's z, the r of a pair, and a factor.
INSTRUMENT = _any_of("measure", "instrument", "scale", "questionnaire", "method")
FISHER = _any_of("fisher", "(?<![a-z])z", "z(?![a-z])", r"\byi\b")
MARK = re.compile(r"(?:r|[Rr]ho|[Cc]orr?)(?:[\W_].*[A-Z\d]{2}|\d\d|[A-Z]{2})")
FACTOR = _any_of(r"\d+", r"(?:f|factor|pc)\d+", r"(?:load(?:ing)?|lambda)\d*")

MISSING_CODES = {-99, -999, -9999, 999, 9999}
#: Beside one of these, NA is North America.
REGIONS = {"EU", "AS", "AF", "SA", "OC", "EMEA", "APAC"}

#: The end of a row's label, where SPSS, JASP and jamovi say that the row holds correlations.
COEFFICIENT = _any_of(
    r" (?:(?-i:r)|pearson(?:['’]s)? (?:correlation|r)|correlation coefficient|spearman['’]s rho"
    r"|kendall['’]s tau[ _]b|korrelation nach pearson|pearson-korrelation)$"
)
#: The start of the first label in SPSS's table of rank correlations.
METHOD = _any_of(r"^(?:spearman['’]s rho|kendall['’]s tau_b) ")
NOTE = _any_of(r"(?:notes?|sources?|table|tab\.|anmerkung(?:en)?)\b", r"[*†‡>#]", r"\. ", r"p ?<")
STATED_SIZE = re.compile(r"[,;(\[]? ?\b(?:n|obs) ?= ?(\d+(?:[,.' ]\d{3})*)[)\]]?", re.IGNORECASE)

_NUMBERED = re.compile(r"(?:\((\d{1,4})\)|(\d{1,4})(?:[.):](?!\d)| -| –| )) ?(\S.*)")
_POSITION = re.compile(r"(?:\(|\[,?)?(\d{1,4})(?:\.0|\.|\)|,?\])?")


@lru_cache(maxsize=65_536)
def folded(name: str) -> str:
    """A name without its case, spacing and final period."""
    return unicodedata.normalize("NFKC", name).casefold().replace(" ", "").removesuffix(".")


@lru_cache(maxsize=65_536)
def loose(name: str) -> str:
    """A folded name without its punctuation, which R turns into dots."""
    return re.sub(r"[\W_]+", "", folded(name))


def means(pattern: re.Pattern[str], name: str) -> bool:
    return pattern.fullmatch(loose(name)) is not None


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold()) or [""]


def is_statistic(heading: str, headings: Collection[str]) -> bool:
    """Whether a heading is like alpha_tide or p_tide_wind. In p_tide, p may be a variable."""
    words = words_of(heading)
    rests = [(words[0], heading[len(words[0]) + 1 :]), (words[-1], heading[: -len(words[-1]) - 1])]
    for word, rest in rests:
        is_letter = "Z" not in heading if word == "z" else word in set("nptv") and rest in headings
        if means(STATISTIC, word) or (is_letter and len(words) > 2):
            return True
    return False


def position(text: str) -> int | None:
    """The number in a heading such as ``3``, ``3.``, ``(3)`` or R's ``[,3]``."""
    match = _POSITION.fullmatch(text)
    return int(match[1]) if match else None


def numbered(label: str) -> tuple[int | None, str]:
    """The number and the name in ``3. Stress``. Either may be missing."""
    if (number := position(label)) is not None:
        return number, ""
    match = _NUMBERED.fullmatch(label)
    return (int(match[1] or match[2]), match[3]) if match else (None, label)


def lettered(labels: list[str], headings: list[str]) -> list[str]:
    """Labels without the letter or Roman numeral that heads their column, as in ``B. Stress``."""
    parts = [re.fullmatch(r"\(?([A-Za-z]|[IVX]+)[.)] (.+)", label) for label in labels]
    keys = set(map(loose, headings))
    names = [part[2] for part in parts if part]
    is_keyed = sum(part is not None and loose(part[1]) in keys for part in parts) >= len(labels) - 1
    return names if is_keyed and len(set(names)) == len(labels) else labels


def is_default(name: str) -> bool:
    """Whether a library made this name up."""
    return re.fullmatch(r"(?:V|X|f|column_|_c?|Unnamed: )\d+", name) is not None


def count_up(numbers: Sequence[int | None]) -> bool:
    """Whether these are two or more consecutive numbers."""
    first = numbers[0] if len(numbers) > 1 else None
    return first is not None and list(numbers) == list(range(first, first + len(numbers)))
