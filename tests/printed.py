"""Compare what a block of the manual prints with what its page shows."""

import math
import re
from itertools import zip_longest

#: These describe the sampler's run and not the posterior, so two runs do not agree on them.
OF_THE_RUN = {"ess_bulk", "ess_tail", "r_hat", "mcse", "bf10_is_bound", "df_error"}
FIGURES_OF_THE_RUN = re.compile(r"\((R-hat is|on leaving out) [^)]*\)")
WARNING_OF_THE_RUN = re.compile(r"AccuracyWarning:[^`]*Monte\s+Carlo[^`]*")
#: Which quantities a warning lists can hang on a threshold, so only its opening is compared.
REST_OF_A_WARNING = re.compile(r"(AccuracyWarning:(?:\s+\S+){4})[^`]*")
#: In posterior sds. With an ESS of 400, two runs' quantiles differ by about 0.15.
TOLERANCE = 0.5
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def _is_number(text):
    return re.fullmatch(r"-?\d+(\.\d*)?(e-?\d+)?", text) is not None


def _agree(shown, found, is_sampled, sd=None):
    if not (_is_number(shown) and _is_number(found)) or "." not in shown + found:
        return shown == found
    shown, found = float(shown), float(found)
    if not is_sampled:
        return math.isclose(shown, found, abs_tol=0.0015)
    if sd is not None:
        return math.isclose(shown, found, abs_tol=TOLERANCE * sd + 0.001)
    return math.isclose(shown, found, rel_tol=0.3, abs_tol=0.03)


def _cells(output):
    """Every cell of its tables, with its column and the sd of its row, if that is known."""
    for table in re.findall(r"(?:^\|.*\n)+", output, re.M):
        lines = [re.split(r" *(?<!\w)\|(?!\w) *", line)[1:-1] for line in table.splitlines()]
        for line in lines[2:]:
            row, sd = dict(zip(lines[0], line, strict=True)), None
            if "lower" in row:
                sd = (float(row["upper"]) - float(row["lower"])) / 3.3
            for column, cell in row.items():
                if column == "bf10":  # It is read on a log scale.
                    yield column, f"{math.log(float(cell)):.3f}", 2.0
                elif column not in OF_THE_RUN:
                    yield column, cell, sd if column in ("mean", "sd", "lower", "upper") else None


def _words(output):
    text = WARNING_OF_THE_RUN.sub("", re.sub(r"^\|.*\n", "", output, flags=re.M))
    text = REST_OF_A_WARNING.sub(r"\1", text)
    text = FIGURES_OF_THE_RUN.sub("", " ".join(re.sub("```(text)?", "", text).split()))
    return DECIMAL.sub(r" \1 ", text).split()


def differences(shown, found, is_sampled):
    """Words and whole numbers must be equal, and decimals too unless they come from a sampler."""
    words = zip_longest(_words(shown), _words(found), fillvalue="")
    unequal = [(x, y) for x, y in words if not _agree(x, y, is_sampled)]
    for old, new in zip_longest(_cells(shown), _cells(found), fillvalue=("", "", None)):
        if old[0] != new[0] or not _agree(old[1], new[1], is_sampled, old[2]):
            unequal.append((old[:2], new[:2]))
    return unequal
